"""Held-out concordance with many columns: our ridge, and scikit-survival's ridge Cox model.

We learn the penalty, and the Cox model's is chosen by cross-validation within the training rows.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, StratifiedKFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv
from SurvSet.data import SurvLoader

import torchcure as tc
from experiments.runner import Run, Tables, seed_for

# The prior sds of the linear predictor that the Cox model chooses among.
SPREADS = np.geomspace(0.1, 3.2, 6)


def embedding(seed: int, rows: int, width: int) -> pd.DataFrame:
    """Noisy mixtures of 16 traits, on which log θ is linear with an sd of 1."""
    rng = np.random.default_rng(seed)
    traits = rng.standard_normal((rows, 16))
    x = traits @ rng.standard_normal((16, width)) / 4 + 2 * rng.standard_normal((rows, width))
    with np.errstate(divide="ignore"):
        onset = 2 * np.sqrt(rng.exponential(size=rows) / rng.poisson(np.exp(traits.sum(1) / 4)))
    leaves = rng.uniform(2, 12, rows)
    outcomes = {"time": np.minimum(onset, leaves), "event": onset <= leaves}
    return pd.DataFrame(x).add_prefix("num_").assign(**outcomes)


def cohort(name: str) -> pd.DataFrame:
    """The genes alone."""
    data = SurvLoader().load_dataset(ds_name=name)["df"].drop(columns="num_Age", errors="ignore")
    return data.filter(regex="^(num_|time$|event$)").astype({"event": bool})


def ours(train: pd.DataFrame, seed: int, quick: bool) -> tc.Fit:
    return tc.fit(
        train,
        time="time",
        event="event",
        incidence="ridge(prefix='num_')",
        method="laplace" if quick else "mcmc",
        seed=seed,
        progress=False,
    )


def cox(train: pd.DataFrame, test: pd.DataFrame, seed: int) -> np.ndarray:
    x = train.filter(like="num_")
    # Keeping every component changes no prediction, and spares a Hessian of columns × columns.
    rotation = make_pipeline(StandardScaler(), PCA(svd_solver="full")).fit(x)
    folds = StratifiedKFold(3, shuffle=True, random_state=seed).split(x, train["event"])
    search = GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": x.shape[1] / SPREADS**2}, cv=folds)
    search.fit(rotation.transform(x), Surv.from_dataframe("event", "time", train))
    return search.predict(rotation.transform(test[x.columns]))


def compare(name: str, split: int, quick: bool) -> Tables:
    seed = seed_for(name, split) % 2**32
    size = (100, 8) if quick else (600, 384)
    data = embedding(seed, *size) if name == "simulated" else cohort(name)
    train, test = train_test_split(data, test_size=1 / 3, stratify=data["event"], random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        fit = ours(train, seed, quick)
        risks = {"ours": -fit.cure_probability(test)["median"], "cox": cox(train, test, seed)}
    scores = {"converged": not any(isinstance(x, tc.ConvergenceWarning) for x in fit.warnings)}
    scores |= {k: concordance_index_censored(test.event, test.time, x)[0] for k, x in risks.items()}
    about = {"data": name, "rows": len(train), "columns": data.shape[1] - 2}
    return {"scores": pd.DataFrame([about | scores])}


def main() -> None:
    run = Run.from_command_line("wide_features", __doc__)
    names, splits = (["simulated"], 2) if run.quick else (["nki70", "DBCD", "simulated"], 5)
    tasks = {
        f"{name}-{split}": partial(compare, name, split, run.quick)
        for name in names
        for split in range(splits)
    }
    if tables := run.complete(tasks):
        scores = tables["scores"].assign(gap=lambda x: x["ours"] - x["cox"])
        by_data = scores.groupby(["data", "rows", "columns"], sort=False)
        table = by_data.mean().assign(gap_se=by_data["gap"].sem(), splits=splits)
        run.publish("wide_features", table.reset_index())


if __name__ == "__main__":
    main()
