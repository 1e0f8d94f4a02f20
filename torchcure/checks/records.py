"""Warnings of records that may not mean what they were read as: rounding, spells, weights."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from torchcure.columns.reading import Array, listed
from torchcure.empirical.curves import risk_table
from torchcure.empirical.grids import Grid, stand_in
from torchcure.exceptions import DataWarning
from torchcure.frames.problem import Problem
from torchcure.frames.rounding import parts_of, with_censorings
from torchcure.frames.status import names_censoring
from torchcure.model.data import CureData, case_weights

# Two readings must move survival by so much, and by so many standard errors, to be worth a word.
_MATTERS, _STANDARD_ERRORS = 0.02, 2.0
# The nearest 0 is half a step long, so it shows less than this of the next step's hazard.
_HALF_STEP = 0.75
_FEWEST_ROWS = 20
_LEAST_SURVEY_WEIGHT = 10
# Publishers drop cells with counts below some such number, which leaves a tally ragged.
_NEVER_SUPPRESSED = 25
_FEWEST_TURNS, _MOST_TREND = 6, 0.3


def odd_grid(problem: Problem) -> Iterator[Warning]:
    """Warn if the step of rounding may be in the wrong unit, or its direction may be wrong."""
    columns, rows = problem.schema.outcomes, problem.recorded
    if (grid := columns.grid) is None:
        return
    weights = case_weights(rows) * rows.event
    if (share := float(weights[grid.holds(rows.time)].sum() / weights.sum())) < 0.5:
        if _are_calendar_months(rows.time[rows.event] / grid.step):
            return
        yield DataWarning(
            f"Only {share:.0%} of the events in column {columns.time!r} lie on a grid with steps "
            f"of {grid.step:g}. Each other one is read as lying in the step around it. Check that "
            "rounding is in the unit of the times."
        )
    elif doubt := _doubt(grid, rows, problem):
        yield DataWarning(f"Column {columns.time!r} is read in {grid}. {doubt}")


def _are_calendar_months(steps: torch.Tensor) -> bool:
    """Whether times, in steps, are months between dates: whole days out of 28 to 31."""
    days = steps[:, None] * steps.new_tensor([28, 29, 30, 31])
    is_whole = (days - days.round()).abs() < 1e-3
    # Quarters and tenths are also 28ths and 30ths, but only the calendar has 31sts.
    return bool(is_whole.any(1).all() and not is_whole[:, :3].any(1).all())


def _doubt(grid: Grid, rows: CureData, problem: Problem) -> str | None:
    """Why the grid's direction may be wrong, for a message, or None."""
    if parts_of(problem.rounding)[0] is not None:
        zeros, ones = (
            (case_weights(rows) * rows.event)[_is_at(k, grid, rows)].sum() for k in (0, 1)
        )
        text = (
            "But many events are at 0, which rounding up cannot give. Was it 'down' or 'nearest'?"
        )
        return text if grid.direction == "up" and zeros > max(float(ones) / 4, 4) else None
    if grid.direction == "down":
        return _may_be_nearest(grid, rows)
    if grid.direction == "middle":
        return None
    if found := stand_in(rows.time, rows.event, rows.weights):
        return (
            f"But its first events are at {found[0]:g}, and the rest at multiples of {found[1]:g}. "
            f"If {found[0]:g} stands for a first step of 0, pass rounding=('down', {found[1]:g}). "
            f"If it means itself, pass rounding=('up', {grid.step:g})."
        )
    return _censorings_matter(grid, rows)


def _is_at(steps: int, grid: Grid, rows: CureData) -> torch.Tensor:
    return (rows.time / grid.step - steps).abs() < 0.25


def _may_be_nearest(grid: Grid, rows: CureData) -> str | None:
    """A warning's text if times read as rounded down look rounded to the nearest step."""
    times, events, at_risk = risk_table(rows.time, rows.event, rows.entry, rows.weights)
    if len(times) < 3 or times[0] > 0:
        return None
    hazard = events / at_risk
    survival = (1 - hazard).cumprod(0)
    gaps = survival[:-1] * hazard[1:] / 2
    errors = survival * (hazard / (at_risk - events).clamp(min=1)).cumsum(0).sqrt()
    ratio, noise = float(hazard[0] / hazard[1]), (1 / events[:3]).sum().sqrt()
    # A hazard that would have to fall and then rise again is one that rises from the start.
    dips = 2 * ratio > 1 and hazard[2] > hazard[1] * (1 + 2 * noise)
    if ratio >= _HALF_STEP or dips or not _matters(gaps, errors[1:]):
        return None
    return (
        f"But its hazard at 0 is only {ratio:.0%} of the next step's, as if times were rounded to "
        f"the nearest step. That would move survival by {gaps.max():.2f}. Say which it is: "
        "rounding='down' or rounding='nearest'."
    )


