"""Alaska Albers (EPSG:3338): equal-area, and seamless across the date line."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

CRS = "EPSG:3338"
KM2_PER_NMI2 = 1.852**2


@cache
def _albers() -> Any:
    import pyproj

    return pyproj.Proj(CRS)


def project(longitude: ArrayLike, latitude: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Easting and northing in km. A missing position stays missing."""
    x, y = _apply(longitude, latitude, inverse=False)
    return x / 1000, y / 1000


def unproject(x_km: ArrayLike, y_km: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Longitude, from -180 to 180, and latitude."""
    return _apply(np.asarray(x_km, float) * 1000, np.asarray(y_km, float) * 1000, inverse=True)


def _apply(first: ArrayLike, second: ArrayLike, inverse: bool) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.broadcast_arrays(np.asarray(first, float), np.asarray(second, float))
    # pyproj takes an array of one element for a scalar, so a spare point keeps every input an array.
    both = np.array(_albers()(np.append(first, [0, 0]), np.append(second, [0, 0]), inverse=inverse))[:, :-2]
    both[~np.isfinite(both)] = np.nan
    return both[0].reshape(first.shape), both[1].reshape(first.shape)
