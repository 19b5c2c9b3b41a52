from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.simulated_pairs import LOG_TRUTH, SIZES, phi_at, simulate_pairs, small_survey, survey_tables

from crabspace.errors import CrabspaceWarning, InputError
from crabspace.selectivity.catch_ratio import fit_catch_ratio
from crabspace.selectivity.catchability import catchability
from crabspace.selectivity.covariates import fill_within_year
from crabspace.selectivity.empirical import availability
from crabspace.selectivity.hauls import numbers_at_size
from crabspace.survey.read import read_survey

PAIRS = simulate_pairs(np.random.default_rng(0), per_10_m=0.2)


@pytest.fixture(scope="module")
def model():
    return fit_catch_ratio(PAIRS, "s(size) + depth")


def test_haul_numbers_add_up_to_the_design_based_index():
    survey = small_survey()
    totals = pd.Series(numbers_at_size(survey, SIZES).sum(axis=1)).groupby(survey.hauls["year"].to_numpy()).sum()
    np.testing.assert_allclose(totals, survey.index()["abundance"])


def test_the_index_over_catchability_is_the_index_of_corrected_catches(model):
    catch, hauls = survey_tables()
    curves = model.catchability(read_survey(catch, hauls), SIZES, "four-area").query("size == 62.5")
    catch = catch[catch["size"] == 62.5]
    selectivity = np.exp(model.gam.predict(catch.merge(hauls))[0])
    seen, present = (
        read_survey(catch.assign(number=catch["number"] / s, weight=catch["weight"] / s), hauls, bin_width=5)
        .index("four-area")
        .set_index(["year", "area"])["abundance"]
        for s in (1, selectivity)
    )
    np.testing.assert_allclose(curves.set_index(["year", "area"])["selectivity"][seen.index], seen / present)


def test_yearly_curves_recover_the_truth_as_crab_move_deeper(model):
    survey = small_survey()
    curves, numbers = model.catchability(survey, SIZES), numbers_at_size(survey, SIZES)
    for year, curve in curves.groupby("year"):
        own = (survey.hauls["year"] == year).to_numpy()
        truth = np.exp(LOG_TRUTH + 0.02 * (survey.hauls["depth"].to_numpy()[own, None] - 100))
        expected = numbers[own].sum(axis=0) / (numbers[own] / truth).sum(axis=0)
        assert (np.abs(np.log(curve["selectivity"] / expected)) < 3 * curve["log_sd"]).all()
    by_year = curves.pivot(index="size", columns="year", values="selectivity")
    assert (by_year[2010] > 1.2 * by_year[2009]).all()


def test_the_priors_covariance_matches_finite_differences(model):
    hauls, tow = model.hauls(small_survey(), SIZES[::7]), model.tow
    root = np.linalg.cholesky(tow.covariance)
    draws = []
    for step in 1e-3 * root.T:
        moved = replace(tow, gam=replace(tow.gam, coefficients=tow.gam.coefficients + step))
        draws.append(catchability(moved, hauls)[0].log_mean)
    prior = catchability(tow, hauls)[0]
    np.testing.assert_allclose(prior.log_sd, np.linalg.norm(np.array(draws) - prior.log_mean, axis=0) / 1e-3, rtol=1e-3)


def test_hauls_beyond_the_experiment_are_clamped_counted_and_less_certain(model):
    catch, hauls = survey_tables()
    edge, near, far = (
        model.catchability(read_survey(catch, hauls.assign(depth=depth)), SIZES)
        for depth in (PAIRS["depth"].max(), 160, 300)
    )
    np.testing.assert_allclose(far["selectivity"], edge["selectivity"])
    assert (edge["log_sd"] < near["log_sd"]).all()
    assert (near["log_sd"] < far["log_sd"]).all()
    assert (set(edge["hauls_clamped"]), set(far["hauls_clamped"])) == ({0}, {31})
    np.testing.assert_allclose(far["share_clamped"], 1)
    assert "62 of 62 hauls" in model.prior(read_survey(catch, hauls.assign(depth=300))).notes[0]


