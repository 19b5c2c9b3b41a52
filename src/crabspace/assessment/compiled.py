"""Compiles an objective with JAX, once for all models of the same structure, and keeps the result on disk."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import platformdirs

from crabspace.assessment.arrays import Array
from crabspace.assessment.objective import Objective

Layout = tuple[tuple[tuple[int, ...], np.dtype], ...]

# Together these halve the time to compile and make a gradient several times as fast. "Fast math" here only lets sums
# be reordered for vector instructions: NaN, infinity, division and library functions keep their exact meaning.
TUNING: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_nans": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
}


@functools.cache
def _set_up() -> dict[str, Any]:
    """Switch on the disk cache, and return the tuning if this version of XLA knows it."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = Path(os.environ.get("CRABSPACE_CACHE") or platformdirs.user_cache_dir("crabspace"))
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    try:
        jax.jit(jnp.negative).lower(1.0).compile(TUNING)
    except jax.errors.JaxRuntimeError:
        return {}
    return TUNING


@functools.lru_cache(maxsize=64)
def compile_once(function: Callable[[Objective, Array], Any], structure: Any, layout: Layout, length: int) -> Callable:
    """``function`` of an objective's arrays, packed into one vector to make calls cheap, and of the parameters."""
    ends = np.cumsum([math.prod(shape) for shape, _ in layout])

    def unpacked(packed: Array, x: Array) -> Any:
        pieces = zip(jnp.split(packed, ends[:-1]), layout, strict=True)
        arrays = [piece.reshape(shape).astype(dtype) for piece, (shape, dtype) in pieces]
        return function(jax.tree.unflatten(structure, arrays), x)

    options = _set_up()
    shapes = (jax.ShapeDtypeStruct((int(size),), float) for size in (ends[-1], length))
    return jax.jit(unpacked).lower(*shapes).compile(options)


def _value_and_gradient(objective: Objective, x: Array) -> Array:
    value, gradient = jax.value_and_grad(objective.__call__)(x)
    return jnp.append(gradient, value)


def _standardised_and_derived(objective: Objective, x: Array) -> tuple[Array, dict[str, Array]]:
    history = objective.population.history(x)
    standardised = [score.standardised.ravel() for score in objective.scores(x, history).values()]
    return jnp.concatenate(standardised), objective.derived(history)


class Compiled:
    """An objective's compiled functions of the parameter vector."""

    def __init__(self, objective: Objective, length: int) -> None:
        arrays, structure = jax.tree.flatten(objective)
        self._key = structure, tuple((array.shape, array.dtype) for array in arrays), length
        self._packed = jax.device_put(np.concatenate([array.ravel() for array in arrays], dtype=float))
        self._bound: dict[Callable, Callable] = {}

    def call(self, function: Callable[[Objective, Array], Any], x: np.ndarray) -> Any:
        """``function(objective, x)``, compiled on first use."""
        if function not in self._bound:
            self._bound[function] = compile_once(function, *self._key)
        return self._bound[function](self._packed, x)

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        result = np.asarray(self.call(_value_and_gradient, x))
        return float(result[-1]), result[:-1]

    def standardised(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.call(_standardised_and_derived, x)[0])

    def derived(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.asarray(values) for name, values in self.call(_standardised_and_derived, x)[1].items()}
