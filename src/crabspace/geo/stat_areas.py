"""ADF&G's six-digit statistical areas, which are cells of one degree of longitude by half a degree of latitude."""

import numpy as np
from numpy.typing import ArrayLike

_EARTH_RADIUS_NMI = 3440.07


def decode(codes: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The longitude and latitude of each cell's centre, and its size in nmi². All are NaN for an impossible code.

    In 705830, 70 is the eastern edge (170°W), and 5830 is the southern edge (58°30'N). The last digits count on from
    00 or 30 where a cell is divided. Longitude carries on west past the date line, so 81 is 179°E.
    """
    codes = np.asarray(codes, float)
    degrees, minutes = codes // 100 % 100, codes % 100
    possible = (codes % 1 == 0) & (codes >= 300_000) & (codes < 1_000_000) & (degrees >= 48) & (degrees < 75)
    south = np.where(possible & (minutes < 60), degrees + 0.5 * (minutes >= 30), np.nan)
    longitude = np.where(np.isnan(south), np.nan, (79.5 - codes // 10_000) % 360 - 180)
    area = _EARTH_RADIUS_NMI**2 * np.radians(1) * (np.sin(np.radians(south + 0.5)) - np.sin(np.radians(south)))
    return longitude, south + 0.25, area
