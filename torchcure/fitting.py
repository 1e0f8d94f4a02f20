"""The front door: fit one frame, many frames, or each of several causes."""

import sys
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch

from torchcure import checks
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import listed
from torchcure.columns.tables import as_frame, is_table
from torchcure.exceptions import DataWarning, warn
from torchcure.formulas.learning import Terms
from torchcure.frames.outcomes import Rounding, check_rounding
from torchcure.frames.problem import Problem, Request
from torchcure.frames.state import FitState
from torchcure.frames.status import by_cause, read_statuses
from torchcure.lifetables.link import Link
from torchcure.model.spec import Spec, check_spec
from torchcure.posterior.batches import draw_many
from torchcure.posterior.drawing import draw_runs
from torchcure.posterior.options import (
    KernelName,
    Method,
    Options,
    Plan,
    check_device,
    choose_seed,
    derive_seed,
)
from torchcure.posterior.run import Run
from torchcure.posterior.second_run import converged
from torchcure.results.causes_fit import CausesFit
from torchcure.results.fit import Fit


@with_default_settings
def fit(
    data: Any,
    *,
    time: str | tuple[str, str],
    event: str | None = None,
    incidence: Terms = None,
    latency: Terms = None,
    entry: str | None = None,
    weights: str | None = None,
    background: str | Link | None = None,
    rounding: Rounding = "auto",
    spec: Spec | None = None,
    method: Method = "mcmc",
    kernel: KernelName = "block",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    progress: bool | None = None,
    compile: bool = False,
) -> Fit:
    """Fit a cure model to a pandas or Polars frame, or to an Arrow table.

    Args:
        time: The column of event or censoring times, as numbers or timedeltas. A pair of columns
            (lower, upper) gives interval-censored times, and takes no `event`.
        event: The column that is 1 or True for an event, and 0 or False for censoring.
        incidence: The covariates of the cure probability: a formula or a list of columns.
        latency: The covariates of the timing of events, likewise.
        entry: The column of times at which rows come under observation.
        weights: The column of how many subjects each row stands for.
        background: The column of expected hazards from other causes, at each row's time,
            or a `LifeTable`'s `link(...)`.
        rounding: The step to which times were rounded, so that each event is read as an interval.
            "auto" looks for one, and None reads exact times.
        spec: The model's specification; `Spec()` by default.
        method: "mcmc", or "laplace" for a quick approximation with no kernel and no warm-up.
        kernel: "block", or "univariate" for the paper's sampler.
        chains, warmup, draws: `draws` are kept for each chain. By default they suit the data,
            and chains that do not converge are run again by a slower kernel.
        seed: Reproduces a run on the same machine. Torch's global generator is never used.
        device: Where the rows are evaluated and the draws kept: "cpu" (the default) or "cuda".
        dtype: The precision of the arithmetic on rows, and of the draws returned.
        progress: Whether to show a bar. By default it appears only in a long run.
        compile: Pass the sampler through `torch.compile`, which has not paid on a CPU.

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> result = tc.fit(data, time="time", event="event", incidence="w1 + w2", seed=0)
        >>> result.summary().index.tolist()
        [('incidence', 'Intercept'), ('incidence', 'w1'), ('incidence', 'w2')]
    """
    options = Options(method, kernel, chains, warmup, draws, seed, dtype, progress, compile)
    outcomes, spec = (time, event, entry, weights, background), check_spec(spec)
    rounding = check_rounding(rounding, time, spec.bins)
    request = Request(outcomes, rounding, incidence, latency, spec, check_device(device), _scope())
    return solve(Problem.of(data, request), options)


def solve(problem: Problem, options: Options) -> Fit:
    plan = options.plan_for(problem.model.layout, problem.data)
    warn(*(before := checks.of_rows(problem)))
    fit = Fit(_checked(problem, _drawn(problem, options, plan), before))
    warn(*fit.warnings[len(before) :])
    return fit


def _drawn(problem: Problem, options: Options, plan: Plan) -> Run:
    (run,) = draw_runs(
        [problem.model], [problem.data], plan, progress=options.progress, compile=options.compile
    )
    return converged(run, problem.data, options)


def _checked(problem: Problem, run: Run, before: list[Warning]) -> FitState:
    return problem.solved(run, before + checks.of_fit(problem, problem.solved(run, before)))


