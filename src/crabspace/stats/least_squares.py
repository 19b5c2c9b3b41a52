"""Ordinary least squares, light enough to be refitted thousands of times in cross-validation."""

from dataclasses import dataclass

import numpy as np


def aicc(residuals: np.ndarray, parameters: int) -> float:
    """AICc of a fit with normal errors. ``parameters`` includes their variance. Infinite if the data are too few."""
    n = len(residuals)
    if n <= parameters + 1:
        return np.inf
    variance = max(np.mean(residuals**2), np.finfo(float).eps ** 2)
    return float(n * (np.log(2 * np.pi * variance) + 1) + 2 * parameters * n / (n - parameters - 1))


@dataclass(frozen=True)
class LeastSquares:
    design: np.ndarray
    coefficients: np.ndarray
    residuals: np.ndarray

    @classmethod
    def fit(cls, design: np.ndarray, response: np.ndarray) -> "LeastSquares":
        coefficients = np.linalg.lstsq(design, response)[0]
        return cls(design, coefficients, response - design @ coefficients)

    @property
    def sigma(self) -> float:
        return float(np.sqrt(self.residuals @ self.residuals / (len(self.residuals) - len(self.coefficients))))

    @property
    def standard_errors(self) -> np.ndarray:
        return self.sigma * np.sqrt(np.diag(np.linalg.pinv(self.design.T @ self.design)))
