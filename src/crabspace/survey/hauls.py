"""Give each haul its year and stratum, and keep those that belong to the design."""

import numpy as np
import pandas as pd

from crabspace.errors import InputError, warn
from crabspace.io.tables import refuse_rows, require_columns, warn_rows

RETOW = 17
"""The agency's haul type for a station towed again, later in the season, for female red king crab."""
WHOLE_STOCK = "all"
_COLUMNS = [
    *("haul", "year", "station", "district", "stratum", "stratum_area_nmi2", "area_swept_nmi2"),
    *("latitude", "longitude", "depth", "temperature", "retow"),
]


def year_of(table: pd.DataFrame) -> pd.Series:
    """The year column, or else the year that starts the agency's six-digit cruise number."""
    if "year" in table or "cruise" not in table:
        require_columns(table, ["year"], "Add it, or map it by hand.")
        return table["year"]
    dated = table["cruise"].str.fullmatch(r"(19|20)\d{4}").fillna(False)
    refuse_rows(table, ~dated, "cruise", "does not start with a year", "Add a year column.")
    return table["cruise"].str[:4].astype(int)


def prepare_hauls(
    hauls: pd.DataFrame, strata: pd.DataFrame | None, species: str | None, crabpack: bool
) -> pd.DataFrame:
    hauls = hauls.assign(year=year_of(hauls), retow=hauls.get("haul_type", 0) == RETOW)
    if "performance" in hauls:
        poor = hauls["performance"] < 0
        warn_rows(hauls, poor, "performance", "marks an unsatisfactory tow, but it is used", "Remove it if unwanted.")
    if species != "red-king":
        if species is None:
            remedy = "If these are red king crab, say so with --species, and retows will count for females."
            warn_rows(hauls, hauls["retow"], "haul_type", "marks a retow, which is left out", remedy)
        hauls = hauls[~hauls["retow"]]
    if "station" in hauls:
        refuse_rows(hauls, hauls["station"].isna(), "station", "is empty", "Name the station of every haul.")
    elif hauls["retow"].any() or (strata is not None and "station" in strata):
        require_columns(hauls, ["station"], "Retows, and strata listed by station, need it. Add it.")
    else:
        hauls = hauls.assign(station=hauls["haul"])

    if strata is not None:
        hauls = _join_strata(hauls, strata)
    require_columns(hauls, ["stratum_area"], "Add each stratum's area (TOTAL_AREA), or give a file with --strata.")
    if crabpack:
        outside = hauls["stratum_area"].isna()
        warn_rows(hauls, outside, "stratum_area", "is empty", "The haul is left out, as crabpack leaves it out.")
        hauls = hauls[~outside]
    if hauls.empty:
        raise InputError(f"{hauls.attrs['source']}: no haul is left in any stratum. Check years and station names.")
    hauls = _check_strata(hauls)
    names = {"stratum_area": "stratum_area_nmi2", "area_swept": "area_swept_nmi2"}
    return hauls.rename(columns=names).reindex(columns=_COLUMNS)


