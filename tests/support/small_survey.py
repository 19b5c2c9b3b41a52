"""A survey small enough to work out by hand, and a simulated one with a known truth."""

import numpy as np
import pandas as pd

from crabspace.survey.read import read_survey

# Densities per nmi² are 1000, 3000 and 0 in the inner stratum, and 500 and 1500 in the outer.
ABUNDANCE = 1200 * 4000 / 3 + 800 * 1000
VARIANCE = 1200**2 * np.var([1000, 3000, 0], ddof=1) / 3 + 800**2 * np.var([500, 1500], ddof=1) / 2


def hauls():
    return pd.DataFrame(
        {
            "haul": [1, 2, 3, 4, 5],
            "year": 2019,
            "station": ["A-01", "A-02", "B-01", "B-02", "C-01"],
            "stratum": ["inner", "inner", "inner", "outer", "outer"],
            "total_area": [1200, 1200, 1200, 800, 800],
            "area_swept": [0.01, 0.01, 0.01, 0.02, 0.02],
            "latitude": [57.0, 59.0, 59.0, 56.5, 58.5],
            "longitude": [-168.5, -169.25, -174.5, -170.125, -173.75],
            "depth": [72, 64, 128, 110, 100],
        }
    )


def catch():
    table = pd.DataFrame(
        {
            "haul": [1, 1, 2, 4, 5],
            "sex": ["male", "female", "male", "male", "female"],
            "maturity": ["mature", "mature", "immature", "mature", "immature"],
            "size": [94.9, 55.2, 61.0, 95.0, 41.3],
            "number": [4.0, 6.0, 30.0, 10.0, 30.0],
        }
    )
    return table.assign(weight_g=table["number"] * 0.0004 * table["size"] ** 3)


def changed(table, position, **values):
    table = table.astype(dict.fromkeys(values, object))
    for name, value in values.items():
        table.loc[position, name] = value
    return table


def simulated(years, seed, stations=(40, 20), per_haul=40):
    """Gamma densities with means of 4,000 and 8,000 per nmi², and sizes that are independent of the haul."""
    random = np.random.default_rng(seed)
    stratum = np.tile(np.repeat([0, 1], stations), years)
    tows = pd.DataFrame(
        {
            "haul": np.arange(len(stratum)),
            "year": 1801 + np.repeat(np.arange(years), sum(stations)),
            "stratum": stratum,
            "total_area": np.where(stratum, 2000, 10_000),
            "area_swept": 0.01,
            "latitude": random.uniform(56, 60, len(stratum)),
            "longitude": random.uniform(-174, -166, len(stratum)),
            "depth": random.uniform(50, 150, len(stratum)),
        }
    )
    counts = random.poisson(random.gamma(2, per_haul * (1 + stratum) / 2))
    size = random.uniform(40, 120, counts.sum())
    crab = pd.DataFrame({"haul": np.repeat(tows["haul"], counts), "sex": "male", "size": size, "number": 1})
    return read_survey(crab.assign(weight_g=0.0004 * size**3), tows), 100 * per_haul * (10_000 + 2 * 2000)
