"""Fit every SurvSet cohort with up to 30 design columns as a new user would, and see how it ends.

Each is fitted with all its covariates in the incidence part, then in both parts, and then in the
incidence part under a forecast tail. If the data are refused, the error's advice is followed, and
the next attempt is recorded too.
"""

import re
import time
import warnings
from functools import partial

import pandas as pd
from SurvSet.data import SurvLoader

import torchcure as tc
from experiments.runner import Run, Tables

MOST_COLUMNS = 30
ATTEMPTS = 12
# What a message is about, by a phrase in it.
CAUSES = {
    "is missing": "missing values",
    "Recode it": "events coded 0/1/2",
    "is negative": "negative times",
    "is later than": "rows that end before they start",
    "equals the time of the event": "events at the entry time",
    "is constant": "a constant column",
    "repeat one another": "collinear columns",
    "each would get a design column": "too many levels",
    "design columns for": "more columns than rows",
    "has no event where": "a group with no event",
    "distinct event times": "few distinct times",
    "distinct ends": "few distinct times",
    "are at time 0": "events rounded to time 0",
    "events for": "few events",
    "differ only in case": "look-alike labels",
    "Follow-up looks too short": "short follow-up",
    "One late event": "one late event",
    "may not have converged": "not converged",
}


def cause(message: object) -> str:
    if isinstance(message, tc.MisfitWarning):
        return "misfit"
    return next((name for phrase, name in CAUSES.items() if phrase in str(message)), str(message))


def covariates(data: pd.DataFrame) -> list[str]:
    return [name for name in data if name.startswith(("num_", "fac_"))]


def design_columns(data: pd.DataFrame) -> int:
    widths = (
        1 if name.startswith("num_") else data[name].nunique() - 1 for name in covariates(data)
    )
    return sum(widths)


def repaired(data: pd.DataFrame, error: ValueError) -> pd.DataFrame:
    """Do what the error asks: drop the bad rows, or the last covariate that it names."""
    if cause(error) == "missing values":
        return data.dropna()
    if cause(error) == "events coded 0/1/2":
        return data.assign(event=data["event"] == 1)
    if "time2" in data and (data["time"] >= data["time2"]).any():
        return data[data["time"] < data["time2"]]
    if (data["time"] < 0).any():
        return data[data["time"] >= 0]
    named = [name for name in re.findall(r"'((?:num|fac)_[^'\[]+)", str(error)) if name in data]
    if not named:
        raise error
    return data.drop(columns=named[-1])


def sweep(name: str, data: pd.DataFrame, parts: str) -> Tables:
    outcomes = {"time": "time2", "entry": "time"} if "time2" in data else {"time": "time"}
    errors = []
    for _ in range(ATTEMPTS):
        terms = covariates(data)
        latency = terms if parts == "both" else None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                start = time.process_time()
                fit = tc.fit(
                    data,
                    event="event",
                    incidence=terms,
                    latency=latency,
                    spec=tc.Spec(tail="forecast" if parts == "forecast" else "thin"),
                    seed=0,
                    progress=False,
                    **outcomes,
                )
            break
        except ValueError as error:
            errors.append(cause(error))
            data = repaired(data, error)
    else:
        raise RuntimeError(f"{name} is still refused, after {errors}.")
    seconds, summary = time.process_time() - start, fit.summary()
    row = {
        "cohort": name,
        "parts": parts,
        "rows": len(data),
        "events": int(data["event"].sum()),
        "rounding": fit.rounding,
        "coefficients": len(summary),
        "errors_first": "; ".join(dict.fromkeys(errors)),
        "warnings": "; ".join(dict.fromkeys(map(cause, fit.warnings))),
        "second_run": "leapfrog" in repr(fit),
        "seconds": seconds,
        "least_ess": summary["ess_bulk"].min(),
        "largest_rhat": summary["rhat"].max(),
    }
    return {"sweep": pd.DataFrame([row])}


def main() -> None:
    run, loader = Run.from_command_line("cohort_sweep", __doc__), SurvLoader()
    narrow = loader.df_ds.query(f"n_fac + n_num <= {MOST_COLUMNS}")["ds"]
    names = ["ovarian", "heart"] if run.quick else sorted(narrow, key=str.lower)
    cohorts = {name: loader.load_dataset(ds_name=name)["df"] for name in names}
    tasks = {
        f"{name}-{parts}": partial(sweep, name, data, parts)
        for name, data in cohorts.items()
        if design_columns(data) <= MOST_COLUMNS
        for parts in ("incidence", "both", "forecast")
    }
    if tables := run.complete(tasks):
        run.publish("cohort_sweep", tables["sweep"])


if __name__ == "__main__":
    main()
