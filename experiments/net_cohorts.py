"""Held-out Brier scores on SurvSet's larger cohorts: net(...), s() terms and a survival forest.

Every covariate is in the incidence part, and nothing is tuned.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from sksurv.ensemble import RandomSurvivalForest
from sksurv.metrics import integrated_brier_score
from sksurv.util import Surv
from SurvSet.data import SurvLoader

import torchcure as tc
from experiments.runner import Run, Tables, seed_for

COHORTS = ["rott2", "nwtco", "flchain", "support2"]
MOST_ROWS, MOST_SMOOTHS = 3_000, 20


def cohort(name: str) -> pd.DataFrame:
    """Categories as indicators, and medians for missing numbers. Rare indicators are left out."""
    data = SurvLoader().load_dataset(ds_name=name)["df"].query("time > 0")
    # flchain's chapter is the cause of death.
    x = data.filter(regex="^(num|fac)_").drop(columns="fac_chapter", errors="ignore")
    x = pd.get_dummies(x, drop_first=True, dtype=float)
    x = x.fillna(x.median()).loc[:, lambda x: (x != x.median()).mean() > 0.02]
    is_new = np.abs(np.linalg.qr(((x - x.mean()) / x.std()).to_numpy(), "r").diagonal()) > 5
    x = x.loc[:, is_new].set_axis([f"x_{k}" for k in range(is_new.sum())], axis=1)
    return x.assign(time=data["time"], event=data["event"] == 1)


def compare(name: str, split: int, quick: bool) -> Tables:
    seed = seed_for("net_cohorts", name, split) % 2**32
    data = cohort(name).sample(frac=1, random_state=seed)
    size = 300 if quick else min(3 * len(data) // 4, MOST_ROWS)
    train, test, columns = data[:size], data[size : size + 2_000], list(data.filter(like="x_"))
    times = np.linspace(*test["time"].quantile([0.02, 0.9]), 40)
    curved = [f"s({x})" for x in columns if train[x].nunique() > 20]
    formulas = {
        "net": "net(prefix='x_')",
        "linear": " + ".join(columns),
        "smooths": " + ".join([*columns, *curved[:MOST_SMOOTHS]]),
    }
    options = {"method": "laplace", "draws": 200, "seed": seed, "progress": False}
    curves = {}
    with warnings.catch_warnings(action="ignore"):
        for model, terms in formulas.items():
            fit = tc.fit(train, time="time", event="event", incidence=terms, **options)
            curves[model] = fit.survival(test, times)["median"].to_numpy().reshape(len(test), -1)
    everyone, fitted, held = (Surv.from_dataframe("event", "time", x) for x in (data, train, test))
    forest = RandomSurvivalForest(5 if quick else 100, min_samples_leaf=15, random_state=seed)
    forest.fit(train[columns], fitted)
    curves["forest"] = [curve(times) for curve in forest.predict_survival_function(test[columns])]
    scores = {x: integrated_brier_score(everyone, held, curves[x], times) for x in curves}
    row = {"data": name, "rows": size, "columns": len(columns)}
    return {"scores": pd.DataFrame([row | scores])}


def main() -> None:
    run = Run.from_command_line("net_cohorts", __doc__, splits=2)
    names, splits = (["nwtco"], 1) if run.quick else (COHORTS, run.arguments.splits)
    tasks = {f"{x}-{k}": partial(compare, x, k, run.quick) for x in names for k in range(splits)}
    if tables := run.complete(tasks):
        scores = tables["scores"].set_index(["data", "rows", "columns"])
        gaps = scores.drop(columns="net").sub(scores["net"], axis=0)
        means, errors = (x.groupby(scores.index.names, sort=False) for x in (scores, gaps))
        run.publish("net_cohorts", means.mean().join(errors.sem().add_suffix("_se")).reset_index())


if __name__ == "__main__":
    main()
