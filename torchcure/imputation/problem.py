"""The step before fitting: from a frame with gaps to its imputations, and then to their pool."""

import copy
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from torch import Tensor

from torchcure.columns.reading import BadRows, find_columns, refuse_rows
from torchcure.columns.tables import as_frame
from torchcure.frames.outcomes import ROLES
from torchcure.frames.problem import Problem
from torchcure.frames.request import Request
from torchcure.frames.state import FitState
from torchcure.imputation.covariates import is_gap
from torchcure.imputation.pool import (
    Imputations,
    Pool,
    PooledState,
    as_fitted,
    first_member,
    members_of,
    pool_runs,
)
from torchcure.imputation.sampler import ENOUGH_SUBJECTS, Outcome, impute
from torchcure.lifetables.link import Link
from torchcure.posterior.batches import draw_many
from torchcure.posterior.convergence import convergence_warning
from torchcure.posterior.options import Options, derive_seed
from torchcure.posterior.run import Run
from torchcure.posterior.second_run import converged, posterior_of
from torchcure.terms.nets import NetColumns

_LEAST_OBSERVED, _LEAST_SHARE = 10, 0.05
_LEAST_DRAWS = 200
_REFIT_IMPUTATIONS = 10


@dataclass(frozen=True, kw_only=True)
class ImputedProblem(Problem):
    """A problem whose rows, which the checks look at, are those of the first imputation."""

    outcome: Outcome  # its frame has the gaps
    imputations: Imputations

    def solved(self, run: Run, warnings: list[Warning]) -> FitState:
        members = run.members if isinstance(run, Pool) else [run]
        for member in members:
            member.plan = member.plan._replace(seed=run.plan.seed)
        state = super().solved(members[0], warnings)
        pool = pool_runs([state.run, *members[1:]])
        frame = self.outcome.frame if self.imputations.counts else self.frame
        own: Any = vars(state) | {"run": pool, "frame": frame}
        return PooledState(**own, imputations=self.imputations)


def posterior_for(problem: Problem, options: Options) -> Run:
    """The problem's draws: those of all its imputations, if it has any."""
    if isinstance(problem, ImputedProblem) and problem.imputations.counts:
        return draw_pool(problem.outcome, problem.imputations, options)
    return posterior_of(problem.model, problem.data, options)


