"""The model-based index of male Tanner crab biomass, against the same model in TMB.

    python benchmarks/spatiotemporal.py ../shared/data [--no-tmb] [--build DIR]

TMB needs R, Debian's r-cran-tmb and a compiler. Times are CPU seconds on one thread, without TMB's compilation.
"""

import argparse
import os
import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmwrite
from threadpoolctl import threadpool_limits

from crabspace.stats.fields.mesh import Mesh
from crabspace.survey.read import read_survey
from crabspace.survey.spatiotemporal.domain import Domain, lay_out
from crabspace.survey.spatiotemporal.model import POSITION, DensityModel
from crabspace.survey.spatiotemporal.options import ModelOptions

HERE = Path(__file__).resolve().parent


def interpolation(mesh: Mesh, points: pd.DataFrame) -> sparse.coo_array:
    vertices, weights = mesh.locate(points[POSITION].to_numpy())
    rows = np.repeat(np.arange(len(points)), 3)
    return sparse.coo_array((weights.ravel(), (rows, vertices.ravel())), shape=(len(points), len(mesh.vertices)))


def run_tmb(domain: Domain, model: DensityModel, folder: Path) -> tuple[pd.Series, pd.DataFrame]:
    """Hand TMB the same mesh, grid and starting values."""
    mesh, hauls, laplace = domain.mesh, model.hauls, model.parts["density"].fit.model
    hauls.assign(slot=pd.factorize(hauls["year"], sort=True)[0]).to_csv(folder / "hauls.csv")
    domain.grid.to_csv(folder / "cells.csv")
    starts = [parameter.start for parameter in laplace.family.parameters() + laplace.design.prior.parameters(1)]
    names = ["log_dispersion", "logit_power", "log_range", "log_spatial_sd", "log_yearly_sd"]
    pd.DataFrame([starts], columns=names).to_csv(folder / "start.csv", index=False)
    matrices = {
        "to_hauls": interpolation(mesh, hauls),
        "to_cells": interpolation(mesh, domain.grid),
        "mass": np.diag(mesh.mass),
        "stiffness": mesh.stiffness,
        "roughness": mesh.roughness,
    }
    for name, matrix in matrices.items():
        mmwrite(folder / f"{name}.mtx", sparse.coo_array(matrix), symmetry="general")
    shutil.copy(HERE / "spatiotemporal.cpp", folder)
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(["Rscript", str(HERE / "spatiotemporal.R")], cwd=folder, env=one_thread, check=True)
    return pd.read_csv(folder / "summary.csv").iloc[0], pd.read_csv(folder / "index.csv")


def peak_gb(who: int) -> float:
    return resource.getrusage(who).ru_maxrss / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--no-tmb", action="store_true")
    parser.add_argument("--build", type=Path, help="a folder that keeps the compiled template between runs")
    parser.add_argument("--years", type=int, nargs="+", default=[8, 16, 33], help="TMB runs the last of these")
    arguments = parser.parse_args()
    males = read_survey(arguments.data / "tanner" / "crabpack_specimens.rda").select(sex="male")
    years = np.unique(males.hauls["year"])
    for count in arguments.years:
        survey = males.select(years=years[-count:])
        start = time.process_time()
        with threadpool_limits(1):
            domain = lay_out(survey, None, ModelOptions(knots=300))
            model, integral = domain.fit(domain.stations["biomass_t_per_nmi2"])
        seconds = time.process_time() - start
        print(
            f"crabspace, {count} years, {len(model.hauls):,} hauls, {len(domain.mesh.vertices)} vertices: "
            f"{seconds:.1f} s, {seconds / count:.2f} s a year, peak {peak_gb(resource.RUSAGE_SELF):.2f} GB, "
            f"objective {model.objective:.5f}, converged {model.converged}",
            flush=True,
        )
    if arguments.no_tmb:
        return
    with tempfile.TemporaryDirectory() as scratch:
        summary, index = run_tmb(domain, model, arguments.build or Path(scratch))
    parts = summary[["fit", "errors", "correction"]]
    print(
        f"TMB: {parts.sum():.1f} s {parts.round(1).to_dict()}, peak {peak_gb(resource.RUSAGE_CHILDREN):.2f} GB, "
        f"objective {summary['objective']:.5f}"
    )
    print(f"TMB / crabspace: {parts.sum() / seconds:.1f}")
    for column in ("total", "cv"):
        print(
            f"largest relative difference in {column}: {np.abs(integral.index[column] / index[column] - 1).max():.1e}"
        )


if __name__ == "__main__":
    main()
