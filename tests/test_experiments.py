"""Each experiment's quick mode, and the runner's promises."""

import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from experiments.recovery import performance

# A table that each writes, and a column of its results.
QUICK = {
    "paper_application": ("ridge", "log_posterior"),
    "calibration": ("calibration", "p"),
    "designs": ("designs", "bias"),
    "e1684": ("baselines", "lpml"),
    "networks": ("networks", "brier"),
    "cohort_sweep": ("cohort_sweep", "least_ess"),
    "many_fits": ("many_fits", "ratio"),
    "size": ("precision", "rms_z"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", QUICK)
def test_quick_mode(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--folder", str(tmp_path)])
    with torch.random.fork_rng():
        runpy.run_module(f"experiments.{name}", run_name="__main__")
    table, column = QUICK[name]
    assert np.isfinite(pd.read_csv(tmp_path / f"{table}.csv")[column]).all()


def test_the_speed_benchmark(python, tmp_path):
    python("-m", "experiments.speed", "--quick", "--folder", tmp_path)
    assert (pd.read_csv(tmp_path / "speed.csv")["ess"] > 0).all()


def test_a_study_resumes_and_any_number_of_ranks_agree(python, torchrun, tmp_path):
    study = ["-m", "experiments.paper_simulations", "--quick", "--folder", tmp_path]
    torchrun(*study)
    kept, *lost = sorted((tmp_path / "tasks").iterdir())
    shared, written = [pd.read_pickle(path) for path in lost], kept.stat().st_mtime_ns
    table = (tmp_path / "paper_simulations.csv").read_text("utf-8")
    for path in lost:
        path.rename(path.with_suffix(".partial"))  # as an interruption would leave it
    python(*study)
    assert kept.stat().st_mtime_ns == written
    assert (tmp_path / "paper_simulations.csv").read_text("utf-8") == table
    for path, tables in zip(lost, shared, strict=True):
        assert pd.read_pickle(path)["estimates"].equals(tables["estimates"])


def test_measures_and_their_errors_on_normal_estimates():
    count = 40_000
    errors = 0.1 + 0.5 * np.random.default_rng(0).standard_normal(count)
    table = pd.DataFrame({"estimate": 2 + errors, "covers95": abs(errors - 0.1) < 0.98})
    table = table.assign(truth=2, covers90=True, part="a", term="b", sd=1, ess=1, converged=True)
    row = performance(table, []).iloc[0]
    for name, expected in {"bias": 0.1, "ese": 0.5, "rmse": 0.26**0.5, "cv95": 95}.items():
        assert abs(row[name] - expected) < 4.5 * row[f"{name}_se"]
    assert row["ese_se"] == pytest.approx(0.5 / (2 * count) ** 0.5, rel=0.05)
