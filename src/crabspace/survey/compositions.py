"""Size compositions, with effective sample sizes from a stratified bootstrap."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from crabspace.errors import InputError
from crabspace.geo.areas import AreaScheme
from crabspace.survey.design import Design
from crabspace.survey.selection import check_known, group_rows

if TYPE_CHECKING:
    from crabspace.survey.survey import Survey


def size_compositions(
    survey: "Survey",
    edges: ArrayLike,
    areas: str | AreaScheme | None,
    by: str | Sequence[str],
    plus_group: bool,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    edges = np.asarray(edges, float)
    size_bin = _size_bins(survey, edges, plus_group)
    group, groups = group_rows(survey.catch, by)
    shape = (len(groups), len(edges) - 1)
    cell = np.where((group < 0) | (size_bin < 0), -1, group * shape[1] + size_bin)
    stations, number = survey.stations, survey.catch["number"]
    density = stations.density(number, cell, shape[0] * shape[1])
    caught = stations.total(number.to_numpy(), np.where(cell < 0, -1, group), shape[0])
    design, domains = Design(stations.table), stations.domains(areas)

    abundance, effective_n = [], []
    for year, weights in design.bootstrap(density.sum(axis=1), draws, seed):
        for inside in domains.values():
            rows = np.flatnonzero(inside[year])
            here = year.start + rows
            total = (design.weight[here] @ density[here]).reshape(shape)
            abundance.append(total if len(rows) else total * np.nan)
            effective_n.append(
                _effective_n(total, (weights[:, rows] @ density[here]).reshape(-1, *shape), caught[here])
            )

    table = pd.MultiIndex.from_product([design.years, list(domains)], names=["year", "area"]).to_frame(index=False)
    if len(groups.columns):
        table = table.merge(groups, how="cross")
    table = table.merge(pd.DataFrame({"size": (edges[:-1] + edges[1:]) / 2}), how="cross")
    sums = np.sum(abundance, axis=-1, keepdims=True)
    return table.assign(
        abundance=np.ravel(abundance),
        proportion=np.ravel(abundance / np.where(sums > 0, sums, np.nan)),
        effective_n=np.repeat(np.ravel(effective_n), shape[1]),
    )


def _size_bins(survey: "Survey", edges: np.ndarray, plus_group: bool) -> np.ndarray:
    """Each catch row's bin, or -1 for a crab outside them."""
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
        raise InputError(f"Size bins need two or more edges in rising order, in mm. They are {edges}.")
    if survey.bins is not None:
        for edge in edges[:-1] if plus_group else edges:
            survey.bins.refuse_cut(edge, f"the edge at {edge:g} mm", survey.catch.attrs.get("source", "the catch"))
    check_known(survey.catch, np.ones(len(survey.catch), bool), "size")
    size = survey.catch["size"].to_numpy()
    size_bin = np.searchsorted(edges[:-1], size, side="right") - 1
    return np.where(size < (np.inf if plus_group else edges[-1]), size_bin, -1)


def _effective_n(total: np.ndarray, resampled: np.ndarray, caught: np.ndarray) -> np.ndarray:
    """For each group, the multinomial sample size that would vary as much: Σ p(1 - p) / Σ var(p).

    It is at most the number of crab caught. With one station or one bin nothing varies, and it is the number of
    stations that had crab.
    """
    proportion = total / total.sum(axis=-1, keepdims=True).clip(1e-300)
    sums = resampled.sum(axis=-1)
    misfit = ((resampled / sums.clip(1e-300)[..., None] - proportion) ** 2).sum(axis=-1)
    variance = (misfit * (sums > 0)).sum(axis=0) / (sums > 0).sum(axis=0).clip(1)
    fallback = (caught > 0).sum(axis=0).astype(float)
    size = np.divide((proportion * (1 - proportion)).sum(axis=-1), variance, fallback, where=variance > 1e-20)
    return np.minimum(size, caught.sum(axis=0))
