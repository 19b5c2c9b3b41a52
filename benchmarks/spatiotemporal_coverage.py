"""Bias and interval coverage of the model-based index on simulated surveys.

PYTHONPATH=tests python benchmarks/spatiotemporal_coverage.py [REPLICATES]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from support.simulated_fields import simulate

from crabspace.survey.spatiotemporal.integrate import integrate
from crabspace.survey.spatiotemporal.model import default_mesh, fit_density
from crabspace.survey.spatiotemporal.options import ModelOptions

SCENARIOS: dict[str, tuple[dict[str, Any], ModelOptions]] = {
    "tweedie": ({}, ModelOptions()),
    "tweedie, patchy": ({"spatial_sd": 2.0, "yearly_sd": 1.0}, ModelOptions()),
    "tweedie, ar1": ({"rho": 0.7}, ModelOptions(yearly="ar1")),
    "delta-gamma": ({"family": "delta-gamma"}, ModelOptions(family="delta-gamma")),
    "delta-lognormal": ({"family": "delta-lognormal"}, ModelOptions(family="delta-lognormal")),
}


def replicate(seed: int, truth_options: dict[str, Any], options: ModelOptions) -> pd.DataFrame:
    hauls, grid, truth = simulate(seed, **truth_options)
    model = fit_density(hauls, default_mesh(hauls, grid, options), options)
    index = integrate(model, grid, "area").index
    return index.assign(ratio=index["total"] / (truth @ grid["area"]), converged=model.converged)


def main(replicates: int) -> None:
    print("scenario         median bias  coverage  converged")
    for name, scenario in SCENARIOS.items():
        rows = pd.concat(replicate(seed, *scenario) for seed in range(replicates))
        covered = np.abs(np.log(rows["ratio"])) < 1.96 * rows["cv"]
        bias = rows["ratio"].median() - 1
        print(f"{name:17}{bias:+11.1%}{covered.mean():10.1%}{rows['converged'].mean():11.0%}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
