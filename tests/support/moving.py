"""A three-area model with every kind of movement and of data on it, so that its tests share one compilation."""

import numpy as np
import pandas as pd
from support.models import Simulated, blank_data, observed, small_settings, true_parameters

from crabspace.assessment.model import Model
from crabspace.assessment.spatial.tagging import fitted_recaptures, planned_releases

AREAS = ["north", "middle", "south"]
ROUTES = [["north", "middle"], ["north", "south"], ["middle", "south"], ["south", "middle"]]
LOG_ODDS = np.array([-0.5, -1.5, -0.8, -2.0])
YEARS = np.arange(2001, 2013)
COLD_POOL = pd.DataFrame({"year": YEARS, "area_km2": 1e5 + 3e4 * np.sin(1.7 * YEARS)})
DEVIATIONS = "winter.log_odds.route_deviation"
FATES = {"years_at_liberty": 2, "reporting_rate": {"prior": {"mean": 0.5, "sd": 0.2}}, "shedding": 0.1}
NO_RECAPTURES = pd.DataFrame(columns=["cohort", "year", "area", "number"])
WINTER = {
    "routes": ROUTES,
    "log_odds": {
        "by": ["route"],
        "prior": {"mean": -1, "sd": 1.5},
        "deviations": [{"sd": 0.25, "by": ["route"]}],
        "covariate": "cold_pool",
    },
    "mobility": {"form": "logistic", "size_50": {"prior": {"median": 70, "log_sd": 0.2}}, "width": 30.0},
}


def share_table(model, x):
    routes = model.history(x).rates.routes["winter"]
    rows = pd.MultiIndex.from_product([YEARS, AREAS, AREAS], names=["year", "origin", "destination"])
    return rows.to_frame(index=False).assign(proportion=routes.ravel())


def moving_model(sd=0.25, slope=0.0, seed=1, noise=True, tag_weight=0.0, centroid_weight=0.0):
    """Yearly deviations of this SD and this slope on the cold pool, with tags and the true shares as further data."""
    rng = np.random.default_rng(seed)
    settings = small_settings(1, {"areas": AREAS, "movement": {"winter": WINTER}})
    plain = Model(settings, blank_data(settings, tables={"cold_pool": COLD_POOL}))
    x, find = true_parameters(plain, rng), plain.parameters.find
    x[find("winter.log_odds")], x[find("winter.log_odds.covariate_slope")] = LOG_ODDS, slope
    x[find(DEVIATIONS)] = rng.normal(0, sd, len(YEARS) * len(ROUTES))
    data = observed(plain, x, rng if noise else None)
    releases = planned_releases(plain, x, [2003, 2006, 2009], dict.fromkeys(AREAS, 2000), min_size=90)
    tables = {**data.tables, "shares": share_table(plain, x), "releases": releases, "recaptures": NO_RECAPTURES}
    changes = {
        "tags": FATES | {"releases": "releases", "recaptures": "recaptures"},
        "movement": {"winter": {"centroid_prior": {"file": "shares", "weight": centroid_weight}}},
    }
    tagged = plain.revised(changes, data=data.replace(tables=tables))
    x = np.concatenate([x, tagged.parameters.start[len(x) :]])
    expected = fitted_recaptures(tagged, x)
    recaptures = expected.assign(number=rng.poisson(expected["expected"]) if noise else expected["expected"])
    data = data.replace(tables=tables | {"recaptures": recaptures})
    return Simulated(tagged.revised({"tags": {"weight": tag_weight}}, data=data), x)
