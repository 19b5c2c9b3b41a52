"""The ``[data]`` table of a study: the observations that its model is fitted to."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

from crabspace.assessment.data import Data, gather
from crabspace.assessment.resolution import check_rows
from crabspace.assessment.spec.model import ModelSettings
from crabspace.errors import InputError, suggest
from crabspace.geo.areas import AreaScheme
from crabspace.io import observations
from crabspace.io.tables import refuse_rows, require_columns
from crabspace.settings import Settings
from crabspace.study.files import Files
from crabspace.study.survey import SurveyInputs
from crabspace.survey.fishery import read_fishery

SIDE_BY_SIDE = "side_by_side"
"""The name of the table of yearly selectivity curves that the [selectivity] step supplies."""


class TableSettings(Settings):
    """A file of observations."""

    file: str
    """Its path."""
    only: dict[str, str | int | tuple[str | int, ...]] = Field(default_factory=dict)
    """Keep only the rows with these values, such as ``{fleet = "pot", sex = "male"}``."""
    fill: dict[str, str | float] = Field(default_factory=dict)
    """Values for columns that the file lacks, such as ``{cv = 0.05}``."""
    columns: dict[str, str] = Field(default_factory=dict)
    """Headers by column name, for any that are not recognised."""


class SurveyDataSettings(Settings):
    """Indices and size compositions made from the hauls in ``[survey]``, by the model's areas and sexes."""

    name: str
    """The survey of the model that they belong to."""
    unit: Literal["t", "numbers"] = "t"
    """Fit biomass or abundance."""
    by: tuple[Literal["maturity"], ...] = ()
    """``["maturity"]`` gives immature and mature crab their own series."""
    method: Literal["design", "spatiotemporal"] = "design"
    """How they are estimated."""
    max_sample_size: PositiveFloat = 50.0
    """A composition's sample size is its bootstrap effective size, up to this."""


class FisheryDataSettings(Settings):
    """The catch by statistical area in ``[survey.fishery]``, summed to the model's areas."""

    fleet: str
    """The fleet of the model that it belongs to."""
    sex: Literal["male", "female", "all"] = "male"
    """The sex that it counts."""
    cv: PositiveFloat = 0.05
    """The CV of each area's catch."""
    sizes: str | None = None
    """A table of observers' counts: ``year``, ``stat_area``, ``kind``, ``size`` and ``number``."""
    max_sample_size: PositiveFloat = 50.0
    """The sample size of such a composition is the number measured, up to this."""


class DataSettings(Settings):
    """The observations."""

    survey: SurveyDataSettings | None = None
    """Survey data from hauls."""
    fishery: FisheryDataSettings | None = None
    """Catch from statistical areas."""
    totals: tuple[TableSettings, ...] = ()
    """Tables of indices and catches."""
    compositions: tuple[TableSettings, ...] = ()
    """Tables of size compositions."""
    effort: str | None = None
    """A table of ``year``, ``fleet`` and ``effort``, which gives F where a fleet's catch is not observed."""
    molts: str | None = None
    """A table of ``sex``, ``size``, ``increment`` and ``cv``, to which growth is fitted."""


@dataclass
class Observed:
    """The observations that come from files, before those from the hauls join them."""

    totals: list[pd.DataFrame] = field(default_factory=list)
    compositions: list[pd.DataFrame] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    effort: pd.DataFrame | None = None
    molts: pd.DataFrame | None = None
    confidential: pd.DataFrame | None = None
    """The year, fleet, kind and area of each catch that would give away a withheld statistical area."""
    notes: list[str] = field(default_factory=list)

    def data(self, model: ModelSettings, from_hauls: tuple[list[pd.DataFrame], list[pd.DataFrame]]) -> Data:
        totals, compositions = [*from_hauls[0], *self.totals], [*from_hauls[1], *self.compositions]
        edges = np.array(model.size_edges)
        return gather(totals, compositions, edges, tables=self.tables, effort=self.effort, molts=self.molts)


def read_observed(settings: DataSettings, model: ModelSettings, survey: SurveyInputs | None, files: Files) -> Observed:
    observed = Observed()
    for tables, read, into in (
        (settings.totals, observations.read_totals, observed.totals),
        (settings.compositions, observations.read_compositions, observed.compositions),
    ):
        for table in tables:
            rows = read(files.path(table.file), table.columns, table.only, table.fill)
            check_rows(rows, model)
            into.append(rows)
            if table.only:
                kept = "; ".join(f"{key} {', '.join(map(str, np.ravel(values)))}" for key, values in table.only.items())
                observed.notes.append(f"Only the rows with {kept} are used from {table.file}.")
    for rows in observed.compositions:
        _check_classes(rows, np.array(model.size_edges))
    if settings.fishery is not None:
        _add_fishery(observed, settings.fishery, model, survey, files)
    if settings.effort is not None:
        observed.effort = observations.read_effort(files.path(settings.effort))
        unknown = ~observed.effort["fleet"].isin(list(model.fleets))
        refuse_rows(observed.effort, unknown, "fleet", "is not a fleet of the model", suggest("", model.fleets))
    if settings.molts is not None:
        observed.molts = observations.read_molts(files.path(settings.molts))
    for name in set(tables_named(model.model_dump())) - {SIDE_BY_SIDE}:
        observed.tables[name] = observations.read_values(files.path(name))
    return observed


