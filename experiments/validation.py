"""Do the intervals of the validation metrics cover, and does noise cross-validate to 0.5?

`--part speed` instead times `tc.evaluate` beside the C-index of scikit-survival and of torchsurv.
"""

import warnings
from functools import cache, partial
from time import perf_counter

import numpy as np
import pandas as pd
import torch
from sksurv.metrics import concordance_index_ipcw
from sksurv.util import Surv
from torchsurv.metrics.cindex import ConcordanceIndex
from torchsurv.stats.ipcw import get_ipcw

import torchcure as tc
from experiments.runner import Run, Tables, in_batches, seed_for

TIMES = np.array([0.5, 1.5])
# Each design's number of subjects.
DESIGNS = {"150 rows": 150, "500 rows": 500, "tied times": 500, "competing risks": 500}
DESIGNS |= {"case-cohort": 1_500, "paired difference": 500}


def study(design: str, rows: int, seed: int, is_censored: bool = True) -> dict:
    """The arguments of `tc.evaluate` for a cure model's subjects and an overconfident model."""
    random = np.random.default_rng(seed)
    x, noise = random.normal(size=(2, rows))
    share = random.exponential(np.exp(-0.8 * x))
    time = np.where(share < 1, -np.log1p(-np.where(share < 1, share, 0)), np.inf)
    other = random.exponential(3, rows) if design == "competing risks" else np.inf
    censoring = random.uniform(0, 3, rows) if is_censored else 3.0
    ends = np.stack(np.broadcast_arrays(censoring, time, other))
    if design == "tied times":  # An event is seen if it falls in the step of the censoring.
        ends = np.ceil(4 * ends) / 4 + np.array([[1e-9], [0], [0]])

    def risk(score: np.ndarray) -> np.ndarray:
        return -np.expm1(np.exp(score)[:, None] * np.expm1(-TIMES))

    arguments = {
        "risk": risk(0.9 * x + 0.3 * noise),
        "time": ends.min(0).round(6),
        "event": ends.argmin(0),
    }
    if design == "paired difference":
        arguments["versus"] = risk(0.5 * x - 0.5 * noise)
    if design == "case-cohort" and is_censored:
        arguments["sampling_weights"] = np.where(
            arguments["event"], 1, 4 * (random.random(rows) < 0.25)
        )
    return arguments | {"times": TIMES, "cause": 1}


@cache
def truth(design: str, rows: int) -> pd.Series:
    """The metrics of a large population with no censoring."""
    return tc.evaluate(**study(design, rows, seed_for("validation", design), False))["estimate"]


def covering(design: str, replicates: range, population: int) -> Tables:
    wanted, tables = truth(design, population), []
    for k in replicates:
        found = tc.evaluate(**study(design, DESIGNS[design], seed_for("validation", design, k)))
        tables.append(100.0 * wanted.between(found["lower"], found["upper"]))
    return {"coverage": pd.concat(tables).rename("coverage").reset_index().assign(design=design)}


