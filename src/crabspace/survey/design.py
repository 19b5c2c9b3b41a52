"""Totals, variances and bootstrap weights under stratified random sampling of stations."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from crabspace.errors import InputError

DRAWS = 1000
_UNKNOWN_RELATIVE_VARIANCE = 1.0


class Design:
    """The strata of a table of stations that is in order of year and stratum."""

    def __init__(self, stations: pd.DataFrame) -> None:
        self.weight = stations["design_area_nmi2"].to_numpy()
        self.first = np.flatnonzero(~stations.duplicated(["year", "stratum"]))
        self.count = np.diff(self.first, append=len(stations))
        year = stations["year"].to_numpy()
        self.years, self._first_stratum, self._year_of_stratum = np.unique(
            year[self.first], return_index=True, return_inverse=True
        )
        self._first_of_year = self.first[self._first_stratum]
        self.alone = np.repeat(self.count == 1, self.count)
        """Whether each station is the only one in its stratum."""

    def by_year(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values.astype(float), self._first_of_year)

    def estimate(self, density: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Total and variance by year and column. Stations outside the area count as zeros, so areas add up."""
        total, variance = self._moments(np.where(inside[:, None], density, 0.0))
        if self.alone.any():
            borrowed = self.relative_variance(density)[self._year_of_stratum] * total**2
            variance = np.where(self.count[:, None] == 1, borrowed, variance)
        return np.add.reduceat(total, self._first_stratum), np.add.reduceat(variance, self._first_stratum)

    def _moments(self, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each stratum's total, and its variance."""
        share, count = self.weight[:, None] * density, self.count[:, None]
        total = np.add.reduceat(share, self.first)
        squares = np.add.reduceat((share - np.repeat(total / count, self.count, axis=0)) ** 2, self.first)
        return total, squares * count / np.maximum(count - 1, 1)

    def relative_variance(self, density: np.ndarray) -> np.ndarray:
        """The squared CV among stations that a lone station borrows, by year and column.

        It is the mean over that year's other strata, weighted by degrees of freedom. Failing those it is the mean
        over all years, and failing that it is 1.
        """
        total, variance = self._moments(density)
        informative = (total > 0) & (variance > 1e-20 * total**2)
        freedom = np.where(informative, self.count[:, None] - 1, 0)
        squared_cv = np.divide(variance * self.count[:, None], total**2, np.zeros_like(total), where=informative)
        sums, freedoms = (np.add.reduceat(part, self._first_stratum) for part in (freedom * squared_cv, freedom))
        overall = np.full(total.shape[1], _UNKNOWN_RELATIVE_VARIANCE)
        np.divide(sums.sum(0), freedoms.sum(0), overall, where=freedoms.sum(0) > 0)
        return np.where(freedoms > 0, sums / np.maximum(freedoms, 1), overall)

    def bootstrap(self, density: np.ndarray, draws: int, seed: int) -> Iterator[tuple[slice, np.ndarray]]:
        """For each year, its stations and their resampled design weights, draws by stations.

        A stratum of n stations draws n - 1 and scales up, which gives the design's variance (Rao and Wu 1988). A lone
        station's weight is scaled by a gamma variable with the variance that it borrows, judged from ``density``.
        """
        if draws < 20 or seed < 0:
            raise InputError(f"A bootstrap needs 20 draws or more and a seed of 0 or more, not {draws} and {seed}.")
        borrowed = self.relative_variance(density.reshape(-1, 1))[:, 0]
        for i, year in enumerate(self.years):
            # Keyed by year, so that selecting years does not change the draws.
            random = np.random.default_rng([seed, year])
            scales = [
                resample(count, draws, random) if count > 1 else random.gamma(1 / borrowed[i], borrowed[i], (draws, 1))
                for count in self.count[self._year_of_stratum == i]
            ]
            scale = np.hstack(scales)
            stations = slice(self._first_of_year[i], self._first_of_year[i] + scale.shape[1])
            yield stations, scale * self.weight[stations]


def resample(count: int, draws: int, random: np.random.Generator) -> np.ndarray:
    """How much each of ``count`` units weighs in each draw, with mean one."""
    picks = random.integers(count, size=(draws, count - 1)) + count * np.arange(draws)[:, None]
    return np.bincount(picks.ravel(), minlength=draws * count).reshape(draws, count) * (count / (count - 1))
