import io
import os
import subprocess
import sys

import pandas as pd
import pytest
from support.small_survey import ABUNDANCE, catch, changed, hauls

# Reports the heavy libraries that the command loaded, after its own output.
_RUN = """
import atexit, sys
from crabspace.cli import main
heavy = ("jax", "matplotlib", "geopandas", "scipy")
atexit.register(lambda: [print("loaded", name, file=sys.stderr) for name in heavy if name in sys.modules])
main()
"""
_ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def run(folder, tows, *options):
    catch().to_csv(folder / "catch.csv", index=False)
    tows.to_csv(folder / "hauls.csv", index=False)
    command = [sys.executable, "-c", _RUN, "index", "catch.csv", "--hauls", "hauls.csv", *options]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", env=os.environ | _ASCII)


def test_prints_csv_and_loads_nothing_heavy(tmp_path):
    tows = hauls().rename(columns={"area_swept": "effort"})
    result = run(tmp_path, tows, "--areas", "four-area", "--column", "area_swept=effort", "--years", "2019")
    index = pd.read_csv(io.StringIO(result.stdout))
    assert (result.returncode, result.stderr) == (0, "")
    assert list(index["area"]) == ["all", "NE", "NW", "SE", "SW"]
    assert index["abundance"][0] == pytest.approx(ABUNDANCE, rel=1e-14)


def test_names_are_printed_whatever_the_locale(tmp_path):
    assert "2019,Côte," in run(tmp_path, hauls().assign(district="Côte"), "--areas", "district").stdout


def test_bad_input_exits_2_with_one_line_and_leaves_the_old_result(tmp_path):
    (tmp_path / "index.csv").write_text("earlier")
    result = run(tmp_path, changed(hauls(), 1, area_swept=0), "--out", "index.csv")
    assert result.returncode == 2 and len(result.stderr.splitlines()) == 1
    assert "hauls.csv, row 3, column 'area_swept'" in result.stderr
    assert (tmp_path / "index.csv").read_text() == "earlier"
