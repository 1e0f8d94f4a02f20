"""Work with torch's default threads: alone, beside a busy core, and on every core at once.

Each is set against the same work alone on one thread. Run it on an idle machine.
"""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from multiprocessing import get_context
from subprocess import Popen
from sys import executable
from time import perf_counter
from typing import Any

import pandas as pd
import torch

import torchcure as tc
from experiments.runner import Run
from experiments.size import cohort, fit

_SPAWN = get_context("spawn")


def _e1684() -> Callable[[], Any]:
    data, terms = tc.datasets.load_e1684(), ["age", "ifn", "sex"]
    options = {"incidence": terms, "latency": terms, "seed": 0, "progress": False}
    return partial(tc.fit, data, time="time", event="event", **options)


def _bands() -> Callable[[], Any]:
    result = fit(cohort(1_000, 5), method="laplace")
    return partial(result.survival, cohort(3_000, 5), list(range(1, 25)), progress=False)


# Each makes its data, and returns the work to time.
CASES: dict[str, Callable[[], Callable[[], Any]]] = {
    "e1684": _e1684,
    "20,000 rows": lambda: partial(fit, cohort(20_000, 10)),
    "100,000 rows": lambda: partial(fit, cohort(100_000, 10)),
    "200,000 rows by Laplace": lambda: partial(fit, cohort(200_000, 10), method="laplace"),
    "bands for 3,000 rows": _bands,
    "a trial run": lambda: partial(fit, cohort(200, 1), method="laplace"),
}


@cache
def _work(case: str) -> Callable[[], Any]:
    return CASES[case]()


def _start(barrier: Any, threads: int | None) -> None:
    global _barrier
    _barrier = barrier
    warnings.simplefilter("ignore")
    if threads:
        torch.set_num_threads(threads)
    _work("a trial run")()  # The first fit in a process is slower.


def _seconds(case: str, is_together: bool = False) -> float:
    work = _work(case)
    if is_together:
        _barrier.wait()
    start = perf_counter()
    work()
    return perf_counter() - start


@contextmanager
def _busy_core() -> Iterator[None]:
    with Popen([executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def main() -> None:
    run = Run.from_command_line("sharing", __doc__, cores=2, rounds=2)
    cores, rows = run.arguments.cores, []
    cases, rounds = (list(CASES)[-1:], 1) if run.quick else (list(CASES)[:-1], run.arguments.rounds)
    with (
        ProcessPoolExecutor(1, _SPAWN, _start, (None, 1)) as single,
        ProcessPoolExecutor(cores, _SPAWN, _start, (_SPAWN.Barrier(cores), None)) as default,
    ):
        for case in rounds * cases:
            # This comes first, so that every process has started and made its data.
            together = max(default.map(_seconds, [case] * cores, [True] * cores))
            row = {"case": case, "one_thread": single.submit(_seconds, case).result()}
            row["alone"] = default.submit(_seconds, case).result()
            with _busy_core():
                row["beside"] = default.submit(_seconds, case).result()
            rows.append(row | {"together": together})
    run.publish("sharing", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
