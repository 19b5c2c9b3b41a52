import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel

from crabspace.stats.random_walk import smooth_random_walk


class LocalLevel(MLEModel):
    def __init__(self, logs, variance):
        super().__init__(logs, k_states=1, initialization="diffuse")
        self["design"] = self["transition"] = self["selection"] = [[1.0]]
        self["obs_cov"] = variance[None, None]

    def update(self, params, **options):
        self["state_cov", 0, 0] = np.exp(2 * super().update(params, **options)[0])


def test_against_a_kalman_smoother_on_the_snow_crab_survey(data):
    table = pd.read_csv(data / "snow" / "agency_size_groups.csv", index_col="SURVEY_YEAR")
    table = table[table["SIZE_GROUP"] == "FEMALE_GE50"].sort_index()
    walk = smooth_random_walk(table.index, table["BIOMASS_MT"], table["BIOMASS_MT_CV"])
    every_year = table.reindex(walk.years)
    variance = np.log1p(every_year["BIOMASS_MT_CV"].fillna(1).to_numpy() ** 2)
    kalman = LocalLevel(np.log(every_year["BIOMASS_MT"].to_numpy()), variance).fit([-1.0], pgtol=1e-10, disp=False)
    assert 2020 not in table.index
    np.testing.assert_allclose(walk.process_sd, np.exp(kalman.params[0]), rtol=1e-4)
    np.testing.assert_allclose(walk.estimate, np.exp(kalman.smoothed_state[0]), rtol=1e-4)
    np.testing.assert_allclose(walk.log_sd**2, kalman.smoothed_state_cov[0, 0], rtol=1e-4)
