"""The Tweedie distribution for powers between 1 and 2: a Poisson number of gamma terms.

With mean μ, dispersion φ and power p, the variance is φ μ^p and

    log f(y) = log a(y, φ, p) + (y μ^(1-p) / (1-p) - μ^(2-p) / (2-p)) / φ.

The normaliser a has no closed form. It is summed as a series over the number of terms (Dunn and Smyth 2005).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import digamma, gammainc, gammaln, xlogy

Floats = NDArray[np.float64]


class Normaliser(NamedTuple):
    """log a(y, φ, p) for each observation, and its derivatives. All are zero where y is zero."""

    value: Floats
    by_log_dispersion: Floats
    by_power: Floats


def log_density(y: ArrayLike, mean: ArrayLike, dispersion: ArrayLike, power: float) -> Floats:
    """The log density at positive y, and the log probability at zero."""
    y, mean = np.asarray(y, dtype=float), np.asarray(mean, dtype=float)
    normaliser = log_normaliser(y, dispersion, power).value
    kernel = y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
    return normaliser + kernel / np.asarray(dispersion)


def log_normaliser(y: ArrayLike, dispersion: ArrayLike, power: float) -> Normaliser:
    """The part of the log density that does not depend on the mean."""
    _check_power(power)
    y, dispersion = np.broadcast_arrays(np.asarray(y, dtype=float), np.asarray(dispersion, dtype=float))
    if not (np.all(y >= 0) and np.all(dispersion > 0)):
        raise ValueError("Tweedie observations must be zero or more, and the dispersion above zero.")
    result = Normaliser(np.zeros(y.shape), np.zeros(y.shape), np.zeros(y.shape))
    positive = y > 0
    if positive.any():
        for whole, part in zip(result, _series(y[positive], dispersion[positive], power), strict=True):
            whole[positive] = part
    return result


def cdf(y: ArrayLike, mean: ArrayLike, dispersion: ArrayLike, power: float) -> Floats:
    """P(Y ≤ y), as a Poisson mixture of gamma distributions."""
    y, mean, dispersion = np.broadcast_arrays(*(np.asarray(v, dtype=float) for v in (y, mean, dispersion)))
    rate, shape, scale = _compound(mean.ravel(), dispersion.ravel(), power)
    terms, owner, first, step = _window(rate, np.sqrt(rate), margin=20, resolution=np.sqrt(rate * (power - 1)))
    poisson = np.exp(xlogy(terms, rate[owner]) - rate[owner] - gammaln(terms + 1))
    below = gammainc(terms * shape, (y.ravel() / scale)[owner])
    return np.minimum(np.exp(-rate) + step * np.add.reduceat(poisson * below, first), 1).reshape(y.shape)


def sample(rng: np.random.Generator, mean: ArrayLike, dispersion: ArrayLike, power: float) -> Floats:
    """One draw for each mean."""
    rate, shape, scale = _compound(np.asarray(mean, dtype=float), np.asarray(dispersion, dtype=float), power)
    return rng.gamma(rng.poisson(rate) * shape, scale)


def _check_power(power: float) -> None:
    if not 1 < power < 2:
        raise ValueError(f"The Tweedie power must lie between 1 and 2, not {power}.")


def _compound(mean: Floats, dispersion: Floats, power: float) -> tuple[Floats, float, Floats]:
    """The Poisson rate, and the shape and scale of each gamma term."""
    _check_power(power)
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


def _window(peak: Floats, sd: Floats, margin: float, resolution: Floats) -> tuple[Floats, NDArray, NDArray, Floats]:
    """The terms that matter in each series, end to end: their numbers, their owners, each series' start and stride.

    A wide bell is sampled at half its ``resolution``. That is exact to rounding, and it bounds the work.
    """
    low = np.maximum(1, np.floor(peak - 9 * sd - 1))
    step = np.where(low > 1, np.maximum(1, np.floor(resolution / 2)), 1)
    count = np.ceil((peak + 9 * sd + margin - low) / step).astype(int) + 1
    first = np.cumsum(count) - count
    owner = np.repeat(np.arange(len(peak)), count)
    return low[owner] + step[owner] * (np.arange(len(owner)) - first[owner]), owner, first, step


def _tabulated(function: Callable[[Floats], Floats], terms: Floats) -> Floats:
    """Observations mostly share the same few term numbers, so a table saves most of the gamma functions."""
    largest = terms.max()
    if largest >= len(terms):
        return function(terms)
    return function(np.arange(1.0, largest + 1))[terms.astype(int) - 1]


def _series(y: Floats, dispersion: Floats, power: float) -> Normaliser:
    shape = (2 - power) / (power - 1)
    log_scaled = np.log(y / ((power - 1) * dispersion))
    z = shape * log_scaled - np.log(dispersion * (2 - power))
    peak = y ** (2 - power) / (dispersion * (2 - power))
    sd = np.sqrt(peak * (power - 1))
    terms, owner, first, step = _window(peak, sd, margin=2 + 16 * (power - 1), resolution=sd)

    logs = terms * z[owner] - _tabulated(lambda j: gammaln(j + 1) + gammaln(j * shape), terms)
    top = np.maximum.reduceat(logs, first)
    weights = np.exp(logs - top[owner])
    total = np.add.reduceat(weights, first)
    mean_term = np.add.reduceat(weights * terms, first) / total
    mean_digamma = np.add.reduceat(weights * _tabulated(lambda j: j * digamma(j * shape), terms), first) / total

    shape_by_power = -1 / (power - 1) ** 2
    z_by_power = shape_by_power * log_scaled - shape / (power - 1) + 1 / (2 - power)
    return Normaliser(
        top + np.log(total * step / y),
        -(1 + shape) * mean_term,
        mean_term * z_by_power - shape_by_power * mean_digamma,
    )
