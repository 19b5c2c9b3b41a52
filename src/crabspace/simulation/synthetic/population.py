"""The known population from which the synthetic files are drawn."""

from dataclasses import dataclass

import numpy as np

AREAS = ("NE", "NW", "SE", "SW")
MATURITIES = ("immature", "mature")


@dataclass(frozen=True, kw_only=True)
class Population:
    """Male crab in four areas, split at 58.5°N and at 100 m, with the west deeper. Numbers are of single crab."""

    years: np.ndarray
    size_edges: np.ndarray
    """In mm."""
    areas: tuple[str, ...] = AREAS
    """The four areas, in the order of the arrays' area axis."""
    numbers: np.ndarray
    """At the time of the survey, by year, area, maturity (immature, mature) and size."""
    weight_g: np.ndarray
    """By size."""
    selectivity: np.ndarray
    """Of the survey, by size: the share caught of the crab in the net's path."""
    retained: np.ndarray
    """By year, area and size."""
    discarded: np.ndarray
    """By year, area and size, before handling mortality."""

    def __post_init__(self) -> None:
        if sorted(self.areas) != sorted(AREAS):
            raise ValueError(f"Expected the areas {', '.join(AREAS)}, in any order; got {', '.join(self.areas)}.")
        object.__setattr__(self, "years", np.asarray(self.years, int))
        years, areas, sizes = len(self.years), len(AREAS), len(self.size_edges) - 1
        for name, shape in {
            "size_edges": (sizes + 1,),
            "numbers": (years, areas, len(MATURITIES), sizes),
            "weight_g": (sizes,),
            "selectivity": (sizes,),
            "retained": (years, areas, sizes),
            "discarded": (years, areas, sizes),
        }.items():
            values = np.asarray(getattr(self, name), float)
            if values.shape != shape:
                raise ValueError(f"Expected {name} to have shape {shape}; got {values.shape}.")
            if not (np.isfinite(values) & (values >= 0)).all():
                raise ValueError(f"Expected {name} to be finite and not negative.")
            object.__setattr__(self, name, values)

    @property
    def sizes(self) -> np.ndarray:
        """The midpoints of the size classes, in mm."""
        return (self.size_edges[:-1] + self.size_edges[1:]) / 2
