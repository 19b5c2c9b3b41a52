import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from crabspace.stats import tweedie


def compound_log_density(y, mean, dispersion, power):
    """The definition, summed by brute force."""
    n = np.arange(1, 60_000)
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    gamma = stats.gamma.logpdf(y, n * (2 - power) / (power - 1), scale=scale)
    return special.logsumexp(stats.poisson.logpmf(n, rate) + gamma)


@given(st.floats(-8, 7), st.floats(-3, 6), st.floats(-3, 4), st.floats(1.02, 1.98))
def test_density_is_the_poisson_sum_of_gammas(log_y, log_mean, log_dispersion, power):
    arguments = (*np.exp([log_y, log_mean, log_dispersion]), power)
    assert tweedie.log_density(*arguments) == pytest.approx(compound_log_density(*arguments), rel=1e-9, abs=1e-8)


@pytest.mark.parametrize("y", [1e-6, 0.3, 40.0, 1e4, 1e12])
def test_normaliser_at_power_one_and_a_half_is_a_bessel_function(y):
    x = 4 * np.sqrt(y) / 0.7
    expected = np.log(x / 2 * special.ive(1, x) / y) + x
    assert tweedie.log_normaliser(y, 0.7, 1.5).value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("mean", "dispersion", "power"), [(2.0, 3.0, 1.3), (50.0, 0.01, 1.2), (0.5, 1.0, 1.6)])
def test_cdf_integrates_the_density(mean, dispersion, power):
    area, _ = integrate.quad(lambda y: np.exp(tweedie.log_density(y, mean, dispersion, power)), 0, mean)
    zero = np.exp(tweedie.log_density(0, mean, dispersion, power))
    assert tweedie.cdf([0, mean, 1e3 * mean], mean, dispersion, power) == pytest.approx([zero, zero + area, 1])


def test_derivatives_match_differences():
    y, step = np.array([0, 1e-3, 2, 900, 1e7]), 1e-6
    exact = tweedie.log_normaliser(y, 2.0, 1.4)

    def slope(log_dispersion, power):
        up, down = (tweedie.log_normaliser(y, 2 * np.exp(s * log_dispersion), 1.4 + s * power) for s in (1, -1))
        return (up.value - down.value) / (2 * step)

    assert exact.by_log_dispersion == pytest.approx(slope(step, 0), rel=1e-6)
    assert exact.by_power == pytest.approx(slope(0, step), rel=1e-6)


def test_draws_have_the_mean_and_variance():
    draws = tweedie.sample(np.random.default_rng(0), np.full(200_000, 3.0), 2.0, 1.5)
    assert (draws.mean(), draws.var()) == pytest.approx((3, 2 * 3**1.5), rel=0.02)


@pytest.mark.parametrize("arguments", [(1, 1, 1, 2.0), (-1, 1, 1, 1.5), (np.nan, 1, 1, 1.5), (1, 1, 0, 1.5)])
def test_impossible_arguments_are_refused(arguments):
    with pytest.raises(ValueError, match="Tweedie"):
        tweedie.log_density(*arguments)
