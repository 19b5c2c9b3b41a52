"""A small study on disk, in the form that a user writes, and a way to run the command line on it."""

import subprocess
import sys

import numpy as np
from support.models import small_model

COMMAND = [sys.executable, "-m", "crabspace"]
STUDY = """format = 1
title = "A <b>small</b> stock"

[data]
totals = [{ file = "totals.csv" }]
compositions = [{ file = "sizes.csv" }]

[model]
first_year = 2001
last_year = 2012
size_edges = { from = 40, to = 130, by = 15 }
areas = ["NE", "NW", "SE", "SW"]
events = [
    { event = "survey" },
    { event = "mortality", share = 0.6 },
    { event = "movement" },
    { event = "pulse_fishing" },
    { event = "mating" },
    { event = "molt" },
    { event = "recruitment" },
    { event = "mortality", share = "rest" },
]
weight_g = { form = "power", coefficient = 0.0003, exponent = 3.0 }
natural_mortality.prior = { median = 0.3, log_sd = 0.1 }
growth = { form = "linear", intercept = 8.0, slope = 1.15, spread = 1.5 }
terminal_molt = [0.0, 0.1, 0.2, 0.4, 0.7, 1.0]
recruit_sizes = [0.8, 0.2, 0, 0, 0, 0]
movement.winter.routes = [["NE", "NW"], ["NE", "SE"], ["NW", "SW"], ["SE", "SW"]]
fleets.pot = { retention = { form = "logistic", size_50 = 98.0, width = 10.0 }, handling_mortality = 0.3 }
surveys.trawl = {}
"""


def write_study(folder, extra=""):
    data = small_model(4).model.data
    data.totals.to_csv(folder / "totals.csv", index=False)
    rows = data.compositions.loc[data.compositions.index.repeat(len(data.sizes))]
    sizes = rows.assign(size=np.tile(data.sizes, len(data.compositions)), proportion=data.proportions.ravel())
    sizes.to_csv(folder / "sizes.csv", index=False)
    (folder / "study.toml").write_text(STUDY + extra)
    return folder / "study.toml"


def crabspace(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=1200, **options)
