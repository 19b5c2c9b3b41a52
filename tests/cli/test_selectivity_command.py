import io
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from support.simulated_pairs import SIZES, simulate_pairs

from crabspace.cli import main
from crabspace.selectivity.catch_ratio import fit_catch_ratio


@pytest.fixture
def run(monkeypatch, capsys):
    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["crabspace", "selectivity", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, *capsys.readouterr()

    return command


@pytest.fixture
def pairs(tmp_path):
    simulate_pairs(np.random.default_rng(0)).to_csv(tmp_path / "pairs.csv", index=False)
    return tmp_path / "pairs.csv"


@pytest.mark.parametrize("name", ["size", "sediment_depth", "environment", "pair_effect"])
def test_fitted_values_match_mgcv(run, data, reference, name):
    summary = pd.read_csv(reference / "gam_summary.csv").set_index("model").loc[name]
    mgcv, path = pd.read_csv(reference / "gam_log_selectivity.csv"), data / "snow/side_by_side.csv"
    code, out, _ = run(path, "--formula", summary["formula"], "--fitted")
    fitted, given = pd.read_csv(io.StringIO(out)), pd.read_csv(path)
    assert code == 0
    pd.testing.assert_frame_equal(fitted.iloc[:, :-2], given, check_dtype=False)
    np.testing.assert_allclose(fitted["log_selectivity"], mgcv[name], atol=0.01)
    np.testing.assert_allclose(fitted["log_selectivity_se"], mgcv[f"{name}_se"], rtol=0.02)
    assert fit_catch_ratio(path, summary["formula"]).gam.edf == pytest.approx(summary["edf"], abs=0.1)


def test_the_prior_is_printed_or_written_at_full_precision(run, pairs, tmp_path):
    code, out, _ = run(pairs)
    table = pd.read_csv(io.StringIO(out))
    assert (code, list(table)[:3], list(table["size"])) == (0, ["size", "selectivity", "sd"], list(SIZES))
    pd.testing.assert_frame_equal(table, fit_catch_ratio(pairs).prior().table(), rtol=1e-12)
    assert run(pairs, "--out", tmp_path / "selectivity.csv")[:2] == (0, "")
    assert (tmp_path / "selectivity.csv").read_text() == out


def test_bad_input_exits_2_and_leaves_files_whole(run, pairs):
    before = pairs.read_text()
    for arguments, message in [(["--formula", "s(sise)"], "Did you mean 'size'"), (["--out", pairs], "table itself")]:
        code, out, error = run(pairs, *arguments)
        assert (code, out) == (2, "")
        assert message in error
    assert pairs.read_text() == before


def test_an_unconverged_fit_is_marked_and_exits_3(run, pairs, monkeypatch):
    monkeypatch.setattr("crabspace.stats.reml.GRADIENT_TOLERANCE", 1e9)
    code, out, error = run(pairs)
    assert code == 3
    assert "did not converge" in error
    assert not pd.read_csv(io.StringIO(out))["converged"].any()
