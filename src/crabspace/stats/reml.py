"""Smoothness selection by Laplace-approximate restricted maximum likelihood (Wood 2011).

With S = Σλⱼ Sⱼ, H = XᵀWX + S and M unpenalised coefficients, the score to minimise over ρ = log λ and log φ is

    (D + βᵀSβ) / 2φ − saturated log likelihood + (log|H| − log|S|₊ − M log 2πφ) / 2

at the β that minimises the penalised deviance D + βᵀSβ. Newton's method uses its exact gradient and Hessian.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dsyrk, dtrmm

from crabspace.stats.design import Design, split_penalised
from crabspace.stats.families import Family

GRADIENT_TOLERANCE = 5e-4
_MAX_STEP = 5.0
_MAX_TRAVEL = 30.0


@dataclass(frozen=True)
class Penalty:
    term: str
    columns: slice
    matrix: np.ndarray


@dataclass(frozen=True)
class Point:
    """The fit at given ``parameters``: each log smoothing parameter, then the log scale where that is unknown."""

    parameters: np.ndarray
    coefficients: np.ndarray
    eta: np.ndarray
    factor: np.ndarray
    """The lower Cholesky factor of H."""
    penalised_deviance: float
    score: float


@dataclass(frozen=True)
class Optimum:
    point: Point
    gradient: np.ndarray
    hessian: np.ndarray
    sensitivity: np.ndarray
    """dβ/dρ."""


def cross_product(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """XᵀWX for non-negative weights."""
    lower = dsyrk(1.0, (matrix * np.sqrt(weights)[:, None]).T, lower=1)
    return lower + np.tril(lower, -1).T


class Problem:
    """A penalised regression, in coordinates where the penalties are diagonal (or as nearly as they can be).

    There a smoothing parameter can go to infinity without its rounding error leaking into other coefficients.
    ``rotation`` leads back to the design's coefficients.
    """

    def __init__(self, design: Design, family: Family, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> None:
        used = weights > 0
        self.family, self.y, self.weights, self.offset = family, y[used], weights[used], offset[used]
        self.penalties: list[Penalty] = []
        self.rotation = np.zeros((design.matrix.shape[1],) * 2)
        matrix = design.matrix[used]
        self.first_eta = family.start(self.y, self.weights)
        self.first_rho = _balanced_smoothing(design, (self.weights * family.information(self.first_eta)) @ matrix**2)
        self.unpenalised = 0
        for term in design.terms:
            penalties = term.basis.penalties
            free, rest = split_penalised(penalties, term.columns.stop - term.columns.start)
            rest = _diagonalising(penalties, rest)
            self.rotation[term.columns, term.columns] = np.hstack([free, rest])
            matrix[:, term.columns] = matrix[:, term.columns] @ self.rotation[term.columns, term.columns]
            self.unpenalised += free.shape[1]
            for penalty in penalties:
                rotated = rest.T @ penalty @ rest
                rotated[np.abs(rotated) < 1e-11 * np.abs(rotated).max(initial=0)] = 0
                self.penalties.append(
                    Penalty(term.label, slice(term.columns.stop - len(rotated), term.columns.stop), rotated)
                )
        self.matrix = matrix
        self.penalised = np.flatnonzero(np.diag(self.total_penalty(np.zeros(len(self.penalties)))))

    def total_penalty(self, rho: np.ndarray) -> np.ndarray:
        total = np.zeros((self.matrix.shape[1],) * 2)
        for penalty, weight in zip(self.penalties, np.exp(rho), strict=False):
            total[penalty.columns, penalty.columns] += weight * penalty.matrix
        return total

    def _penalised_deviance(self, coefficients: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, float]:
        eta = self.matrix @ coefficients + self.offset
        with np.errstate(over="ignore", invalid="ignore"):
            return eta, float(self.weights @ self.family.deviance(self.y, eta) + coefficients @ penalty @ coefficients)

    def _first_coefficients(self, penalty: np.ndarray) -> np.ndarray:
        weights = self.weights * self.family.information(self.first_eta)
        factor = _cholesky(cross_product(self.matrix, weights) + penalty)
        return linalg.cho_solve((factor, True), self.matrix.T @ (weights * (self.first_eta - self.offset)))

    def _solve(self, penalty: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Minimise the penalised deviance, which is convex, by Newton's method with step halving."""
        eta, value = self._penalised_deviance(coefficients, penalty)
        for _ in range(100):
            slope, curvature = self.family.derivatives(self.y, eta)[:2]
            factor = _cholesky(cross_product(self.matrix, self.weights * curvature) + penalty)
            gradient = self.matrix.T @ (self.weights * slope) + penalty @ coefficients
            step = linalg.cho_solve((factor, True), gradient, check_finite=False)
            if gradient @ step <= 1e-14 * value:
                break
            for halving in range(40):
                trial = coefficients - step / 2**halving
                trial_eta, trial_value = self._penalised_deviance(trial, penalty)
                if trial_value <= value + 1e-13 * abs(value):
                    break
            else:
                break
            coefficients, eta, value = trial, trial_eta, trial_value
        return coefficients, eta, factor, value

    def _scale_terms(self, log_scale: float) -> float:
        scale = np.exp(log_scale)
        return -self.family.saturated(self.y, self.weights, scale) - self.unpenalised * np.log(2 * np.pi * scale) / 2

    def evaluate(self, parameters: np.ndarray | None = None, *guesses: np.ndarray) -> Point:
        """The fit and its score, starting from the best of the guessed coefficients."""
        rho = self.first_rho if parameters is None else parameters
        penalty = self.total_penalty(rho)
        start = min(
            guesses or [self._first_coefficients(penalty)],
            key=lambda guess: np.nan_to_num(self._penalised_deviance(guess, penalty)[1], nan=np.inf),
        )
        coefficients, eta, factor, deviance = self._solve(penalty, start)
        if parameters is None:
            first_scale = max(deviance / len(self.y), np.finfo(float).tiny ** 0.5)
            parameters = rho if self.family.known_scale else np.append(rho, np.log(first_scale))
        log_scale = 0.0 if self.family.known_scale else parameters[-1]
        root = _cholesky(penalty[np.ix_(self.penalised, self.penalised)])
        determinants = np.log(np.diag(factor)).sum() - np.log(np.diag(root)).sum()
        score = deviance / (2 * np.exp(log_scale)) + determinants + self._scale_terms(log_scale)
        return Point(parameters, coefficients, eta, factor, deviance, float(score))

    def differentiate(self, point: Point) -> Optimum:
        count, width = len(self.penalties), self.matrix.shape[1]
        scale = 1.0 if self.family.known_scale else np.exp(point.parameters[-1])
        scaled = [weight * p.matrix for p, weight in zip(self.penalties, np.exp(point.parameters), strict=False)]
        pulls = np.zeros((width, count))
        for j, penalty in enumerate(self.penalties):
            pulls[penalty.columns, j] = scaled[j] @ point.coefficients[penalty.columns]
        sensitivity = -linalg.cho_solve((point.factor, True), pulls, check_finite=False)
        roughness = point.coefficients @ pulls / (2 * scale)
        slope_h, bend_h = self._log_det_h(point, scaled, sensitivity)
        slope_s, bend_s = self._log_det_s(point, scaled)
        gradient = roughness + (slope_h - slope_s) / 2
        hessian = np.diag(roughness) + pulls.T @ sensitivity / scale + (bend_h - bend_s) / 2
        if not self.family.known_scale:
            misfit, delta = point.penalised_deviance / (2 * scale), 1e-3
            low, middle, high = (self._scale_terms(point.parameters[-1] + step) for step in (-delta, 0, delta))
            gradient = np.append(gradient, (high - low) / (2 * delta) - misfit)
            corner = (high - 2 * middle + low) / delta**2 + misfit
            hessian = np.block([[hessian, -roughness[:, None]], [-roughness, corner]])
        return Optimum(point, gradient, hessian, sensitivity)

    def _log_det_h(self, point: Point, scaled: list[np.ndarray], sensitivity: np.ndarray) -> tuple[np.ndarray, ...]:
        """The gradient and Hessian of log|H|, which moves with λ directly and through the weights."""
        third, fourth = (self.weights * d for d in self.family.derivatives(self.y, point.eta)[2:])
        whitener = linalg.lapack.dtrtri(point.factor, lower=1)[0]
        white = dtrmm(1.0, whitener, self.matrix.T, lower=1).T
        leverage = np.einsum("ij,ij->i", white, white)
        moves = self.matrix @ sensitivity
        # One solve gives the effect of every second derivative of β on the weights.
        adjoint = whitener.T @ (white.T @ (leverage * third))
        bend = moves.T @ (moves * (leverage * fourth - (self.matrix @ adjoint) * third)[:, None])
        changes = np.zeros((len(scaled), whitener.size))
        slope = np.zeros(len(scaled))
        for j, penalty in enumerate(self.penalties):
            part = whitener[:, penalty.columns]
            change = part @ scaled[j] @ part.T
            if third.any():
                change += white.T @ (white * (third * moves[:, j])[:, None])
            changes[j], slope[j] = change.ravel(), np.trace(change)
            mixed = adjoint[penalty.columns] @ scaled[j] @ sensitivity[penalty.columns]
            bend[j] -= mixed
            bend[:, j] -= mixed
        return slope, bend + np.diag(slope) - changes @ changes.T

    def _log_det_s(self, point: Point, scaled: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        slope, bend = np.zeros(len(scaled)), np.zeros((len(scaled),) * 2)
        for term in {penalty.term for penalty in self.penalties}:
            own = [j for j, penalty in enumerate(self.penalties) if penalty.term == term]
            if len(own) == 1:
                slope[own] = len(scaled[own[0]])
                continue
            root = _cholesky(np.sum([scaled[j] for j in own], axis=0))
            shares = np.array([linalg.cho_solve((root, True), scaled[j]) for j in own])
            slope[own] = np.einsum("jaa->j", shares)
            bend[np.ix_(own, own)] = np.diag(slope[own]) - np.einsum("jab,kba->jk", shares, shares)
        return slope, bend

    def optimise(self, start: Point | None = None) -> Optimum:
        point = self.evaluate() if start is None else self.evaluate(start.parameters, start.coefficients)
        lowest, highest = point.parameters - _MAX_TRAVEL, point.parameters + _MAX_TRAVEL
        for _ in range(200):
            state = self.differentiate(point)
            if np.abs(state.gradient).max(initial=0) < GRADIENT_TOLERANCE:
                break
            step = _newton_step(state.gradient, state.hessian)
            for halving in range(20):
                move = np.clip(point.parameters + step / 2**halving, lowest, highest) - point.parameters
                guess = point.coefficients + state.sensitivity @ move[: len(self.penalties)]
                trial = self.evaluate(point.parameters + move, guess, point.coefficients)
                if trial.score < point.score:
                    break
            else:
                break
            point = trial
        return state


def _newton_step(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    # A smoothing parameter that has reached a plateau has no gradient and no curvature, and is left where it is.
    moving = np.maximum(np.abs(gradient), np.abs(np.diag(hessian))) > GRADIENT_TOLERANCE / 10
    values, vectors = linalg.eigh(hessian[np.ix_(moving, moving)])
    values = np.maximum(np.abs(values), 1e-10 * np.abs(values).max() + 1e-12)
    step = np.zeros_like(gradient)
    step[moving] = -vectors @ (vectors.T @ gradient[moving] / values)
    return step * min(1.0, _MAX_STEP / np.abs(step).max())


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, with the smallest ridge that rounding error or separated data make necessary."""
    for ridge in (0, 1e-12, 1e-9, 1e-6):
        try:
            padded = matrix + np.diag(ridge * (np.diag(matrix) + ridge)) if ridge else matrix
            return linalg.cholesky(padded, lower=True, check_finite=False)
        except linalg.LinAlgError:
            continue
    raise linalg.LinAlgError("the penalised information matrix is not positive definite")


def _diagonalising(penalties: tuple[np.ndarray, ...], directions: np.ndarray) -> np.ndarray:
    """Turn directions in which the penalties add up to the identity, so that each is diagonal if they commute."""
    if len(penalties) < 2:
        return directions
    mixture = sum(np.pi**j * penalty / (np.linalg.norm(penalty) or 1) for j, penalty in enumerate(penalties))
    return directions @ linalg.eigh(directions.T @ mixture @ directions)[1]


def _balanced_smoothing(design: Design, information: np.ndarray) -> np.ndarray:
    """Starting log smoothing parameters, at which the penalties weigh a little more than the data."""
    rho, stiffness = [], np.zeros_like(information)
    for term in design.terms:
        for penalty in term.basis.penalties:
            diagonal = np.diag(penalty)
            touched = diagonal > 1e-12 * diagonal.max()
            weight = information[term.columns][touched].mean() / diagonal[touched].mean() if touched.any() else 1
            rho.append(np.log(weight or 1))
            stiffness[term.columns] += weight * diagonal * touched
    both = (stiffness > 0) & (information > 0)
    if not both.any():
        return np.array(rho)
    decades = 10.0 ** np.arange(-8, 9)
    kept = (1 / (1 + decades[:, None] * stiffness[both] / information[both])).mean(axis=1)
    return np.array(rho) + np.log(decades[max(int(np.sum(kept >= 0.4)) - 1, 0)])
