"""Survey indices, selectivity priors, spatial stock assessment and bias studies for crab."""

from importlib import import_module
from typing import Any

from crabspace._version import __version__
from crabspace.errors import CrabspaceWarning, InputError

# Each name is imported on first use, so that `crabspace --help` and a survey index never load JAX.
_HOMES = {
    "fit_catch_ratio": "crabspace.selectivity.catch_ratio",
    "read_fishery": "crabspace.survey.fishery",
    "read_survey": "crabspace.survey.read",
}

__all__ = ["CrabspaceWarning", "InputError", "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'crabspace' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
