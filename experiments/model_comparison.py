"""Our linear, s() and net models beside a Cox model, a survival forest and gradient boosting.

Each SurvSet cohort is cross-validated, with the same folds for all models. Every covariate is in
the incidence part, and nothing is tuned. `--deepsurv FOLDER` adds the train and test splits of
Katzman and others (2018), from the repository jaredleekatzman/DeepSurv, as the files
deepsurv_NAME.csv.gz with the columns x0, x1, ..., time, event and split ("train" or "test").
"""

import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from SurvSet.data import SurvLoader

import torchcure as tc
from experiments.runner import Run, Tables, seed_for

# Chosen by size alone, before any was fitted.
COHORTS = [
    "e1684",
    "veteran",
    "cancer",
    "whas500",
    "pbc",
    "GBSG2",
    "uis",
    "prostate",
    "cost",
    "colon",
]
DEEPSURV = ["metabric", "gbsg", "support"]
OURS, PEERS = ["linear", "smooths", "net"], ["cox", "forest", "boosting"]
METRICS, MOST_SMOOTHS = ["concordance", "integrated_brier"], 20


def cohort(name: str) -> pd.DataFrame:
    data = SurvLoader().load_dataset(ds_name=name)["df"].query("time > 0").reset_index(drop=True)
    x = pd.get_dummies(data.filter(regex="^(num|fac)_"), drop_first=True, dtype=float)
    x = x.set_axis([f"x{k}" for k in range(x.shape[1])], axis=1)
    return x.assign(time=data["time"], event=data["event"] == 1)


def prepared(train: pd.DataFrame, test: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Standardised columns, with medians in any gaps, less those that are rare or redundant."""
    x = train.filter(regex="^x").astype(float)
    medians = x.median()
    x = x.fillna(medians).loc[:, lambda x: (x != medians).mean() > 0.02]
    mean, sd = x.mean(), x.std()
    is_new = (
        np.abs(np.linalg.qr(((x - mean) / sd).to_numpy(), "r").diagonal()) > 0.1 * len(x) ** 0.5
    )
    first, second = (
        ((rows[x.columns].fillna(medians) - mean) / sd).loc[:, is_new].join(rows[["time", "event"]])
        for rows in (train, test)
    )
    return first, second


def risks(
    train: pd.DataFrame, test: pd.DataFrame, times: np.ndarray, seed: int, quick: bool
) -> dict[str, np.ndarray]:
    train, test = prepared(train, test)
    columns, found = list(train.filter(regex="^x")), {}
    curved = [f"s({x})" for x in columns if train[x].nunique() > 20][:MOST_SMOOTHS]
    formulas = columns, " + ".join([*columns, *curved]), "net(prefix='x')"
    options = {"time": "time", "event": "event", "method": "laplace", "seed": seed}
    for model, terms in zip(OURS, formulas, strict=True):
        fit = tc.fit(train, incidence=terms, progress=False, **options)
        found[model] = 1 - fit.survival(test, times, point=True).to_numpy().reshape(len(test), -1)
    trees = {"n_estimators": 5 if quick else 100, "random_state": seed}
    peers = (
        CoxPHSurvivalAnalysis(alpha=0.01, ties="efron"),
        RandomSurvivalForest(min_samples_leaf=15, **trees),
        GradientBoostingSurvivalAnalysis(**trees),
    )
    # The forest keeps a curve in each node, which would take gigabytes at thousands of times.
    edges = np.unique(train["time"].quantile(np.linspace(0, 1, 200), "higher"))
    rounded = edges[np.searchsorted(edges, train["time"])] if len(train) > 2_000 else train["time"]
    for model, peer in zip(PEERS, peers, strict=True):
        outcomes = Surv.from_arrays(train["event"], rounded if model == "forest" else train["time"])
        curves = peer.fit(train[columns], outcomes).predict_survival_function(test[columns])
        found[model] = 1 - np.array([curve(times.clip(*curve.domain)) for curve in curves])
    return found


def compared(name: str, data: pd.DataFrame, splits: list, seed: int, quick: bool) -> Tables:
    """Each model's metrics up to the last time, and the differences between ours and each peer."""
    ended = data["time"][data["event"] > 0]
    times = np.unique(ended.quantile(np.linspace(0.1, 0.8, 8)))
    test, rows = data.iloc[np.concatenate([held for _, held in splits])], []
    with warnings.catch_warnings(action="ignore"):
        folds = [risks(data.iloc[a], data.iloc[b], times, seed, quick) for a, b in splits]
        found = {model: np.concatenate([fold[model] for fold in folds]) for model in folds[0]}
        for model, versus in [*product(found, ["none"]), *product(OURS, PEERS)]:
            table = tc.evaluate(
                found[model], test["time"], test["event"], times, versus=found.get(versus)
            )
            last = table.xs(times[-1], level="time").loc[METRICS].reset_index()
            rows.append(last.assign(data=name, rows=len(data), model=model, versus=versus))
    return {"scores": pd.concat(rows)}


def cross_validated(name: str, repeat: int, folds: int, quick: bool) -> Tables:
    data, seed = cohort(name), seed_for("model_comparison", name, repeat) % 2**32
    splits = list(
        StratifiedKFold(folds, shuffle=True, random_state=seed).split(data, data["event"])
    )
    return compared(name, data, splits[: 1 if quick else folds], seed, quick)


def on_given_split(name: str, folder: str) -> Tables:
    data = pd.read_csv(Path(folder) / f"deepsurv_{name}.csv.gz")
    split = [np.flatnonzero(data["split"] == part) for part in ("train", "test")]
    seed = seed_for("model_comparison", name) % 2**32
    return compared(f"DeepSurv {name}", data, [split], seed, False)


def main() -> None:
    run = Run.from_command_line("model_comparison", __doc__, repeats=2, folds=3, deepsurv="")
    given = run.arguments
    cases = [("veteran", 0)] if run.quick else product(COHORTS, range(given.repeats))
    tasks = {f"{x}-{k}": partial(cross_validated, x, k, given.folds, run.quick) for x, k in cases}
    if given.deepsurv:
        tasks |= {f"deepsurv-{x}": partial(on_given_split, x, given.deepsurv) for x in DEEPSURV}
    if tables := run.complete(tasks):
        # The repeats share their subjects, so averaging them does not narrow the intervals.
        keys = ["data", "rows", "model", "versus", "metric"]
        run.publish(
            "model_comparison", tables["scores"].groupby(keys, sort=False).mean().reset_index()
        )


if __name__ == "__main__":
    main()
