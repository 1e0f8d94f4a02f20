"""Competing events: a fit to the hazard of each cause."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from torchcure import checks
from torchcure._torch_settings import with_default_settings
from torchcure.exceptions import interruption, warn
from torchcure.fitting import checked
from torchcure.frames.problem import Problem
from torchcure.frames.request import Request, takes
from torchcure.frames.state import FitState
from torchcure.frames.status import Status, by_cause, read_statuses
from torchcure.imputation.problem import posterior_for, read_problems
from torchcure.posterior.options import choose_seed, derive_seed
from torchcure.results.causes_fit import CausesFit
from torchcure.results.fit import Fit

_BY_CAUSE = ("incidence", "latency", "spec", "external")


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
