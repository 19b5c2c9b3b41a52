"""Fits the four-area model, from scattered starts, to data drawn from its own fit.

python benchmarks/spatial_self_test.py STUDY REPLICATES [DATA]
"""

import os
import sys

import crabspace as cs
from crabspace.simulation.bias.settings import BiasSettings
from crabspace.simulation.bias.study import measure_bias


def main(name: str, replicates: str, data: str | None = None) -> None:
    study = cs.load_study(name, data)
    grid = {"replicates": int(replicates), "estimators": {"four_areas": {"model": "spatial", "start": "scattered"}}}
    settings = BiasSettings().revised(grid)
    bias = measure_bias(study.fits, settings, study.settings.advice, study.seed, workers=os.cpu_count() or 1)
    columns = ["quantity", "median_re", "median_re_mc_se", "mare", "coverage", "converged", "replicates"]
    print(bias.table.query("scenario == 'four_areas'")[columns].round(3).to_string(index=False))


if __name__ == "__main__":
    main(*sys.argv[1:])
