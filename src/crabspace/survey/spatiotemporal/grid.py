"""The prediction grid: by default, the survey's footprint cut into cells that add up to the design's area."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree, QhullError

from crabspace.errors import InputError, warn
from crabspace.geo.projection import KM2_PER_NMI2, unproject
from crabspace.survey.spatiotemporal.model import POSITION

Floats = NDArray[np.float64]

AREA = "area_nmi2"
_CELLS_PER_STATION_SIDE = 4
_MOST_CELLS = 10_000
_LONGEST_SIDE = 600
# These describe a place. Any other covariate is taken to change from year to year.
_STATIC = ("depth", "district")


def footprint_grid(hauls: pd.DataFrame) -> pd.DataFrame:
    """Square cells over the ground that the survey's usual design covers, each stratum's adding up to its area.

    An index must cover the same ground every year, or a change of design would pass for a change in the stock.
    """
    usual, stratum_areas = _usual_design(hauls)
    points = usual[POSITION].to_numpy()
    # The side of the square that each station stands for.
    side = np.sqrt(usual["design_area_nmi2"].to_numpy() * KM2_PER_NMI2)
    margin = 2 * side.max()
    cell = max(
        np.median(side) / _CELLS_PER_STATION_SIDE,
        np.sqrt(stratum_areas.sum() * KM2_PER_NMI2 / _MOST_CELLS),
        (np.ptp(points, axis=0).max() + 2 * margin) / _LONGEST_SIDE,
    )
    first, last = np.floor((points.min(axis=0) - margin) / cell), np.ceil((points.max(axis=0) + margin) / cell)
    centres = cell * np.moveaxis(np.mgrid[first[0] : last[0] + 1, first[1] : last[1] + 1], 0, -1)
    distance, nearest = KDTree(points).query(centres)
    # Growing by one and a half stations and shrinking by one closes the gaps and leaves half a station at the edge.
    grown = distance <= 1.5 * side[nearest]
    inside = (cell * (distance_transform_edt(grown) - 0.5) > side[nearest]) | (distance <= 0.75 * cell)

    grid = usual[["district", "stratum"]].iloc[nearest[inside]].reset_index(drop=True)
    grid[POSITION] = centres[inside]
    area = grid["stratum"].map(stratum_areas / grid["stratum"].value_counts()).to_numpy(float)
    # A stratum too small to win a cell leaves its area to the rest.
    grid[AREA] = area * stratum_areas.sum() / area.sum()
    grid["longitude"], grid["latitude"] = unproject(grid["x_km"], grid["y_km"])
    grid.attrs["source"] = "the survey's footprint"
    return grid


def _usual_design(hauls: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """The hauls of the years that share the commonest total area (the largest, in a tie), and its strata's areas."""
    areas = hauls.pivot_table("design_area_nmi2", "year", "stratum", "sum", fill_value=0)
    totals = areas.sum(axis=1)
    alike = np.isclose(totals.to_numpy()[:, None], totals.to_numpy(), rtol=1e-6).sum(axis=1)
    year = max(zip(alike, totals.round(3), totals.index, strict=True))[2]
    other = totals.index[np.abs(totals / totals[year] - 1) > 0.01]
    if len(other):
        warn(
            f"The model-based index covers {totals[year]:,.0f} nmi² in every year. The design covered another area in "
            f"{', '.join(map(str, other))}, so the two indices are not alike there. Give a grid to choose the area."
        )
    same = areas.index[np.isclose(areas, areas.loc[year], rtol=1e-6).all(axis=1)]
    return hauls[hauls["year"].isin(same)], areas.loc[year]


def complete_grid(
    grid: pd.DataFrame, hauls: pd.DataFrame, columns: Sequence[str], years: Sequence[int]
) -> pd.DataFrame:
    """Add from the hauls those of ``columns`` that the grid lacks, repeating it by year if one of them changes."""
    grid = grid.copy()
    for column in (column for column in columns if column not in grid):
        if column in _STATIC:
            grid[column] = _interpolate(hauls, column, grid)
            continue
        if "year" not in grid:
            grid = grid.iloc[np.tile(np.arange(len(grid)), len(years))].assign(year=np.repeat(years, len(grid)))
        grid[column] = _by_year(hauls, column, grid)
    return grid


def check_extent(grid: pd.DataFrame, hauls: pd.DataFrame) -> None:
    """Warn of a given grid whose area is unlike the design's, as a mistaken unit would make it."""
    area = grid.groupby("year")[AREA].sum().median() if "year" in grid else grid[AREA].sum()
    design = hauls.groupby("year")["design_area_nmi2"].sum().median()
    if not 0.9 < area / design < 1.1:
        warn(
            f"{grid.attrs['source']}: its cells add up to {area:,.0f} nmi², and the survey's design to {design:,.0f}. "
            "If that is not meant, check the unit: a header such as area_km2 states it."
        )


def fill_gaps(hauls: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Give a haul that lacks a covariate the value around it, since leaving it out would lose its catch."""
    hauls = hauls.copy()
    for column in columns:
        missing = hauls[column].isna()
        if missing.any():
            hauls.loc[missing, column] = (_interpolate if column in _STATIC else _by_year)(
                hauls, column, hauls[missing]
            )
            warn(f"{missing.sum()} of {len(hauls)} hauls have no {column}. It is interpolated from their neighbours.")
    return hauls


def _by_year(hauls: pd.DataFrame, column: str, targets: pd.DataFrame) -> np.ndarray:
    known = _having(hauls, column)
    years = known["year"].unique()
    values = np.empty(len(targets), dtype=float if pd.api.types.is_numeric_dtype(known[column]) else object)
    for year, rows in targets.groupby("year").indices.items():
        nearest = years[np.abs(years - year).argmin()]
        if nearest != year:
            warn(f"No haul of {year} has a {column}, so that of {nearest} stands in. Give a grid with the true values.")
        values[rows] = _interpolate(known[known["year"] == nearest], column, targets.iloc[rows])
    return values


def _having(hauls: pd.DataFrame, column: str) -> pd.DataFrame:
    if hauls[column].isna().all():
        raise InputError(f"No haul has a value of '{column}'. Add it to the hauls, or do without it.")
    return hauls[hauls[column].notna()]


def _interpolate(hauls: pd.DataFrame, column: str, targets: pd.DataFrame) -> np.ndarray:
    """Numbers are linear between hauls. Labels, and numbers beyond the hauls, are those of the nearest."""
    known = _having(hauls, column)
    points, wanted = known[POSITION].to_numpy(), targets[POSITION].to_numpy()
    nearest = known[column].to_numpy()[KDTree(points).query(wanted)[1]]
    if not pd.api.types.is_float_dtype(known[column]):
        return nearest
    try:
        linear = LinearNDInterpolator(points, known[column].to_numpy())(wanted)
    except QhullError:
        return nearest
    return np.where(np.isnan(linear), nearest, linear)
