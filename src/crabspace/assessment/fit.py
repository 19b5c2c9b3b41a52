"""Fits a model, and says whether to trust the fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg
from threadpoolctl import ThreadpoolController

from crabspace.assessment import tables
from crabspace.assessment.model import Model
from crabspace.assessment.population import History
from crabspace.assessment.start import starting_values
from crabspace.stats import optimise

GRADIENT_LIMIT = 1e-3
FLAT_CURVATURE = 1e-6
"""Curvature below this is no curvature: it means a standard error of 1,000 on the log scale."""
UNIDENTIFIED_SE = 10.0

# The matrices are too small to gain from threads, and one thread gives the same digits on every worker.
_threads = ThreadpoolController()


@dataclass(frozen=True)
class Diagnostics:
    """Whether a fit can be trusted."""

    objective: float
    max_gradient: float
    hessian_positive_definite: bool | None
    """None where the Hessian was not worked out."""
    at_bounds: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    """Parameters that the data and priors leave undetermined."""

    @property
    def converged(self) -> bool:
        return bool(self.max_gradient < GRADIENT_LIMIT and self.hessian_positive_definite is not False)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model at its best parameters."""

    model: Model
    x: np.ndarray
    """All parameters, on the scale of estimation."""
    diagnostics: Diagnostics
    metric: np.ndarray | None = None
    """An approximate inverse Hessian over the estimated parameters, which speeds the fit of a similar model."""
    covariance_root: np.ndarray | None = None
    """R such that R Rᵀ is the covariance of ``x``. None without a positive-definite Hessian."""

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}: {self.diagnostics}>"

    @cached_property
    def history(self) -> History:
        return self.model.history(self.x)

    @cached_property
    def derived(self) -> dict[str, np.ndarray]:
        return self.model.objective.derived(self.history)

    @cached_property
    def derived_se(self) -> dict[str, np.ndarray]:
        """Standard errors by the delta method, from differences along the columns of ``covariance_root``."""
        if self.covariance_root is None:
            return {name: np.full_like(values, np.nan) for name, values in self.derived.items()}
        compiled = self.model.compiled
        base = compiled.derived(self.x)
        variance = {name: np.zeros_like(values) for name, values in base.items()}
        for column in np.ascontiguousarray(self.covariance_root.T):
            step = 1e-6 / max(np.abs(column).max(), 1.0)
            for name, values in compiled.derived(self.x + step * column).items():
                variance[name] += ((values - base[name]) / step) ** 2
        return {name: np.sqrt(values) for name, values in variance.items()}

    @property
    def parameters(self) -> pd.DataFrame:
        """Every parameter by name, with its 95% interval."""
        root = self.covariance_root
        se = np.zeros_like(self.x) if root is None else np.sqrt((root**2).sum(axis=1))
        return self.model.parameters.table(self.x, np.where(se > 0, se, np.nan))

    @property
    def timeseries(self) -> pd.DataFrame:
        """Mature male biomass, recruits and exploitation rate by year and area, with CVs."""
        return tables.timeseries(self.model, self.derived, self.derived_se)

    @property
    def components(self) -> pd.Series:
        """The objective, split into likelihoods and priors."""
        return tables.components(self.model, self.x, self.history)

    @property
    def totals(self) -> pd.DataFrame:
        """Each fitted index and catch, with its prediction and standardised residual."""
        return tables.fitted_totals(self.model, self.x, self.history)

    @property
    def compositions(self) -> pd.DataFrame:
        """Each fitted size composition, with its prediction and Pearson residuals."""
        return tables.fitted_compositions(self.model, self.x, self.history)


def problem_of(model: Model) -> optimise.Problem:
    parameters, compiled = model.parameters, model.compiled
    free = np.flatnonzero(parameters.estimated)
    return optimise.Problem(
        compiled.value_and_gradient, compiled.standardised, free, parameters.lower, parameters.upper
    )


