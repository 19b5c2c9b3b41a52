"""Smoothing of a noisy positive series by a random walk on the log scale."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize_scalar

from crabspace.errors import InputError


@dataclass(frozen=True)
class RandomWalk:
    years: np.ndarray
    """Every year from the first to the last, observed or not."""
    estimate: np.ndarray
    log_sd: np.ndarray
    """The standard error of the log of each estimate, given ``process_sd``."""
    process_sd: float


def smooth_random_walk(years: ArrayLike, values: ArrayLike, cv: ArrayLike) -> RandomWalk:
    """Fit x[t] = x[t-1] + N(0, σ²) to ln(values) = x + N(0, ln(1 + cv²)), with σ by marginal likelihood.

    A value that is missing or zero has no logarithm, and counts as not observed.
    """
    year, value = np.asarray(years, int), np.asarray(values, float)
    seen = value > 0
    variance = np.log1p(np.broadcast_to(np.asarray(cv, float), value.shape)[seen] ** 2)
    if seen.sum() < 3 or len(np.unique(year)) < len(year) or not (np.isfinite(variance) & (variance > 0)).all():
        raise InputError("Smoothing needs three or more years above zero, each listed once and with a CV above zero.")
    span = np.arange(year.min(), year.max() + 1)
    weight, observed = np.zeros(len(span)), np.zeros(len(span))
    weight[year[seen] - span[0]], observed[year[seen] - span[0]] = 1 / variance, np.log(value[seen])
    steps = np.diff(np.eye(len(span)), axis=0)
    roughness = steps.T @ steps

    def posterior(log_sd: float) -> tuple[np.ndarray, tuple[np.ndarray, bool]]:
        factor = cho_factor(roughness * np.exp(-2 * log_sd) + np.diag(weight))
        return cho_solve(factor, weight * observed), factor

    def deviance(log_sd: float) -> float:
        mean, factor = posterior(log_sd)
        misfit = weight @ (observed - mean) ** 2 + np.sum(np.diff(mean) ** 2) * np.exp(-2 * log_sd)
        return misfit + 2 * len(steps) * log_sd + 2 * np.log(np.diag(factor[0])).sum()

    # The likelihood is flat as σ nears zero, which can strand a search that starts far from the optimum.
    grid = np.linspace(np.log(1e-3), np.log(10), 15)
    best = int(np.argmin([deviance(log_sd) for log_sd in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    log_sd = minimize_scalar(deviance, bounds=bounds, method="bounded", options={"xatol": 1e-7}).x
    mean, factor = posterior(log_sd)
    return RandomWalk(span, np.exp(mean), np.sqrt(np.diag(cho_solve(factor, np.eye(len(span))))), float(np.exp(log_sd)))