def importance(_: None, replicates: range, population: int) -> Tables:
    """One fit's importance on small held-out samples, against its value on a large one."""
    options = {"time": "time", "event": "event", "method": "laplace", "draws": 20, "seed": 0}
    fit = tc.fit(tc.simulation.simulate(500, seed=0), incidence="w1 + w2", **options)
    everyone = tc.simulation.simulate(population // 5, seed=1)
    wanted, tables = fit.importance(everyone, progress=False)["estimate"].sort_index(), []
    for k in replicates:
        rows = everyone.sample(300, replace=True, random_state=k)
        found = fit.importance(rows, seed=k).sort_index()
        tables.append(100.0 * wanted.between(found["lower"], found["upper"]))
    table = pd.concat(tables).rename("coverage").rename_axis("metric").reset_index()
    return {"coverage": table.assign(design="importance", time=np.inf)}


def noise(_: None, replicates: range) -> Tables:
    """The AUC of eight covariates of pure noise, on the fitted rows and out of fold."""
    rows = []
    for k in replicates:
        seed = seed_for("validation", "noise", k) % 2**32
        x = pd.DataFrame(np.random.default_rng([seed, 1]).normal(size=(200, 8))).add_prefix("x")
        data = x.join(tc.simulation.simulate(200, seed=seed)[["time", "event"]])
        options = {"time": "time", "event": "event", "method": "laplace", "draws": 400}
        fit = tc.fit(data, incidence=list(x), seed=seed, **options)
        tables = {"fitted rows": fit.evaluate(data, 10)}
        tables["cross-validated"] = fit.cross_validate(10, folds=5, seed=seed, progress=False)
        rows += [{"rows": name, **table.loc["auc"].iloc[0]} for name, table in tables.items()]
    return {"noise": pd.DataFrame(rows)}


def speed(sizes: list[int]) -> pd.DataFrame:
    """Seconds, as the best of three. The peers get the first size alone, and give no interval."""
    found = []
    for rows in sizes:
        data = study("500 rows", rows, 0)
        risk, time, event = data["risk"][:, 1], data["time"], data["event"] > 0
        y = Surv.from_arrays(event, time)
        tensors = torch.tensor(risk).float(), torch.tensor(event), torch.tensor(time).float()

        def by_torchsurv(risk: torch.Tensor, event: torch.Tensor, time: torch.Tensor) -> float:
            weight, end = get_ipcw(event, time), torch.tensor(TIMES[1]).float()
            return ConcordanceIndex()(risk, event, time, weight=weight, tmax=end).item()

        jobs = {
            "torchcure": partial(lambda *x: tc.evaluate(*x).iloc[0, 0], risk, time, event, TIMES[1])
        }
        if rows == sizes[0]:
            jobs["scikit-survival"] = partial(
                lambda *x: concordance_index_ipcw(*x)[0], y, y, risk, TIMES[1]
            )
            jobs["torchsurv"] = partial(by_torchsurv, *tensors)
        for name, job in jobs.items():
            seconds: list[float] = []
            while len(seconds) < 3 and sum(seconds) < 10:
                start, value = perf_counter(), job()
                seconds.append(perf_counter() - start)
            found.append(
                {"library": name, "rows": rows, "concordance": value, "seconds": min(seconds)}
            )
    return pd.DataFrame(found)


def main() -> None:
    run = Run.from_command_line("validation", __doc__, part="coverage", replicates=600)
    if run.arguments.part == "speed":
        return run.publish("validation_speed", speed([500] if run.quick else [20_000, 200_000]))
    count, population = (10, 5_000) if run.quick else (run.arguments.replicates, 500_000)
    parts = {
        "metrics": in_batches(partial(covering, population=population), DESIGNS, count, 200),
        "importance": in_batches(
            partial(importance, population=population), [None], count // 2, 300
        ),
        "noise": in_batches(noise, [None], count // 10, 20),
    }
    tasks = {f"{part}-{name}": task for part, own in parts.items() for name, task in own.items()}
    with warnings.catch_warnings(action="ignore"):
        tables = run.complete(tasks)
    if tables:
        cells = tables["coverage"].groupby(["design", "metric", "time"], sort=False)["coverage"]
        run.publish("validation_coverage", cells.agg(coverage="mean", sets="size").reset_index())
        areas = tables["noise"].assign(covers=lambda x: 100.0 * ((x.lower < 0.5) & (x.upper > 0.5)))
        summary = {
            "auc": ("estimate", "mean"),
            "se": ("estimate", "sem"),
            "sets": ("estimate", "size"),
        }
        summary["coverage"] = "covers", "mean"
        run.publish(
            "validation_noise", areas.groupby("rows", sort=False).agg(**summary).reset_index()
        )
    return None


if __name__ == "__main__":
    main()