def tables_named(settings: Any) -> Iterator[str]:
    """The tables that some model settings, as plain dictionaries, refer to."""
    if isinstance(settings, dict):
        for key, value in settings.items():
            yield from [value] if key in ("table", "covariate") and isinstance(value, str) else tables_named(value)
    elif isinstance(settings, list | tuple):
        for value in settings:
            yield from tables_named(value)


def _check_classes(rows: pd.DataFrame, edges: np.ndarray) -> None:
    """Bins that are wider than the model's would put all their crab in one class, and leave its neighbours empty."""
    sizes = np.unique(rows["size"])
    inside = np.searchsorted(edges, sizes[(sizes >= edges[0]) & (sizes < edges[-1])], side="right")
    if len(inside) > 2 and np.median(np.diff(inside)) > 1:
        raise InputError(
            f"{rows.attrs['source']}: its size bins are wider than the model's classes. Give compositions in the "
            "model's classes or finer ones, with a row for each size even where it is zero."
        )


def model_areas(model: ModelSettings, survey: SurveyInputs) -> AreaScheme | str | None:
    """The survey's area scheme where the model has areas, checked to have the same names."""
    if len(model.areas) == 1:
        return None
    names = [] if survey.areas is None else list(survey.survey.stations.domains(survey.areas))
    if set(names) - {"all"} != set(model.areas):
        raise InputError(
            f"The model's areas ({', '.join(model.areas)}) are not the survey's ({', '.join(names) or 'none'}). "
            "Make model.areas and survey.areas agree."
        )
    return survey.areas


def _add_fishery(
    observed: Observed, settings: FisheryDataSettings, model: ModelSettings, survey: SurveyInputs | None, files: Files
) -> None:
    if survey is None or survey.fishery is None:
        raise InputError("[data.fishery] needs the catch by statistical area. Add a [survey.fishery] table.")
    require_columns(survey.fishery.rows, ["tonnes"], "The assessment needs catch by weight.")
    scheme, labels = model_areas(model, survey), {"fleet": settings.fleet, "sex": settings.sex}
    if isinstance(scheme, str):
        raise InputError(f"A statistical area cannot be placed in a {scheme}. Give survey.areas as rules or polygons.")

    def summed(rows: pd.DataFrame, keys: list[str], amount: str) -> pd.DataFrame:
        sums = rows.groupby(["year", "kind", "area", *keys], observed=True)[[amount, "withheld"]].sum().reset_index()
        return sums.astype({"kind": object, "area": object}).assign(**labels)

    rows = survey.fishery.rows.assign(area="all") if scheme is None else survey.fishery.located(scheme)
    refuse_rows(rows, ~rows["area"].isin([*model.areas, "all"]), "stat_area", "is in none of the areas", "Correct it.")
    catch = summed(rows, [], "tonnes")
    check_rows(catch, model)
    # Where a kind of catch is reported, an area with none of it caught nothing.
    every = catch[["year", "kind"]].drop_duplicates().merge(pd.DataFrame({"area": rows["area"].unique()}), how="cross")
    full = every.merge(catch[[*every, "tonnes"]], how="left").fillna({"tonnes": 0.0})
    observed.totals.append(full.assign(value=full["tonnes"], unit="t", cv=settings.cv, **labels))
    # With one withheld cell, the area's total less its published cells would be that cell's catch.
    observed.confidential = catch.loc[catch["withheld"] == 1, ["year", "fleet", "kind", "area"]]
    if settings.sizes is not None:
        counts = read_fishery(files.path(settings.sizes), survey.survey)
        require_columns(counts.rows, ["size", "number"], "Observers' counts need size and number.")
        sizes = summed(counts.rows.assign(area="all") if scheme is None else counts.located(scheme), ["size"], "number")
        measured = sizes.groupby(["year", "kind", "area"])["number"].transform("sum")
        observed.compositions.append(
            sizes.assign(proportion=sizes["number"], sample_size=measured.clip(upper=settings.max_sample_size))
        )
