"""The whole way from a frame to a fit: read, check the rows, draw, check the fit.

`fit` takes one frame, `fit_many` many, and `fit_causes` one with competing risks.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

from torchcure import checks
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import listed
from torchcure.columns.tables import is_table
from torchcure.exceptions import ConvergenceWarning, DataWarning, interruption, warn
from torchcure.frames.problem import Problem
from torchcure.frames.request import Request, takes
from torchcure.frames.state import FitState
from torchcure.frames.status import Status, by_cause, read_statuses
from torchcure.imputation.pool import first_member, pool_states
from torchcure.imputation.problem import posterior_for, read_problems
from torchcure.posterior.batches import draw_many
from torchcure.posterior.options import choose_seed, derive_seed
from torchcure.posterior.run import Run
from torchcure.results.causes_fit import CausesFit
from torchcure.results.fit import Fit, state_of

_BY_CAUSE = ("incidence", "latency", "spec", "external")


@takes(Request)
@with_default_settings
def fit(data: Any, request: Request) -> Fit:
    """Fit a cure model to a pandas or Polars frame, or to an Arrow table.

    {Args}

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> result = tc.fit(data, time="time", event="event", incidence="w1 + w2", seed=0)
        >>> result.summary().index.tolist()
        [('incidence', 'Intercept'), ('incidence', 'w1'), ('incidence', 'w2')]
    """
    return solve(data, request)


def solve(data: Any, request: Request, needs_full_rank: bool = True) -> Fit:
    (problem,) = read_problems(data, request, lambda x: [Problem.of(x, request, needs_full_rank)])
    warn(*(before := checks.of_rows(problem)))
    run = posterior_for(problem, request.options())
    fit = Fit(checked(problem, run, before))
    warn(*fit.warnings[len(before) :])
    return fit


def checked(problem: Problem, run: Run, before: list[Warning]) -> FitState:
    """The fit's state, with the warnings of its rows and then its own. Ctrl-C skips those."""
    state = problem.solved(run, before)
    with state.run.interruptible():
        if not state.run.partial:
            found = checks.of_fit(problem, first_member(state))
            return replace(state, data_warnings=before + found)
    return state


@with_default_settings
def pool(fits: Iterable[Any]) -> Any:
    """Join the fits of your own imputations, such as mice's, into one fit with all their draws.

    They must be of one model and of the same rows, in the same order. Their scaling and knots may
    differ. Each is cut to the fewest chains and draws of any, so that all weigh alike. Competing
    risks are pooled cause by cause.

    Example:
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> frames = [data.assign(w1=data["w1"].mask(data.index < 3, x)) for x in (-0.1, 0.0, 0.1)]
        >>> options = dict(time="time", event="event", incidence="w1", method="laplace", seed=0)
        >>> tc.pool(tc.fit_many(frames, **options)).draws["incidence"].shape
        torch.Size([3, 4000, 2])
    """
    if isinstance(fits, Fit | CausesFit) or len(fits := list(fits)) < 2:
        raise ValueError("fits must be a list of two fits or more, one for each imputation.")
    pooled: Fit | CausesFit
    if all(isinstance(x, CausesFit) for x in fits):
        if len({tuple(x.fits) for x in fits}) > 1:
            raise ValueError("The fits differ in their causes, and cannot be pooled.")
        causes = zip(*(x.fits.values() for x in fits), strict=True)
        pooled = CausesFit([pool_states(list(map(state_of, own))) for own in causes])
    else:
        pooled = Fit(pool_states(list(map(state_of, fits))))
    warn(*(x for x in pooled.warnings if isinstance(x, ConvergenceWarning)))
    return pooled


@takes(Request)
@with_default_settings
def fit_many(frames: Iterable[Any], request: Request) -> list[Fit | Exception]:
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
    if request.missing != "raise":
        raise ValueError(
            "fit_many cannot impute: a frame's imputations already make a batch. Call "
            'tc.fit(..., missing="impute") for each frame.'
        )
    request.settled()  # A bad argument is no one frame's failure.
    problems, errors = {}, {}
    for position, frame in enumerate(frames := list(frames)):
        try:
            problems[position] = Problem.of(frame, request)
        except (ValueError, TypeError) as error:
            errors[position] = error
    runs = errors | draw_many(
        {at: (x.model, x.data) for at, x in problems.items()}, request.options()
    )
    unfinished = InterruptedError("The run was interrupted before this data set was fitted.")
    results: list[Fit | Exception] = [unfinished] * len(frames)
    is_stopped = False
    for at, run in runs.items():
        if isinstance(run, Exception):
            results[at] = run
            continue
        before: list[Warning] = []
        was_partial = run.partial
        with run.interruptible():
            before = checks.of_rows(problems[at])
        run.partial |= is_stopped  # After Ctrl-C a drawn fit is handed back, but not checked.
        results[at] = fit = Fit(checked(problems[at], run, before))
        is_stopped |= fit.partial and not was_partial
    _report(results)
    return results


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


