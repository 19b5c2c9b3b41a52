import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabspace.advice import rules
from crabspace.errors import InputError

MILLION_LB_T = 453.59237


def test_the_2021_snow_crab_advice():
    assert round(rules.sloped_f(50.6, 153.4, 1.43), 2) == 0.37
    status = rules.stock_status(50.6, 153.4)
    assert (round(status.ratio, 2), status.level, status.overfished) == (0.33, "b", True)
    assert rules.abc(7.5, 0.25) == pytest.approx(5.62, abs=0.006)
    assert rules.sloped_f(133.51, 121.47, 1.23) == 1.23


def test_the_2025_gmacs_run():
    assert rules.sloped_f(0.88288252, 1, 39.51685171) == pytest.approx(34.37450253, rel=1e-8)


@pytest.mark.parametrize(("mmb", "bmsy", "fmsy"), [(41.421, 249.183, 0.285), (39.426, 162.445, 0.192)])
def test_the_2023_tier_4_closures(mmb, bmsy, fmsy):
    assert rules.sloped_f(mmb, bmsy, fmsy) == 0
    assert rules.stock_status(mmb, bmsy).level == "c"


def test_the_limbs_meet_where_they_should():
    f = rules.sloped_f(np.array([0, 0.25, 0.25 + 1e-12, 1, 5, np.nan]), 1.0, 0.9)
    np.testing.assert_allclose(f, [0, 0, 0.15, 0.9, 0.9, np.nan])


@given(st.floats(0, 4), st.floats(0, 3), st.floats(0.01, 100))
def test_f_ofl_against_the_closed_form_for_a_linear_stock(unfished, loss, fmsy):
    f = rules.solve_f_ofl(lambda f: unfished - loss * f, 1.0, fmsy)
    on_slope = fmsy * (unfished - 0.1) / (0.9 + fmsy * loss)
    at_beta = (unfished - 0.25) / loss if loss else np.inf
    assert f == pytest.approx(min(fmsy, on_slope, at_beta) if unfished > 0.25 else 0, abs=1e-9)


def test_just_above_beta_the_fishery_leaves_beta():
    assert 0.26 * np.exp(-rules.solve_f_ofl(lambda f: 0.26 * np.exp(-f), 1, 1.43)) == pytest.approx(0.25)


@pytest.mark.parametrize("unfished", [0.26, 0.7, 9.0])
def test_one_newton_step_gives_jax_the_derivative_of_f_ofl(unfished):
    import jax

    def solve(b):
        return rules.solve_f_ofl(lambda f: b / (1 + f), 1.0, 1.43)

    def stepped(b):
        excess, slope = jax.value_and_grad(lambda f: rules.f_ofl_excess(f, b / (1 + f), 1.0, 1.43))(solve(unfished))
        return solve(unfished) - excess / slope

    expected = (solve(unfished + 1e-5) - solve(unfished - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(stepped))(unfished) == pytest.approx(expected, abs=1e-4)
    assert jax.jit(rules.sloped_f)(unfished, 1.0, 1.43) == pytest.approx(rules.sloped_f(unfished, 1, 1.43), rel=1e-6)


def test_the_state_s_rate_runs_from_a_tenth_at_230_million_pounds():
    rates = rules.state_harvest_rate(np.array([230, 230.4001, 576, 921.6, 2000]) * MILLION_LB_T)
    np.testing.assert_allclose(rates, [0, 0.1, 0.1625, 0.225, 0.225], atol=1e-6)


def test_the_state_s_cap():
    assert rules.state_tac_t(0.2, 1000, 900, 400) == pytest.approx(200)
    assert rules.state_tac_t(0.2, 1000, 100, 400) == pytest.approx(116)


def test_hold_steady():
    assert rules.hold_steady_catch(300, 250, 40, 0.8) == pytest.approx(42)
    assert rules.hold_steady_catch(200, 250, 40, 0.8) == pytest.approx(32)


def test_the_survey_rule_by_hand():
    advice = rules.survey_tier4(
        [2003, 2001, 2000], [55, 80, 120], None, 0.27, bmsy_years=(2000, 2001), years_to_fishery=0.5
    )
    assert (advice.year, advice.bmsy_t, advice.f_ofl) == (2003, 100, pytest.approx(0.135))
    assert advice.ofl_t == pytest.approx(55 * np.exp(-0.135) * (1 - np.exp(-0.135)))


def test_smoothing_discounts_an_imprecise_last_survey():
    advice = rules.survey_tier4([2000, 2001, 2003, 2004], [100, 102, 98, 400], [0.05, 0.05, 0.05, 1.5], 0.27)
    assert advice.biomass_t == pytest.approx(100, rel=0.02)
    assert advice.years.tolist() == [2000, 2001, 2002, 2003, 2004]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rules.sloped_f(1, 1, 1, alpha=0.3), "alpha"),
        (lambda: rules.solve_f_ofl(lambda f: np.nan, 1, 1), "no F_OFL"),
        (lambda: rules.solve_f_ofl(lambda f: 1, 0, 1), "BMSY above 0"),
        (lambda: rules.abc(1, 25), "such as 0.25"),
        (lambda: rules.mean_biomass([2000, 2001], [1, 2], (1982, 2001)), "1982-2001"),
        (lambda: rules.survey_tier4([1, 2, 3, 4], [5, 5, 5, 0], 0.2, 0.27), "caught nothing"),
        (lambda: rules.survey_tier4([1, 2, 2], [5, 5, 5], None, 0.27), "each year"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
