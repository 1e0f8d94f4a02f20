"""Other models for the e1684 trial: the mixture model beside smcure's, and other baselines."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchcure as tc
from experiments.recovery import has_converged
from experiments.runner import Run, Tables
from torchcure.empirical.curves import kaplan_meier

COVARIATES = ("scale(age)", "ifn", "sex")
TERMS = [
    ("incidence", "Intercept"),
    *((part, term) for part in ("incidence", "latency") for term in COVARIATES),
]
# From R's smcure 2.1, with age in sd units, in the order of TERMS.
SMCURE = [1.365, 0.264, -0.588, -0.087, -0.100, -0.154, 0.099]
BASELINES = {
    "P-spline, knots even in √t": tc.Spec(tail="zero"),
    "P-spline, knots even in t": tc.Spec(spacing="linear", tail="zero"),
    **{
        f"piecewise, J = {count}": tc.Spec.piecewise(count, tail="zero")
        for count in (1, 2, 3, 5, 8, 12, 20)
    },
}


def fit_e1684(**options: Any) -> tc.Fit:
    terms = " + ".join(COVARIATES)
    arguments = {"time": "time", "event": "event", "incidence": terms, "latency": terms}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return tc.fit(tc.datasets.load_e1684(), **arguments, seed=0, progress=False, **options)


def mixture(**options: Any) -> Tables:
    table = fit_e1684(spec=tc.Spec(family="mixture", tail="zero"), **options).summary()
    table = table[["median", "sd", "ess_bulk"]].assign(smcure=SMCURE)
    table["gap_in_sd"] = (table["median"] - table["smcure"]) / table["sd"]
    return {"mixture": table.reset_index()}


def baseline(name: str, **options: Any) -> Tables:
    fit, data = fit_e1684(spec=BASELINES[name], **options), tc.datasets.load_e1684()
    times, steps = kaplan_meier(torch.tensor(data["time"]), torch.tensor(data["event"] == 1))
    gaps = fit.average_survival(data, times)["median"].to_numpy() - steps.numpy()
    row = {"baseline": name, "lpml": fit.lpml(), "km_gap": np.abs(gaps).max()}
    row["converged"] = has_converged(fit)
    return {"baselines": pd.DataFrame([row])}


def main() -> None:
    run = Run.from_command_line("e1684", __doc__)
    options = {"method": "laplace", "draws": 50} if run.quick else {}
    tasks = {name: partial(baseline, name, **options) for name in BASELINES}
    if tables := run.complete(tasks | {"mixture": partial(mixture, **options)}):
        for name, table in tables.items():
            run.publish(name, table)


if __name__ == "__main__":
    main()