# The cast frees type checkers of the record's types: here some of its fields may be dicts.
@takes(cast(Any, Request), without=("event", "background"))
@with_default_settings
def fit_causes(data: Any, request: Request, *, cause: str, censored: Any) -> CausesFit:
    """Fit a cure model to the hazard of each competing event. Other arguments are those of `fit`.

    Args:
        cause: The column of words or codes that says how each row ended.
        censored: Its value for a row with no event, or a list of them, or None if there is none.
        incidence, latency, spec: One for all causes, or a dict by cause. A cause that the dict
            leaves out gets the default: no covariate, or `Spec()`.
        priors: Keyed by (cause, part, term), or by (part, term) for all causes.
        external: A dict by cause of outside counts, in which `survivors` did not have that cause.
            Count one who left by another cause as half a subject, in both columns.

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
    read = read_problems(
        data, request, lambda x: _problems(x, request, cause, censored), str(cause)
    )
    problems = {cast(Status, problem.schema.outcomes.status): problem for problem in read}
    before = {status.cause: checks.of_rows(problem) for status, problem in problems.items()}
    warn(*by_cause(before))
    seed, states = choose_seed(request.seed), dict[Any, FitState]()
    try:
        for k, (status, problem) in enumerate(problems.items()):
            if any(state.run.partial for state in states.values()):
                raise KeyboardInterrupt
            options = replace(request.options(), seed=derive_seed(seed, k))
            with status.blamed():  # The causes' draws are independent.
                run = posterior_for(problem, options)
            # The seed that a fit reports is the one that repeats the whole call.
            run.plan = run.plan._replace(seed=seed)
            states[status.cause] = checked(problem, run, before[status.cause])
    except KeyboardInterrupt:
        raise interruption({x: Fit(state) for x, state in states.items()}) from None
    causes = CausesFit(list(states.values()))
    warn(*by_cause({x: fit.warnings[len(before[x]) :] for x, fit in causes.fits.items()}))
    return causes


def _problems(frame: Any, request: Request, cause: str, censored: Any) -> list[Problem]:
    if isinstance(request.time, tuple | list):
        raise ValueError(
            "fit_causes needs one column of times: with time=(lower, upper) the causes cannot be "
            "fitted apart. For times on a grid, give its step as rounding=. If these are the start "
            "and stop of a spell, give the start as entry= and the stop as time=."
        )
    if not isinstance(request.external, Mapping | None) or "at_risk" in (request.external or ()):
        raise ValueError(
            "Counts of survivors do not say which cause took the others. Give external as a dict "
            "by cause, with counts of those who did not have that cause."
        )
    requests = {}
    for status in read_statuses(frame, cause, censored):
        own = {x: status.argument_for_cause(x, getattr(request, x)) for x in _BY_CAUSE}
        own["priors"] = _own_priors(status, request.priors)
        requests[status] = replace(request, event=cast(Any, status), **own)
    # Every cause must read the times alike, and one Spec may leave no room for rounding.
    roundings = [own.settled()[1] for own in requests.values()]
    rounding, problems = None if None in roundings else request.rounding, {}
    for status, asked in requests.items():
        with status.blamed():
            problems[status] = Problem.of(frame, replace(asked, rounding=rounding))
    return list(problems.values())


def _own_priors(status: Status, priors: Any) -> Any:
    """One cause's priors: those for all causes, and then those that name it."""
    if not isinstance(priors, Mapping):
        return priors
    named: dict[Any, dict[Any, Any]] = {}
    for key, prior in priors.items():
        if isinstance(prior, Mapping):
            named.setdefault(key, {}).update(prior)
        elif isinstance(key, tuple) and len(key) == 3:
            named.setdefault(key[0], {})[key[1:]] = prior
    shared = {
        key: prior
        for key, prior in priors.items()
        if not isinstance(prior, Mapping) and not (isinstance(key, tuple) and len(key) == 3)
    }
    return shared | (status.argument_for_cause("priors", named) or {})