@with_default_settings
def fit_many(
    frames: Iterable[Any],
    *,
    time: str | tuple[str, str],
    event: str | None = None,
    incidence: Terms = None,
    latency: Terms = None,
    entry: str | None = None,
    weights: str | None = None,
    background: str | Link | None = None,
    rounding: Rounding = "auto",
    spec: Spec | None = None,
    method: Method = "mcmc",
    kernel: KernelName = "block",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    progress: bool | None = None,
    compile: bool = False,
) -> list[Fit | Exception]:
    """Fit many frames in batches, with the arguments of `fit`. By default each gets 8 chains.

    Returns:
        A fit for each frame, in order. A frame that failed has its exception in its place. Each
        kind of warning is raised once, with the frames' positions; `Fit.warnings` has the rest.

    Example:
        >>> import torchcure as tc
        >>> frames = [tc.simulation.simulate(300, seed=seed) for seed in (0, 1)]
        >>> fits = tc.fit_many(frames, time="time", event="event", method="laplace", seed=0)
        >>> [float(each.average_cure()["median"].item()) for each in fits]
        [0.28, 0.27]
    """
    if is_table(frames) or isinstance(frames, Mapping):
        raise TypeError(f"frames must be a list of DataFrames; got one {type(frames).__name__}.")
    options = Options(method, kernel, chains, warmup, draws, seed, dtype, progress, compile)
    outcomes, spec = (time, event, entry, weights, background), check_spec(spec)
    rounding = check_rounding(rounding, time, spec.bins)
    request = Request(outcomes, rounding, incidence, latency, spec, check_device(device), _scope())
    problems, errors = {}, {}
    for position, frame in enumerate(frames := list(frames)):
        try:
            problems[position] = Problem.of(frame, request)
        except (ValueError, TypeError) as error:
            errors[position] = error
    runs = errors | draw_many({at: (x.model, x.data) for at, x in problems.items()}, options)
    unfinished = InterruptedError("The run was interrupted before this data set was fitted.")
    results: list[Fit | Exception] = [unfinished] * len(frames)
    for at, run in runs.items():
        if isinstance(run, Exception):
            results[at] = run
        else:
            results[at] = Fit(_checked(problems[at], run, checks.of_rows(problems[at])))
    _report(results)
    return results


@with_default_settings
def fit_causes(
    data: Any,
    *,
    time: str,
    cause: str,
    censored: Any,
    incidence: Terms | Mapping[Any, Terms] = None,
    latency: Terms | Mapping[Any, Terms] = None,
    entry: str | None = None,
    weights: str | None = None,
    rounding: Rounding = "auto",
    spec: Spec | Mapping[Any, Spec] | None = None,
    method: Method = "mcmc",
    kernel: KernelName = "block",
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    progress: bool | None = None,
    compile: bool = False,
) -> CausesFit:
    """Fit a cure model to the hazard of each competing event. Other arguments are those of `fit`.

    Args:
        cause: The column of words or codes that says how each row ended.
        censored: Its value for a row with no event, or a list of them, or None if there is none.
        incidence, latency, spec: One for all causes, or a dict by cause. A cause that the dict
            leaves out gets the default: no covariate, or `Spec()`.

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> data["end"] = (data["event"] * (1 + data.index % 2)).map({0: "open", 1: "a", 2: "b"})
        >>> causes = tc.fit_causes(
        ...     data, time="time", cause="end", censored="open", method="laplace", seed=0
        ... )
        >>> list(causes.fits)
        ['a', 'b']
    """
    options = Options(method, kernel, chains, warmup, draws, seed, dtype, progress, compile)
    if isinstance(time, tuple | list):
        raise ValueError(
            "fit_causes needs one column of times: with time=(lower, upper) the causes cannot be "
            "fitted apart. For times on a grid, give its step as rounding=."
        )
    frame, scope = as_frame(data), _scope()
    statuses = read_statuses(frame, cause, censored)
    specs = [check_spec(status.own("spec", spec)) for status in statuses]
    for own in specs:  # Every cause must read the times alike.
        rounding = check_rounding(rounding, time, own.bins)
    problems, states = [], []
    for status, own in zip(statuses, specs, strict=True):
        terms = status.own("incidence", incidence), status.own("latency", latency)
        outcomes = time, status, entry, weights, None
        with status.blamed():
            request = Request(outcomes, rounding, *terms, own, check_device(device), scope)
            problems.append(Problem.of(frame, request))
    before = {x.cause: checks.of_rows(y) for x, y in zip(statuses, problems, strict=True)}
    warn(*by_cause(before))
    seed = choose_seed(options.seed)
    for k, (status, problem) in enumerate(zip(statuses, problems, strict=True)):
        apart = replace(options, seed=derive_seed(seed, k))  # The causes' draws are independent.
        with status.blamed():
            run = _drawn(problem, apart, apart.plan_for(problem.model.layout, problem.data))
        # The seed that a fit reports is the one that repeats the whole call.
        run.plan = run.plan._replace(seed=seed)
        states.append(_checked(problem, run, before[status.cause]))
    causes = CausesFit(states)
    warn(*by_cause({x: fit.warnings[len(before[x]) :] for x, fit in causes.fits.items()}))
    return causes


def _report(results: list[Fit | Exception]) -> None:
    """One warning for the failures, and one for each kind of warning."""
    cases: dict[tuple[type[Warning], str], dict[int, Exception]] = defaultdict(dict)
    for position, result in enumerate(results):
        if isinstance(result, Exception):
            cases[DataWarning, "failed, and have their errors in place of fits"][position] = result
        for warning in result.warnings if isinstance(result, Fit) else ():
            cases[type(warning), "have this warning"].setdefault(position, warning)
    for (kind, fate), found in cases.items():
        count, first = f"{len(found):,} of the {len(results):,} data sets", found[min(found)]
        warn(kind(f"{count} {fate} (positions {listed(found, 10)}). The first: {first}"))


def _scope() -> Mapping[str, Any]:
    """The variables of whoever called a function of this file, which a formula may name."""
    caller = sys._getframe(3)  # Past `with_default_settings`.
    return ChainMap(caller.f_locals, caller.f_globals)
