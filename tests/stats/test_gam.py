from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from crabspace.errors import CrabspaceWarning, InputError
from crabspace.stats.clusters import held_out_deviance, jackknife_covariance
from crabspace.stats.design import build_design
from crabspace.stats.families import Binomial, Gaussian, QuasiBinomial, Tweedie
from crabspace.stats.gam import fit_gam
from crabspace.stats.gam_terms import partial_effects, term_table
from crabspace.stats.knots import MAX_KNOTS, sample_like_r, thin_plate_knots
from crabspace.stats.reml import Problem

DATA = pd.read_csv(Path(__file__).parent / "mgcv" / "data.csv")
EXPECTED = pd.read_csv(Path(__file__).parent / "mgcv" / "expected.csv")


def fit(formula, family="binomial", data=DATA):
    if "binomial" in family:
        return fit_gam(formula, data, data["share"], family, weights=data["trials"], offset=data["shift"])
    response = data["level" if family == "gaussian" else "amount"]
    family = Tweedie(1.3) if family == "tweedie_1.3" else family
    return fit_gam(formula, data, response, family, weights=data["w"], offset=data["shift"])


@pytest.mark.parametrize("row", EXPECTED.index, ids=list(EXPECTED["family"] + " " + EXPECTED["formula"]))
def test_matches_mgcv_within_and_beyond_the_data(row):
    mgcv = EXPECTED.loc[row]
    gam = fit(mgcv["formula"], mgcv["family"])
    new = DATA[:10].copy()
    new.loc[8:, ["x", "z"]] = [[10, 1.2], [150, -0.1]]
    link, se = gam.predict(new)
    assert gam.converged
    np.testing.assert_allclose(link, mgcv.filter(regex=r"^fit\d").astype(float), atol=0.01)
    np.testing.assert_allclose(se, mgcv.filter(regex=r"^se\d").astype(float), rtol=0.02)
    assert gam.edf == pytest.approx(mgcv["edf"], abs=0.1)
    assert gam.scale == pytest.approx(mgcv["scale"], rel=1e-3)
    # mgcv adds a second-order term to the degrees of freedom.
    assert gam.aic == pytest.approx(mgcv["aic"], abs=3, nan_ok=True)


def test_concurvity_matches_mgcv():
    mgcv = EXPECTED.dropna(subset="concurvity1").iloc[0]
    term = term_table(fit(mgcv["formula"], mgcv["family"])).set_index("term").loc["s(z)"]
    assert term["worst_concurvity"] == pytest.approx(mgcv["concurvity1"], rel=1e-3)
    assert term["concurvity"] == pytest.approx(mgcv["concurvity2"], rel=1e-2)


