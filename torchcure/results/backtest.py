"""How each model would have forecast the later data from the earlier."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure._settings import check_number
from torchcure.columns.reading import find_column
from torchcure.empirical.curves import (
    ROUNDING,
    exit_times,
    risk_table,
    subjects_among,
    subjects_at_risk,
)
from torchcure.empirical.follow_up import intervals_overlap, smooth_hazard
from torchcure.empirical.horizons import splits_intervals
from torchcure.frames.durations import durations, read_dates
from torchcure.frames.state import FitState
from torchcure.imputation.problem import roughly_filled, to_refit
from torchcure.inference.draws import normal
from torchcure.model.data import CureData, case_weights
from torchcure.model.spec import is_parametric
from torchcure.posterior.options import make_generator
from torchcure.predictions import other_causes
from torchcure.predictions.averages import cohort_mean
from torchcure.predictions.chunks import BAND, band
from torchcure.predictions.query import Block, Query
from torchcure.results.refit import blind_after, models_asked, refitted, rows_at

_USUAL_TAILS = ("thin", "open", "forecast")
# So many rows, and such a share of them, must outlast the time that is forecast.
_WITNESSES, _WITNESSING_SHARE = 25, 0.03
_LEAST_EVENTS, _LEAST_TIMES = 30, 8
_STAGES = 8
# In steps of time. Months differ in length, and a whole one must not count as less.
_SLACK = 0.1


class Observed(NamedTuple):
    """Kaplan-Meier's survival from a cut to the end, and how many subjects it is worth."""

    survival: float
    subjects: float

    @classmethod
    def of(cls, rows: CureData, cut: float, end: float, units: Tensor | None = None) -> "Observed":
        """Where events' intervals overlap, the estimate is Turnbull's, smoothed.

        `units` are integers, equal for the rows that were sampled as one subject.
        """
        if intervals_overlap(rows):
            hazard, error = smooth_hazard(rows).accrued(cut, end)
            survival, variance = math.exp(-hazard), error**2
        else:
            survival, variance = _kaplan_meier(rows, cut, end, units)
        if not 0 < survival < 1:
            return cls(survival, max(float(_outlasting(rows, rows.time.new_tensor([end]))), 1.0))
        return cls(survival, (1 - survival) / (survival * variance))

    def blurred(self, forecasts: Tensor, generator: torch.Generator) -> Tensor:
        """Draws of what Kaplan-Meier would show. Its error is even on the arcsine scale."""
        error = normal(forecasts.shape, forecasts, generator) / (2 * self.subjects**0.5)
        return (forecasts.clamp(0, 1).sqrt().asin() + error).clamp(0, torch.pi / 2).sin().square()


def _kaplan_meier(
    rows: CureData, cut: float, end: float, units: Tensor | None
) -> tuple[float, float]:
    """Survival from the cut to the end, and the variance of its log.

    That is Greenwood's, or with sampling weights the sum of the subjects' squared influences. A
    row's influence is Σ (dN − Y · events / at_risk) / (at_risk − events) over the event times.
    """
    exits, weights = exit_times(rows), case_weights(rows)
    table = risk_table(exits, rows.event, rows.entry, rows.weights)
    times, events, at_risk = (x[(table.times > cut) & (table.times <= end)] for x in table)
    survival, greenwood = (
        float((1 - events / at_risk).prod()),
        events / at_risk / (at_risk - events),
    )
    if rows.importance is None or not 0 < survival < 1:
        return survival, float(greenwood.sum())
    entry = torch.zeros_like(exits) if rows.entry is None else rows.entry
    first, last = (torch.searchsorted(times, x.contiguous(), right=True) for x in (entry, exits))
    accrued, jumps = pad(greenwood.cumsum(0), (1, 0)), pad(1 / (at_risk - events), (1, 0))
    influence = jumps[last] * (rows.event & (exits <= end)) - (accrued[last] - accrued[first])
    # A count repeats a subject, whereas a sampling weight multiplies its influence.
    terms = (weights * rows.importance).sqrt() * influence
    return survival, float((terms if units is None else units.bincount(terms)).square().sum())


def last_witnessed(rows: CureData) -> float | None:
    """The last time that enough rows outlast to judge a forecast by."""
    times = exit_times(rows).unique()
    left = _outlasting(rows, times)
    enough = times[left > max(_WITNESSES, _WITNESSING_SHARE * float(left.max())) - ROUNDING]
    return float(enough[-1]) if len(enough) else None


