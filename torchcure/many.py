"""Fitting many frames in batches, so that one frame's failure stays its own."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from torchcure._progress import progress_bar
from torchcure.exceptions import DataWarning, warn
from torchcure.frames.columns import listed
from torchcure.frames.problem import Problem, Request
from torchcure.posterior.drawing import draw_runs
from torchcure.posterior.options import Options, Plan, choose_seed, derive_seed
from torchcure.results.fit import Fit

# Data sets × rows × chains in one batch: enough to hide dispatch, and few enough for the cache.
_BATCH_ELEMENTS = {"cpu": 100_000, "cuda": 16_000_000}
_BATCH_DRAW_BYTES = 2**28


def solve_many(frames: Sequence[Any], request: Request, options: Options) -> list[Fit | Exception]:
    problems: dict[int, Problem] = {}
    results: dict[int, Fit | Exception] = {}
    for position, frame in enumerate(frames):
        try:
            problems[position] = Problem.of(frame, request)
        except (ValueError, TypeError) as error:
            results[position] = error

    with progress_bar(len(problems), options.progress, "fit") as bar:
        for positions, plan in _batches(problems, request, options):
            try:
                solved = _solve([problems[position] for position in positions], plan, options)
            except KeyboardInterrupt:
                if not any(isinstance(result, Fit) for result in results.values()):
                    raise
                break
            results.update(zip(positions, solved, strict=True))
            bar.update(len(positions))
            if any(isinstance(result, Fit) and result.partial for result in solved):
                break
    unfinished = InterruptedError("The run was interrupted before this data set was fitted.")
    ordered = [results.get(position, unfinished) for position in range(len(frames))]
    _report(ordered)
    return ordered


def _batches(
    problems: dict[int, Problem], request: Request, options: Options
) -> Iterator[tuple[list[int], Plan]]:
    """Data sets with the same numbers of columns, the largest first so that little is padded."""
    by_shape = defaultdict(list)
    for position in sorted(problems, key=lambda position: -len(problems[position].data)):
        model = problems[position].model
        by_shape[len(model.incidence), len(model.latency)].append(position)
    for waiting in by_shape.values():
        while waiting:
            rows, dimension = len(problems[waiting[0]].data), problems[waiting[0]].dimension
            plan = options.plan(request.spec, rows, dimension, many=True)
            # Measuring the Hessian takes two chains' worth of work for each direction.
            width = plan.chains if plan.method == "mcmc" else 2 * dimension
            size = min(
                _BATCH_ELEMENTS[request.device.type] // (max(rows, 100) * width),
                _BATCH_DRAW_BYTES // (8 * plan.chains * plan.draws * dimension),
            )
            batches = -(-len(waiting) // max(size, 1))
            size = -(-len(waiting) // batches)
            yield waiting[:size], plan._replace(seed=derive_seed(plan.seed, waiting[0]))
            del waiting[:size]


def _solve(problems: list[Problem], plan: Plan, options: Options) -> list[Fit | Exception]:
    models, datasets = [p.model for p in problems], [p.data for p in problems]
    try:
        runs = draw_runs(models, datasets, plan, progress=False, compile=options.compile)
    except (RuntimeError, ValueError) as error:
        if len(problems) == 1:
            return [error]
        return [
            result
            for index, problem in enumerate(problems)
            for result in _solve(
                [problem], plan._replace(seed=derive_seed(plan.seed, index)), options
            )
        ]
    for run in runs:
        # The seed that a fit reports is the one that repeats the whole call.
        run.plan = plan._replace(seed=choose_seed(options.seed))
    return [problem.solved(run) for problem, run in zip(problems, runs, strict=True)]


def _report(results: list[Fit | Exception]) -> None:
    """One warning for the failures, and one for each kind of warning."""
    failures: dict[int, Exception] = {}
    by_kind: dict[type[Warning], dict[int, Exception]] = defaultdict(dict)
    for position, result in enumerate(results):
        if isinstance(result, Exception):
            failures[position] = result
        else:
            for warning in result.warnings:
                by_kind[type(warning)].setdefault(position, warning)
    reports = [(DataWarning, failures, "failed, and have their errors in place of fits")]
    for kind, cases, fate in (*reports, *((k, v, "have this warning") for k, v in by_kind.items())):
        if cases:
            first = next(iter(cases.values()))
            count = f"{len(cases):,} of the {len(results):,} data sets"
            warn(kind(f"{count} {fate} (positions {listed(cases, 10)}). The first: {first}"))
