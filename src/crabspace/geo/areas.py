"""Area schemes: named parts of the sea, from rules on position and depth or from polygons."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crabspace.errors import InputError
from crabspace.geo.projection import project

OUTSIDE = "outside"
"""The name given to a place that is in no area of the scheme."""


class AreaScheme(ABC):
    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @property
    def needs_depth(self) -> bool:
        return False

    def assign(self, latitude: ArrayLike, longitude: ArrayLike, depth: ArrayLike | None = None) -> np.ndarray:
        """The name of each place's area, or ``OUTSIDE``. Where areas meet, the first that holds the place has it."""
        place = np.broadcast_arrays(
            *(np.asarray(np.nan if value is None else value, float) for value in (latitude, longitude, depth))
        )
        names = np.full(place[0].shape, OUTSIDE, dtype=object)
        for name in reversed(self.names):
            names[self._holds(name, *place)] = name
        return names

    @abstractmethod
    def _holds(self, name: str, latitude: np.ndarray, longitude: np.ndarray, depth: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Rule:
    """Limits in degrees and metres. A minimum is inside the area and a maximum is not."""

    min_latitude: float | None = None
    max_latitude: float | None = None
    min_longitude: float | None = None
    max_longitude: float | None = None
    min_depth: float | None = None
    max_depth: float | None = None

    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of each quantity that the rule limits, with longitude from 0 to 360."""
        ranges = {}
        for quantity in ("latitude", "longitude", "depth"):
            low, high = getattr(self, f"min_{quantity}"), getattr(self, f"max_{quantity}")
            if quantity == "longitude":
                low, high = (None if limit is None else limit % 360 for limit in (low, high))
            if low is not None or high is not None:
                ranges[quantity] = (-np.inf if low is None else low, np.inf if high is None else high)
        return ranges


@dataclass(frozen=True)
class RuleScheme(AreaScheme):
    """Longitude runs east from Greenwich through the date line, so 175°E lies west of 166°W."""

    rules: Mapping[str, Rule]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.rules)

    @property
    def needs_depth(self) -> bool:
        return any("depth" in rule.limits() for rule in self.rules.values())

    def _holds(self, name: str, latitude: np.ndarray, longitude: np.ndarray, depth: np.ndarray) -> np.ndarray:
        place = {"latitude": latitude, "longitude": longitude % 360, "depth": depth}
        inside = np.ones(latitude.shape, bool)
        for quantity, (low, high) in self.rules[name].limits().items():
            if np.isnan(place[quantity]).any():
                raise InputError(f"Area '{name}' is bounded by {quantity}, which is missing for some places.")
            inside &= (place[quantity] >= low) & (place[quantity] < high)
        return inside


@dataclass(frozen=True)
class PolygonScheme(AreaScheme):
    polygons: Mapping[str, Any]
    """Shapely polygons in Alaska Albers, in km."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.polygons)

    def _holds(self, name: str, latitude: np.ndarray, longitude: np.ndarray, depth: np.ndarray) -> np.ndarray:
        import shapely

        if np.isnan(latitude + longitude).any():
            raise InputError(f"Area '{name}' is a polygon, but some places have no position.")
        return shapely.intersects_xy(self.polygons[name], *project(longitude, latitude))
