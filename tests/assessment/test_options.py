"""Compiled models. Each has many options at once, since every structure takes seconds to compile."""

import numpy as np
import pandas as pd
import pytest
from support.models import observed, small_model, small_settings, usual_series

YEARS = range(2001, 2013)
SIZES = np.arange(47.5, 130, 15)


def test_gradients_agree_with_finite_differences():
    changes = {
        "last_year": 2005,
        "sexes": ["male", "female"],
        "shell_condition": True,
        "events": [
            {"event": "survey"},
            {"event": "continuous_fishing", "names": ["net"], "share": "seasons"},
            {"event": "movement"},
            {"event": "pulse_fishing", "names": ["pot"]},
            *({"event": event} for event in ("mating", "molt", "recruitment")),
            {"event": "mortality", "share": "rest"},
        ],
        "natural_mortality": {
            "by": ["maturity"],
            "covariate": "ice",
            "deviations": [{"sd": 0.2, "autocorrelation": 0.5, "by": ["maturity"]}, {"years": [2003]}],
        },
        "growth": {"form": "power", "intercept": {"by": ["sex"]}, "slope": {}, "spread": {"start": 2}},
        "molt_probability": {"form": "logistic", "descending": True},
        "terminal_molt": {"form": "by_sex", "male": {"form": "free", "values": {"bend_sd": 1}}, "female": 0.5},
        "recruit_sizes": {"form": "gamma"},
        "recruits_can_mature": True,
        "movement": {"winter": {"mobility": {"form": "logistic"}}},
        "fleets": {
            "pot": {
                "selectivity": {"form": "double_logistic", "size_50": {"blocks": [2004]}, "normalise": True},
                "handling_mortality": {"start": 0.3, "prior": {"mean": 0.2, "sd": 0.1}},
                "compositions": {"distribution": "robust_multinomial", "tail": 0.05, "predicts": "opening"},
            },
            "net": {"selectivity": {"form": "double_normal"}, "totals": {"distribution": "normal"}},
        },
        "surveys": {
            "trawl": {
                "selectivity": {"form": "logistic_mixture"},
                "catchability": {"start": 0.8},
                "totals": {"extra_cv": {}, "predicts": "mean"},
                "compositions": {"distribution": "dirichlet_multinomial", "tail": 0.05},
            },
            "study": {"selectivity": {"form": "half_normal"}, "within": ["trawl"]},
        },
    }
    rows = usual_series(small_settings(4, changes)).merge(pd.DataFrame({"year": YEARS[:5]}), how="cross")
    model, x = small_model(
        4,
        changes,
        rows=rows.query("fleet != 'net' or year > 2002"),
        effort=pd.DataFrame({"year": YEARS, "fleet": "net", "effort": np.linspace(1, 2, 12)}),
        molts=pd.DataFrame({"sex": ["male", "female"], "size": [50, 60], "increment": [14, 12], "cv": 0.2}),
        tables={name: pd.DataFrame({"year": YEARS, name: np.linspace(0.2, 0.5, 12)}) for name in ("seasons", "ice")},
    )
    value, gradient = model.compiled.value_and_gradient(x)
    assert value == pytest.approx(model.objective(x), rel=1e-10)
    rng, checked = np.random.default_rng(0), 0
    for name, block in model.parameters.blocks.items():
        direction = np.zeros_like(x)
        direction[block.span] = rng.normal(size=len(block.names)) * model.parameters.estimated[block.span]
        if direction.any():
            difference = (model.objective(x + 1e-6 * direction) - model.objective(x - 1e-6 * direction)) / 2e-6
            assert gradient @ direction == pytest.approx(difference, rel=1e-5, abs=1e-4), name
            checked += 1
    assert checked > 35


AVAILABLE = np.array([0.5, 0.4, 0.3, 0.2, 0.15, 0.1])


