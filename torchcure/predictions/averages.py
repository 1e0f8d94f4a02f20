"""Predictions averaged over a cohort, and their contrasts."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_choice
from torchcure.columns.reading import Array, find_column, listed, non_negative, numbers
from torchcure.exceptions import DataWarning, warn
from torchcure.nn.distribution import Among, CureDistribution, susceptible_share
from torchcure.predictions import discrete, other_causes
from torchcure.predictions.bad_rows import Faults
from torchcure.predictions.cases import (
    Axis,
    Histories,
    OwnTimes,
    Subjects,
    first_spells,
    has_column,
    paired,
)
from torchcure.predictions.distributions import Waned, refuse_susceptible
from torchcure.predictions.imputed import as_cohorts
from torchcure.predictions.query import Block, Formula, Prediction, Query

# From a formula to its weighted mean over a cohort, (draws, columns).
Mean = Callable[[Formula], Tensor]
Contrast = Literal["difference", "ratio", "none"]


class Cohorts(NamedTuple):
    """Whom an average is over, as the user gave them."""

    cohort: Any
    versus: Any = None
    survived: Any = None
    waning: Any = None
    contrast: Contrast = "difference"


def average_cure(query: Query, cohort: Any, *others: Any) -> Prediction:
    """`others` are the rest of `Cohorts`."""
    return average(query, other_causes.cure, None, Cohorts(cohort, *others), name="cure")


def average_survival(
    query: Query, cohort: Any, times: Any, among: Among = "population", *others: Any
) -> Prediction:
    """`others` are the rest of `Cohorts`."""
    curve, axis = other_causes.survival(among), query.times(times)
    return average(query, curve, axis, Cohorts(cohort, *others), among)


def average_hazard(query: Query, times: Any, cohorts: Cohorts, among: Among) -> Prediction:
    """That of the mean survival, Σ S h / Σ S."""
    hazard, survival = other_causes.hazard(among), other_causes.survival(among)

    def once_at_risk(d: Any, at: Block) -> Tensor:
        is_early = at.asked < at.start if at.step is None else at.asked <= at.start
        return hazard(d, at).masked_fill(is_early & (at.start > 0), 0.0)

    def at_risk(d: Any, at: Block) -> Tensor:
        times = at.grid if at.step is None else discrete.around(at.asked, at.step)[0]
        return survival(d, at._replace(grid=times))

    return average(query, once_at_risk, query.times(times), cohorts, among, share=at_risk)


def average(
    query: Query,
    formula: Formula,
    axis: Axis,
    cohorts: Cohorts,
    among: Among = "population",
    *,
    name: str = "",
    share: Formula | None = None,
) -> Prediction:
    """A formula's mean over a cohort or its susceptible, in which rows also count by `share`.

    With no axis, the answer has one row, under `name`.
    """
    check_choice("among", among, ("population", "susceptible"))
    check_choice("contrast", cohorts.contrast, ("difference", "ratio", "none"))
    if cohorts.contrast == "ratio" and cohorts.versus is None:
        raise ValueError('contrast="ratio" needs versus: the cohort whose average divides.')
    if among == "susceptible" and (query.history or cohorts.waning is not None):
        refuse_susceptible(among, "history=True" if query.history else "waning")

    def counts(d: Any, at: Block) -> Tensor:
        values = at.grid.new_ones(*at.shape, at.grid.shape[-1]) if share is None else share(d, at)
        return values if among == "population" else values * susceptible_share(d, at.survived)

    def of(mean: Mean) -> Tensor:
        if among == "population" and share is None:
            return mean(formula)
        return mean(lambda d, at: counts(d, at) * formula(d, at)) / mean(counts)

    means = _means(query, cohorts, axis)[: 1 if cohorts.contrast == "none" else 2]
    values, *versus = map(of, means)
    if versus and cohorts.contrast == "difference":
        values, name = values - versus[0], "difference"
    if any(x.isnan().any() for x in (values, *versus)):
        raise ValueError(
            "The answer is undefined: a row's covariates or times are too extreme, nobody who is "
            "left can be susceptible, or both cohorts' averages are infinite."
        )
    if versus and cohorts.contrast == "ratio":  # It is NaN where both are 0, as risks are at first.
        values, name = values / versus[0], "ratio"
    if isinstance(axis, pd.Index):
        return query.summarize(values, axis)
    if isinstance(axis, OwnTimes):
        return query.summarize(values, pd.Index([axis.column], name="time"), False)
    return query.summarize(values, pd.Index([name]), False)


def cohort_mean(query: Query, formula: Formula, cohort: Any, axis: Axis) -> Tensor:
    """A formula's weighted mean, (draws, columns)."""
    return _means(query, Cohorts(cohort), axis)[0](formula)


