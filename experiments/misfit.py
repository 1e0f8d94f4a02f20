"""How often the check of fit warns of data that were drawn from the model, and what it costs."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import torchcure as tc
from experiments.runner import Run, Tables, seed_for
from torchcure.checks.misfit_cells import screened
from torchcure.results.fit import state_of

Case = tuple[pd.DataFrame, dict[str, Any]]
BOTH = {"incidence": "w1 + w2", "latency": "w1 + w2"}


def exact(rng: np.random.Generator, n: int) -> Case:
    return tc.simulation.simulate(n, setting=2, seed=rng.integers(2**32)), BOTH


def drawn(rng: np.random.Generator, log_theta: Any, **columns: Any) -> pd.DataFrame:
    """Weibull latent times, watched for 10 to 14 units."""
    n = len(log_theta)
    with np.errstate(divide="ignore"):
        time = 3 * (rng.exponential(size=n) / rng.poisson(np.exp(log_theta))) ** (2 / 3)
    end = rng.integers(10, 15, n)
    return pd.DataFrame({"time": np.minimum(time, end), "event": time <= end, **columns})


def plain(rng: np.random.Generator, n: int) -> pd.DataFrame:
    w1, w2 = rng.normal(size=n), rng.integers(2, size=n)
    return drawn(rng, 0.5 * w1 - 0.5 * w2, w1=w1, w2=w2)


def rounded(rng: np.random.Generator, n: int) -> Case:
    data = plain(rng, n)
    return data.assign(time=np.ceil(data["time"])), BOTH


def counted(rng: np.random.Generator, n: int, step: float = 1.0) -> Case:
    w1, w2 = rng.integers(-3, 4, n) / 2, rng.integers(2, size=n)
    data = drawn(rng, 0.5 * w1 - 0.5 * w2, w1=w1, w2=w2)
    data["time"] = np.ceil(data["time"] / step) * step
    return data.value_counts().reset_index(), BOTH | {"weights": "count"}


def visits(rng: np.random.Generator, n: int) -> Case:
    data, gap = plain(rng, n), rng.uniform(0.5, 3, n)
    data = data.assign(lower=data["time"].clip(upper=10) // gap * gap)
    upper = (data["lower"] + gap).where(data["event"] & (data["time"] < 10 // gap * gap))
    return data.assign(upper=upper), BOTH | {"time": ("lower", "upper"), "event": None}


def late_entry(rng: np.random.Generator, n: int) -> Case:
    data = plain(rng, n).assign(entry=rng.uniform(0, 4, n))
    return data.query("entry < time"), BOTH | {"entry": "entry"}


def mortal(rng: np.random.Generator, n: int, by_table: bool, is_rounded: bool) -> Case:
    """Other deaths at a rate that grows by 9% with each year of age."""
    data = plain(rng, n).assign(age=rng.uniform(55, 85, n))
    other = np.log1p(0.09 * rng.exponential(size=n) / np.exp(0.09 * data["age"] - 9.5)) / 0.09
    data = data.assign(
        event=data["event"] | (other < data["time"]), time=other.clip(0, data["time"])
    )
    if is_rounded:
        data["time"] = np.ceil(data["time"])
    data["rate"] = np.exp(0.09 * (data["age"] + data["time"] - is_rounded / 2) - 9.5)
    rates = pd.DataFrame({"age": range(110), "mx": np.exp(0.09 * np.arange(0.5, 110) - 9.5)})
    link = tc.LifeTable(rates, age="age", rate="mx").link(age="age", unit="years")
    return data, BOTH | {"background": link if by_table else "rate"}


def groups(rng: np.random.Generator, n: int) -> Case:
    family = np.arange(n) // 4
    data = drawn(rng, rng.normal(0, 0.8, n)[family], family=family)
    return data, {"incidence": "(1 | family)"}


def smooth(rng: np.random.Generator, n: int) -> Case:
    x = rng.normal(size=n)
    return drawn(rng, np.sin(1.5 * x), x=x), {"incidence": "s(x)"}


def wide(rng: np.random.Generator, n: int) -> Case:
    x = pd.DataFrame(rng.normal(size=(n, 50))).add_prefix("x_")
    data = drawn(rng, x.to_numpy() @ rng.normal(0, 0.1, 50), w2=rng.integers(2, size=n))
    return data.join(x), {"incidence": "w2 + ridge(prefix='x_')"}


def mixture(rng: np.random.Generator, n: int) -> Case:
    w1, w2 = rng.normal(size=n), rng.integers(2, size=n)
    time = np.where(rng.logistic(size=n) < w1 - w2 + 1, 3 * rng.weibull(1.5, n), np.inf)
    data = pd.DataFrame({"time": time.clip(max=14), "event": time <= 14, "w1": w1, "w2": w2})
    return data, BOTH | {"spec": tc.Spec(family="mixture")}


def with_tail(rng: np.random.Generator, n: int, tail: str, setting: int) -> Case:
    data = tc.simulation.simulate(n, setting=setting, latency={}, seed=rng.integers(2**32))
    return data, {"incidence": "w1 + w2", "spec": tc.Spec(tail=tail)}


def competing(rng: np.random.Generator, n: int) -> Case:
    first, second = plain(rng, n), drawn(rng, np.zeros(n))
    end = np.where(first["time"] < second["time"], 1 * first["event"], 2 * second["event"])
    data = first.assign(time=np.ceil(np.minimum(first["time"], second["time"])), end=end)
    return data, {"incidence": "w1 + w2", "cause": "end", "censored": 0}


def sampled(rng: np.random.Generator, n: int) -> Case:
    """Early events are sampled at a fifth of the others' rate."""
    data = plain(rng, 2 * n)
    data["weight"] = np.where(data["time"] < 2, 5, 1)
    return data[rng.random(2 * n) * data["weight"] < 1], BOTH | {"sampling_weights": "weight"}


