"""The cost of predictions for a book of live loans, beside another checkout of torchcure.

Each checkout runs in a process of its own, on one thread. They take turns, and are timed by their
CPU time. Every loan has its own covariates and its own age, so no two rows can share an answer.
"""

import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from time import process_time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

import torchcure as tc
from experiments.runner import HERE, Run
from experiments.size import peak_gigabytes

MONTHS = np.linspace(2.5, 60, 24).tolist()


class Case(NamedTuple):
    model: str
    method: str
    times: list[float] | None
    rows: int
    point: bool = False


CASES = [
    Case("causes", "average_cumulative_incidence", [62], 60),
    Case("thin", "survival", MONTHS, 500),
    Case("thin", "survival", [62], 5_000),
    Case("thin", "restricted_mean", [62], 300),
    Case("thin", "cure_probability", None, 5_000),
    Case("thin", "quantile", [0.1], 1_000),
    Case("thin", "average_survival", MONTHS, 1_000),
    Case("forecast", "survival", MONTHS, 500),
    Case("forecast", "average_survival", [62], 5_000),
    Case("thin", "survival", MONTHS, 100_000, point=True),
    Case("thin", "restricted_mean", [62], 30_000, point=True),
]


@cache
def loans(count: int) -> pd.DataFrame:
    """Loans that default, are repaid or are still open, and an age for each as a live loan."""
    rng = np.random.default_rng(0)
    book = pd.DataFrame(rng.standard_normal((count, 3)), columns=["score", "rate", "size"])
    ends = {"open": rng.uniform(6, 61, count)}
    for status, intercept, slope, scale in [("default", -1.5, -0.6, 30), ("repaid", 0, 0.3, 40)]:
        causes = rng.poisson(np.exp(intercept + slope * book["score"] + 0.2 * book["rate"]))
        onset = scale * np.sqrt(rng.exponential(size=count) / causes.clip(1))
        ends[status] = np.where(causes, onset, np.inf)
    table = pd.DataFrame(ends)
    book = book.assign(months=table.min(axis=1), status=table.idxmin(axis=1))
    return book.assign(defaulted=book["status"] == "default", age=rng.uniform(0, 55, count))


@cache
def model(name: str) -> Any:
    options = {"time": "months", "incidence": "score + rate + size", "method": "laplace", "seed": 0}
    data, forecast = loans(3_000), tc.Spec(tail="forecast", horizon=55)
    if name == "causes":
        return tc.fit_causes(data, cause="status", censored="open", spec=forecast, **options)
    changes = {"spec": forecast} if name == "forecast" else {"latency": "score + rate"}
    return tc.fit(data, event="defaulted", **options, **changes)


def serve() -> None:
    """Answer each line of input with a prediction's seconds, first value and the peak memory."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        *fields, survived = json.loads(line)
        case = Case(*fields)
        predict, rows = getattr(model(case.model), case.method), loans(case.rows)
        arguments = [rows] if case.times is None else [rows, case.times]
        start = process_time()
        answer = predict(*arguments, survived=survived, point=case.point, progress=False)
        seconds = process_time() - start
        print(json.dumps([seconds, answer.iloc[0, 0], peak_gigabytes()]), flush=True)


@contextmanager
def checkout(folder: object) -> Iterator[Callable[..., list[float]]]:
    """Start `serve` on the torchcure in a folder, and yield a function that asks it."""
    script = f"import runpy; runpy.run_path({__file__!r})['serve']()"
    pipe, variables = subprocess.PIPE, os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdin=pipe,
        stdout=pipe,
        cwd=folder,
        env=variables,
        encoding="utf-8",
    ) as worker:

        def ask(*request: object) -> list[float]:
            print(json.dumps(request), file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        yield ask


def measure(askers: dict[str, Callable[..., list[float]]], case: Case, rounds: int) -> dict:
    """The least microseconds a row over some rounds, without and with each loan's own age."""
    row = {"model": case.model, "call": case.method, "times": len(case.times or [])}
    row |= {"point": case.point, "rows": case.rows}
    for _ in range(rounds):
        for prefix, ask in askers.items():
            for name, survived in (("plain_us", None), ("survived_us", "age")):
                seconds, value, peak = ask(*case, survived)
                each = 1e6 * seconds / case.rows
                row[prefix + name] = min(each, row.get(prefix + name, each))
            row |= {prefix + "value": value, prefix + "peak_gb": peak}
    return row


def main() -> None:
    run = Run.from_command_line("prediction_speed", __doc__, against="")
    folders = {"": HERE.parent} | ({"other_": x} if (x := run.arguments.against) else {})
    cases = [case._replace(rows=10) for case in CASES[:2]] if run.quick else CASES
    with ExitStack() as stack:
        askers = {name: stack.enter_context(checkout(x)) for name, x in folders.items()}
        table = pd.DataFrame([measure(askers, case, 1 if run.quick else 2) for case in cases])
    table["cost_of_survived"] = table["survived_us"] / table["plain_us"]
    if run.arguments.against:
        for name in ("plain", "survived"):
            table[f"{name}_speedup"] = table[f"other_{name}_us"] / table[f"{name}_us"]
    run.publish("prediction_speed", table)


if __name__ == "__main__":
    main()
