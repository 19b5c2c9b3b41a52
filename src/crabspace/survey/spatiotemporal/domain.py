"""A survey laid out for modelling: its stations, the grid, the named areas and the mesh."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from crabspace.errors import InputError, suggest, warn
from crabspace.geo.areas import OUTSIDE, AreaScheme
from crabspace.geo.projection import project
from crabspace.stats.fields.mesh import Mesh
from crabspace.survey.hauls import WHOLE_STOCK
from crabspace.survey.spatiotemporal.checks import check_against_design, check_peaks
from crabspace.survey.spatiotemporal.effects import covariate_columns
from crabspace.survey.spatiotemporal.grid import AREA, check_extent, complete_grid, fill_gaps, footprint_grid
from crabspace.survey.spatiotemporal.integrate import Integral, integrate
from crabspace.survey.spatiotemporal.model import POSITION, DensityModel, check_unsurveyed, default_mesh, fit_density
from crabspace.survey.spatiotemporal.options import ModelOptions

if TYPE_CHECKING:
    from crabspace.survey.survey import Survey

Masks = dict[str, NDArray[np.bool_]]

_COVARIATES = ("depth", "temperature", "latitude", "longitude", "district")


@dataclass(frozen=True)
class Domain:
    stations: pd.DataFrame
    grid: pd.DataFrame
    station_areas: Masks
    cell_areas: Masks
    mesh: Mesh
    options: ModelOptions

    def fit(self, density: ArrayLike) -> tuple[DensityModel, Integral]:
        """Fit a density given at each station. A year in which any is missing is left out."""
        hauls = self.stations.assign(density=density)
        hauls = hauls[~hauls["year"].isin(hauls.loc[hauls["density"].isna(), "year"])]
        model = fit_density(hauls, self.mesh, self.options)
        return model, integrate(model, self.grid, AREA, self.cell_areas)

    def disagreement(self, model: DensityModel, integral: Integral) -> list[str]:
        """Findings, if the model's mean density is far from the design's or its peaks are above every haul."""
        weight, year = model.hauls["design_area_nmi2"], model.hauls["year"]
        design = (model.hauls["density"] * weight).groupby(year).sum() / weight.groupby(year).sum()
        total = integral.index[integral.index["area"] == WHOLE_STOCK].set_index("year")["total"]
        area = self.grid.groupby("year")[AREA].sum() if "year" in self.grid else self.grid[AREA].sum()
        ratios = (total / area / design[design > 0]).dropna()
        return check_against_design(ratios) + check_peaks(integral.cells, model.hauls)


def lay_out(
    survey: "Survey",
    areas: str | AreaScheme | None,
    options: ModelOptions,
    grid: pd.DataFrame | None = None,
    mesh: Mesh | None = None,
) -> Domain:
    """Check all that the model needs, without fitting it."""
    covariates = covariate_columns(options.covariates)
    for name in covariates:
        if name not in _COVARIATES:
            raise InputError(f"Covariates '{options.covariates}': '{name}' is not known. {suggest(name, _COVARIATES)}")
    survey.stations.require(["latitude", "longitude"], "the spatio-temporal model")
    station_areas = survey.stations.domains(areas)
    stations = survey.densities()
    stations["x_km"], stations["y_km"] = project(stations["longitude"], stations["latitude"])
    stations.attrs["source"] = "the survey's stations"
    stations = fill_gaps(stations, covariates)
    surveyed = stations["year"].unique().tolist()
    check_unsurveyed(options.unsurveyed_years, surveyed)

    if grid is None:
        grid = footprint_grid(stations)
    else:
        check_extent(grid, stations)
    if areas == "stratum" and "stratum" not in grid:
        raise InputError(f"{grid.attrs['source']}: needs a column 'stratum' for estimates by stratum. Add it.")
    needed = [areas] if isinstance(areas, str) else ["depth"] if areas and areas.needs_depth else []
    years = sorted({*surveyed, *options.unsurveyed_years})
    grid = complete_grid(grid, stations, needed + covariates, years)
    if "year" in grid and (lacking := set(years) - set(grid["year"])):
        raise InputError(f"{grid.attrs['source']}: has no cells for {min(lacking)}. Add them, or drop its year column.")
    _warn_of_extrapolation(grid, stations, set(covariates) & {"depth", "temperature"})

    if mesh is None:
        mesh = default_mesh(stations, grid, options)
    elif options.knots or options.cutoff_km:
        raise InputError("A mesh is given, so knots and cutoff_km have no use. Give one or the other.")
    else:
        mesh.locate(stations[POSITION].to_numpy(), "stations")
        mesh.locate(grid[POSITION].to_numpy(), "grid cells")
    return Domain(stations, grid, station_areas, _cell_areas(grid, areas, list(station_areas)), mesh, options)


def _cell_areas(grid: pd.DataFrame, areas: str | AreaScheme | None, names: list[str]) -> Masks:
    """The cells of each area that has stations, and of any other that the grid reaches."""
    masks = {WHOLE_STOCK: np.ones(len(grid), dtype=bool)}
    if areas is None:
        return masks
    if isinstance(areas, str):
        labels = grid[areas].to_numpy(object)
    else:
        labels = areas.assign(grid["latitude"], grid["longitude"], grid.get("depth"))
    if OUTSIDE in labels and OUTSIDE not in names:
        share = grid[AREA][labels == OUTSIDE].sum() / grid[AREA].sum()
        warn(f"{share:.1%} of the prediction grid is in no area of the scheme. It forms '{OUTSIDE}'.")
    return masks | {name: labels == name for name in [*names, *sorted(set(labels))] if name != WHOLE_STOCK}


def _warn_of_extrapolation(grid: pd.DataFrame, stations: pd.DataFrame, covariates: set[str]) -> None:
    for name in sorted(covariates):
        low, high = stations[name].min(), stations[name].max()
        slack = 0.05 * (high - low)
        if beyond := int((~grid[name].between(low - slack, high + slack)).sum()):
            warn(
                f"{grid.attrs['source']}: {beyond:,} cells have a {name} outside the hauls' {low:g} to {high:g}, "
                "where its effect is a guess. Trim the grid, or check the unit."
            )
