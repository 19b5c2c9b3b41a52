"""The content of a Gmacs data file as the tables that a study reads."""

import numpy as np
import pandas as pd

from crabspace.io.gmacs import GmacsData

_ROW = ["year", "fleet", "kind", "sex", "maturity", "shell"]


def last_model_year(gmacs: GmacsData) -> int:
    """The last fishing year, or the next if a survey opens it."""
    return int(max([gmacs.dimensions.last_year, *gmacs.totals["year"], *gmacs.compositions["year"]]))


def gmacs_tables(gmacs: GmacsData) -> dict[str, pd.DataFrame]:
    """``totals``, ``compositions`` and ``seasons``, and whichever of ``effort``, ``molts``, ``weights`` and ``growth``
    the file has. The year of a closing survey repeats the seasons and weights of the year before."""
    dimensions = gmacs.dimensions
    years = range(dimensions.first_year, last_model_year(gmacs) + 1)
    shares = dimensions.mortality_share.reindex(years).ffill().rename_axis("year")
    tables = {
        "totals": _on_axes(gmacs, gmacs.totals[[*_ROW, "area", "unit", "value", "cv"]]),
        "compositions": _on_axes(gmacs, gmacs.compositions[[*_ROW, "area", "size", "proportion", "sample_size"]]),
        "seasons": shares.rename(columns="season_{}".format).rename_axis(columns=None).reset_index(),
    }
    if len(gmacs.effort):
        tables["effort"] = gmacs.effort
    if len(molts := usable_molts(gmacs)):
        tables["molts"] = molts
    if (weights := gmacs.weights) is not None:
        closing = [
            weights[weights["year"] == dimensions.last_year].assign(year=year)
            for year in years[len(dimensions.mortality_share) :]
        ]
        weights = pd.concat([weights, *closing], ignore_index=True)
        tables["weights"] = weights[["year", "sex", "size", "mature"]].assign(weight_g=weights["weight_t"] * 1e6)
    if gmacs.transition is not None:
        levels = [dimensions.sexes, dimensions.sizes, dimensions.sizes]
        cells = pd.MultiIndex.from_product(levels, names=["sex", "size", "new_size"]).to_frame(index=False)
        tables["growth"] = cells.assign(probability=np.ravel(gmacs.transition))
    return tables


def usable_molts(gmacs: GmacsData) -> pd.DataFrame:
    """The molts of known sex in which the crab grew, since increments are fitted as lognormal."""
    molts = gmacs.growth if len(gmacs.dimensions.sexes) == 2 else gmacs.growth.assign(sex="male")
    return molts[(molts["sex"] != "all") & (molts["increment"] > 0)]


def _on_axes(gmacs: GmacsData, rows: pd.DataFrame) -> pd.DataFrame:
    """A code for maturity or shell means nothing in a model with one such state."""
    states = {"maturity": gmacs.dimensions.maturities, "shell": gmacs.dimensions.shells}
    return rows.assign(**{axis: "all" for axis, count in states.items() if count == 1})
