"""Surveys of a known density. The truth is an exact Matérn field, which owes nothing to any mesh."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit, k1

from crabspace.geo.projection import unproject

SIDE_KM, CELLS = 300.0, 30


@cache
def _ground(range_km):
    centres = (np.arange(CELLS) + 0.5) * SIDE_KM / CELLS
    grid = pd.DataFrame([(x, y) for x in centres for y in centres], columns=["x_km", "y_km"])
    distance = np.maximum(cdist(grid, grid) * np.sqrt(8) / range_km, 1e-9)
    return grid.assign(area=(SIDE_KM / CELLS) ** 2), np.linalg.cholesky(distance * k1(distance))


def simulate(seed, family="tweedie", years=5, hauls=100, range_km=120.0, spatial_sd=1.0, yearly_sd=0.5, rho=0.0):
    """The hauls, the grid, and the true density by year and cell."""
    rng = np.random.default_rng(seed)
    grid, root = _ground(range_km)

    def latent(level, scale=1.0):
        yearly = rng.normal(size=(years, len(grid))) @ root.T
        for t in range(1, years):
            yearly[t] = rho * yearly[t - 1] + np.sqrt(1 - rho**2) * yearly[t]
        fields = spatial_sd * root @ rng.normal(size=len(grid)) + yearly_sd * yearly
        return level + rng.normal(0, 0.3, (years, 1)) + scale * fields

    year = np.repeat(np.arange(years), hauls)
    cell = np.concatenate([rng.choice(len(grid), hauls, replace=False) for _ in range(years)])
    if family == "tweedie":
        truth = np.exp(latent(2.0))
        # Dispersion 4 and power 1.5: a Poisson number of exponential terms.
        root_mean = np.sqrt(truth[year, cell])
        density = rng.gamma(rng.poisson(root_mean / 2), 2 * root_mean)
    else:
        presence, amount = expit(latent(0.7)), np.exp(latent(2.0, scale=0.7))
        truth = presence * amount
        size = len(year)
        noise = rng.gamma(1.5, 1 / 1.5, size) if family == "delta-gamma" else rng.lognormal(-0.32, 0.8, size)
        density = (rng.uniform(size=size) < presence[year, cell]) * amount[year, cell] * noise
    table = grid.iloc[cell][["x_km", "y_km"]].assign(year=2001 + year, density=density)
    return table.reset_index(drop=True), grid, truth


def crab_tables():
    """The catch and hauls of a grid of 100 stations, 20 nmi apart, in 2018, 2019 and 2021."""
    rng = np.random.default_rng(0)
    x, y = np.tile(37.04 * np.mgrid[:10, :10].reshape(2, -1), 3)
    year = np.repeat([2018, 2019, 2021], 100)
    longitude, latitude = unproject(x - 1180, y + 870)
    hauls = pd.DataFrame(
        {
            "haul": np.arange(300),
            "year": year,
            "station": np.tile(np.arange(100), 3),
            "stratum": np.where(x > 170, "inner", "outer"),
            "total_area": 20_000,
            "area_swept": rng.uniform(0.009, 0.012, 300),
            "latitude": latitude,
            "longitude": longitude,
            "depth": 150 - x / 3.3,
            "temperature": year - 2018 + (330 - y) / 100,
        }
    )
    log_mean = 2 + np.sin(x / 80) + np.cos(y / 70 + year / 2) + (year - 2019) / 4
    haul = np.repeat(hauls["haul"], rng.poisson(rng.gamma(2, np.exp(log_mean) / 2)))
    size, sex = rng.uniform(40, 120, len(haul)), rng.choice(["male", "female"], len(haul))
    return pd.DataFrame({"haul": haul, "sex": sex, "size": size, "number": 1, "weight_g": 4e-4 * size**3}), hauls
