"""Missing covariates: a simulation, values removed from a real cohort, and cohorts with gaps.

In the simulation an age that interacts with the arm, a skewed marker and a stage of three levels
are each missing more often after an early event. `--part speed` times the fits instead, each in a
new process, and needs an idle machine.
"""

import json
import subprocess
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from SurvSet.data import SurvLoader

import torchcure as tc
from experiments.recovery import estimates, performance
from experiments.runner import HERE, Run, Tables, in_batches, seed_for

OUTCOME: dict[str, Any] = {"time": "time", "event": "event", "progress": False}
FORMULA = "arm * age + marker + stage"
SLOPES = {"arm": -0.4, "age": 0.6, "marker": 0.3, "stage[T.1]": 0.3, "stage[T.2]": 0.6}
TRUTH = {("incidence", k): x for k, x in ({"Intercept": -0.4, "arm:age": -0.6} | SLOPES).items()}
# The chance that a value is missing, after an early event and otherwise.
CHANCES = (0.4, 0.12)
ROTTERDAM = (
    "fac_hormon + scale(num_age) + log(1 + num_nodes) + log(1 + num_progesterone) + fac_tsize"
)
COHORTS = {
    "cancer": "num_age + fac_sex + num_ph_karno + num_wt_loss + num_meal_cal",
    "colon": "fac_rx + fac_differ + s(num_nodes)",
    "Pbc3": "log(num_bili) + num_alb + num_crea + num_weight + fac_stage",
    "uis": "num_age + num_beck + log(1 + num_ndrugtx) + fac_heroic + fac_ivhx + fac_race",
    "vlbw": "num_bwt + num_lowph + num_pltct + num_apg1 + fac_ivh",
    "acath": "fac_sex * num_choleste + num_age",
    "smarto": "num_age + num_systbp + log(num_homoc) + num_imt + fac_albumin + fac_stenosis",
}
_WORKER = """
import json, resource, sys, time
import torchcure as tc
from experiments.imputation import OUTCOME, benchmark
rows, method, imputations = sys.argv[1:]
tc.fit(tc.simulation.simulate(300, seed=0), method="laplace", **OUTCOME)
data, formula = benchmark(int(rows))
options = dict(method=method, missing="impute", imputations=int(imputations), seed=0)
start, cpu = time.perf_counter(), time.process_time()
fit = tc.fit(data, incidence=formula, **options, **OUTCOME)
found = dict(seconds=time.perf_counter() - start, cpu_seconds=time.process_time() - cpu)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
print(json.dumps(found | dict(peak_gb=peak, warnings=len(fit.warnings))))
"""