def fit_model(
    model: Model,
    start: np.ndarray | None = None,
    *,
    metric: np.ndarray | None = None,
    hessian: bool = True,
    tolerance: float = 1e-5,
) -> Fit:
    """Minimise the objective.

    ``start`` replaces the starting values of the estimated parameters, and ``metric`` comes from the fit of a model
    with the same estimated parameters. Without ``hessian`` there are no standard errors, and only the gradient counts.
    """
    parameters, problem = model.parameters, problem_of(model)
    with _threads.limit(limits=1), np.errstate(all="ignore"):
        start = first_phase(model, starting_values(model)) if start is None else start
        start = np.where(parameters.estimated, np.clip(start, parameters.lower, parameters.upper), parameters.start)
        minimum = optimise.minimise(problem, start, metric, tolerance)
        if not hessian or not np.isfinite(minimum.value + minimum.max_gradient):
            return _fit(model, problem, minimum, False if hessian else None)
        positions, curvature = optimise.hessian(problem, minimum)
        root = _covariance_root(curvature)
        if root is None and (escape := _downhill(problem, minimum, positions, curvature)) is not None:
            minimum = optimise.minimise(problem, escape, tolerance=tolerance)
            positions, curvature = optimise.hessian(problem, minimum)
            root = _covariance_root(curvature)
        if root is None:
            return _fit(model, problem, minimum, False, _flat(positions, curvature))
        full = np.zeros((len(start), len(positions)))
        full[positions] = root
        return _fit(model, problem, minimum, True, np.flatnonzero((full**2).sum(axis=1) > UNIDENTIFIED_SE**2), full)


def first_phase(model: Model, start: np.ndarray) -> np.ndarray:
    """A start within reach of the data. The robust likelihood is flat far from them, so a multinomial fit leads."""
    changes = {
        group: {
            name: {"compositions": {"distribution": "multinomial"}}
            for name, gear in getattr(model.settings, group).items()
            if gear.compositions.distribution == "robust_multinomial"
        }
        for group in ("fleets", "surveys")
    }
    if not any(changes.values()):
        return start
    return fit_model(model.revised(changes), start, hessian=False, tolerance=GRADIENT_LIMIT).x


def _covariance_root(curvature: np.ndarray) -> np.ndarray | None:
    try:
        lower = np.linalg.cholesky(curvature)
    except np.linalg.LinAlgError:
        return None
    root = scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False).T
    return root if (root**2).sum(axis=1).max(initial=0.0) < 1 / FLAT_CURVATURE else None


def _downhill(
    problem: optimise.Problem, minimum: optimise.Minimum, positions: np.ndarray, curvature: np.ndarray
) -> np.ndarray | None:
    """A lower point along the direction of most negative curvature, if the search stopped at a saddle."""
    if not np.isfinite(curvature).all():
        return None
    direction = scipy.linalg.eigh(curvature, subset_by_index=(0, 0))[1][:, 0]
    for length in (1.0, -1.0, 0.1, -0.1):
        x = minimum.x.copy()
        x[positions] = np.clip(x[positions] + length * direction, problem.lower[positions], problem.upper[positions])
        if problem.value_and_gradient(x)[0] < minimum.value - 1e-6:
            return x
    return None


def _flat(positions: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The parameters that take part in directions of no, or negative, curvature, most involved first."""
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
    involvement = (vectors[:, values < 1 / UNIDENTIFIED_SE**4] ** 2).sum(axis=1)
    order = np.argsort(-involvement)
    return positions[order[involvement[order] > 0.02 * involvement.max()]]


def _fit(
    model: Model,
    problem: optimise.Problem,
    minimum: optimise.Minimum,
    positive_definite: bool | None,
    unidentified: np.ndarray | None = None,
    root: np.ndarray | None = None,
) -> Fit:
    x, free = minimum.x, problem.free
    at_bounds = free[(np.minimum(x - problem.lower, problem.upper - x) < 1e-6)[free]]

    def names(positions: np.ndarray | None) -> tuple[str, ...]:
        return () if positions is None or not len(positions) else tuple(model.parameters.names[positions])

    diagnostics = Diagnostics(
        minimum.value, minimum.max_gradient, positive_definite, names(at_bounds), names(unidentified)
    )
    return Fit(model, x, diagnostics, minimum.metric, root)
