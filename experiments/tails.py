"""Held-out Brier scores of each tail on rott2, a breast cancer cohort with no plateau.

The last case censors the training rows at 5 years, so the later scores judge a forecast.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split
from sksurv.metrics import integrated_brier_score
from sksurv.util import Surv

import torchcure as tc
from experiments.networks import cohort
from experiments.runner import Run, Tables, seed_for

TAILS = ("thin", "zero", "open")
# The years of follow-up that a fit sees, and the years over which it is scored.
CASES = {
    "whole, 0.5 to 10": (np.inf, (0.5, 10)),
    "whole, 10 to 14": (np.inf, (10, 14)),
    "cut at 5, 5 to 12": (5, (5, 12)),
}


def scores(split: int, quick: bool) -> Tables:
    data, seed = cohort("rott2"), seed_for("rott2", split) % 2**32
    columns = data.columns.drop(["time", "event"]).tolist()[: 2 if quick else None]
    train, test = train_test_split(data, test_size=0.25, random_state=seed)
    everyone, held_out = (Surv.from_arrays(x["event"] == 1, x["time"]) for x in (data, test))
    rows = []
    for end in dict.fromkeys(end for end, _ in CASES.values()):
        seen = train.assign(event=train["event"] * (train["time"] <= end))
        seen["time"] = seen["time"].clip(upper=end)
        for tail in TAILS:
            with warnings.catch_warnings(action="ignore"):
                fit = tc.fit(
                    seen,
                    time="time",
                    event="event",
                    incidence=columns,
                    spec=tc.Spec(tail=tail),
                    method="laplace" if quick else "mcmc",
                    chains=8,
                    warmup=120,
                    draws=300,
                    seed=seed,
                    progress=False,
                )
            converged = not any(isinstance(x, tc.ConvergenceWarning) for x in fit.warnings)
            for case, years in ((k, years) for k, (own, years) in CASES.items() if own == end):
                times = np.linspace(*years, 20)
                survival = (
                    fit.survival(test, times, max_draws=200)["median"]
                    .to_numpy()
                    .reshape(len(test), -1)
                )
                brier = integrated_brier_score(everyone, held_out, survival, times)
                rows.append((case, split, tail, brier, converged))
    return {"scores": pd.DataFrame(rows, columns=["case", "split", "tail", "brier", "converged"])}


def main() -> None:
    run = Run.from_command_line("tails", __doc__)
    tasks = {str(k): partial(scores, k, run.quick) for k in range(1 if run.quick else 5)}
    if tables := run.complete(tasks):
        table = tables["scores"].set_index(["case", "split", "tail"])
        # Splits differ more than tails do, so the error is that of the paired difference.
        table["gap"] = table["brier"] - table["brier"].xs("thin", level="tail")
        groups = table.groupby(["case", "tail"], sort=False)
        run.publish("tails", groups.mean().assign(gap_se=groups["gap"].sem()).reset_index())


if __name__ == "__main__":
    main()