def _censorings_matter(grid: Grid, rows: CureData) -> str | None:
    """A warning's text if it matters whether the censorings were rounded up too.

    Kaplan-Meier has a censored row at risk for its whole step, and the actuary for half.
    """
    if (
        rows.entry is not None
        or not (rounded := with_censorings(grid, rows, False)).rounds_censorings
    ):
        return None
    steps = (rows.time / grid.step).round().long().clamp(max=100_000)
    weights, is_lost = case_weights(rows), ~rows.event & rounded.is_rounded(rows.time, None)
    leaving, events, lost = (steps.bincount(weights * x) for x in (1, rows.event, is_lost))
    at_risk = leaving.flip(0).cumsum(0).flip(0).clamp(min=1e-9)
    whole, half = ((1 - events / x).cumprod(0) for x in (at_risk, at_risk - lost / 2))
    errors = whole * (events / at_risk / (at_risk - events).clamp(min=1)).cumsum(0).sqrt()
    if not _matters(whole - half, errors):
        return None
    return (
        "A censoring at t is taken to have outlasted t. If censorings were rounded up too, "
        f"survival is {(whole - half).max():.2f} lower. Say which it is: rounding='up' if they "
        "were, or rounding='discrete' if events happen only at whole steps."
    )


def _matters(gaps: torch.Tensor, errors: torch.Tensor) -> bool:
    return bool((gaps > (_STANDARD_ERRORS * errors).clamp(min=_MATTERS)).any())


def crowd_at_an_exact_time(problem: Problem) -> Iterator[Warning]:
    """Warn if many events share one exact time under a hazard in steps.

    A share q of those at risk, read as exact times, makes survival fall by 1 − e^−q only.
    """
    rows = problem.rows
    if not problem.model.head.baseline.jumps or rows.upper is not None:
        return
    times, events, at_risk = risk_table(rows.time, rows.event, rows.entry, rows.weights)
    share = events / at_risk
    before = torch.nn.functional.pad((1 - share).cumprod(0), (1, 0), value=1.0)[:-1]
    gaps = before * (share + share.neg().expm1()) * (events >= _FEWEST_ROWS)
    if gaps.max() > _MATTERS / 2:
        k = gaps.argmax()
        yield DataWarning(
            f"{events[k]:,.0f} events, {share[k]:.0%} of those at risk, share the exact time "
            f"{times[k]:g}, and survival after it will be about {gaps[k]:.2f} too high. Give the "
            "step to which such times are known, as in rounding=1."
        )


def empty_spells(problem: Problem) -> Iterator[Warning]:
    """Warn of spells that have no length, and so are dropped."""
    columns, frame = problem.schema.outcomes, problem.frame
    spells = columns.subject and columns.spells(frame, columns.recorded(frame))
    if spells and spells.is_empty.any():
        kept = int(problem.recorded.event.numpy()[spells.is_empty].sum())
        yield DataWarning(
            f"{spells.is_empty.sum():,} spells have no length, and are dropped (first labels: "
            f"{listed(frame.index[spells.is_empty][:5])})."
            + f" The events of {kept:,} are kept, and end the spell before."
            * bool(kept)
        )


def spells_as_intervals(problem: Problem) -> Iterator[Warning]:
    """Warn if time=(lower, upper) looks like the start and stop of spells."""
    columns, rows = problem.schema.outcomes, problem.recorded
    if columns.upper is not None and len(rows) >= _FEWEST_ROWS and rows.event.all():
        yield DataWarning(
            f"With time=({columns.time!r}, {columns.upper!r}) every row is an event between the "
            "two, and none is censored. If they are the start and stop of a spell, pass "
            f"entry={columns.time!r}, time={columns.upper!r} and the event column."
        )


