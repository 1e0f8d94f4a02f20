"""All that can warn of data or of a fit. A check is a function that yields warnings.

Those of the rows run before sampling, and those of a fit after it. A fit keeps their warnings.
`draws.doubts` stands apart, since its answer changes when a fit is extended.
"""

from collections.abc import Callable, Iterable

from torchcure.checks import (
    covariates,
    external,
    follow_up,
    life_tables,
    misfit,
    outcomes,
    priors,
    records,
    weights,
)
from torchcure.frames.problem import Problem
from torchcure.frames.state import FitState

OF_ROWS: list[Callable[[Problem], Iterable[Warning]]] = [
    *covariates.CHECKS,
    *records.CHECKS,
    covariates.values_that_decide,
    external.counts_far_from_the_rows,
    external.counts_past_the_horizon,
    life_tables.table_misses_the_rows,
    follow_up.short_follow_up,
    follow_up.nothing_known_early,
    *outcomes.CHECKS,
]
OF_FIT: list[Callable[[Problem, FitState], Iterable[Warning]]] = [
    priors.default_prior_decides,
    misfit.curves_miss_the_data,
    weights.weights_inflate_groups,
    external.counts_against_rows,
]


def of_rows(problem: Problem) -> list[Warning]:
    return _distinct(warning for check in OF_ROWS for warning in check(problem))


def of_fit(problem: Problem, state: FitState) -> list[Warning]:
    return _distinct(warning for check in OF_FIT for warning in check(problem, state))


def _distinct(warnings: Iterable[Warning]) -> list[Warning]:
    """A term that is in both parts is warned of once."""
    return list({str(warning): warning for warning in warnings}.values())