def _means(query: Query, cohorts: Cohorts, axis: Axis) -> list[Mean]:
    """The cohort's and any other's. They are within each draw, as the two share its parameters."""
    waning = _read_waning(query, cohorts)
    sides = _sides(query, cohorts)
    references: list[pd.DataFrame | None] = [None, None]
    if waning is not None:
        other = paired(sides[0][0], sides[1][0], cohorts[:2], ("cohort", "versus"))
        references[0] = other.iloc[np.arange(len(sides[0][0])) % max(len(other), 1)]
        sides[1] = other, None
    # Two versions of the same subjects must lose the same rows, or they would differ by those.
    are_paired = sides[0][0].index.equals(sides[-1][0].index)
    faults = [Faults(frame.index) for frame, _ in sides[: 1 if are_paired else 2]]
    read = []
    for (frame, spells), against, own in zip(sides, references, faults + faults, strict=False):
        weights = _weights(query, frame, own)
        read.append((query.read(frame, axis, cohorts.survived, against, own, spells), weights))
    warn(*(warning for record in faults for warning in record.warnings("are left out")))
    return [_mean(query, *pair, axis, waning) for pair in read]


def _read_waning(query: Query, cohorts: Cohorts) -> Tensor | None:
    if cohorts.waning is None:
        return None
    if cohorts.versus is None:
        raise ValueError(
            "waning needs versus: the comparators, whose hazard the rows come to have."
        )
    if query.history:
        raise ValueError("waning cannot be combined with history=True.")
    given = list(cohorts.waning) if isinstance(cohorts.waning, tuple) else cohorts.waning
    times = query.state.schema.outcomes.read_times(given, "waning")
    if len(times) != 2 or not times[0] <= times[1] < math.inf:
        raise ValueError(
            "waning must be (start, end): the finite times at which the effect begins to fade and "
            f"is gone. Got {listed(times)}."
        )
    return torch.tensor(times, dtype=torch.float64, device=query.state.run.device)


def _sides(query: Query, cohorts: Cohorts) -> list[tuple[pd.DataFrame, Histories | None]]:
    """Each cohort's rows, one for each subject."""
    outcomes = query.state.schema.outcomes
    cohort, versus = as_cohorts(query.state, cohorts.cohort, cohorts.versus)
    sides = [query.rows(cohort, "cohort")]
    sides += [] if versus is None else [query.rows(versus, "versus")]
    if not query.history:
        firsts = [first_spells(outcomes, frame) for frame, _ in sides]
        if isinstance(cohorts.survived, str) and len(firsts[0]) < len(sides[0][0]):
            raise ValueError(
                f"The cohort's subjects have several spells, and so several values of column "
                f"{cohorts.survived!r}. Pass history=True to go on from each one's last spell, or "
                "one row for each subject."
            )
        sides = [(frame, None) for frame in firsts]
    if cohorts.cohort is None and outcomes.entry is not None:
        first = first_spells(outcomes, query.state.rows(None))
        if outcomes.subject is None or numbers(find_column(first, outcomes.entry)).any():
            raise ValueError(
                "With entry times, the fitted rows may be spells or a sample of survivors, and "
                "their average is no cohort's. Pass a cohort with one row for each subject."
            )
    for name in (outcomes.weights, outcomes.sampling_weights):
        if {has_column(frame, name) for frame, _ in sides if len(frame) > 1} == {True, False}:
            warn(
                DataWarning(
                    f"Only one of cohort and versus has column {name!r}, so a weighted average "
                    "is set against an unweighted one. Give the column to both, or to neither."
                )
            )
    return sides


def _weights(query: Query, frame: pd.DataFrame, faults: Faults) -> Array:
    """The product of the counts and the sampling weights, of those that the frame has."""
    outcomes, product = query.state.schema.outcomes, np.ones(len(frame))
    for name in (outcomes.weights, outcomes.sampling_weights):
        if name is not None and has_column(frame, name):
            column = find_column(frame, name)
            is_strict = query.errors == "raise"
            weights = non_negative(column) if is_strict else numbers(faults.numbers(column))
            faults.add(f"{name!r} is negative", weights < 0)
            product = product * weights
    return product


def _mean(
    query: Query, subjects: Subjects, weights: Array, axis: Axis, waning: Tensor | None
) -> Mean:
    weights, subjects = weights[subjects.faults.good], subjects.scorable
    if not len(weights):
        raise ValueError("The cohort has no rows that can be scored, and so no average.")
    if not weights.any():
        outcomes = query.state.schema.outcomes
        names = " or ".join(repr(x) for x in (outcomes.weights, outcomes.sampling_weights) if x)
        raise ValueError(f"Column {names} gives every row of the cohort a weight of 0.")
    shares, like = weights / weights.sum(), query.baseline.knots

    def mean(formula: Formula) -> Tensor:
        def waned(d: Any, at: Block) -> Tensor:
            if waning is None or not at.reference:
                return formula(d, at)
            own, *others = (  # A row keeps its own place in a life table.
                Waned((x, other), waning) if isinstance(x, CureDistribution) else x
                for x, other in zip((d, *at.others), at.reference, strict=True)
            )
            return formula(own, at._replace(others=(*others,)))

        total = like.new_zeros(query.width(axis), query.draw_count)
        for span, which, blocks in query.slabs(subjects, waned, axis):
            own = shares[span] if which is None else np.bincount(which, shares[span])
            for _, columns, part in blocks(partial(_weighed, like.new_tensor(own))):
                total[columns] += part
        return total.T

    return mean


def _weighed(shares: Tensor, rows: slice, block: Tensor) -> Tensor:
    return torch.tensordot(shares[rows], block.permute(1, 2, 0), 1)
