import io

import pandas as pd
import pytest
from support.simulated_fields import crab_tables
from typer.testing import CliRunner

from crabspace.cli import app
from crabspace.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::crabspace.errors.CrabspaceWarning")


def run(folder, catch, hauls, *options):
    catch.to_csv(folder / "catch.csv", index=False)
    hauls.to_csv(folder / "hauls.csv", index=False)
    arguments = ["index", folder / "catch.csv", "--hauls", folder / "hauls.csv", *options]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_the_model_prints_an_index_by_area_and_writes_surfaces(tmp_path):
    options = ["--method", "spatiotemporal", "--areas", "stratum", "--knots", 12, "--unsurveyed-years", 2020]
    result = run(tmp_path, *crab_tables(), *options, "--surfaces", tmp_path / "maps")
    index = pd.read_csv(io.StringIO(result.stdout))
    assert result.exit_code == 0
    assert index.groupby("year")["area"].agg(list).to_dict() == {
        y: ["all", "inner", "outer"] for y in range(2018, 2022)
    }
    assert len(list((tmp_path / "maps").iterdir())) == 3


def test_a_fit_that_has_not_converged_is_printed_and_exits_3(tmp_path):
    catch, hauls = crab_tables()
    hauls = hauls[hauls["station"] == 15]
    result = run(tmp_path, catch[catch["haul"].isin(hauls["haul"])], hauls, "--method", "spatiotemporal")
    assert result.exit_code == 3
    assert not pd.read_csv(io.StringIO(result.stdout))["converged"].any()


def test_a_model_flag_needs_the_model(tmp_path):
    with pytest.raises(InputError, match="Add --method spatiotemporal"):
        run(tmp_path, *crab_tables(), "--knots", 50)
