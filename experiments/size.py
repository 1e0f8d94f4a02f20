"""Time and memory against the number of rows and of covariates. Run it on an idle machine.

Each case runs in a new process, on one thread, after a small fit has warmed it up.
"""

import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchcure as tc
from experiments.recovery import has_converged
from experiments.runner import Run, Tables, seed_for


def cohort(rows: int, covariates: int, seed: int = 0) -> pd.DataFrame:
    """A promotion time model in which each part has its own normal covariates."""
    rng = np.random.default_rng(seed)
    names = [f"{part}{index}" for part in "xz" for index in range(covariates)]
    data = pd.DataFrame(rng.standard_normal((rows, 2 * covariates)), columns=names, copy=False)
    effects = np.resize([0.6, -0.6], covariates) / np.sqrt(covariates)
    log_theta, log_risk = (data.filter(like=part).to_numpy() @ effects for part in "xz")
    with np.errstate(divide="ignore"):
        total_risk = rng.poisson(np.exp(0.3 + log_theta)) * np.exp(log_risk)
        onset = 9 * np.sqrt(rng.exponential(size=rows) / total_risk)
    leaves = rng.uniform(15, 45, rows)
    data["time"], data["event"] = np.minimum(onset, leaves), onset <= leaves
    return data


def fit(data: pd.DataFrame, **options: Any) -> tc.Fit:
    x, z = ([name for name in data if name[0] == part] for part in "xz")
    options = {"seed": 0, "progress": False} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return tc.fit(data, time="time", event="event", incidence=x, latency=z, **options)


def peak_gigabytes() -> float:
    """This process's own, on Linux. `getrusage` would start from its parent's."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text("utf-8"))
    return int(found[1]) * 1024 / 1e9 if found else np.nan


def measure(rows: int, covariates: int, method: str, dtype: str, device: str) -> Tables:
    torch.set_num_threads(1)
    fit(cohort(200, 1), method="laplace", device=device)
    data = cohort(rows, covariates)
    before, start = peak_gigabytes(), perf_counter()
    # With one seed the two precisions would share their random numbers, and agree trivially.
    result = fit(
        data, method=method, dtype=getattr(torch, dtype), device=device, seed=seed_for(dtype)
    )
    seconds, summary = perf_counter() - start, result.summary()
    case = {"rows": rows, "covariates": covariates, "method": method, "dtype": dtype}
    row = case | {
        "chains": len(result.draws["tau"]),
        "seconds": seconds,
        "peak_gb": peak_gigabytes(),
        "added_gb": peak_gigabytes() - before,
        "least_ess": summary["ess_bulk"].min(),
        "converged": has_converged(result),
    }
    return {"size": pd.DataFrame([row]), "summaries": summary.reset_index().assign(**case)}


def in_new_process(*case: Any) -> Tables:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, *case).result()


def precision_gaps(summaries: pd.DataFrame) -> pd.DataFrame:
    """The float32 fit against the float64 one, in units of their difference's Monte Carlo error."""
    single = summaries.query("dtype == 'float32'").set_index(["part", "term"])
    twin = "dtype == 'float64' and method == 'mcmc' and rows == @single.rows.max()"
    double = summaries.query(twin).set_index(["part", "term"])
    mean_error = np.hypot(*(x["sd"] / np.sqrt(x["ess_bulk"]) for x in (single, double)))
    sd_error = np.hypot(*(x["sd"] / np.sqrt(2 * x["ess_tail"]) for x in (single, double)))
    z = pd.DataFrame(
        {"mean": (single["mean"] - double["mean"]) / mean_error}
        | {"sd": (single["sd"] - double["sd"]) / sd_error}
    )
    gaps = {"coefficients": len(z), "rms_z": np.sqrt(z.pow(2).mean()), "largest_z": z.abs().max()}
    return pd.DataFrame(gaps).rename_axis("statistic").reset_index()


def main() -> None:
    run = Run.from_command_line("size", __doc__, device="cpu")
    sizes = [1_000, 10_000, 100_000]
    cases = [(rows, 10, "laplace", "float64") for rows in sizes]
    cases += [(rows, 10, "mcmc", "float64") for rows in sizes]
    cases += [(100_000, 10, "mcmc", "float32"), (10_000, 100, "mcmc", "float64")]
    if run.quick:
        cases = [(200, 2, "mcmc", dtype) for dtype in ("float64", "float32")]
    call = measure if run.quick else in_new_process
    tasks = {"-".join(map(str, case)): partial(call, *case, run.arguments.device) for case in cases}
    if tables := run.complete(tasks):
        run.publish("size", tables["size"])
        run.publish("precision", precision_gaps(tables["summaries"]))


if __name__ == "__main__":
    main()
