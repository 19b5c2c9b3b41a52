import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pykrige import OrdinaryKriging
from scipy.spatial.distance import cdist

from crabspace.errors import InputError
from crabspace.geo.kriging import Variogram, fit_kriging
from crabspace.geo.projection import project


def test_matches_gstat_and_kriges_every_haul_in_little_memory(data, reference):
    samples, gstat = pd.read_csv(data / "sediment/phi_samples.csv"), pd.read_csv(reference / "kriged_phi.csv")
    kriging = fit_kriging(*project(samples.longitude, samples.latitude), samples.mean_phi, Variogram(0.4, 2, 100))
    predicted = kriging.predict(*project(gstat.longitude, gstat.latitude))
    np.testing.assert_allclose(predicted, gstat[["phi", "variance"]].T, atol=1e-4)
    hauls = pd.read_csv(data / "snow/hauls.csv")
    tracemalloc.start()
    phi, _ = kriging.predict(*project(hauls.MID_LONGITUDE, hauls.MID_LATITUDE))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(phi).sum() == 13307
    assert peak < 100e6


@pytest.mark.parametrize(("model", "their_range"), [("exponential", 90), ("spherical", 30)])
def test_matches_pykrige(model, their_range):
    x, y, value, at_x, at_y = np.random.default_rng(0).uniform(0, 100, (5, 80)).round(3)
    theirs = OrdinaryKriging(x, y, value, model, {"psill": 2, "range": their_range, "nugget": 0.3})
    expected = theirs.execute("points", at_x, at_y, backend="loop", n_closest_points=12)
    ours = fit_kriging(x, y, value, Variogram(0.3, 2, 30, model), neighbours=12)
    np.testing.assert_allclose(ours.predict(at_x, at_y), expected)


def test_the_fitted_variogram_recovers_a_known_field():
    rng, truth = np.random.default_rng(0), Variogram(0.3, 1, 30)
    points = rng.uniform(0, 500, (1200, 2))
    values = np.linalg.cholesky(1.3 - truth(cdist(points, points))) @ rng.normal(size=1200)
    kriging = fit_kriging(*points.T, values)
    np.testing.assert_allclose(kriging.variogram([10, 30, 100]), truth([10, 30, 100]), rtol=0.25)
    assert kriging.cross_validate()["mean_squared_z"] == pytest.approx(1, abs=0.2)


def test_cross_validation_equals_leaving_each_sample_out():
    x, y, value = np.random.default_rng(1).uniform(0, 100, (3, 12))
    variogram = Variogram(0.1, 1, 40)
    errors = [
        fit_kriging(*np.delete([x, y, value], i, axis=1), variogram).predict(x[i], y[i])[0] - value[i]
        for i in range(12)
    ]
    assert fit_kriging(x, y, value, variogram).cross_validate()["rmse"] == pytest.approx(
        np.mean(np.square(errors)) ** 0.5
    )


@given(st.integers(0, 1000), st.integers(5, 40), st.floats(-50, 50))
def test_a_constant_is_reproduced_and_samples_are_honoured(seed, count, constant):
    x, y, value = np.random.default_rng(seed).uniform(0, 100, (3, count))
    np.testing.assert_allclose(fit_kriging(x, y, np.full(count, constant)).predict(y, x)[0], constant, atol=1e-8)
    np.testing.assert_allclose(fit_kriging(x, y, value).predict(x, y)[0], value, atol=1e-6)


def test_repeated_samples_are_averaged_and_missing_ones_left_out():
    kriging = fit_kriging([0, 0, 10, 20], [0, 0, 0, 0], [1, 3, 8, np.nan], Variogram(0, 1, 10))
    np.testing.assert_allclose(kriging.predict([0, 5, np.nan], [0, 0, 0])[0], [2, 5, np.nan])


def test_too_few_samples_and_an_impossible_variogram_are_refused():
    with pytest.raises(InputError, match="5 or more positions"):
        fit_kriging([0, 1, 1], [0, 1, 1], [1, 2, 3])
    with pytest.raises(InputError, match="not valid"):
        Variogram(0, 1, -5)
