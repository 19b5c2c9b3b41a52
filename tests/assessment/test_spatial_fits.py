"""Fits of movement against planted truths. They all share one compiled model."""

import numpy as np
import pytest
import scipy.stats
from support.moving import COLD_POOL, DEVIATIONS, FATES, LOG_ODDS, moving_model

from crabspace.assessment.spatial.four_step import STEPS, four_step_fit
from crabspace.assessment.spatial.shrinkage import estimate_shrinkage
from crabspace.assessment.spatial.structures import compare_structures, covariate_slopes
from crabspace.assessment.spatial.tagging import value_of_tagging
from crabspace.assessment.spatial.variants import mean_movement, pressure_sensitivity
from crabspace.errors import InputError


@pytest.mark.parametrize(
    ("sd", "slope", "form"), [(0.0, 0.0, "constant"), (0.25, 0.0, "yearly"), (0.0, 0.5, "covariate")]
)
def test_the_planted_form_of_movement_is_found(sd, slope, form):
    found = compare_structures(moving_model(sd, slope, tag_weight=1.0).model.fit())
    assert found.summary["converged"].all()
    assert found.summary.set_index("variant")["marginal_nll"].idxmin() == form
    fitted = found.fits[form].parameters.set_index("parameter")
    odds = fitted[fitted.index.str.startswith("winter.log_odds[")]
    assert (np.abs(odds["value"] - LOG_ODDS) < 3 * odds["se_on_scale"]).all()
    if slope:
        slopes = covariate_slopes(found).query("variant == 'covariate'")
        assert len(slopes) == 4 and slopes["value"].median() == pytest.approx(slope, abs=0.1)


def test_a_covariate_can_be_given_for_the_comparison_alone():
    fit = moving_model(0.0, 0.5).model.fit()
    opposite = compare_structures(fit, COLD_POOL.assign(area_km2=-COLD_POOL["area_km2"]))
    assert covariate_slopes(opposite)["value"].median() == pytest.approx(-0.5, abs=0.15)


def test_the_interval_of_a_shrinkage_sd_covers_the_truth():
    # The other series are given the SDs that they were drawn with. Wider ones would take up some of the variation.
    drawn = dict.fromkeys(
        ("recruitment.area_deviation", "pot.fishing_mortality.deviation", "pot.pressure.deviation"), 0.15
    )
    priors = {name: {"prior": {"mean": 0, "sd": sd}} for name, sd in (drawn | {"recruitment.deviation": 0.4}).items()}
    models = [moving_model(0.5, seed=seed).model.revised({"parameters": priors}) for seed in range(10)]
    found = [estimate_shrinkage(model.fit(), DEVIATIONS).summary for model in models]
    assert sum(one["low"] < 0.5 < one["high"] for one in found) >= 8


def test_the_sd_of_shares_that_are_seen_almost_exactly_is_the_closed_forms():
    model, truth = moving_model(0.5, centroid_weight=1e4)
    found = estimate_shrinkage(model.fit(), DEVIATIONS).summary
    # Log odds are then a normal linear model, whose mean and slope by route integrate out exactly.
    log_odds = truth[model.parameters.find(DEVIATIONS)].reshape(12, -1) + LOG_ODDS
    cold_pool = scipy.stats.zscore(COLD_POOL["area_km2"].to_numpy())
    shared, sds = 1.5**2 + np.outer(cold_pool, cold_pool), np.arange(0.2, 1, 0.002)
    log_p = np.array(
        [scipy.stats.multivariate_normal.logpdf(log_odds.T + 1, cov=shared + sd**2 * np.eye(12)).sum() for sd in sds]
    )
    inside = sds[log_p > log_p.max() - 1.92]
    exact = [sds[log_p.argmax()], inside[0], inside[-1]]
    assert [found["sd"], found["low"], found["high"]] == pytest.approx(exact, rel=0.02)


def test_an_sd_is_not_determined_where_nothing_varies():
    found = estimate_shrinkage(moving_model(0.0, noise=False).model.fit(), DEVIATIONS)
    assert not found.summary["determined"] and np.isnan(found.summary["sd"]) and found.summary["high"] < 0.25
    assert "not determined" in repr(found)
    with pytest.raises(InputError, match=DEVIATIONS):
        estimate_shrinkage(found.fits[0.25], "winter.log_odds.deviation")


def test_the_value_of_tagging_is_what_a_fit_to_the_tags_gains():
    without = moving_model(0.0).model.fit()
    model, tables = without.model, without.model.source.tables
    releases = tables["releases"]
    value = value_of_tagging(without, releases, FATES)
    as_expected = value.recaptures.rename(columns={"expected": "number"})
    data = model.source.replace(tables={**tables, "recaptures": as_expected})
    with_tags, predicted = model.revised({"tags": {"weight": 1.0}}, data=data).fit(), value.precision
    # A study of no crab adds nothing, so its standard errors are the fit's own.
    real = value_of_tagging(with_tags, releases.assign(number=0.0), FATES).precision
    assert real["reduction"].abs().max() < 1e-4
    last = real["quantity"] == "last_mmb_t"
    assert real.loc[last, "se_without"].to_numpy() == pytest.approx(with_tags.derived_se["mmb"][-1], rel=1e-3)
    assert predicted["reduction"].max() > 0.2
    assert predicted["se_with"].to_numpy() == pytest.approx(real["se_without"].to_numpy(), rel=1e-3)


def test_the_four_steps_hold_what_they_should():
    model, truth = moving_model(0.3, centroid_weight=1.0)
    found = four_step_fit(model.fit())
    first, second, third, fourth = (found.fits[step] for step in STEPS)
    assert "winter centroid prior" not in first.components
    assert second.history.rates.routes["winter"] == pytest.approx(model.history(truth).rates.routes["winter"])
    assert third.history.rates.mobility["winter"] == pytest.approx(second.history.rates.mobility["winter"], abs=0)
    assert fourth.x == pytest.approx(third.x, abs=1e-4)
    assert first.diagnostics.objective <= third.diagnostics.objective < second.diagnostics.objective
    assert (fourth.derived_se["mmb"] < first.derived_se["mmb"] * 1.01).all()
    assert found.summary["converged"].all()


def test_a_tight_centroid_prior_sets_movement():
    model, truth = moving_model(0.3, centroid_weight=1e4)
    routes = model.fit().history.rates.routes["winter"]
    assert routes == pytest.approx(model.history(truth).rates.routes["winter"], abs=0.005)


def test_catch_by_area_overrules_a_prior_on_fishing_pressure():
    fit = moving_model().model.fit()
    found = pressure_sensitivity(fit, {"steep": {"north": 0.2, "middle": 1.0, "south": 5.0}})
    summary = found.summary.set_index("variant")
    assert summary.loc["steep", "objective"] - summary.loc["as stated", "objective"] == pytest.approx(
        np.log(5) ** 2 / 4, abs=0.2
    )
    assert summary["mmb_t"].iloc[1] == pytest.approx(summary["mmb_t"].iloc[0], rel=0.02)
    assert mean_movement(fit)[["origin", "destination"]].iloc[-1].tolist() == ["south", "middle"]
    with pytest.raises(InputError, match="needs exactly the areas"):
        pressure_sensitivity(fit, {"partial": {"north": 1.0}})