def spells(rng: np.random.Generator, n: int) -> Case:
    """A row for each subject and whole unit of time."""
    data = rounded(rng, n)[0].reset_index(names="id")
    data = data.loc[data.index.repeat(data["time"])].reset_index(drop=True)
    stop = data.groupby("id").cumcount() + 1
    data = data.assign(entry=stop - 1, time=stop, event=data["event"] & (stop == data["time"]))
    return data, BOTH | {"entry": "entry", "subject": "id"}


def completed(rng: np.random.Generator, n: int) -> Case:
    """Completed units, with heavy loss to follow-up."""
    data, lost = plain(rng, n), rng.exponential(4, n)
    time, event = np.floor(data["time"].clip(upper=lost)), data["event"] & (data["time"] < lost)
    return data.assign(time=time, event=event), BOTH | {"rounding": "down"}


def remedied(rng: np.random.Generator, n: int) -> Case:
    remedies = {"latency": "strata(w2)", "spec": tc.Spec(baseline="steps")}
    return plain(rng, n), BOTH | remedies


# Each design's sizes, with the number of data sets of that size.
DESIGNS: dict[str, tuple[Callable[..., Case], dict[int, int]]] = {
    "exact": (exact, {150: 200, 1_000: 100, 30_000: 15, 1_000_000: 2}),
    "rounded": (rounded, {150: 200, 1_000: 100, 30_000: 15}),
    "rounded, counted": (counted, {30_000: 50, 1_000_000: 25}),
    "finely rounded, counted": (partial(counted, step=1 / 64), {1_000_000: 10}),
    "rounded down, heavy loss": (completed, {1_000: 25, 30_000: 5}),
    "sampling weights": (sampled, {1_000: 40, 10_000: 5}),
    "spells": (spells, {1_000: 20}),
    "strata and steps": (remedied, {1_000: 20}),
    "forecast tail": (partial(with_tail, tail="forecast", setting=4), {1_000: 25}),
    "visits": (visits, {1_000: 40, 10_000: 5}),
    "late entry": (late_entry, {1_000: 40, 10_000: 5}),
    "background column": (partial(mortal, by_table=False, is_rounded=False), {1_000: 40}),
    "background column, rounded": (partial(mortal, by_table=False, is_rounded=True), {10_000: 5}),
    "life table": (partial(mortal, by_table=True, is_rounded=False), {1_000: 40}),
    "life table, rounded": (partial(mortal, by_table=True, is_rounded=True), {10_000: 5}),
    "groups of 4": (groups, {1_000: 20, 10_000: 3}),
    "smooth": (smooth, {1_000: 40}),
    "ridge": (wide, {1_000: 20}),
    "mixture": (mixture, {1_000: 40}),
    "zero tail": (partial(with_tail, tail="zero", setting=2), {1_000: 40}),
    "open tail, short follow-up": (partial(with_tail, tail="open", setting=4), {1_000: 40}),
    "competing, rounded": (competing, {1_000: 25, 10_000: 5}),
}


COSTS = [
    ("exact", 150, "mcmc"),
    ("rounded", 2_000, "mcmc"),
    ("exact", 20_000, "mcmc"),
    ("exact", 100_000, "laplace"),
    ("exact", 1_000_000, "laplace"),
    ("exact", 300, "laplace"),
]


def misfits(data: pd.DataFrame, **arguments: Any) -> list[str]:
    door = tc.fit_causes if "cause" in arguments else partial(tc.fit, event="event")
    quick = {"time": "time", "method": "laplace", "draws": 200, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        fit = door(data, **quick | arguments)
    return [str(x) for x in fit.warnings if isinstance(x, tc.MisfitWarning)]


def alarms(design: str, rows: int, sets: int) -> Tables:
    count = 0
    for k in range(sets):
        seed = seed_for("misfit", design, rows, k)
        data, arguments = DESIGNS[design][0](np.random.default_rng(seed), rows)
        count += bool(misfits(data, seed=seed, **arguments))
    return {
        "alarms": pd.DataFrame([{"design": design, "rows": rows, "sets": sets, "alarms": count}])
    }


def cost(design: str, rows: int, method: str) -> Tables:
    """Seconds of CPU: a whole fit's, its check's, and `fit.check()`'s, which never samples."""
    data, arguments = DESIGNS[design][0](np.random.default_rng(0), rows)

    def timed(job: Callable[[], Any]) -> tuple[Any, float]:
        start = time.process_time()
        return job(), time.process_time() - start

    arguments = arguments | {"time": "time", "event": "event", "seed": 0, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        fit, whole = timed(lambda: tc.fit(data, method=method, **arguments))
    read = state_of(fit).schema.rows(data)
    check = timed(lambda: (cells := screened(state_of(fit), data, read)) and cells.misses)[1]
    row = {"design": design, "rows": rows, "method": method, "fit": whole, "check": check}
    return {"cost": pd.DataFrame([row | {"share": check / whole, "table": timed(fit.check)[1]}])}


def main() -> None:
    run = Run.from_command_line("misfit", __doc__)
    tasks = {
        f"{design} {rows}": partial(alarms, design, rows, 1 if run.quick else sets)
        for design, (_, sizes) in DESIGNS.items()
        for rows, sets in sizes.items()
        if not run.quick or rows == 150
    }
    for case in COSTS[-1:] if run.quick else COSTS:
        tasks[f"cost {case}"] = partial(cost, *case)
    if tables := run.complete(tasks):
        run.publish("misfit_alarms", tables["alarms"])
        run.publish("misfit_cost", tables["cost"])


if __name__ == "__main__":
    main()
