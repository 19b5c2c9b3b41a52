"""Paired tows and a small survey, drawn from a known selectivity."""

import numpy as np
import pandas as pd
from scipy.special import expit

from crabspace.survey.read import read_survey

SIZES = np.arange(27.5, 135, 5)
LOG_TRUTH = np.log(0.08 + 0.3 * expit((SIZES - 38) / 5) + 0.4 * expit((SIZES - 110) / 10))


def phi_at(latitude):
    return 2 + 0.8 * (latitude - 56)


def simulate_pairs(rng, pairs=60, level_sd=0.4, slope_sd=0.15, per_10_m=0.0, per_phi=0.0, crab=2.5):
    """The truth holds at 100 m and phi 4. Each net meets its own patch of crab, whose mean is the same for both."""
    z = (SIZES - 80) / 30
    depth, latitude = rng.uniform(60, 140, (pairs, 1)), rng.uniform(56, 61, (pairs, 1))
    density = crab * np.exp(rng.normal(0, 1, (pairs, 1)) + rng.normal(0, 0.5, (pairs, 1)) * z - z**2 / 3)
    selectivity = np.exp(LOG_TRUTH + per_10_m * (depth - 100) / 10 + per_phi * (phi_at(latitude) - 4))
    columns = {"pair": np.char.add("p", np.arange(pairs).astype(str))[:, None], "year": 2010, "sex": "male"}
    for gear, swept, efficiency in (("nmfs", 0.014, selectivity), ("bsfrf", 0.002, 1)):
        patch = (rng.normal(0, level_sd, (pairs, 1)) + rng.normal(0, slope_sd, (pairs, 1)) * z) / np.sqrt(2)
        fraction = rng.choice([0.5, 1.0], (pairs, 1))
        columns[f"{gear}_measured"] = rng.poisson(density * np.exp(patch) * efficiency * fraction * swept / 0.002)
        columns[f"{gear}_fraction"], columns[f"{gear}_area_swept"] = fraction, swept
    columns |= {"size": SIZES, "depth": depth, "latitude": latitude, "longitude": rng.uniform(-174, -168, (pairs, 1))}
    columns |= {"phi": phi_at(latitude), "temperature": 60 - latitude}
    return pd.DataFrame({name: np.broadcast_to(values, density.shape).ravel() for name, values in columns.items()})


def survey_tables(depths=(70, 130), years=(2009, 2010)):
    """Thirty stations, of which the first is towed twice. Crab lie deeper in each year than in the one before."""
    latitude, longitude = (grid.ravel() for grid in np.meshgrid(np.linspace(56.5, 60.5, 6), np.linspace(-173, -169, 5)))
    stations = pd.DataFrame({"latitude": latitude, "longitude": longitude, "depth": np.linspace(*depths, 30)})
    stations = stations.assign(station=[f"S-{i}" for i in range(30)], temperature=60 - latitude, area_swept=0.01)
    stations = stations.assign(stratum=np.repeat(["a", "b"], [10, 20]), stratum_area=np.repeat([8000, 4000], [10, 20]))
    hauls = pd.concat([stations.iloc[[0, *range(30)]].assign(year=year) for year in years], ignore_index=True)
    hauls["haul"] = [f"h{i}" for i in hauls.index]
    catch = hauls[1:].merge(pd.DataFrame({"size": SIZES}), how="cross")
    number = 5 * np.exp((catch["year"] - 2009.5) * (catch["depth"] - 100) / 20 - catch["size"] / 100)
    return catch[["haul", "size"]].assign(sex="male", number=number, weight=100 * number), hauls


def small_survey(**options):
    return read_survey(*survey_tables(**options))
