"""STARS: Rodionov's (2004) sequential t-test for shifts in the mean of a series."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from crabspace.errors import InputError


@dataclass(frozen=True)
class Shift:
    start: int
    """The position of the new regime's first value."""
    index: float
    """The regime shift index, negative for a fall."""
    confirmed: bool
    """False if the series ends before the shift has been tested for a full regime length."""


@dataclass(frozen=True)
class Regimes:
    shifts: tuple[Shift, ...]
    threshold: float
    """The difference between two regimes' means that the t-test finds significant."""

    def starts(self, unconfirmed: bool = False) -> list[int]:
        """The position at which each regime starts. The last is the current regime's."""
        return [0, *(shift.start for shift in self.shifts if shift.confirmed or unconfirmed)]

    def means(self, values: ArrayLike, unconfirmed: bool = False) -> np.ndarray:
        """For each of ``values``, the mean of its regime. They may be on another scale than the series tested."""
        parts = np.split(np.asarray(values, float), self.starts(unconfirmed)[1:])
        return np.concatenate([np.full(len(part), part.mean()) for part in parts])


def find_regimes(values: ArrayLike, length: int = 10, significance: float = 0.1) -> Regimes:
    """Find shifts in the mean that last about ``length`` steps or more.

    A value further than t √(2σ²/length) from its regime's mean may start a new regime, where σ² is the mean variance
    of all runs of ``length`` values. It does so if the running sum of the excesses over that level keeps its sign for
    ``length`` values. ``significance`` belongs to each single test: see ``false_alarm_rate`` for a whole series.
    """
    series = np.asarray(values, float)
    if length < 2 or not 0 < significance < 1:
        raise InputError(f"STARS needs a length of 2 or more and 0 < significance < 1, not {length}, {significance}.")
    if series.ndim != 1 or len(series) <= length or not np.isfinite(series).all():
        raise InputError(
            f"STARS needs more values than its regime length of {length}, with none missing, but got "
            f"{np.isfinite(series).sum()} of {series.size}. Shorten the regime length, or fill the gaps."
        )
    if np.ptp(series) <= 1e-12 * np.abs(series).max():
        return Regimes((), 0.0)
    sd = float(np.sqrt(sliding_window_view(series, length).var(axis=1).mean()))
    threshold = float(stdtrit(2 * length - 2, 1 - significance / 2) * sd * np.sqrt(2 / length))
    shifts, start = [], 0
    for position in range(length, len(series)):
        # A young regime is described by its first values, and an older one by its latest.
        first = max(start, position - length)
        mean = series[first : first + length].mean()
        departure = series[position] - mean
        if abs(departure) <= threshold:
            continue
        sign = np.sign(departure)
        index = np.cumsum(sign * (series[position : position + length] - mean) - threshold) / (length * sd)
        if (index > 0).all():
            shifts.append(Shift(position, float(sign * index[-1]), confirmed=len(index) == length))
            start = position
            if not shifts[-1].confirmed:
                break
    return Regimes(tuple(shifts), threshold)


def false_alarm_rate(noise: np.ndarray, length: int = 10, significance: float = 0.1) -> float:
    """The share of the rows of ``noise``, each a series with no shift, in which STARS confirms one."""
    return float(np.mean([len(find_regimes(row, length, significance).starts()) > 1 for row in noise]))