@pytest.mark.parametrize(
    ("family", "response"),
    [(Binomial(), "share"), (QuasiBinomial(), "share"), (Gaussian(), "level"), (Tweedie(1.6), "amount")],
)
def test_the_reml_derivatives_agree_with_finite_differences(family, response):
    design = build_design("te(x, z, k=4) + s(v, k=5)", DATA)
    problem = Problem(design, family, *DATA[[response, "trials", "shift"]].to_numpy().T)
    at = problem.differentiate(problem.evaluate())
    for j, step in enumerate(1e-3 * np.eye(len(at.gradient))):
        up, down = (problem.differentiate(problem.evaluate(at.point.parameters + s)) for s in (step, -step))
        assert (up.point.score - down.point.score) / 2e-3 == pytest.approx(at.gradient[j], abs=1e-3)
        np.testing.assert_allclose((up.gradient - down.gradient) / 2e-3, at.hessian[j], atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("formula", ["s(x) + z", 's(x, bs="cr") + ti(x, z)', "te(x, z)", "s(x) + s(z, v, k=10)"])
@pytest.mark.parametrize(("scale", "shift"), [(1e4, 0), (1e-4, 0), (1, 1e5)])
def test_the_fit_does_not_depend_on_a_covariates_unit(formula, scale, shift):
    moved = DATA.assign(x=DATA["x"] * scale + shift)
    np.testing.assert_allclose(fit(formula, data=moved).eta, fit(formula).eta, atol=2e-3)


def test_rows_of_zero_weight_take_no_part():
    weights = np.where(DATA.index < 200, DATA["w"], 0)
    kept = fit_gam("x + g", DATA[:200], DATA["level"][:200], weights=weights[:200])
    masked = fit_gam("x + g", DATA, DATA["level"], weights=weights)
    np.testing.assert_allclose(masked.covariance, kept.covariance)


def test_a_straight_line_is_not_bent_and_a_useless_term_is_shrunk_away():
    x = np.linspace(0, 1, 200)
    data = pd.DataFrame({"x": x, "z": np.tile(np.arange(10.0), 20)})
    gam = fit_gam('s(x) + s(z, bs="ts", k=5)', data, 2 * x + 0.1 * (-1) ** (np.arange(200) // 10 + np.arange(200)))
    np.testing.assert_allclose(term_table(gam)["edf"], [1, 1, 0], atol=0.01)


def test_the_jackknife_equals_refitting_without_each_cluster():
    level, slope = np.random.default_rng(0).normal(0, [[3], [12]], (2, 15))[:, pd.factorize(DATA["tow"])[0]]
    data = DATA.assign(level=DATA["level"] + level + slope * (DATA["z"] - 0.5))
    gam = fit("z", "gaussian", data)
    moves = np.array([fit("z", "gaussian", data[data["tow"] != tow]).coefficients for tow in data["tow"].unique()])
    moves -= gam.coefficients
    expected = 14 / 15 * moves.T @ moves * (2.144787 / 1.959964) ** 2
    np.testing.assert_allclose(jackknife_covariance(gam, data["tow"].to_numpy()), expected, rtol=1e-5)


def test_held_out_deviance_equals_refitting_without_the_cluster():
    deviance = held_out_deviance(fit("x + z", "gaussian"), DATA["g"].to_numpy(), folds=3, seed=0)
    out = DATA[DATA["g"] == "b"]
    predicted = fit("x + z", "gaussian", DATA[DATA["g"] != "b"]).predict(out)[0] + out["shift"]
    assert deviance["b"] == pytest.approx(out["w"] @ (out["level"] - predicted) ** 2)


def test_partial_effects_add_up_to_the_prediction():
    gam = fit("0 + g + s(x)")
    effects = partial_effects(gam, DATA, gam.covariance)
    whole = gam.predict(effects["s(x)"].assign(g="b"))[0]
    np.testing.assert_allclose(effects["s(x)"]["effect"] + effects["g"].set_index("g")["effect"]["b"], whole)


def test_knots_are_sampled_as_in_r():
    # set.seed(1); sample(10) and set.seed(1); sample(70000, 4)
    assert [i + 1 for i in sample_like_r(10, 10)] == [9, 4, 7, 1, 2, 5, 3, 10, 6, 8]
    assert [i + 1 for i in sample_like_r(70000, 4)] == [24388, 59521, 43307, 69586]
    assert len(np.unique(thin_plate_knots(np.random.default_rng(0).random((2500, 2))), axis=0)) == MAX_KNOTS


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "gausian"}, "Did you mean 'gaussian'"),
        ({"family": "binomial"}, "proportion"),
        ({"family": "tweedie"}, "negative"),
        ({"weights": -1}, "negative"),
        ({"offset": [1, 2]}, "each of the 300 rows"),
        ({"offset": np.nan}, "missing"),
        ({"weights": DATA.index < 2}, "only 2 observations"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_gam("s(x)", DATA, DATA["level"], **arguments)


def test_a_constant_response_is_refused():
    with pytest.raises(InputError, match="same in every row"):
        fit_gam("s(x)", DATA, 0)


@pytest.mark.parametrize(("formula", "message"), [('s(x, bs="re")', "random slope"), ("x + I(2 * x)", "left out")])
def test_a_term_that_may_not_mean_what_was_meant_is_pointed_out(formula, message):
    with pytest.warns(CrabspaceWarning, match=message):
        build_design(formula, DATA)