def has_enough_events(rows: CureData) -> bool:
    times = exit_times(rows)[rows.event & (case_weights(rows) > 0)].unique()
    return (
        subjects_among(rows, rows.event) > _LEAST_EVENTS - ROUNDING and len(times) >= _LEAST_TIMES
    )


class _Cut(NamedTuple):
    """What was known at one cut, and what came next."""

    label: Any
    state: FitState  # with the rows that had begun
    known: float | Tensor  # the time up to which they had been seen, or each one's
    # The forecast is of survival from `start` to `end`. Under a date, those count from each row's
    # age on that day.
    start: float
    end: float
    observed: Observed
    ages: Tensor | None = None


def backtest(
    state: FitState,
    data: Any,
    at: Any,
    tails: Any,
    level: float,
    start: str | None = None,
    unit: Any = None,
) -> pd.DataFrame:
    level, spec = check_number("level", level, 0, 1), state.run.model.spec
    usual = (spec.baseline, "forecast") if is_parametric(spec) else _USUAL_TAILS
    models = models_asked(usual if tails is None else tails, spec)
    if (background := state.schema.outcomes.background) is not None:
        raise ValueError(
            f"A backtest needs each row's background hazard at every time, and column "
            f"{background!r} has it only at the row's own. Fit with a LifeTable's link."
        )
    if start is None and unit is not None:
        raise ValueError("unit is for cuts at calendar dates, which need start too.")
    if start is not None and (at is None or data is None):
        raise ValueError(f"Give the dates to cut at as at=, and the rows with {start!r} as data.")
    state = replace(
        to_refit(state, data, "A backtest"), schema=replace(state.schema, external=None)
    )
    table: dict[tuple[Any, Any], dict[str, Any]] = {}
    for cut in list(_at_times(state, at) if start is None else _at_dates(state, at, start, unit)):
        rows, early = cut.state.schema.read(roughly_filled(cut.state)), None
        for name, model in models.items():
            row = table[cut.label, name] = {"end": cut.end, "observed": cut.observed.survival}
            try:
                if not has_enough_events(rows_at(rows, cut.known)):
                    raise ValueError(
                        f"It takes {_LEAST_EVENTS} events at {_LEAST_TIMES} times. Cut later."
                    )
                early = early or blind_after(cut.state, cut.known)
                refit, doubt = refitted(early, model, cut=cut.known)
                draws = _survival(refit, cut)
            except ValueError as error:  # One impossible pair must not cost the others.
                row["doubt"] = str(error)
                continue
            draws = cut.observed.blurred(draws, make_generator(draws.device, state.run.plan.seed))
            row |= dict(zip(BAND, band(draws[:, None], level)[0, 0], strict=True), doubt=doubt)
    index = pd.MultiIndex.from_tuples(table, names=["cut", "tail"])
    return pd.DataFrame(list(table.values()), index, ["end", "observed", *BAND, "doubt"])


def _at_times(state: FitState, at: Any) -> Iterator[_Cut]:
    outcomes, frame = state.schema.outcomes, roughly_filled(state)
    rows = state.schema.read(frame)
    if (end := last_witnessed(rows)) is None:
        raise ValueError(f"A backtest needs a time that {_WITNESSES} subjects outlast.")
    start = state.run.model.head.baseline.start
    cuts = start + (end - start) / np.array([3, 2]) if at is None else outcomes.read_times(at, "at")
    if outcomes.step is not None or outcomes.upper is not None:
        cuts = np.array([_between_steps(rows, cut, outcomes.step is not None) for cut in cuts])
    if cuts.max() >= end:
        raise ValueError(f"at must be before {end:g}, the last time that enough subjects outlast.")
    subjects = outcomes.subjects(frame)
    units = torch.from_numpy(subjects[0]) if subjects and len(rows) == len(frame) else None
    for cut in dict.fromkeys(cuts.tolist()):
        yield _Cut(cut, state, cut, cut, end, Observed.of(rows, cut, end, units))


