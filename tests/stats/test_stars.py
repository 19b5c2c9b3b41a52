import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabspace.errors import InputError
from crabspace.stats.red_noise import lag_one_autocorrelation, red_noise
from crabspace.stats.stars import false_alarm_rate, find_regimes


def test_the_pdo_shifts_in_1977_and_1989(data):
    pdo = pd.read_csv(data / "environment" / "PDO_timeseries.csv").query("Month == 'Jan' and Year <= 2003")
    shifts = {1900 + shift.start: shift for shift in find_regimes(pdo["real_PDO"], 10, 0.05).shifts}
    assert [year for year, shift in shifts.items() if year > 1960 and shift.confirmed] == [1977, 1989]
    assert shifts[1977].index > 0 > shifts[1989].index


def test_a_clean_step_by_hand():
    # Of the five runs of four values, three hold the step, with variances 3/16, 4/16 and 3/16.
    regimes = find_regimes([0, 0, 0, 0, 1, 1, 1, 1], 4, 0.05)
    sd = np.sqrt(10 / 16 / 5)
    assert regimes.threshold == pytest.approx(2.446912 * sd * np.sqrt(0.5))
    assert regimes.starts() == [0, 4]
    assert regimes.shifts[0].index == pytest.approx((1 - regimes.threshold) / sd)


def test_planted_shifts_are_found_far_more_often_than_in_noise():
    noise = red_noise(np.random.default_rng(0), 300, 40, 0)
    starts = [np.array(find_regimes(row + 3 * (np.arange(40) >= 20)).starts()) for row in noise]
    assert np.mean([(abs(found - 20) <= 2).any() for found in starts]) > 0.9
    assert false_alarm_rate(noise, significance=0.01) < 0.05 < false_alarm_rate(noise, significance=0.1) < 0.5


def test_a_recent_shift_is_not_confirmed():
    series = np.r_[np.zeros(20), np.full(3, 5.0)]
    regimes = find_regimes(series)
    assert regimes.starts() == [0]
    np.testing.assert_array_equal(regimes.means(series, unconfirmed=True), series)


@given(st.integers(0, 1000), st.sampled_from([-1e6, -1.0, 1e-3]))
def test_units_do_not_matter(seed, scale):
    series = red_noise(np.random.default_rng(seed), 1, 50, 0.6)[0]
    assert find_regimes(scale * series + 7).starts(True) == find_regimes(series).starts(True)


def test_a_constant_has_no_shift():
    assert find_regimes(np.full(30, 0.1)).shifts == ()


@pytest.mark.parametrize("series", [np.arange(10), np.r_[np.arange(20), np.nan]])
def test_short_or_broken_series_are_refused(series):
    with pytest.raises(InputError, match="STARS needs"):
        find_regimes(series)


def test_red_noise_and_its_estimated_autocorrelation():
    noise = red_noise(np.random.default_rng(0), 2000, 30, 0.5)
    np.testing.assert_allclose(noise.var(axis=0), 1, atol=0.12)
    assert np.mean([lag_one_autocorrelation(row) for row in noise]) == pytest.approx(0.5, abs=0.03)
