"""An invented shelf, shaped like the eastern Bering Sea's. It is the same for every seed.

Positions are ``x`` and ``y`` in Alaska Albers km, an equal-area projection.
"""

from functools import cache

import numpy as np
import pandas as pd
import shapely

from crabspace.geo.projection import project, unproject

BOUNDARY_LATITUDE, BOUNDARY_DEPTH = 58.5, 100.0
SPACING_KM = 52.0
_KM2_PER_NMI2 = 1.852**2

_EDGE = [(-165.6, 54.7), (-168, 55.3), (-170.5, 56), (-173.3, 56.7), (-174.4, 58.1), (-177.8, 58.8), (-178.9, 60.6)]
_INSHORE = [(-176.2, 62.3), (-172.4, 62.1), (-168.2, 60.4), (-167.4, 59.5), (-163.2, 58.3), (-159.6, 57.9)]
_PENINSULA = [(-159.6, 57.2), (-161.4, 56.4), (-163.6, 55.6)]
_ISLANDS = [(-170.27, 57.18), (-169.6, 56.58), (-172.4, 60.35), (-172.75, 60.4), (-173.05, 60.6)]
"""St Paul, St George, and three points along St Matthew."""


def _km(points: list[tuple[float, float]]) -> np.ndarray:
    return np.column_stack(project(*np.transpose(points)))


def on_shelf(x: np.ndarray, y: np.ndarray, island_margin_km: float = 15) -> np.ndarray:
    inside = shapely.contains_xy(shapely.Polygon(_km(_EDGE + _INSHORE + _PENINSULA)), x, y)
    return inside & (shapely.distance(shapely.MultiPoint(_km(_ISLANDS)), shapely.points(x, y)) > island_margin_km)


def depth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """In m: about 175 at the shelf's south-western edge, shoaling towards the mainland."""
    from_edge_km = shapely.distance(shapely.LineString(_km(_EDGE)), shapely.points(x, y))
    return 15 + 160 * np.exp(-from_edge_km / 250) * (1 + 0.03 * np.sin(x / 70) * np.cos(y / 90))


def phi(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Mean grain size: sand inshore and mud offshore, in banks and basins."""
    return _usual_phi(depth(x, y)) + 0.9 * np.sin(x / 47 + y / 110) + 0.7 * np.cos(y / 41 - x / 130)


def _usual_phi(depth_m: np.ndarray) -> np.ndarray:
    return 1.8 + depth_m / 45


def sorting(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The spread of grain size, which is greater in mud."""
    return 0.7 + 0.22 * phi(x, y) + 0.25 * np.sin(x / 85 - y / 60)


def relative_catchability(grain_phi: np.ndarray, depth_m: np.ndarray) -> np.ndarray:
    """The multiplier of selectivity: the trawl does better where the bottom is sandier than is usual for its depth."""
    return np.exp(-0.12 * (grain_phi - _usual_phi(depth_m)))


def temperature(latitude: np.ndarray, depth_m: np.ndarray, coldness: np.ndarray) -> np.ndarray:
    """At the bottom, in °C. A cold pool lies on the middle shelf, and reaches south as ``coldness`` (in SD) rises."""
    reach = 1 / (1 + np.exp(-(latitude - 57.3 + 0.9 * coldness) / 0.8))
    pool = reach * np.exp(-(((depth_m - 72) / 38) ** 2))
    outside = 3.6 + 4 * np.exp(-((depth_m / 35) ** 2)) - 0.35 * coldness
    return outside + pool * (-1.7 - outside)


def area_of(latitude: np.ndarray, depth_m: np.ndarray) -> np.ndarray:
    return np.char.add(np.where(latitude > BOUNDARY_LATITUDE, "N", "S"), np.where(depth_m > BOUNDARY_DEPTH, "W", "E"))


@cache
def stations() -> pd.DataFrame:
    """A square grid in three strata, with stations added at the cells' corners around the Pribilof Islands."""
    column, row = (index.ravel() for index in np.meshgrid(np.arange(56), np.arange(52)))
    x, y = -1500 + column * SPACING_KM / 2, 500 + row * SPACING_KM / 2
    longitude, latitude = unproject(x, y)
    pribilof = np.hypot(*(np.column_stack([x, y]) - _km(_ISLANDS[:2]).mean(axis=0)).T) < 105
    centre, corner = (column % 2 == 0) & (row % 2 == 0), (column % 2 == 1) & (row % 2 == 1)
    table = pd.DataFrame(
        {
            "station": [
                f"{chr(ord('A') + r // 2)}{'X' * (r % 2)}-{c // 2:02}" for r, c in zip(row, column, strict=True)
            ],
            "stratum": np.select([pribilof, latitude > 58], ["PRIBILOF", "NORTH"], "SOUTH"),
            "cell_nmi2": centre * round(SPACING_KM**2 / _KM2_PER_NMI2),
            "x": x,
            "y": y,
            # A station is kept clear of the boundaries, so that each of its tows falls in the same area.
            "longitude": longitude,
            "latitude": _clear_of(latitude, BOUNDARY_LATITUDE, 0.02),
            "depth": _clear_of(depth(x, y), BOUNDARY_DEPTH, 2),
            "phi": phi(x, y),
            "sorting": sorting(x, y),
        }
    )[on_shelf(x, y) & (centre | (corner & pribilof))].reset_index(drop=True)
    cells = table.groupby("stratum")["cell_nmi2"]
    return table.drop(columns="cell_nmi2").assign(
        stratum_area_nmi2=cells.transform("sum"),
        area_nmi2=cells.transform("mean"),
        area=area_of(table["latitude"].to_numpy(), table["depth"].to_numpy()),
        catchability=relative_catchability(table["phi"].to_numpy(), table["depth"].to_numpy()),
    )


def _clear_of(values: np.ndarray, boundary: float, margin: float) -> np.ndarray:
    return np.where(values > boundary, np.maximum(values, boundary + margin), np.minimum(values, boundary - margin))