@pytest.fixture(scope="module")
def experiment():
    """Side-by-side tows in two years, with a net that catches all and with the survey's, in a part of the range."""
    changes = {
        "surveys": {
            "trawl": {"catchability": {"start": 1.0}, "totals": {"extra_cv": {}}},
            "study_net": {"selectivity": {"form": "free"}},
            "survey_net": {"selectivity": 1, "within": ["study_net", "trawl"]},
        }
    }
    rows = usual_series(small_settings(1, changes)).merge(pd.DataFrame({"year": YEARS}), how="cross")
    rows = rows.query("fleet in ['trawl', 'pot'] or year in [2009, 2010]")
    values = {"trawl.catchability": 0.6, "study_net.selectivity": AVAILABLE}
    model, truth = small_model(1, changes, rows=rows, values=values)
    # The survey is noisier than it says, and the experiment is precise.
    data, stated = model.data, model.data.totals["fleet"].map({"trawl": 0.15}).fillna(0.03)
    actual = stated.replace(0.15, np.sqrt(1.0225 * 1.16 - 1))
    noisy = observed(
        model.revised(data=data.replace(totals=data.totals.assign(cv=actual))), truth, np.random.default_rng(1)
    )
    return model.revised(data=noisy.replace(totals=noisy.totals.assign(cv=stated))).fit(), truth


def estimate(fit, name):
    return fit.parameters.iloc[fit.model.parameters.find(name)]


def test_side_by_side_data_as_an_extra_survey_give_catchability_and_availability(experiment):
    fit, _ = experiment
    assert fit.diagnostics.converged
    q = estimate(fit, "trawl.catchability").iloc[0]
    assert q["value"] == pytest.approx(0.6, rel=0.1)
    assert q["high"] / q["low"] < 1.3
    available = estimate(fit, "study_net.selectivity")
    assert (abs(np.log(available["value"] / AVAILABLE)) < 3 * available["se_on_scale"]).all()


def test_extra_variance_matches_the_noise_that_was_drawn(experiment):
    fit, truth = experiment
    error = np.log(fit.model.data.totals["value"] / observed(fit.model, truth).totals["value"])
    drawn = (error[fit.model.data.totals["fleet"] == "trawl"] ** 2).mean()
    extra = estimate(fit, "trawl.extra_cv")["value"].item()
    assert np.sqrt(np.log(1.0225 * (1 + extra**2))) == pytest.approx(np.sqrt(drawn), rel=0.15)
    residuals = fit.totals.query("fleet == 'trawl'")["residual"]
    assert np.sqrt((residuals**2).mean()) == pytest.approx(1, abs=1e-3)


def test_growth_and_overdispersion_are_recovered():
    """Growth is fitted inside the model, to few molts, and the survey's sizes vary four times as much as stated."""
    truth = {"growth.intercept": 8.0, "growth.slope": 1.15, "growth.spread": 1.5, "trawl.theta": 0.25}
    changes = {
        "growth": {"intercept": {"start": 2.0}, "slope": {"start": 1.3}, "spread": {"start": 0.75}, "fit": "inside"},
        "surveys": {"trawl": {"compositions": {"distribution": "dirichlet_multinomial"}}},
    }
    rng = np.random.default_rng(1)
    sizes = rng.uniform(40, 110, 25)
    increments = (8.0 + 0.15 * sizes) * rng.lognormal(0, np.sqrt(np.log1p(0.2**2)), len(sizes))
    molts = pd.DataFrame({"sex": "male", "size": sizes, "increment": increments, "cv": 0.2})
    model, x = small_model(changes=changes, values=truth, molts=molts)
    data, surveyed = observed(model, x, rng), (model.data.compositions["fleet"] == "trawl").to_numpy()
    shares = [rng.dirichlet(0.25 * 100 * row + 1e-9) for row in observed(model, x).proportions[surveyed]]
    data.proportions[surveyed] = rng.multinomial(100, shares) / 100
    fit = model.revised(data=data).fit()
    assert fit.diagnostics.converged
    table = fit.parameters.set_index("parameter").loc[list(truth)]
    assert ((table["low"] < list(truth.values())) & (list(truth.values()) < table["high"])).all()
    # Intercept and slope trade off. The increment at a middling size, 27% too large at the start, is well determined.
    intercept, slope = table["value"].iloc[:2]
    assert intercept + (slope - 1) * 75 == pytest.approx(8.0 + 0.15 * 75, rel=0.1)
    assert table.loc["trawl.theta", "high"] < 1
