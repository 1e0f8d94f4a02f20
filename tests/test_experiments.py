"""Each experiment's quick mode, and the runner's promises."""

import io
import runpy
import shutil
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc
from experiments import fingerprint
from experiments.recovery import performance
from experiments.runner import HERE, Run

# A table that each writes, and a column of its results.
QUICK = {
    "paper_application": ("ridge", "log_posterior"),
    "calibration": ("calibration", "p"),
    "terms_coverage": ("terms_coverage", "coverage"),
    "causes_coverage": ("causes_coverage", "coverage"),
    "forecasts": ("forecasts", "crps"),
    "parametric": ("parametric", "coverage"),
    "shapes_coverage": ("shapes_coverage", "coverage"),
    "imputation": ("imputation", "bias"),
    "misfit": ("misfit_alarms", "alarms"),
    "sampling": ("sampling", "bias"),
    "designs": ("designs", "bias"),
    "e1684": ("baselines", "lpml"),
    "head_step": ("head_step", "ratio"),
    "net_bands": ("net_bands", "coverage"),
    "model_comparison": ("model_comparison", "estimate"),
    "validation": ("validation_coverage", "coverage"),
    "net_size": ("net_size", "seconds"),
    "networks": ("networks", "brier"),
    "wide_features": ("wide_features", "gap"),
    "cohort_sweep": ("cohort_sweep", "least_ess"),
    "many_fits": ("many_fits", "ratio"),
    "scoring": ("band_error", "ends"),
    "prediction_speed": ("prediction_speed", "cost_of_survived"),
    "large": ("large", "seconds"),
    "text": ("text", "error"),
    "mechanisms": ("mechanisms", "seconds"),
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


def test_the_speed_benchmarks(python, tmp_path):
    """In a process of their own, since they set up JAX."""
    script = "from experiments import speed, terms_speed; speed.main(); terms_speed.main()"
    python("-W", "ignore", "-c", script, "--quick", "--folder", tmp_path)
    for name in ("speed", "terms_speed"):
        assert (pd.read_csv(tmp_path / f"{name}.csv")["ess"] > 0).all()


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


def test_a_task_is_reused_only_under_the_same_settings(tmp_path, monkeypatch):
    log = tmp_path / "log"

    def task(*_, **__):
        with log.open("ab") as file:
            file.write(b".")
        return {"table": pd.DataFrame({"count": [log.stat().st_size]})}

    def count(*arguments, flags=(), **keywords):
        monkeypatch.setattr(sys, "argv", ["study", "--folder", str(tmp_path), *flags])
        run = Run.from_command_line("study", None, device="cpu")
        return run.complete({"one": partial(task, *arguments, **keywords)})["table"]["count"][0]

    rows = pd.DataFrame({"x": np.arange(2000.0)})
    other = rows.replace(1000.0, 1000 + 1e-9)
    settings = [1, 2, rows, other, rows.to_numpy(), other.to_numpy(), tc.Spec(), tc.Spec(knots=8)]
    for _ in range(2):
        counts = [count(setting) for setting in settings]
        counts += [
            count(1, draws=5),
            count(1, flags=["--quick"]),
            count(1, flags=["--device=meta"]),
        ]
        assert counts == list(range(1, 12))
    with pytest.raises(TypeError, match="plain data"):
        count(object())


def test_a_change_of_code_makes_tasks_stale(tmp_path, monkeypatch):
    for folder in ("torchcure", "experiments"):
        shutil.copytree(
            HERE.parent / folder, tmp_path / folder, ignore=shutil.ignore_patterns("runs")
        )
    before = fingerprint.fingerprint()
    monkeypatch.setattr(tc, "__file__", tmp_path / "torchcure/__init__.py")
    monkeypatch.setattr(fingerprint, "__file__", tmp_path / "experiments/fingerprint.py")
    monkeypatch.setattr(fingerprint, "_source", fingerprint._source.__wrapped__)
    seen = [fingerprint.fingerprint()]
    for name in ("torchcure/model/spec.py", "experiments/designs.py"):
        with (tmp_path / name).open("ab") as file:
            file.write(b"CONSTANT = 1")
        seen.append(fingerprint.fingerprint())
    assert seen[0] == before
    assert len(set(seen)) == 3


def test_tables_and_help_print_on_a_windows_console(tmp_path, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "argv", ["study", "--help"])
    with pytest.raises(SystemExit, match="0"):
        Run.from_command_line("study", "Ranks of τ")
    monkeypatch.setattr(sys, "argv", ["study", "--folder", str(tmp_path)])
    Run.from_command_line("study", None).publish("ranks", pd.DataFrame({"quantity": ["β0"]}))
    assert rb"Ranks of \u03c4" in console.buffer.getvalue()
    assert rb"\u03b20" in console.buffer.getvalue()
    assert "β0" in (tmp_path / "ranks.csv").read_text("utf-8")


def test_measures_and_their_errors_on_normal_estimates():
    count = 40_000
    errors = 0.1 + 0.5 * np.random.default_rng(0).standard_normal(count)
    table = pd.DataFrame({"estimate": 2 + errors, "covers95": abs(errors - 0.1) < 0.98})
    table = table.assign(truth=2, covers90=True, part="a", term="b", sd=1, ess=1, converged=True)
    row = performance(table, []).iloc[0]
    for name, expected in {"bias": 0.1, "ese": 0.5, "rmse": 0.26**0.5, "cv95": 95}.items():
        assert abs(row[name] - expected) < 4.5 * row[f"{name}_se"]
    assert row["ese_se"] == pytest.approx(0.5 / (2 * count) ** 0.5, rel=0.05)
