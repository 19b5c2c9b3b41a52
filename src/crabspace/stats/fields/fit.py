"""Maximum marginal likelihood, by quasi-Newton steps that start from the known curvature of the fixed effects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import expit, logit

from crabspace.stats.fields.laplace import Laplace, Point

Floats = NDArray[np.float64]

GRADIENT_TOLERANCE = 1e-3
# Curvature below this is a standard error above 5 on a log scale: the data say nothing in that direction.
FLAT = 0.04
# The scales on which intervals are symmetric, where that is not the logarithm.
_SCALES: dict[str, tuple[Callable, Callable]] = {
    "correlation": (np.arctanh, np.tanh),
    "power": (lambda power: logit(power - 1), lambda working: 1 + expit(working)),
}


@dataclass(frozen=True)
class Fit:
    model: Laplace
    point: Point
    covariance: Floats
    """Of the parameters, holding still those at a bound and the directions that are flat."""
    sensitivity: Floats
    """The derivative of the mode of the random effects by each parameter."""
    max_gradient: float
    steepest: str
    positive_definite: bool
    at_bounds: list[str]
    undetermined: list[str]

    @property
    def estimates(self) -> dict[str, float]:
        """The variance and shape parameters, on their natural scale."""
        return self._natural(self.point.parameters)

    def intervals(self) -> list[tuple[str, float, float, float]]:
        """Each of the estimates with its 95% interval, which is missing where the data do not determine it."""
        rows, at, step = [], self.point.parameters, 1e-6
        moved = [self._natural(at + step * direction) for direction in np.eye(len(at))]
        for name, value in self.estimates.items():
            forward, back = _SCALES.get(name, (np.log, np.exp))
            slope = (forward(np.array([other[name] for other in moved])) - forward(value)) / step
            known = name not in self.at_bounds + self.undetermined
            reach = 1.96 * np.sqrt(max(slope @ self.covariance @ slope, 0)) if known else np.nan
            rows.append((name, value, float(back(forward(value) - reach)), float(back(forward(value) + reach))))
        return rows

    def _natural(self, parameters: Floats) -> dict[str, float]:
        _, theta, variances = self.model.split(parameters)
        return self.model.family.estimates(theta) | self.model.design.prior.estimates(variances)


def fit(model: Laplace, fixed_names: list[str], fixed_start: Floats) -> Fit:
    others = model.family.parameters() + model.design.prior.parameters(len(model.family.y))
    names = np.array([*fixed_names, *(parameter.name for parameter in others)])
    lower = np.array([-np.inf] * len(fixed_start) + [parameter.lower for parameter in others])
    upper = np.array([np.inf] * len(fixed_start) + [parameter.upper for parameter in others])
    search = _Search(model, lower, upper, np.array([*fixed_start, *(p.start for p in others)]))

    guess = block_diag(model.response(search.point)[1], np.diag([max(p.information, 1.0) for p in others]))
    search.descend(guess, until_gain=0.05)
    for _ in range(8):
        origin = search.point.parameters
        hessian = search.hessian()
        search.descend(hessian, until_gain=0)
        # After so short a move the Hessian still serves for the standard errors.
        if np.abs(search.point.parameters - origin)[model.fixed_count :].max(initial=0) < 0.02:
            break

    point, free = search.point, search.free()
    sensitivity, hessian[: model.fixed_count, : model.fixed_count] = model.response(point)
    values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
    curved = values > FLAT
    covariance = np.zeros_like(hessian)
    covariance[np.ix_(free, free)] = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T
    slopes = np.abs(point.gradient) * free
    return Fit(
        model,
        point,
        covariance,
        sensitivity,
        max_gradient=float(slopes.max()),
        steepest=str(names[slopes.argmax()]),
        positive_definite=bool(values.min() > -FLAT),
        at_bounds=names[~free].tolist(),
        undetermined=names[free][np.sum(vectors[:, ~curved] ** 2, axis=1) > 0.2].tolist(),
    )


class _Search:
    def __init__(self, model: Laplace, lower: Floats, upper: Floats, start: Floats) -> None:
        self.model, self.lower, self.upper = model, lower, upper
        self.point = model.evaluate(start)

    def free(self) -> NDArray[np.bool_]:
        """The parameters that are not pressed against a bound."""
        at, slope = self.point.parameters, self.point.gradient
        return ~(((at <= self.lower + 1e-6) & (slope > 0)) | ((at >= self.upper - 1e-6) & (slope < 0)))

    def hessian(self) -> Floats:
        """Differences of the gradient, except among the fixed effects.

        There the curvature of J(û) stands in, as it does in lme4 and mgcv. Differencing every year effect
        would make the work grow as the square of the number of years.
        """
        point, count, step = self.point, self.model.fixed_count, 1e-3
        hessian = np.zeros((len(point.parameters),) * 2)
        hessian[:count, :count] = self.model.response(point)[1]
        for index in range(count, len(hessian)):
            moved = point.parameters + step * (np.arange(len(hessian)) == index)
            hessian[index] = (self.model.evaluate(moved, point).gradient - point.gradient) / step
        hessian[:count, count:] = hessian[count:, :count].T
        return (hessian + hessian.T) / 2

    def descend(self, hessian: Floats, until_gain: float) -> None:
        """Projected BFGS, until the gradient vanishes or a step promises less than ``until_gain``."""
        values, vectors = np.linalg.eigh(hessian)
        hessian = (vectors * np.maximum(np.abs(values), 1e-4)) @ vectors.T
        for _ in range(60):
            before, free = self.point, self.free()
            step = np.zeros(len(free))
            step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], before.gradient[free])
            if np.abs(before.gradient[free]).max() < GRADIENT_TOLERANCE / 2 or -step @ before.gradient < 2 * until_gain:
                return
            longest = max(np.abs(step).max() / 3, np.abs(step[self.model.fixed_count :]).max(initial=0), 1)
            if not self._advance(step / longest):
                return
            moved, change = self.point.parameters - before.parameters, self.point.gradient - before.gradient
            expected = hessian @ moved
            if moved @ change > 1e-3 * moved @ expected:
                hessian += np.outer(change, change) / (moved @ change) - np.outer(expected, expected) / (
                    moved @ expected
                )

    def _advance(self, step: Floats) -> bool:
        start = self.point
        for length in 0.3 ** np.arange(8):
            target = np.clip(start.parameters + length * step, self.lower, self.upper)
            try:
                trial = self.model.evaluate(target, start)
            except np.linalg.LinAlgError:
                continue
            # The slack is the error that the mode's tolerance leaves in the objective.
            if trial.objective <= start.objective + 1e-6:
                self.point = trial
                return True
        return False
