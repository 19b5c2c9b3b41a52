"""Observation models, with the derivatives that the gradient of a Laplace approximation needs.

Each negative log-likelihood is convex in the linear predictor η, so the fields have a single mode.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, expit, gammainc, gammaln, ndtr

from crabspace.stats import tweedie
from crabspace.stats.fields.parameter import Parameter, positive

Floats = NDArray[np.float64]


class Kernel(NamedTuple):
    """For each observation, the negative log-likelihood's terms in η, and their first three derivatives."""

    value: Floats
    first: Floats
    second: Floats
    third: Floats


class Slope(NamedTuple):
    """Derivatives by one parameter: of the whole negative log-likelihood, of ``first`` and of ``second``."""

    total: float
    first: Floats
    second: Floats


class Family(ABC):
    """Observations ``y`` and their distribution. ``theta`` holds its parameters on the working scale."""

    def __init__(self, y: Floats) -> None:
        self.y = y

    @abstractmethod
    def parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def estimates(self, theta: Floats) -> dict[str, float]:
        """The parameters on their natural scale."""

    @abstractmethod
    def kernel(self, eta: Floats, theta: Floats) -> Kernel: ...

    @abstractmethod
    def remainder(self, eta: Floats, theta: Floats, kernel: Kernel) -> tuple[float, list[Slope]]:
        """The rest of the negative log-likelihood, and the slopes for each parameter."""

    @abstractmethod
    def cdf(self, eta: Floats, theta: Floats) -> Floats:
        """P(Y ≤ y)."""

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def log_mean(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The log of the mean, and its first two derivatives by η."""
        return eta, np.ones_like(eta), np.zeros_like(eta)


class Tweedie(Family):
    """Works on y over its mean, so that dispersion and power are nearly independent whatever the unit of y."""

    def __init__(self, y: Floats) -> None:
        super().__init__(y)
        self._scale = y.mean()
        self._scaled = y / self._scale

    def parameters(self) -> list[Parameter]:
        information = float(np.count_nonzero(self.y))
        return [
            positive("dispersion", 1.5, 1e-4, 1e4, information),
            Parameter("power", 0.0, -3.0, 4.0, information / 2),
        ]

    def _natural(self, theta: Floats) -> tuple[float, float]:
        return float(np.exp(theta[0])), float(1 + expit(theta[1]))

    def estimates(self, theta: Floats) -> dict[str, float]:
        dispersion, power = self._natural(theta)
        return {"dispersion": float(dispersion * self._scale ** (2 - power)), "power": power}

    def _terms(self, eta: Floats, theta: Floats) -> tuple[Floats, Floats, float, float]:
        dispersion, power = self._natural(theta)
        centred, a, b = eta - np.log(self._scale), 2 - power, 1 - power
        return np.exp(a * centred) / dispersion, self._scaled * np.exp(b * centred) / dispersion, a, b

    def kernel(self, eta: Floats, theta: Floats) -> Kernel:
        up, down, a, b = self._terms(eta, theta)
        return Kernel(up / a - down / b, up - down, a * up - b * down, a * a * up - b * b * down)

    def remainder(self, eta: Floats, theta: Floats, kernel: Kernel) -> tuple[float, list[Slope]]:
        up, down, a, b = self._terms(eta, theta)
        centred = eta - np.log(self._scale)
        series = tweedie.log_normaliser(self._scaled, *self._natural(theta))
        by_power = np.sum(up / a**2 - down / b**2 - centred * kernel.value - series.by_power)
        chain = -a * b
        return np.count_nonzero(self.y) * np.log(self._scale) - series.value.sum(), [
            Slope(-np.sum(kernel.value + series.by_log_dispersion), -kernel.first, -kernel.second),
            Slope(chain * by_power, -chain * centred * kernel.first, -chain * (kernel.first + centred * kernel.second)),
        ]

    def cdf(self, eta: Floats, theta: Floats) -> Floats:
        return tweedie.cdf(self._scaled, np.exp(eta) / self._scale, *self._natural(theta))


class Presence(Family):
    """Bernoulli, with a logit link."""

    def parameters(self) -> list[Parameter]:
        return []

    def estimates(self, theta: Floats) -> dict[str, float]:
        return {}

    def kernel(self, eta: Floats, theta: Floats) -> Kernel:
        p, q = expit(eta), expit(-eta)
        return Kernel(np.logaddexp(0, eta) - self.y * eta, p - self.y, p * q, p * q * (q - p))

    def remainder(self, eta: Floats, theta: Floats, kernel: Kernel) -> tuple[float, list[Slope]]:
        return 0.0, []

    def cdf(self, eta: Floats, theta: Floats) -> Floats:
        return np.where(self.y > 0, 1.0, expit(-eta))

    def link(self, mean: Floats) -> Floats:
        return np.log(mean / (1 - mean))

    def log_mean(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        return -np.logaddexp(0, -eta), expit(-eta), -expit(eta) * expit(-eta)


class Gamma(Family):
    """Mean exp(η), with a coefficient of variation as its dispersion."""

    def parameters(self) -> list[Parameter]:
        return [positive("dispersion", 1.0, 0.01, 30, 2 * len(self.y))]

    def estimates(self, theta: Floats) -> dict[str, float]:
        return {"dispersion": float(np.exp(theta[0]))}

    def kernel(self, eta: Floats, theta: Floats) -> Kernel:
        shape = np.exp(-2 * theta[0])
        ratio = shape * self.y * np.exp(-eta)
        return Kernel(ratio + shape * eta, shape - ratio, ratio, -ratio)

    def remainder(self, eta: Floats, theta: Floats, kernel: Kernel) -> tuple[float, list[Slope]]:
        shape = np.exp(-2 * theta[0])
        logs = np.log(shape * self.y)
        total = -2 * np.sum(kernel.value + shape * (digamma(shape) - logs - 1))
        rest = np.sum(gammaln(shape) - shape * logs + np.log(self.y))
        return rest, [Slope(total, -2 * kernel.first, -2 * kernel.second)]

    def cdf(self, eta: Floats, theta: Floats) -> Floats:
        shape = np.exp(-2 * theta[0])
        return gammainc(shape, shape * self.y * np.exp(-eta))


class Lognormal(Family):
    """Mean (not median) exp(η), with the standard deviation of log y as its dispersion."""

    def parameters(self) -> list[Parameter]:
        return [positive("dispersion", 1.0, 0.01, 30, 2 * len(self.y))]

    def estimates(self, theta: Floats) -> dict[str, float]:
        return {"dispersion": float(np.exp(theta[0]))}

    def kernel(self, eta: Floats, theta: Floats) -> Kernel:
        variance = np.exp(2 * theta[0])
        excess = eta - variance / 2 - np.log(self.y)
        return Kernel(excess**2 / (2 * variance), excess / variance, np.full_like(eta, 1 / variance), 0 * eta)

    def remainder(self, eta: Floats, theta: Floats, kernel: Kernel) -> tuple[float, list[Slope]]:
        total = np.sum(1 - 2 * kernel.value - kernel.first / kernel.second)
        rest = np.sum(theta[0] + np.log(np.sqrt(2 * np.pi) * self.y))
        return rest, [Slope(total, -2 * kernel.first - 1, -2 * kernel.second)]

    def cdf(self, eta: Floats, theta: Floats) -> Floats:
        return ndtr(-np.exp(theta[0]) * self.kernel(eta, theta).first)
