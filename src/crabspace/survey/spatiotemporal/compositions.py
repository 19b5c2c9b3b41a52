"""Model-based size compositions, from a separate fit to each group of size bins (Thorson and Haltuch 2019)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from crabspace.errors import InputError, warn
from crabspace.geo.areas import AreaScheme
from crabspace.progress import Progress
from crabspace.survey.selection import group_rows
from crabspace.survey.spatiotemporal.domain import Domain

if TYPE_CHECKING:
    from crabspace.survey.survey import Survey

Floats = NDArray[np.float64]

_FEWEST_POSITIVE_HAULS = 30


def model_compositions(
    survey: "Survey",
    domain: Domain,
    edges: ArrayLike,
    areas: str | AreaScheme | None,
    by: str | Sequence[str],
    size_groups: int,
    progress: Progress,
) -> pd.DataFrame:
    """The rows and columns of ``Survey.compositions``, with ``converged``."""
    if size_groups < 1:
        raise InputError(f"size_groups is {size_groups}. Give one or more.")
    table = survey.compositions(edges, areas, by, draws=100)
    years, names = table["year"].unique(), table["area"].unique()
    edges = np.asarray(edges, dtype=float)
    kind, kinds = group_rows(survey.catch, by)
    shape = (len(years), len(names), len(kinds), len(edges) - 1)
    size = survey.catch["size"].to_numpy()
    cell = np.where((kind >= 0) & (size >= edges[0]), kind * shape[3] + np.digitize(size, edges[1:-1]), -1)
    density = survey.stations.density(survey.catch["number"], cell, shape[2] * shape[3]).reshape(-1, *shape[2:])
    design = table["abundance"].fillna(0).to_numpy().reshape(shape)

    domain = replace(domain, options=domain.options.model_copy(update={"unsurveyed_years": ()}))
    jobs = [(k, bins) for k in range(shape[2]) for bins in _size_groups(density[:, k], size_groups)]
    abundance, (total, cv) = np.zeros(shape), np.zeros((2, *shape))
    converged = np.ones(shape, dtype=bool)
    for done, (k, bins) in enumerate(jobs):
        progress("Size groups", done, len(jobs))
        model, integral = domain.fit(density[:, k, bins].sum(axis=1))
        converged[:, :, k] &= model.converged
        for text in [finding.text for finding in model.findings if finding.fatal] + domain.disagreement(
            model, integral
        ):
            warn(f"Model of {edges[bins.start]:g} to {edges[bins.stop]:g} mm: {text}")
        wide = integral.index.pivot(index="year", columns="area")
        # Each group's total and CV are kept in its first bin.
        for target, column in ((total, "total"), (cv, "cv")):
            target[:, :, k, bins.start] = wide[column].loc[years, names].fillna(0).to_numpy(float)
        abundance[:, :, k, bins] = total[:, :, k, bins.start, None] * _shares(design[:, :, k, bins])
    progress("Size groups", len(jobs), len(jobs))

    caught = survey.stations.total(survey.catch["number"].to_numpy(), np.where(cell < 0, -1, kind), shape[2])
    in_year = domain.stations["year"].to_numpy() == years[:, None]
    most = np.stack([(in_year & domain.station_areas[name]) @ caught for name in names], axis=1)
    effective_n = _effective_n(total, cv, most, table["effective_n"].to_numpy().reshape(shape)[..., 0])
    sums = abundance.sum(axis=-1, keepdims=True)
    return table.assign(
        abundance=abundance.ravel(),
        proportion=np.ravel(abundance / np.where(sums > 0, sums, np.nan)),
        effective_n=np.repeat(effective_n.ravel(), shape[3]),
        converged=converged.ravel(),
    )


def _size_groups(density: Floats, most: int) -> list[slice]:
    """Runs of bins of about equal width. A run that few hauls caught joins the next, and the last the one before."""
    occupied = np.flatnonzero(density.any(axis=0))
    if not len(occupied):
        return []
    first, last = int(occupied[0]), int(occupied[-1]) + 1
    cuts = [first]
    for cut in np.unique(np.linspace(first, last, min(most, last - first) + 1).round().astype(int))[1:-1]:
        sides = density[:, cuts[-1] : cut], density[:, cut:]
        if min(side.any(axis=1).sum() for side in sides) >= _FEWEST_POSITIVE_HAULS:
            cuts.append(int(cut))
    return [slice(start, stop) for start, stop in zip(cuts, [*cuts[1:], last], strict=True)]


def _shares(design: Floats) -> Floats:
    """How a group divides among its bins: as in the area's catch, or failing any, as in the whole survey's."""
    weights = np.where(design.any(axis=-1, keepdims=True), design, design[:, :1])
    return weights / weights.sum(axis=-1, keepdims=True).clip(1e-300)


def _effective_n(total: Floats, cv: Floats, caught: Floats, design_n: Floats) -> Floats:
    """Σ p(1 - p) / Σ var(p) over independent size groups, and at most the number of crab caught.

    A single group has no proportions to vary, and keeps the design's figure.
    """
    p = total / total.sum(axis=-1, keepdims=True).clip(1e-300)
    variance = np.sum(p**2 * (cv**2 * (1 - 2 * p) + np.sum((p * cv) ** 2, axis=-1, keepdims=True)), axis=-1)
    size = np.divide(np.sum(p * (1 - p), axis=-1), variance, out=design_n.copy(), where=(p > 0).sum(axis=-1) > 1)
    return np.minimum(size, caught)