def causes_that_were_censored(problem: Problem) -> Iterator[Warning]:
    """Warn of rows that have a cause, though a column `event` says that they are censored.

    `durations` censors an end after `until` in its own column, and leaves a status as it is.
    """
    status, frame = problem.schema.outcomes.status, problem.sample.whole
    if status is None or frame is None or "event" not in frame or frame.dtypes["event"] != "bool":
        return
    codes, is_event = status.codes(frame), frame["event"].to_numpy()
    if count := int((np.isin(codes, codes[is_event]) & (codes >= 0) & ~is_event).sum()):
        yield DataWarning(
            f"{count:,} rows have a cause in column {status.column!r}, though column 'event' says "
            "that they are censored, and they are read as events. If they ended after the study "
            f"did, recode them: data[{status.column!r}].where(data['event'], censored)."
        )


def events_that_are_censorings(problem: Problem) -> Iterator[Warning]:
    """Warn if the event column's name and the lack of a plateau suggest reversed coding.

    A trial's CNSR is 1 for a censoring. Read as events, its censorings leave no plateau.
    """
    columns = problem.schema.outcomes
    is_zero_censored = columns.status is None or 0 in columns.status.censored
    if names_censoring(str(columns.event)) and is_zero_censored and problem.follow_up.looks_short:
        yield DataWarning(
            f"Column {columns.event!r} is read as 1 for an event. If it is 1 for a censoring, as "
            f"its name suggests, reverse it: data['event'] = data[{columns.event!r}] == 0."
        )


def weights_that_are_no_counts(problem: Problem) -> Iterator[Warning]:
    """Warn if `weights` look like sampling weights, and not counts of subjects."""
    name = problem.schema.outcomes.weights
    if name is not None and (sign := _sign_of_sampling(problem)):
        yield DataWarning(
            f"Column {name!r} is read as counts of subjects, but {sign}. If they are survey, "
            "case-cohort or propensity weights, the intervals are wrong: pass them to tc.fit as "
            f"sampling_weights={name!r}."
        )


def _sign_of_sampling(problem: Problem) -> str | None:
    """Why the weights look like sampling weights, for a message, or None."""
    rows, columns = problem.recorded, problem.schema.outcomes
    weights, time, event = (x.numpy() for x in (case_weights(rows), rows.time, rows.event))
    if (np.abs(weights - weights.round()) > 1e-6).any():
        return "they are not whole numbers"
    weights, time, event = (x[weights > 0] for x in (weights, time, event))
    others = weights[~event]
    if len(others) < _FEWEST_ROWS:
        return None
    if (weights[event] == 1).all() and others.min() == others.max() > 1:
        return f"every event has a weight of 1, and every other row one of {others[0]:g}"
    # A tally's rows have times on which many can agree, and its rarest kind is rare.
    is_exact = rows.upper is None and columns.step is None and (time % 1).any()
    is_large = weights.max() > weights.min() >= _LEAST_SURVEY_WEIGHT
    if is_exact and is_large:
        return f"up to {weights.max():,.0f} of them would then share one exact time"
    if _are_records(weights, time, event):
        return f"none is below {weights.min():,.0f}, though the rows are scattered like single ones"
    return None


def _are_records(weights: Array, time: Array, event: NDArray[np.bool_]) -> bool:
    """Whether rows with large weights are scattered like single records, and unlike a tally.

    A tally of large counts misses no cell by chance, so its rows do not come and go with time.

    If they do by design, as with quarterly plans, its counts still follow time, or its
    survivors' cells outweigh its events'.
    """
    unit = np.gcd.reduce(weights.round().clip(max=2**53).astype(np.int64))  # perhaps hundreds
    if weights.min() < _NEVER_SUPPRESSED * unit:
        return False
    changes = np.diff(np.unique(time[event], return_counts=True)[1])
    turns = np.count_nonzero(np.diff(np.sign(changes[changes != 0])))
    ratio = weights[event].mean() / weights[~event].mean()
    if turns < _FEWEST_TURNS or not 2 / 3 < ratio < 1.5:
        return False
    spread = np.cov(np.log(weights[event]), time[event])
    return bool(abs(spread[0, 1]) <= _MOST_TREND * np.sqrt(spread.diagonal().prod()))


CHECKS = [
    odd_grid,
    crowd_at_an_exact_time,
    empty_spells,
    spells_as_intervals,
    causes_that_were_censored,
    events_that_are_censorings,
    weights_that_are_no_counts,
]
