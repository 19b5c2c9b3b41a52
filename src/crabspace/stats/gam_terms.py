"""What each term of a fitted GAM does, and how well it can be told from the others."""

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.spatial import KDTree

from crabspace.stats.design import INTERCEPT, Term
from crabspace.stats.gam import Gam, standard_errors


def term_table(gam: Gam) -> pd.DataFrame:
    """Each term's coefficients, effective degrees of freedom and concurvity.

    Concurvity is the share of a term that the other terms could stand in for, from 0 to 1: for the function that was
    fitted (``concurvity``), and for the most confounded function in its basis (``worst_concurvity``).
    """
    triangle = linalg.qr(gam.design.matrix, mode="raw")[1]
    rows = []
    for term in gam.design.terms:
        own = triangle[:, term.columns]
        others = linalg.orth(np.delete(triangle, term.columns, axis=1))
        effect = own @ gam.coefficients[term.columns]
        rows.append(
            {
                "term": term.label,
                "coefficients": own.shape[1],
                "edf": gam.coefficient_edf[term.columns].sum(),
                "concurvity": np.sum((others.T @ effect) ** 2) / (effect @ effect or np.nan),
                "worst_concurvity": linalg.svdvals(others.T @ linalg.orth(own)).max(initial=0) ** 2,
            }
        )
    return pd.DataFrame(rows)


def partial_effects(gam: Gam, data: pd.DataFrame, covariance: np.ndarray) -> dict[str, pd.DataFrame]:
    """For each term but the intercept and random effects, its ``effect`` and ``se`` over a grid of its variables.

    A slope is centred on the data. A surface is missing where no observation is near.
    Numeric variables after the second are held at their medians.
    """
    effects = {}
    for term in gam.design.terms:
        if term.label == INTERCEPT or term.random:
            continue
        observed = term.basis.evaluate(data)
        grid = _grid(term, data[observed.any(axis=1)] if term.smooth else data)
        matrix = term.basis.evaluate(grid)
        if not term.smooth and not term.factors:
            matrix = matrix - observed.mean(axis=0)
        grid["effect"] = matrix @ gam.coefficients[term.columns]
        grid["se"] = standard_errors(matrix, covariance[term.columns, term.columns])
        varying = [name for name in term.variables if grid[name].dtype.kind == "f" and grid[name].nunique() > 1]
        if len(varying) == 2:
            grid.loc[_far_from_data(grid[varying], data[varying]), ["effect", "se"]] = np.nan
        effects[term.label] = grid
    return effects


def _grid(term: Term, data: pd.DataFrame) -> pd.DataFrame:
    smoothed = {name for variable in term.smooth.variables for name in variable.columns} if term.smooth else set()
    numeric = [name for name in term.variables if data[name].dtype.kind in "fi" and name not in term.factors]
    varied = [name for name in numeric if name in smoothed or not smoothed][:2]
    axes = []
    for name in term.variables:
        if name in varied:
            axes.append(np.linspace(data[name].min(), data[name].max(), 100 if len(varied) == 1 else 40))
        else:
            axes.append(np.array([data[name].median()]) if name in numeric else np.unique(data[name].to_numpy()))
    grid = pd.MultiIndex.from_product(axes, names=term.variables).to_frame(index=False)
    return grid.astype({name: object for name in term.variables if name not in numeric})


def _far_from_data(grid: pd.DataFrame, data: pd.DataFrame) -> np.ndarray:
    span = (grid.max() - grid.min()).to_numpy()
    return KDTree(data.drop_duplicates().to_numpy(float) / span).query(grid.to_numpy() / span)[0] > 0.15
