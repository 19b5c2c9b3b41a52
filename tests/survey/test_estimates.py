"""Against closed forms and simulated truths."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.small_survey import ABUNDANCE, VARIANCE, catch, changed, hauls, simulated

from crabspace.errors import CrabspaceWarning, InputError
from crabspace.geo.projection import project
from crabspace.survey.design import Design
from crabspace.survey.read import read_survey


@pytest.fixture(scope="module")
def survey():
    return read_survey(catch(), hauls())


@pytest.fixture(scope="module")
def repeated():
    return simulated(years=200, seed=1)


def test_the_stratified_estimate(survey):
    index = survey.index().iloc[0]
    assert list(index.index[:7]) == ["year", "area", "abundance", "abundance_cv", "biomass_t", "biomass_cv", "stations"]
    assert index["abundance"] == pytest.approx(ABUNDANCE)
    assert index["abundance_cv"] == pytest.approx(np.sqrt(VARIANCE) / ABUNDANCE)
    assert index["biomass_t"] == pytest.approx(catch()["weight_g"] @ [40_000, 40_000, 40_000, 20_000, 20_000] / 1e6)


def test_repeated_tows_are_averaged_even_across_the_date_line():
    tows = changed(
        pd.concat([hauls(), hauls()[:1].assign(haul=6, longitude=179.7)], ignore_index=True), 0, longitude=-179.9
    )
    station = read_survey(catch(), tows).densities().iloc[0]
    assert list(station[["abundance_per_nmi2", "design_area_nmi2", "longitude"]]) == pytest.approx([500, 400, 179.9])


@settings(max_examples=10)
@given(st.lists(st.floats(0.01, 1e4), min_size=5, max_size=5), st.permutations(range(5)))
def test_parts_add_up_whatever_the_order_of_rows(numbers, order):
    crab = catch().assign(weight_g=catch().eval("weight_g / number") * numbers, number=numbers)
    whole = read_survey(crab, hauls()).index()["abundance"].item()
    parts = read_survey(crab.iloc[order], hauls().iloc[order]).index("four-area", by=["sex", "maturity"])
    assert list(parts.groupby(parts["area"] == "all")["abundance"].sum()) == pytest.approx([whole, whole])


def test_a_lone_station_borrows_the_other_stratas_relative_variance():
    with pytest.warns(CrabspaceWarning, match="variance borrowed"):
        index = read_survey(catch()[:4], hauls()[:4]).index("stratum").set_index("area")
    assert index["abundance_cv"]["outer"] == pytest.approx(np.std([1000, 3000, 0], ddof=1) / np.mean([1000, 3000, 0]))
    assert [bool(flag) for flag in index["flag"]] == [True, False, True]
    with pytest.warns(CrabspaceWarning):
        alone = read_survey(catch()[:2], hauls()[:1]).index(interval="bootstrap").iloc[0]
    assert alone["abundance_cv"] == 1 and alone["abundance_low"] < alone["abundance"] / 10


@pytest.mark.parametrize("listed", [True, False])
def test_an_unsampled_stratum_or_year_is_never_zero(listed):
    tows = pd.concat([hauls(), hauls()[:3].eval("haul = haul + 5").assign(year=2021)])
    crab = pd.concat([catch(), catch()[:3].eval("haul = haul + 5")])
    survey = read_survey(crab, tows, hauls()[["stratum", "total_area"]] if listed else None)
    with pytest.warns(CrabspaceWarning) as warnings:
        index = survey.index("stratum").set_index(["year", "area"])
    assert "no hauls in 2020" in str(warnings[0].message)
    assert 2020 not in index.index and np.isnan(index.loc[(2021, "outer"), "abundance"])
    assert list(index.loc[2021, "flag"]) == ["omits unsampled stratum outer", "", "unsampled"]


def test_no_crab_is_zero_with_no_cv(survey):
    row = survey.select(sex="male").index("four-area").set_index("area").loc["NW"]
    assert row["abundance"] == 0 and np.isnan(row["abundance_cv"]) and row["flag"] == "no crab caught"


def test_mean_density_times_area(survey):
    sizes = {"NE": 10, "NW": 20, "SE": 30, "SW": 40}
    with pytest.warns(CrabspaceWarning, match="lone station"):
        index = survey.index("four-area", "mean-density", area_nmi2=sizes)
    assert list(index["abundance"]) == pytest.approx([95_000, 30_000, 15_000, 30_000, 20_000])
    assert survey.index(method="mean-density")["abundance"].item() == pytest.approx(2000 * 6000 / 5)
    with pytest.raises(InputError, match="Did you mean 'interval'"):
        survey.index(intervals="normal")


@pytest.mark.parametrize("interval", ["lognormal", "normal", "bootstrap"])
def test_intervals_cover_the_truth(repeated, interval):
    survey, truth = repeated
    index = survey.index(interval=interval)
    assert index["abundance"].mean() == pytest.approx(truth, rel=0.02)
    assert 0.89 <= ((index["abundance_low"] < truth) & (truth < index["abundance_high"])).mean() <= 0.99


def test_the_bootstrap_has_the_designs_variance(survey):
    density = survey.densities()["abundance_per_nmi2"].to_numpy()
    ((_, weights),) = Design(survey.densities()).bootstrap(density, 50_000, 0)
    assert [(weights @ density).mean(), (weights @ density).var()] == pytest.approx([ABUNDANCE, VARIANCE], rel=0.03)


def test_effective_size_is_that_of_the_variation_between_surveys(repeated):
    sizes = repeated[0].compositions(np.arange(40, 121, 10), draws=200)
    actual = 8 * (1 / 8) * (7 / 8) / sizes.groupby("size")["proportion"].var().sum()
    assert sizes["effective_n"].median() == pytest.approx(actual, rel=0.15)


def test_hauls_of_one_size_each_are_worth_one_crab_each():
    tows = hauls().iloc[[0] * 60].assign(haul=range(60), station=range(60))
    crab = pd.DataFrame({"haul": range(60), "size": np.tile([41.0, 63.3, 88.0], 20), "number": 500})
    assert read_survey(crab, tows).compositions([25, 50, 75, 100])["effective_n"][0] == pytest.approx(59, rel=0.15)


def test_compositions_have_every_cell_and_a_plus_group(survey):
    sizes = survey.compositions([50, 70, 95], "four-area", "maturity").set_index("area")
    assert len(sizes) == 5 * 2 * 2
    assert list(sizes.loc["all", "abundance"]) == pytest.approx([1_200_000, 0, 240_000, 360_000])
    assert list(sizes.loc["all", "proportion"]) == pytest.approx([1, 0, 0.4, 0.6])
    assert sizes.loc["NW", "proportion"].isna().all() and (sizes.loc["NW", ["abundance", "effective_n"]] == 0).all(
        axis=None
    )
    assert survey.compositions([50, 70, 95], plus_group=False)["abundance"][1] == pytest.approx(160_000)


def test_a_centroid_on_the_date_line():
    tows = hauls()[:2].assign(latitude=55.0, longitude=[179.0, -179.0])
    crab = pd.DataFrame({"haul": [1, 2], "number": 5})
    centre = read_survey(crab, tows).centroids().iloc[0]
    x, y = project([179, -179], 55)
    assert abs(centre["longitude"]) == pytest.approx(180) and centre["latitude"] == pytest.approx(55, abs=0.01)
    assert [centre["longitude_low"], centre["longitude_high"]] == pytest.approx([179, -179])
    assert centre["spread_km"] == pytest.approx(np.hypot(np.diff(x), np.diff(y)).item() / 2)
    assert centre["area_occupied_nmi2"] == pytest.approx(0.95 * 1200)


def test_centroid_errors_match_the_variation_between_surveys(repeated):
    centres = repeated[0].centroids(draws=100)
    assert centres["x_se_km"].mean() == pytest.approx(centres["x_km"].std(), rel=0.15)


def test_polygons_are_written_with_their_areas_and_read_back(repeated, tmp_path):
    survey = repeated[0].select(years=[1801, 1802])
    (tmp_path / "rules.toml").write_text("[areas.north]\nmin_latitude = 58\n[areas.south]\nmax_latitude = 58")
    survey.area_polygons(tmp_path / "rules.toml").write(tmp_path / "areas.gpkg")
    written = geopandas.read_file(tmp_path / "areas.gpkg")
    np.testing.assert_allclose(written["area_km2"], written.area / 1e6)
    by_rule, by_polygon = (survey.index(tmp_path / name)["stations"] for name in ("rules.toml", "areas.gpkg"))
    assert (by_rule - by_polygon).abs().max() <= 1


def test_ogives_recover_a_known_curve_and_fall_back_on_the_pool():
    random = np.random.default_rng(0)
    tows = pd.concat([hauls()[:2].assign(year=2017 + i, haul=[2 * i, 2 * i + 1]) for i in range(3)])
    crab = pd.DataFrame({"haul": random.integers(6, size=18_000), "size": random.uniform(40, 130, 18_000)})
    half_mature = np.array([80, 100, 90])[crab["haul"] // 2]
    mature = random.random(len(crab)) < 1 / (1 + np.exp((half_mature - crab["size"]) / 8))
    chela = (crab["size"] * np.where(mature, 0.25, 0.15)).where(crab["haul"] < 4)
    crab = crab.assign(sex=1, number=1, chela_height=chela, shell_condition=np.where(crab.index % 10, 2, 3))
    survey = read_survey(crab.eval("weight = 0.0004 * size ** 3"), tows, cutline=(np.log(0.2), 1.0))
    curves = survey.ogives.pivot(index="size", columns="year", values="mature")
    truth = {size: 1 / (1 + np.exp((size - curves.index) / 8)) for size in (80, 100)}
    np.testing.assert_allclose(curves, np.transpose([truth[80], truth[100], (truth[80] + truth[100]) / 2]), atol=0.06)
    assert list(survey.ogives.groupby("year")["pooled"].all()) == [False, False, True]
    assert survey.catch["number"].sum() == pytest.approx(len(crab))
    assert (survey.select(shell="old").catch["maturity"] == "mature").all()


def test_gmacs_rows(survey):
    lines = survey.select(sex="male", maturity="mature").gmacs_rows([90, 95, 100], fleet=4).splitlines()
    index, sizes = (np.array(line.split(), float) for line in lines if not line.startswith("#"))
    assert list(index[[0, 1, 2, 3, 4, 5, 8, 9]]) == [1, 2019, 1, 4, 1, 1, 1, 0]
    assert index[6] == pytest.approx(0.0004 * (160_000 * 94.9**3 + 200_000 * 95**3) / 1e6)
    assert list(sizes[:7]) == [2019, 1, 4, 1, 0, 0, 1] and list(sizes[8:]) == pytest.approx([4 / 9, 5 / 9])


def test_a_survey_shows_itself_safely():
    survey = read_survey(catch().assign(species="<b>"), hauls())
    assert "<b>" not in survey._repr_html_() and "5 hauls in 2019" in repr(survey)
    assert survey.plot().axes[0].get_title("left") == "2019"