@pytest.mark.filterwarnings("ignore:.*no crab at all in 2009")
def test_a_size_or_year_with_no_crab_still_has_a_curve(model):
    catch, hauls = survey_tables()
    catch = catch[(catch["size"] < 100) & catch["haul"].isin(hauls["haul"][hauls["year"] == 2010])]
    curves = model.catchability(read_survey(catch, hauls), SIZES)
    assert curves["selectivity"].between(0.02, 3).all()


def test_missing_temperatures_are_kriged_within_the_year_and_flagged():
    hauls = survey_tables()[1]
    hauls["temperature"] += 3 * (hauls["year"] - 2009)
    gaps = hauls.index.isin([15, 46])
    filled = fill_within_year(hauls.assign(temperature=hauls["temperature"].mask(gaps)))
    np.testing.assert_allclose(filled["temperature"], hauls["temperature"], atol=0.1)
    np.testing.assert_array_equal(filled["temperature_filled"], gaps)
    with pytest.raises(InputError, match="other tows of that year"):
        fill_within_year(hauls.assign(temperature=hauls["temperature"].mask(hauls["year"] == 2010)))


def test_pairs_and_hauls_take_sediment_from_the_same_map():
    rng = np.random.default_rng(3)
    pairs = simulate_pairs(rng, per_phi=-0.3)
    samples = pd.DataFrame({"latitude": rng.uniform(55.5, 61.5, 400), "longitude": rng.uniform(-175, -167, 400)})
    samples["mean_phi"] = phi_at(samples["latitude"])
    model = fit_catch_ratio(pairs.assign(phi=1.0), "s(size) + phi", sediment={"phi": samples})
    np.testing.assert_allclose(model.pairs["phi"], pairs["phi"], atol=0.1)
    hauls = model.hauls(small_survey(), SIZES).table
    np.testing.assert_allclose(hauls["phi"], phi_at(hauls["latitude"]), atol=0.1)
    with pytest.warns(CrabspaceWarning, match="no map of phi"):
        guessed = fit_catch_ratio(pairs, "s(size) + phi").prior(small_survey())
    mapped = model.prior(small_survey())
    np.testing.assert_allclose(guessed.log_mean, mapped.log_mean, atol=0.05)
    assert (guessed.log_sd > mapped.log_sd).all()


def test_each_sex_gets_its_own_curve():
    females = PAIRS.assign(sex="female", nmfs_area_swept=0.028)
    model = fit_catch_ratio(pd.concat([PAIRS, females]), "sex + s(size)")
    catch, hauls = survey_tables()
    survey = read_survey(pd.concat([catch, catch.assign(sex="female")]), hauls)
    male, female, both = (model.prior(survey.select(sex=sex)).log_mean for sex in ("male", "female", None))
    np.testing.assert_allclose(female, male - np.log(2), atol=1e-5)
    np.testing.assert_allclose(both, male - np.log(1.5), atol=1e-5)


def test_a_covariate_that_the_survey_lacks_is_refused():
    with pytest.raises(InputError, match="'speed', which the survey's hauls do not have"):
        fit_catch_ratio(PAIRS.assign(speed=PAIRS["depth"]), "size + speed").prior(small_survey())


def test_availability_is_the_study_areas_share_of_the_index():
    survey = small_survey()
    inside = survey.hauls[survey.hauls["stratum"] == "a"]
    index = survey.index("stratum").pivot(index="year", columns="area", values="abundance")
    by_name = availability(survey, set(inside["station"]), SIZES)
    np.testing.assert_allclose(by_name["availability"], np.repeat(index["a"] / index["all"], len(SIZES)))
    by_place = availability(survey, inside[inside["year"] == 2010].assign(latitude=inside["latitude"] + 0.01), SIZES)
    np.testing.assert_allclose(by_place["availability"], by_name["availability"][len(SIZES) :])
