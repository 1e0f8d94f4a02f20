"""The speed of predictions: estimates beside lifelines, and bands beside another checkout.

Contenders take turns, on one thread, and are timed by their process's CPU time.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from time import process_time

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

import torchcure as tc
from experiments.runner import HERE, Run
from experiments.size import peak_gigabytes

COLUMNS = ["w1", "w2", "w3", "w4", "w5"]
TIMES = np.linspace(0.5, 12, 24)
# The other checkout needs a process of its own, so both get one. Each line asks for one timing.
_WORKER = """
import sys, time, warnings
import numpy as np, pandas as pd, torch, torchcure as tc
torch.set_num_threads(1)
warnings.simplefilter("ignore")
data, terms = pd.read_csv(sys.argv[1]), sys.argv[2:]
fits = {}
for line in sys.stdin:
    fitted, method, name, rows = line.split()
    if (fitted, method) not in fits:
        options = dict(incidence=terms, latency=terms, method=method, seed=0, progress=False)
        fits[fitted, method] = tc.fit(data[: int(fitted)], time="time", event="event", **options)
    fit, start = fits[fitted, method], time.process_time()
    getattr(fit, name)(data[: int(rows)], np.linspace(0.5, 12, 24))
    print(time.process_time() - start, flush=True)
"""


def cohort(rows: int, seed: int = 0) -> pd.DataFrame:
    """The paper's two covariates and three of noise. No two rows are equal."""
    noise = np.random.default_rng([seed, 1]).standard_normal((3, rows))
    return tc.simulation.simulate(rows, seed=seed).assign(
        **dict(zip(COLUMNS[2:], noise, strict=True))
    )


def fit(data: pd.DataFrame, **options: object) -> tc.Fit:
    options = {"incidence": COLUMNS, "latency": COLUMNS, "seed": 0, "progress": False} | options
    return tc.fit(data, time="time", event="event", **options)


def seconds(job: Callable[[], object], repeats: int = 1) -> float:
    start = process_time()
    for _ in range(repeats):
        job()
    return (process_time() - start) / repeats


def in_turns(timings: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    table = pd.DataFrame([{name: x() for name, x in timings.items()} for _ in range(rounds)])
    return table.median().to_dict()


def estimates(data: pd.DataFrame, result: tc.Fit, many: int, rounds: int) -> pd.DataFrame:
    cox = CoxPHFitter().fit(data[[*COLUMNS, "time", "event"]], "time", "event")
    new, module = cohort(many, seed=1)[COLUMNS], result.to_module()
    one, matrices = new[:1], result.design_matrices(new[:1])
    cases = [
        ("point=True", new, lambda: result.survival(new, TIMES, point=True)),
        ("point=True", one, lambda: result.survival(one, TIMES, point=True)),
        ("module, from a frame", one, lambda: module(*result.design_matrices(one)).survival(TIMES)),
        ("module, from tensors", one, lambda: module(*matrices).survival(TIMES)),
    ]
    rows = []
    for name, frame, job in cases:
        jobs = {"seconds": job, "lifelines": partial(cox.predict_survival_function, frame, TIMES)}
        repeats = 20 if len(frame) == 1 else 1
        timings = {key: partial(seconds, x, repeats) for key, x in jobs.items()}
        rows.append({"call": name, "rows": len(frame)} | in_turns(timings, rounds))
    return pd.DataFrame(rows)


def memory(result: tc.Fit, rows: int) -> pd.DataFrame:
    """It must come first, while the process's peak is still about its size."""
    new = pd.DataFrame(
        np.random.default_rng(0).standard_normal((rows, len(COLUMNS))), None, COLUMNS
    )
    before = peak_gigabytes()
    answer = result.survival(new, TIMES, point=True)
    added, size = peak_gigabytes() - before, answer.memory_usage().sum() / 1e9
    return pd.DataFrame([{"rows": rows, "result_gb": size, "added_gb": added}])


@contextmanager
def checkout(folder: object, data: object) -> Iterator[Callable[..., float]]:
    """Timings from the torchcure in a folder."""
    command, pipe = [sys.executable, "-c", _WORKER, str(data), *COLUMNS], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=folder, encoding="utf-8") as worker:

        def timing(*request: object) -> float:
            print(*request, file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        yield timing


def bands(run: Run, fits: list[tuple[int, str]], rounds: int) -> pd.DataFrame:
    path, rows = (run.work / "cohort.csv").resolve(), []
    cohort(max(fits)[0]).to_csv(path, index=False)
    with checkout(HERE.parent, path) as ours, checkout(run.arguments.against, path) as theirs:
        for fitted, method in fits:
            for name, count in (("survival", 200), ("restricted_mean", 20)):
                request = fitted, method, name, count
                timings = {"seconds": partial(ours, *request), "other": partial(theirs, *request)}
                case = {"fitted": fitted, "method": method, "call": name, "rows": count}
                rows.append(case | in_turns(timings, rounds))
    return pd.DataFrame(rows)


def band_error(data: pd.DataFrame, seeds: int, **options: object) -> pd.DataFrame:
    """A band's error in posterior sds, against the pooled draws of the other seeds' fits."""
    fits, new = [fit(data, seed=seed, **options) for seed in range(seeds)], data[:10]
    times = TIMES[1::6]
    draws = np.stack([x.survival(new, times, draws=True).flatten(0, 1).flatten(1) for x in fits])
    errors: dict[int, list[np.ndarray]] = {n: [] for n in (600, 2_000, 4_000, draws.shape[1])}
    for k, result in enumerate(fits):
        others = np.delete(draws, k, 0).reshape(-1, draws.shape[-1])
        truth = np.quantile(others, [0.5, 0.025, 0.975], 0).T
        for count, found in errors.items():
            band = result.survival(new, times, max_draws=count).to_numpy()
            found.append((band - truth) / others.std(0)[:, None])
    squares = {count: np.square(found).mean((0, 1)) for count, found in errors.items()}
    rows = [(count, x[0] ** 0.5, x[1:].mean() ** 0.5) for count, x in squares.items()]
    return pd.DataFrame(rows, columns=["draws", "median", "ends"])


def main() -> None:
    run = Run.from_command_line("scoring", __doc__, against="")
    data, short = cohort(1_000), {"method": "laplace"} if run.quick else {}
    result, scale, rounds = fit(data, **short), *((100, 1) if run.quick else (1, 9))
    run.publish("scoring_memory", memory(result, 1_000_000 // scale))
    run.publish("scoring", estimates(data, result, 200_000 // scale, rounds))
    run.publish("band_error", band_error(data[:300], 2 if run.quick else 8, **short))
    if run.arguments.against:
        fits = [(1_000, "laplace"), (1_000, "mcmc"), (10_000, "mcmc")]
        run.publish("bands", bands(run, fits[:1] if run.quick else fits, 1 if run.quick else 3))


if __name__ == "__main__":
    main()
