"""The objective function: likelihoods and priors, and its compilation with exact gradients."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import platformdirs

from crabspace.assessment.arrays import Array, namespace, part, static
from crabspace.assessment.derived import derive
from crabspace.assessment.observations import Score
from crabspace.assessment.population import History, Population

Component = Callable[[Array, History], Score]

# The model's arrays are small: threads cost more than they save, and the loop over years is best one kernel.
COMPILER_OPTIONS: dict[str, Any] = {}


class HasResiduals(Protocol):
    def residuals(self, x: Array) -> Array: ...


@part
class Gaussian:
    """A component that is half a sum of squares of the parameters alone."""

    source: HasResiduals

    def __call__(self, x: Array, history: History) -> Score:
        residuals = self.source.residuals(x)
        return Score(residuals**2 / 2, residuals)


def male_log_selectivity(history: History, survey: str) -> Array:
    """Log of catchability × selectivity of males at size, averaged over whatever else it varies by."""
    curve = history.rates.selectivity[survey][:, :, 0]
    xp = namespace(curve)
    return xp.broadcast_to(xp.log(curve + 1e-30).mean(axis=(0, 1, 2, 3)), history.numbers.shape[-1:])


@part
class SideBySide:
    """The multivariate normal prior on a survey's log selectivity; ``whitening`` is zero to switch it off."""

    survey: str = static()
    log_mean: Array
    whitening: Array

    def __call__(self, x: Array, history: History) -> Score:
        residuals = self.whitening @ (male_log_selectivity(history, self.survey) - self.log_mean)
        return Score(residuals**2 / 2, residuals)


@part
class Objective:
    directed_fleet: str | None = static()
    main_survey: str | None = static()
    population: Population
    components: dict[str, Component]

    def scores(self, x: Array, history: History) -> dict[str, Score]:
        return {name: component(x, history) for name, component in self.components.items()}

    def __call__(self, x: Array) -> Array:
        return sum(score.loss.sum() for score in self.scores(x, self.population.history(x)).values())

    def derived(self, history: History) -> dict[str, Array]:
        """The quantities that get standard errors: time series, and each survey's log selectivity at size."""
        curves = {f"{name} selectivity": male_log_selectivity(history, name) for name in self.population.surveys}
        return derive(history, self.directed_fleet, self.main_survey) | curves


def _value_and_gradient(objective: Objective, x: Array) -> Array:
    value, gradient = jax.value_and_grad(objective.__call__)(x)
    return jnp.append(gradient, value)


def _standardised_and_derived(objective: Objective, x: Array) -> tuple[Array, dict[str, Array]]:
    history = objective.population.history(x)
    standardised = [score.standardised.ravel() for score in objective.scores(x, history).values()]
    return jnp.concatenate(standardised), objective.derived(history)


@functools.cache
def _keep_compilations_on_disk() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = Path(os.environ.get("CRABSPACE_CACHE") or platformdirs.user_cache_dir("crabspace"))
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@functools.lru_cache(maxsize=64)
def compile_once(function: Callable, structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Callable:
    """Compile for every model with this structure and these shapes, whatever its data."""
    _keep_compilations_on_disk()

    def flat(*arrays: Array) -> Any:
        return function(jax.tree.unflatten(structure, arrays[:-1]), arrays[-1])

    return jax.jit(flat).lower(*shapes).compile(COMPILER_OPTIONS)


class Compiled:
    """An objective's compiled functions of the parameter vector."""

    def __init__(self, objective: Objective, length: int) -> None:
        arrays, self._structure = jax.tree.flatten(objective)
        self._arrays = jax.device_put(arrays)
        self._shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in [*self._arrays, np.zeros(length)])
        self._bound: dict[Callable, Callable] = {}

    def _call(self, function: Callable, x: np.ndarray) -> Any:
        if function not in self._bound:
            self._bound[function] = compile_once(function, self._structure, self._shapes)
        return self._bound[function](*self._arrays, x)

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        result = np.asarray(self._call(_value_and_gradient, x))
        return float(result[-1]), result[:-1]

    def standardised(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._call(_standardised_and_derived, x)[0])

    def derived(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.asarray(values) for name, values in self._call(_standardised_and_derived, x)[1].items()}
