"""Work with torch's default threads: alone, beside a busy core, and on every core at once.

Each is set against the same work alone on one thread. Run it on an idle machine.
"""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from multiprocessing import get_context
from subprocess import Popen
from sys import executable
from time import perf_counter
from typing import Any

import pandas as pd
import torch

import torchcure as tc
from experiments.head_step import steps
from experiments.many_fits import MODEL
from experiments.runner import Run
from experiments.size import cohort, fit
from experiments.terms_speed import genes, large_cohort, leukaemia

Work = Callable[[], Any]
_SPAWN = get_context("spawn")


def _formulas(data: pd.DataFrame, incidence: str, latency: str | None, *_: Any) -> Work:
    options = {"incidence": incidence, "latency": latency, "seed": 0, "progress": False}
    return partial(tc.fit, data, time="time", event="event", **options)


def _many_fits() -> Work:
    frames = [tc.simulation.simulate(300, seed=seed) for seed in range(20)]
    return partial(tc.fit_many, frames, **MODEL, seed=0, progress=False)


def _scoring(rows: int, **options: Any) -> Work:
    result = fit(cohort(1_000, 5), method="laplace")
    return partial(result.survival, cohort(rows, 5), list(range(1, 25)), progress=False, **options)


def _training(loss: int) -> Work:
    step = steps(4_096, "MLP")[loss]
    return lambda: [step() for _ in range(200)]


# One of each kind of benchmark. Each makes its data, and returns the work to time.
CASES: dict[str, Callable[[], Work]] = {
    "e1684": lambda: _formulas(tc.datasets.load_e1684(), *2 * ["age + ifn + sex"]),
    "LeukSurv": lambda: _formulas(*leukaemia()),
    "nki70": lambda: _formulas(*genes()),
    "1,000 groups": lambda: _formulas(*large_cohort("group", 10_000, 1_000), None),
    "20,000 rows": lambda: partial(fit, cohort(20_000, 10)),
    "100,000 rows": lambda: partial(fit, cohort(100_000, 10)),
    "1,000,000 rows by Laplace": lambda: partial(fit, cohort(1_000_000, 10), method="laplace"),
    "net by Laplace": lambda: partial(
        _formulas(cohort(2_000, 4), "net(prefix='x')", None), method="laplace"
    ),
    "fit_many": _many_fits,
    "bands": partial(_scoring, 3_000),
    "point=True": partial(_scoring, 1_000_000, point=True),
    "your training loop": partial(_training, 0),
    "the same, Weibull loss": partial(_training, 1),
    "a trial run": lambda: partial(fit, cohort(200, 1), method="laplace"),
}


@lru_cache(1)
def _work(case: str) -> Work:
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
    run = Run.from_command_line("sharing", __doc__, cores=2, rounds=7)
    cores, rows = run.arguments.cores, []
    cases, rounds = (list(CASES)[-1:], 1) if run.quick else (list(CASES)[:-1], run.arguments.rounds)
    with (
        ProcessPoolExecutor(1, _SPAWN, _start, (None, 1)) as single,
        ProcessPoolExecutor(cores, _SPAWN, _start, (_SPAWN.Barrier(cores), None)) as default,
    ):
        for case in (case for case in cases for _ in range(rounds)):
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