def _at_dates(state: FitState, at: Any, start: str, unit: Any) -> Iterator[_Cut]:
    outcomes, whole = state.schema.outcomes, state.rows(None)
    if outcomes.upper is not None:
        raise ValueError("Intervals do not say who had been seen by a date. Cut at times instead.")
    unit = unit or ("days" if outcomes.in_days else outcomes.link and outcomes.link.unit)
    starts = find_column(whole, start)
    began = read_dates(starts).clock
    for date in pd.DatetimeIndex(read_dates(pd.Series(at, name="at")).clock).unique():
        # A missing start is kept, to be refused.
        if not (has_begun := ~(began >= date.to_numpy())).any():
            raise ValueError(f"No row of column {start!r} is before {date:%Y-%m-%d}.")
        frame, dates = whole[has_begun], {start: starts[has_begun].array, "": pd.NaT}
        elapsed = durations(pd.DataFrame(dates), start=start, end="", until=date, unit=unit)
        ages, own = torch.tensor(elapsed["time"].to_numpy()), CureData(**outcomes.read(frame))
        if (step := outcomes.step) is not None:  # Only whole steps have been seen.
            edge = step / 2 * (outcomes.direction == "nearest")
            ages = (((ages - edge) / step + _SLACK).floor() * step + edge).clamp(min=0)
        # Each row's place rides along as a covariate, since some rows are split in two.
        rows = outcomes.to_fit(
            frame, replace(own, incidence=torch.arange(len(frame), device="cpu"))
        )
        places = rows.incidence[:, 0].long()
        later = _since(rows, ages[places])
        is_live, subjects = exit_times(later) > 0, outcomes.subjects(frame)
        if not is_live.any() or not (end := last_witnessed(later[is_live])):
            raise ValueError(f"Too few subjects were followed past {date:%Y-%m-%d}. Cut earlier.")
        units = torch.from_numpy(subjects[0])[places][is_live] if subjects else None
        observed = Observed.of(later[is_live], 0.0, end, units)
        yield _Cut(date, replace(state, frame=frame), ages[places], 0.0, end, observed, ages)


def _since(rows: CureData, ages: Tensor) -> CureData:
    """The rows with their times counted from these ages. Ties stay ties."""
    times = {name: getattr(rows, name) for name in ("time", "entry", "upper")}
    digits = 10 - int(math.log10(rows.time.max()))
    shifted = {
        k: (x - ages).relu().round(decimals=digits) for k, x in times.items() if x is not None
    }
    return replace(rows, **shifted)


def _between_steps(rows: CureData, cut: float, is_rounded: bool) -> float:
    """The nearest end of an event's interval, if the cut would split a step that all share."""
    ends = exit_times(rows)[rows.event]
    nearest = float(ends[(ends - cut).abs().argmin()])
    is_better = splits_intervals(rows, cut) and not splits_intervals(rows, nearest)
    return nearest if is_rounded or is_better else cut


def _survival(state: FitState, cut: _Cut) -> Tensor:
    """The forecast of Kaplan-Meier's estimate, (draws, 1).

    That follows who is at risk, which late entry or the rows' different ages can change. So does
    this, in a few stages.
    """
    frame = state.rows(None)
    rows = CureData(**state.schema.outcomes.read(frame))
    rows = rows if cut.ages is None else _since(rows, cut.ages)
    query, survival = Query(state, draws=True, progress=False), other_causes.survival()
    query = other_causes.with_table(query, state.schema.outcomes.link is not None)

    def stage(start: float, stop: float) -> Tensor | None:
        is_left = exit_times(rows) > start
        is_left &= True if rows.entry is None else rows.entry <= start
        if not is_left.any():
            return None
        ages = None if cut.ages is None else cut.ages[is_left].to(state.run.device)

        def spared(d: Any, at: Block) -> Tensor:
            if ages is None:
                return survival(d, at._replace(survived=at.grid.new_tensor(start)))
            age = ages[at.rows]
            return survival(d, at._replace(grid=age[:, None] + stop, survived=age + start))

        return cohort_mean(query, spared, frame[is_left.numpy()], pd.Index([stop], name="time"))

    is_one_cohort = rows.entry is None and cut.ages is None
    if is_one_cohort and intervals_overlap(rows):  # Who is left at the cut is not known.
        both = cohort_mean(query, survival, frame, pd.Index([cut.start, cut.end], name="time"))
        return both[:, 1:] / both[:, :1].clamp(min=torch.finfo(both.dtype).tiny)
    times = np.linspace(cut.start, cut.end, 2 if is_one_cohort else _STAGES + 1)
    if not (stages := [x for pair in pairwise(times) if (x := stage(*pair)) is not None]):
        raise ValueError("No row is at risk after the cut.")
    return torch.stack(stages).prod(0)


def _outlasting(rows: CureData, times: Tensor) -> Tensor:
    exits = exit_times(rows)
    return subjects_at_risk(rows, times, torch.where(rows.event, exits.nextafter(0 * exits), exits))