def simulate(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """A promotion time cohort with a Weibull latent time, before any value is removed."""
    arm, age = rng.integers(2, size=rows), rng.normal(size=rows)
    marker = np.exp(0.3 * age + 0.6 * rng.normal(size=rows))
    stage = np.digitize(0.6 * age + rng.logistic(size=rows), [-0.6, 0.9])
    columns = np.stack([np.ones(rows), arm * age, arm, age, marker, stage == 1, stage == 2], 1)
    causes = rng.poisson(np.exp(columns @ list(TRUTH.values())))
    time = np.where(causes, 2 * (rng.exponential(size=rows) / causes.clip(1)) ** (2 / 3), np.inf)
    end = rng.uniform(3, 14, rows)
    outcomes = {"time": np.minimum(time, end), "event": (time < end).astype(int)}
    return pd.DataFrame(outcomes).assign(
        arm=arm, age=age, marker=marker, stage=pd.Categorical(stage)
    )


def with_gaps(data: pd.DataFrame, names: list[str], rng: np.random.Generator) -> pd.DataFrame:
    events = data["event"] == 1
    chance = np.where(events & (data["time"] < data["time"][events].median()), *CHANCES)
    return data.assign(**{x: data[x].mask(rng.random(len(data)) < chance) for x in names})


def chained_equations(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The usual imputation: predictive mean matching, given the event and Nelson-Aalen."""
    ordered = data.sort_values("time")
    hazard = (ordered["event"] / np.arange(len(data), 0, -1)).cumsum()
    table = data.drop(columns="time").astype(float).assign(hazard=hazard, constant=1.0)
    values = table.to_numpy(copy=True)
    gaps = {j: own for j, own in enumerate(np.isnan(values).T) if own.any()}
    for j, own in gaps.items():
        values[own, j] = rng.choice(values[~own, j], own.sum())
    for j, own in [*gaps.items()] * 5:
        x, y = np.delete(values, j, 1), values[~own, j]
        slopes, squares = np.linalg.lstsq(x[~own], y)[:2]
        spread = squares / rng.chisquare(len(y) - len(slopes)) * np.linalg.inv(x[~own].T @ x[~own])
        distances = abs(
            (x[own] @ rng.multivariate_normal(slopes, spread))[:, None] - x[~own] @ slopes
        )
        donors = distances.argpartition(5)[np.arange(own.sum()), rng.integers(5, size=own.sum())]
        values[own, j] = y[donors]
    names = table.columns
    return data.assign(
        **{names[j]: pd.Series(values[:, j]).astype(data[names[j]].dtype) for j in gaps}
    )


def simulation(imputations: int, replicates: range) -> Tables:
    tables = []
    for replicate in replicates:
        rng = np.random.default_rng(seed := seed_for("imputation", replicate))
        whole = simulate(600, rng)
        data = with_gaps(whole, ["age", "marker", "stage"], rng)
        options = OUTCOME | {"incidence": FORMULA, "method": "laplace", "seed": seed}
        chained = [chained_equations(data, rng) for _ in range(min(imputations, 10))]
        fits = {
            "before removal": tc.fit(whole, **options),
            "complete rows": tc.fit(data.dropna(), **options),
            "chained equations": tc.pool(tc.fit_many(chained, draws=400, **options)),
            "impute": tc.fit(data, missing="impute", imputations=imputations, **options),
        }
        tables += [estimates(fit, TRUTH).assign(method=name) for name, fit in fits.items()]
    return {"simulation": pd.concat(tables)}


def cohort(name: str) -> pd.DataFrame:
    """SurvSet spells a category's gap as a level of its own."""
    data = SurvLoader().load_dataset(name)["df"]
    labels = data.filter(like="fac_").astype(str)
    return data.assign(**labels.mask(labels == "missing").astype("category"))


def removal(imputations: int, replicates: range) -> Tables:
    """How far each coefficient moves from the full fit's, in that fit's posterior sds."""
    whole, tables = cohort("rott2"), []
    options = OUTCOME | {"incidence": ROTTERDAM, "method": "laplace", "seed": 0}
    full = tc.fit(whole, **options).summary().iloc[1:]
    for replicate in replicates:
        rng = np.random.default_rng(seed_for("removal", replicate))
        data = with_gaps(whole, ["num_nodes", "num_progesterone", "fac_tsize"], rng)
        fits = {
            "complete rows": tc.fit(data.dropna(), **options),
            "impute": tc.fit(data, missing="impute", imputations=imputations, **options),
        }
        for method, fit in fits.items():
            own = fit.summary().iloc[1:]
            shift, width = (own["median"] - full["median"]) / full["sd"], own["sd"] / full["sd"]
            tables.append(shift.to_frame("shift").assign(width=width, method=method).reset_index())
    return {"removal": pd.concat(tables)}


def own_gaps(name: str, imputations: int) -> Tables:
    data, options = cohort(name), OUTCOME | {"incidence": COHORTS[name], "method": "laplace"}
    fit = tc.fit(data, missing="impute", imputations=imputations, seed=0, **options)
    complete = data.dropna(subset=fit.completed()[0].columns)
    summary, other = fit.summary(), tc.fit(complete, seed=0, **options)
    row = {
        "cohort": name,
        "rows": len(data),
        "incomplete": len(data) - len(complete),
        "missing_information": summary["missing_information"].max(),
        "width": (summary["sd"] / other.summary()["sd"]).median(),
    }
    for key, own in {"warnings": fit, "complete_rows_warnings": other}.items():
        row[key] = " ".join(sorted({type(x).__name__ for x in own.warnings})) or "none"
    return {"cohorts": pd.DataFrame([row])}


def benchmark(rows: int) -> tuple[pd.DataFrame, str]:
    """The simulation's rows. A large cohort has five incomplete columns."""
    rng, more = np.random.default_rng(0), ["smoker", "weight"] * (rows > 600)
    data = simulate(rows, rng).assign(
        smoker=rng.integers(2, size=rows), weight=rng.normal(size=rows)
    )
    return with_gaps(data, ["age", "marker", "stage", *more], rng), " + ".join([FORMULA, *more])


def speed(rows: int, method: str, imputations: int) -> Tables:
    command = [sys.executable, "-c", _WORKER, str(rows), method, str(imputations)]
    output = subprocess.run(command, cwd=HERE.parent, check=True, stdout=subprocess.PIPE).stdout
    return {"speed": pd.DataFrame([{"rows": rows, "method": method} | json.loads(output)])}


def main() -> None:
    run = Run.from_command_line("imputation", __doc__, part="accuracy")
    count, replicates, removals = (2, 2, 1) if run.quick else (20, 120, 6)
    tasks = in_batches(simulation, [count], replicates, 10)
    tasks["removal"] = partial(removal, count, range(removals))
    tasks |= {
        name: partial(own_gaps, name, count) for name in list(COHORTS)[: 1 if run.quick else None]
    }
    if run.arguments.part == "speed":
        cases = [(n, x) for n in (600, 20_000) for x in ("laplace", "mcmc")][
            : 1 if run.quick else None
        ]
        tasks = {f"{n}-{x}": partial(speed, n, x, count) for n, x in cases}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tables = run.complete(tasks)
    if tables is None:
        return
    if "speed" in tables:
        run.publish("imputation_speed", tables["speed"])
        return
    found = tables["simulation"]
    sds = found.groupby(["method", "part", "term"], sort=False)["sd"].mean()
    run.publish("imputation", performance(found, ["method"]).assign(posterior_sd=sds.to_numpy()))
    moves = tables["removal"].groupby(["method", "term"], sort=False)
    moves = moves.agg(shift=("shift", "mean"), shift_se=("shift", "sem"), width=("width", "mean"))
    run.publish("imputation_removal", moves.reset_index())
    run.publish("imputation_cohorts", tables["cohorts"])


if __name__ == "__main__":
    main()
