"""The whole way from a frame to a Fit: read, check the rows, draw, check the fit."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torchcure import checks
from torchcure._torch_settings import with_default_settings
from torchcure.exceptions import ConvergenceWarning, warn
from torchcure.frames.problem import Problem
from torchcure.frames.request import Request, takes
from torchcure.frames.state import FitState
from torchcure.imputation.pool import first_member, pool_states
from torchcure.imputation.problem import posterior_for, read_problems
from torchcure.posterior.run import Run
from torchcure.results.causes_fit import CausesFit
from torchcure.results.fit import Fit, state_of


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
