"""Sums of a predicted surface, corrected for retransformation bias, with their covariance.

The correction is the epsilon method of Thorson and Kristensen (2016), in closed form. To first order in the
variance v of a cell's log density, and the gap m between its mean and its mode,

    E[density^k] = density^k (1 + k m + k² v / 2).

Standard errors add the variance given the parameters to that which the parameters pass on (Kass and Steffey 1989).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from crabspace.stats.fields.design import Design
from crabspace.stats.fields.fit import Fit

Floats = NDArray[np.float64]

# Among many zeros, a first-order correction could otherwise take a cell's density below nothing.
_LEAST_CORRECTION = 0.1


@dataclass(frozen=True)
class Totals:
    plug_in: Floats
    corrected: Floats
    conditional_covariance: Floats
    """Of the plug-in totals, given the parameters."""
    covariance: Floats

    @property
    def cv(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)) / self.plug_in

    def log_contrast(self, exponents: Floats, *, corrected: bool) -> tuple[float, float]:
        """The log of a product of powers of the totals, and its standard error."""
        used = exponents != 0
        powers, totals = exponents[used], self.plug_in[used]
        value = powers @ np.log(totals)
        if corrected:
            relative_variance = np.diag(self.conditional_covariance)[used] / totals**2
            value += powers @ (self.corrected[used] / totals - 1 - relative_variance / 2)
        return float(value), self._standard_error(exponents / np.where(used, self.plug_in, 1))

    def ratio(self, above: int, below: int, *, corrected: bool) -> tuple[float, float]:
        """One total over another, and its standard error."""
        value = self.plug_in[above] / self.plug_in[below]
        slope = np.zeros(len(self.plug_in))
        slope[[above, below]] = np.array([1, -value]) / self.plug_in[below]
        if corrected:
            value += slope @ (self.corrected - self.conditional_covariance[below] / self.plug_in[below])
        return float(value), self._standard_error(slope)

    def _standard_error(self, slope: Floats) -> float:
        return float(np.sqrt(max(float(slope @ self.covariance @ slope), 0)))


class Surface:
    """Density at some points, as the product of the means of independent parts, such as presence and amount."""

    def __init__(self, parts: Sequence[tuple[Fit, Design]]) -> None:
        self._parts = []
        log_density, self._shift, self.log_variance = np.zeros((3, parts[0][1].fixed.shape[0]))
        for fit, design in parts:
            point = fit.point
            eta = design.fixed @ point.parameters[: fit.model.fixed_count] + design.random @ point.mode
            log_mean, slope, bend = fit.model.family.log_mean(eta)
            variance = design.variance(point.inverse)
            log_density += log_mean
            self._shift += slope * (design.random @ point.skew) + bend * variance / 2
            self.log_variance += slope**2 * variance
            self._parts.append((fit, design, slope))
        self._plug_in = np.exp(log_density)

    def density(self, *, corrected: bool) -> Floats:
        return self._plug_in * (self._correction(np.ones(1))[:, 0] if corrected else 1)

    def _correction(self, powers: Floats) -> Floats:
        factor = 1 + np.outer(self._shift, powers) + np.outer(self.log_variance, powers**2 / 2)
        return np.maximum(factor, _LEAST_CORRECTION)

    def totals(self, weights: Floats, powers: Floats) -> Totals:
        """For each column of ``weights``, the sum of weight × density^power. The points must be of one year."""
        terms = weights * self._plug_in[:, None] ** powers
        conditional, inherited = np.zeros((2, len(powers), len(powers)))
        for fit, design, slope in self._parts:
            by_eta = terms * powers * slope[:, None]
            by_parameter = fit.sensitivity.T @ (design.random_transposed @ by_eta)
            by_parameter[: fit.model.fixed_count] += design.fixed.T @ by_eta
            conditional += design.covariance(fit.point.inverse, by_eta)
            inherited += by_parameter.T @ fit.covariance @ by_parameter
        corrected = np.sum(terms * self._correction(powers), axis=0)
        return Totals(terms.sum(axis=0), corrected, conditional, conditional + inherited)
