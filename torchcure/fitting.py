"""The whole way from a frame to a Fit: read, check the rows, draw, check the fit."""

from dataclasses import replace
from typing import Any

from torchcure import checks
from torchcure._torch_settings import with_default_settings
from torchcure.exceptions import warn
from torchcure.frames.problem import Problem
from torchcure.frames.request import Request, takes
from torchcure.frames.state import FitState
from torchcure.posterior.options import Options
from torchcure.posterior.run import Run
from torchcure.posterior.second_run import posterior_of
from torchcure.results.fit import Fit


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
    return solve(Problem.of(data, request), request.options())


def solve(problem: Problem, options: Options) -> Fit:
    warn(*(before := checks.of_rows(problem)))
    run = posterior_of(problem.model, problem.data, options)
    fit = Fit(checked(problem, run, before))
    warn(*fit.warnings[len(before) :])
    return fit


def checked(problem: Problem, run: Run, before: list[Warning]) -> FitState:
    """The fit's state, with the warnings of its rows and then its own. Ctrl-C skips those."""
    state = problem.solved(run, before)
    with state.run.interruptible():
        if not state.run.partial:
            return replace(state, data_warnings=before + checks.of_fit(problem, state))
    return state