def read_problems(
    data: Any, request: Request, read: Callable[[pd.DataFrame], list[Problem]], *reserved: str
) -> list[Problem]:
    """Read the problem of each cause, and impute any gaps if the request says so.

    Args:
        read: From a frame with no gap in its covariates to the problems.
        reserved: Outcome columns that the request does not name.
    """
    frame = as_frame(data)
    if request.missing == "raise":
        return read(frame)
    kept = {*reserved, *(name for role in ROLES for name in _names(getattr(request, role)))}
    start = randomly_filled(frame, kept, cast(int, request.seed))
    try:
        problems = read(start)
    except ValueError as error:
        _explain_gaps(frame, kept, error)
        raise
    names = {name for problem in problems for name in problem.schema.names}
    frame = find_columns(frame, [x for x in map(str, frame.columns) if x in names]).copy()
    has_gaps = any(is_gap(column).any() for name, column in frame.items() if name not in kept)
    if not has_gaps and request.subject is None:  # Only new rows need the covariates' model.
        start = frame = frame.iloc[:: len(frame) // ENOUGH_SUBJECTS + 1]

    def imputed(count: int) -> tuple[list[Outcome], Imputations]:
        outcomes = [Outcome(frame, x.schema, x.model) for x in problems]
        return outcomes, impute(outcomes, start, count, request.options())

    terms = (term for x in problems for term in x.schema.others.values())
    if has_gaps and any(isinstance(term, NetColumns) for term in terms):
        # Random fills would blur what a network learns, so it is trained again on an imputation.
        problems = read(start := imputed(1)[1].completed(frame, 0))
    outcomes, imputations = imputed(request.imputations)
    if has_gaps:
        first = imputations.completed(frame, 0)
        problems = [_on(first, *pair) for pair in zip(problems, outcomes, strict=True)]
    return [
        ImputedProblem(**vars(problem), outcome=outcome, imputations=imputations)
        for problem, outcome in zip(problems, outcomes, strict=True)
    ]


def _names(role: Any) -> list[str]:
    """The columns that one of a request's outcome keywords names."""
    if isinstance(role, Link):
        return role.names
    named = role if isinstance(role, tuple | list) else [getattr(role, "column", role)]
    return [str(name) for name in named if name is not None]


def _on(completed: pd.DataFrame, problem: Problem, outcome: Outcome) -> Problem:
    """The same problem, with the covariates of a completed frame."""
    (x, z), weights = problem.schema.covariates(completed), problem.rows.weights
    counted = completed if weights is None else completed[weights.numpy() > 0]
    return replace(
        problem,
        frame=completed,
        sample=replace(problem.sample, frame=counted, whole=completed),
        rows=replace(problem.rows, incidence=x, latency=z),
        data=outcome.data(completed),
    )


def randomly_filled(frame: pd.DataFrame, kept: Collection[str], seed: int) -> pd.DataFrame:
    """The frame with observed values, drawn at random, in its gaps.

    The `kept` columns keep their gaps, as do those that have too few observed values.
    """
    start = frame.copy(deep=False)
    for place, (name, column) in enumerate(frame.items()):
        if str(name) not in kept and (gaps := is_gap(column)).any() and not _is_too_sparse(gaps):
            rng = np.random.default_rng(derive_seed(seed, *str(name).encode()))
            donors = np.arange(len(frame))
            donors[gaps] = rng.choice(donors[~gaps], gaps.sum())
            start.isetitem(place, column.array.take(donors))
    return start


def _is_too_sparse(gaps: np.ndarray) -> bool:
    return bool((~gaps).sum() < max(_LEAST_OBSERVED, _LEAST_SHARE * len(gaps)))


def _explain_gaps(frame: pd.DataFrame, kept: Collection[str], error: ValueError) -> None:
    """If an error is about gaps that were not filled, raise one that says why they were not."""
    causes = [x.cause for x in (error, error.__cause__) if isinstance(x, BadRows)]
    for name, column in frame.rename(columns=str).items():
        if f"{name!r} is missing" not in causes or not (gaps := is_gap(column)).any():
            continue
        remedy = "Outcomes, weights, subjects and a life table's columns are not imputed."
        if name not in kept:
            remedy = (
                f"Its {(~gaps).sum():,} observed values are too few to impute from: that takes "
                f"{_LEAST_OBSERVED}, and {_LEAST_SHARE:.0%} of the rows. Leave the column out."
            )
        if name in kept or _is_too_sparse(gaps):
            refuse_rows(column, gaps, "is missing", remedy)


def draw_pool(outcome: Outcome, imputations: Imputations, options: Options) -> Pool:
    """Fit every imputation, in batches, under the one model's scaling."""
    count = len(next(iter(imputations.values.values())))
    frames = [imputations.completed(outcome.frame, index) for index in range(count)]
    jobs = {k: (copy.deepcopy(outcome.model), outcome.data(x)) for k, x in enumerate(frames)}
    plan = options.plan(outcome.model.layout, len(outcome.frame), many=True)
    draws = max(plan.draws // count, _LEAST_DRAWS) if plan.method == "laplace" else plan.draws
    # With a length given, no imputation is run again for its own sake: they are judged together.
    found, runs = draw_many(jobs, replace(options, draws=options.draws or draws)), []
    for run in map(found.get, jobs):
        if run is None or isinstance(run, Exception):
            raise run or KeyboardInterrupt
        runs.append(run)
    if plan.method == "mcmc" and convergence_warning(pool_runs(runs).within):
        runs = [converged(run, jobs[k][1], options) for k, run in enumerate(runs)]
    runs = [outcome.schema.corrected(x, frames[k], jobs[k][1]) for k, x in enumerate(runs)]
    # A sampler's state is large, and `extend` can rebuild it. A check reads the first.
    return pool_runs([runs[0], *(replace(x, sampler=None) for x in runs[1:])])


def to_refit(state: FitState, data: Any, blind: str | None = None) -> FitState:
    """The state with the rows that are to be fitted again, whose gaps will be imputed afresh.

    A user's own imputations can only be kept. `blind` names a caller for which that will not do.
    """
    if not isinstance(state, PooledState):
        return replace(state, frame=state.rows(data))
    if state.fillable or len(state.run.members) == 1:
        frame = state.rows(data).drop(columns=state.marker, errors="ignore")
        return replace(state, frame=frame, imputations=Imputations(state.imputations.covariates))
    if blind:
        raise ValueError(
            f"{blind} must impute again without the later outcomes, and cannot repeat your own "
            'imputations. Fit with missing="impute".'
        )
    if as_fitted(state, data) is not None:
        raise ValueError("A pool is refitted to its own imputations, which it must hold: no data=.")
    return state


def roughly_filled(state: FitState) -> pd.DataFrame:
    """The rows of `to_refit`, with any gaps filled once, for work that needs no better."""
    if not (isinstance(state, PooledState) and state.fillable):
        return first_member(state).rows(None)
    frame = state.rows(None)
    return randomly_filled(
        frame, {*map(str, frame.columns)} - {*state.fillable}, state.run.plan.seed
    )


def refitted_pool(
    state: PooledState, refit: Callable[[FitState], tuple[FitState, str]], cut: float | Tensor
) -> tuple[FitState, str]:
    """Apply an ordinary fit's `refit` to a state from `to_refit`, with the outcomes up to a cut."""
    if not state.fillable:
        fits, doubts = zip(*map(refit, members_of(state)), strict=True)
        schemas = [x.schema for x in fits] if state.schemas else []
        run = pool_runs([x.run for x in fits])
        return replace(state, run=run, schema=fits[0].schema, schemas=schemas), doubts[0]
    first, doubt = refit(replace(state.member(0), frame=roughly_filled(state)))
    outcome = Outcome(state.rows(None), first.schema, copy.deepcopy(first.run.model), cut)
    asked = {"method": "laplace", "draws": _LEAST_DRAWS, "seed": state.run.plan.seed}
    options = Request(time="", progress=False, **cast(Any, asked)).options()
    count = min(max(len(state.run.members), 2), _REFIT_IMPUTATIONS)
    found = impute([outcome], first.rows(None), count, options)
    run = draw_pool(outcome, found, options) if found.counts else pool_runs([first.run])
    return replace(state, run=run, schema=first.schema, imputations=found), doubt