def _keys(table: pd.DataFrame, names: list[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([table[name].astype("str").str.lower() for name in names])


def _join_strata(hauls: pd.DataFrame, strata: pd.DataFrame) -> pd.DataFrame:
    """Look hauls up by station where the strata file lists stations, and otherwise by stratum."""
    key = "station" if "station" in strata else "stratum"
    require_columns(strata, [key], "A strata file lists stations or strata, with each stratum's area.")
    require_columns(hauls, [key], f"{strata.attrs['source']} lists strata, so each haul must name its own.")
    refuse_rows(strata, strata[key].isna(), key, "is empty", "Fill it in.")
    names = [key, "year"] if "year" in strata else [key]
    if key == "stratum" and "district" in strata and "district" in hauls:
        names.append("district")
    strata = strata.drop_duplicates()
    listed = _keys(strata, names)
    refuse_rows(strata, listed.duplicated(), key, "is listed before with other values", "Keep one row for it.")
    positions = listed.get_indexer(_keys(hauls, names))
    cause = f"is not in {strata.attrs['source']}{' for its year' if 'year' in strata else ''}"
    if key == "stratum" or (positions < 0).all():
        refuse_rows(hauls, positions < 0, key, cause, "Add it there, or remove the haul.")
    if key == "station" and "year" in strata:
        unvisited = strata["year"].isin(hauls["year"]).to_numpy() & ~np.isin(np.arange(len(strata)), positions)
        warn_rows(strata, unvisited, key, "has no haul that year", "It is taken as unsampled, not as empty.")
        stand_ins = _stand_ins(hauls, strata, positions < 0, unvisited)
        remedy = "It is taken to stand in for a listed station that was missed, in the year's only stratum."
        warn_rows(hauls, stand_ins >= 0, key, cause, remedy)
        positions = np.maximum(positions, stand_ins)
    # AKFIN's downloads hold every station of the survey, and its strata files only those of one stock.
    warn_rows(hauls, positions < 0, key, f"{cause}, so the haul has no stratum", "It is left out, with its catch.")
    hauls, found = hauls[positions >= 0], strata.iloc[positions[positions >= 0]]
    if "stratum_area" in hauls:
        differs = np.abs(hauls["stratum_area"].to_numpy() / found["stratum_area"].to_numpy() - 1) > 1e-6
        warn_rows(hauls, differs, "stratum_area", f"differs from {strata.attrs['source']}", "That file's area is used.")
    return hauls.assign(
        **{name: found[name].array for name in ("stratum", "district", "stratum_area") if name in found}
    )


def _stand_ins(hauls: pd.DataFrame, strata: pd.DataFrame, unlisted: np.ndarray, unvisited: np.ndarray) -> np.ndarray:
    """For each unlisted haul, the position in ``strata`` of a missed station that it replaces, or else -1.

    That is only so in a year with one stratum, and with no more unlisted hauls than missed stations.
    """
    positions = np.full(len(hauls), -1)
    for year in hauls.loc[unlisted, "year"].unique():
        due = (strata["year"] == year).to_numpy()
        strays, missed = unlisted & (hauls["year"] == year).to_numpy(), np.flatnonzero(due & unvisited)
        kinds = strata[due].drop(columns="station").drop_duplicates()
        if len(kinds) == 1 and strays.sum() <= len(missed) < due.sum() / 2:
            positions[strays] = missed[0]
    return positions


def _check_strata(hauls: pd.DataFrame) -> pd.DataFrame:
    hauls = hauls.assign(district=hauls.get("district", WHOLE_STOCK))
    if "stratum" not in hauls and (hauls.groupby(["year", "district"])["stratum_area"].nunique() > 1).any():
        require_columns(hauls, ["stratum"], "Its hauls have different stratum areas, so add it, or map it by hand.")
    hauls = hauls.assign(stratum=hauls.get("stratum", hauls["district"]))
    for name in ("stratum", "stratum_area"):
        refuse_rows(hauls, hauls[name].isna(), name, "is empty", "Give the haul its stratum and area, or remove it.")
    by_stratum = hauls.groupby(["year", "stratum"])["stratum_area"]
    if (by_stratum.nunique() > 1).any() and hauls["district"].notna().all():
        # AKFIN numbers strata within districts.
        qualified = hauls["district"] + " " + hauls["stratum"]
        if (hauls.groupby(["year", qualified])["stratum_area"].nunique() == 1).all():
            warn(f"{hauls.attrs['source']}: a stratum's area differs by district, so each is taken as its own stratum.")
            return hauls.assign(stratum=qualified)
    refuse_rows(
        hauls,
        np.abs(hauls["stratum_area"] / by_stratum.transform("first") - 1) > 1e-9,
        "stratum_area",
        "differs from the first haul of the same stratum and year",
        "Give each stratum one area in each year.",
    )
    return hauls


def unsampled_strata(hauls: pd.DataFrame, strata: pd.DataFrame | None) -> pd.DataFrame:
    """The year, stratum and district of each stratum that has no haul in a surveyed year.

    A strata file with years says which were due. Otherwise strata may have been redrawn, so one counts as missed only
    if the year's total area falls short, by over half that stratum's area, of the nearest year that has it.
    """
    sampled = hauls.drop_duplicates(["year", "stratum"])
    columns = ["year", "stratum", "district"]
    if strata is not None and "stratum" in strata:
        due = strata if "year" in strata else strata.merge(sampled[["year"]].drop_duplicates(), how="cross")
        due = due[due["year"].isin(sampled["year"])].reindex(columns=columns)
        visited = _keys(sampled, ["year", "stratum"])
        qualified = due.assign(stratum=due["district"].astype("str") + " " + due["stratum"])
        missed = ~_keys(due, ["year", "stratum"]).isin(visited) & ~_keys(qualified, ["year", "stratum"]).isin(visited)
        return due[missed].drop_duplicates(["year", "stratum"]).reset_index(drop=True)
    totals = sampled.groupby("year")["stratum_area_nmi2"].sum()
    rows = []
    for stratum, seen in sampled.groupby("stratum"):
        for year in totals.index.difference(seen["year"]):
            nearest = seen.iloc[np.abs(seen["year"].to_numpy() - year).argmin()]
            if totals[nearest["year"]] - totals[year] > nearest["stratum_area_nmi2"] / 2:
                rows.append((year, stratum, nearest["district"]))
    return pd.DataFrame(rows, columns=columns)
