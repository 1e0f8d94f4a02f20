"""What each of the sampler's optional mechanisms pays, by switching it off. Run it when idle.

With `--against FOLDER`, default fits of e1684 also take turns with those of another checkout.
"""

import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

import pandas as pd
import torch
from SurvSet.data import SurvLoader

import torchcure as tc
from experiments.cohort_sweep import covariates
from experiments.runner import HERE, Run, Tables
from experiments.size import cohort

TRIAL = "scale(age) + ifn + sex"
# Cohorts whose first run does not converge with every covariate in both parts.
BENT = ("colon", "mgus", "pbc", "Pbc3")
# What to replace, and with what, to switch a mechanism off.
SWITCHES = {
    "hand-derived gradient": ("likelihood.target.is_accelerated", lambda _: False),
    "forces without the floor": ("posterior.drawing.without_floor", lambda *_: None),
    "coreset": ("likelihood.target._coreset", lambda *_: None),
    "thread pool": ("_threads._MOST_THREADS", 1),
    "valley jumps": ("inference.fallback._MOST_CORE", 0),
}
# It may use only what every release offers.
_WORKER = f"""
import json, sys, time, torch, torchcure as tc
torch.set_num_threads(1)
data = tc.datasets.load_e1684()
options = dict(time="time", event="event", incidence={TRIAL!r}, latency={TRIAL!r}, progress=False)
tc.fit(data, **options, seed=10**6)
for seed in map(int, sys.argv[1:]):
    start = time.perf_counter()
    fit = tc.fit(data, **options, seed=seed)
    seconds = time.perf_counter() - start
    least = fit.summary()[["ess_bulk", "ess_tail"]].min().min()
    print(json.dumps(dict(seed=seed, seconds=seconds, ess=least)))
"""


def case(name: str, scale: int) -> dict[str, Any]:
    """The arguments of a fit on which a mechanism is at work."""
    if name == "e1684":
        return {"data": tc.datasets.load_e1684(), "incidence": TRIAL, "latency": TRIAL}
    if name in BENT:
        data = SurvLoader().load_dataset(ds_name=name)["df"].dropna()
        return {"data": data, "incidence": covariates(data), "latency": covariates(data)}
    data = cohort(100_000 // scale, 10)
    x, z = ([column for column in data if column[0] == part] for part in "xz")
    return {"data": data, "incidence": x, "latency": z}


def switched(mechanism: str, name: str, seed: int, scale: int) -> Tables:
    target, stand_in = SWITCHES[mechanism]
    arguments, rows = case(name, scale), []
    settings: dict[str, Callable[[], AbstractContextManager]] = {
        "on": nullcontext,
        "off": partial(mock.patch, f"torchcure.{target}", stand_in),
    }
    for state, setting in settings.items():
        is_pooled = (mechanism, state) == ("thread pool", "on")
        torch.set_num_threads(1 + is_pooled)
        with setting(), warnings.catch_warnings(action="ignore"):
            start = time.perf_counter()
            fit = tc.fit(**arguments, time="time", event="event", seed=seed, progress=False)
        seconds, summary = time.perf_counter() - start, fit.summary()
        row = {"mechanism": mechanism, "data": name, "seed": seed, "state": state}
        row |= {"seconds": seconds, "ess": summary[["ess_bulk", "ess_tail"]].min().min()}
        rows.append(
            row | {"warned": any(isinstance(x, tc.ConvergenceWarning) for x in fit.warnings)}
        )
    return {"mechanisms": pd.DataFrame(rows)}


def timed(contender: str, folder: str, seeds: range) -> Tables:
    command = [sys.executable, "-W", "ignore", "-c", _WORKER, *map(str, seeds)]
    output = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
    rows = pd.DataFrame(map(json.loads, output.splitlines()))
    return {"against": rows.assign(contender=contender)}


def main() -> None:
    run = Run.from_command_line("mechanisms", __doc__, against="")
    cases = [(x, "e1684", seed) for x in list(SWITCHES)[:2] for seed in range(3)]
    cases += [(x, "100,000 rows", seed) for x in ("coreset", "thread pool") for seed in range(2)]
    cases += [("valley jumps", name, 0) for name in BENT]
    if run.quick:
        cases = [("thread pool", "100,000 rows", 0)]
    scale = 500 if run.quick else 1
    tasks = {str(k): partial(switched, *own, scale) for k, own in enumerate(cases)}
    if other := run.arguments.against:
        sides = {"ours": str(HERE.parent), "other": other}
        for first in range(0, 20, 5):
            for side in sides.items():
                tasks[f"{side[0]}-{first}"] = partial(timed, *side, range(first, first + 5))
    for name, table in (run.complete(tasks) or {}).items():
        run.publish(name, table)


if __name__ == "__main__":
    main()
