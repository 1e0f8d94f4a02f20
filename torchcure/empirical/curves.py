"""Nonparametric estimators and effective numbers at risk, with delayed entry and weights.

The estimators are Nelson-Aalen's, Kaplan-Meier's, Turnbull's for interval censoring,
Aalen-Johansen's for competing risks, and Pohar Perme's for net survival.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.data import CureData, case_weights, entry_times, midpoint_times

_MOST_ROUNDS = 1_000
_SETTLED = 1e-7

# Sums of weights are inexact, and a count of 10 must not be read as just under 10.
ROUNDING = 1e-6


class Expected(Protocol):
    """The known background hazard of n rows, which a life table supplies."""

    def __getitem__(self, rows: Any) -> Self: ...

    def accrued(self, times: Tensor) -> Tensor:
        """The cumulative hazard at each row's own times, (n, m)."""

    def batches(self, until: float, width: int = 1) -> Iterator[tuple[slice, Any]]:
        """Yield a few rows at a time, each batch with an object that has their `survival`."""


class RiskTable(NamedTuple):
    """Weighted counts at the distinct event times, each shaped (times,)."""

    times: Tensor
    events: Tensor
    at_risk: Tensor


def risk_table(
    time: Tensor, event: Tensor, entry: Tensor | None = None, weights: Tensor | None = None
) -> RiskTable:
    """Count the events and the subjects at risk at each distinct event time.

    A row is at risk at t when entry < t <= time. An entry of 0 means no delay, so such a row is
    at risk at t = 0 too. The arguments are shaped (rows,), and `event` is boolean.
    """
    _check_rows(time, event, entry, weights)
    dtype = time.dtype if time.is_floating_point() else torch.get_default_dtype()
    weights = torch.ones_like(time, dtype=dtype) if weights is None else weights.to(dtype)

    ordered, sorted_weights, ended = time, weights, event
    if not (time[1:] >= time[:-1]).all():
        ordered, order = time.sort()
        sorted_weights, ended = weights[order], event[order]
    times, index, sizes = ordered.unique_consecutive(return_inverse=True, return_counts=True)
    events = sorted_weights.new_zeros(len(times)).index_add_(0, index, sorted_weights * ended)
    kept = events.nonzero()[:, 0]
    times, events = times[kept], events[kept]
    at_risk = _from_end(sorted_weights)[(sizes.cumsum(0) - sizes)[kept]]
    if entry is not None:
        at_risk = at_risk - weight_from(times, entry, weights * (entry > 0))
    # Rounding in the sums must not push a hazard increment above 1.
    return RiskTable(times.to(dtype), events, at_risk.maximum(events))


def nelson_aalen(
    time: Tensor, event: Tensor, entry: Tensor | None = None, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the distinct event times and H(t) = Σ_{s <= t} events(s) / at_risk(s) at them."""
    times, events, at_risk = risk_table(time, event, entry, weights)
    return times, (events / at_risk).cumsum(0)


def kaplan_meier(
    time: Tensor, event: Tensor, entry: Tensor | None = None, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the distinct event times and S(t) = Π_{s <= t} (1 − events(s) / at_risk(s))."""
    times, events, at_risk = risk_table(time, event, entry, weights)
    return times, (1 - events / at_risk).cumprod(0)


def turnbull(
    lower: Tensor,
    upper: Tensor,
    event: Tensor,
    entry: Tensor | None = None,
    weights: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Turnbull's estimate of survival, for events in (lower, upper] and censorings at `lower`.

    It falls only within the innermost intervals, and the data cannot say where in each. Returns
    their starts, their ends, and S at their ends.
    """
    _check_rows(lower, event, entry, weights)
    weights = torch.ones_like(lower) if weights is None else weights
    entry = torch.zeros_like(lower) if entry is None else entry
    columns = (x[weights > 0].double() for x in (lower, upper, entry, weights))
    (lower, upper, entry, weights), event = columns, event[weights > 0]
    lower = torch.where(event & (upper == lower), lower.nextafter(lower.new_tensor(-1.0)), lower)
    # An entry ends an interval too: what falls before it costs that row nothing.
    ends, starts = torch.cat([upper[event], entry[entry > 0]]).unique(), lower.unique()
    before = torch.searchsorted(starts, ends)
    is_innermost = before.diff(prepend=before.new_zeros(1)) > 0
    starts, ends = starts[before[is_innermost] - 1].clamp(min=0), ends[is_innermost]
    if not event.any():
        return starts, ends, torch.ones_like(ends)
    waiting = weight_from(ends, lower, weights * ~event)
    waiting -= weight_from(ends, entry, weights * (entry > 0))
    first, stop = (torch.searchsorted(ends, x[event], right=True) for x in (lower, upper))
    spans, which = (first * (len(ends) + 1) + stop).unique(return_inverse=True)
    first, stop = spans // (len(ends) + 1), spans % (len(ends) + 1)
    return starts, ends, _self_consistent(first, stop, which.bincount(weights[event]), waiting)


def _self_consistent(first: Tensor, stop: Tensor, counts: Tensor, waiting: Tensor) -> Tensor:
    """Turnbull's survival curve, by EM on the intervals' hazards, with momentum.

    Each count lies in the intervals from `first` to `stop` − 1. `waiting` are those censored after
    each interval, less those who enter after it.
    """
    size, tiny = len(waiting), torch.finfo(waiting.dtype).tiny
    log_hazard = previous = torch.full_like(waiting, 1 / (size + 1)).log()
    streak, last = 0, torch.ones_like(waiting)
    for _ in range(_MOST_ROUNDS):
        ahead = (log_hazard + streak / (streak + 3) * (log_hazard - previous)).clamp(-60, -1e-9)
        survival = torch.cat([ahead.new_ones(1), (-ahead.expm1()).cumprod(0)])
        chance = survival.index_select(0, first) - survival.index_select(0, stop)
        shares = counts / chance.clamp(min=1e-200)
        covering = (first.bincount(shares, size + 1) - stop.bincount(shares, size + 1)).cumsum(0)
        events = (covering[:-1] * survival[:-1] * ahead.exp()).clamp(min=tiny)
        at_risk = _from_end(events) + waiting
        previous, log_hazard = log_hazard, (events / at_risk.clamp(min=1e-9).maximum(events)).log()
        is_uphill = (events * (log_hazard - ahead)) @ (log_hazard - previous) > 0
        streak, curve = streak + 1 if is_uphill else 0, (-log_hazard.expm1()).cumprod(0)
        if (curve - last).abs().max() < _SETTLED:
            break
        last = curve
    return curve


def expected_hazard(
    time: Tensor, background: Tensor, entry: Tensor | None, weights: Tensor, start: float = 0.0
) -> tuple[float, float]:
    """The mean and variance of what background deaths add to Nelson-Aalen after `start`.

    Each row's hazard at its own time stands for its hazard throughout.
    """
    entry = torch.zeros_like(time) if entry is None else entry
    moments, order = torch.cat([entry, time]).clamp(min=start).sort()
    at_risk, rate = (
        torch.cat([x, -x])[order].cumsum(0)[:-1] for x in (weights, weights * background)
    )
    occupied = at_risk > 1e-9 * weights.max()
    increments = (rate / at_risk * moments.diff())[occupied]
    return float(increments.sum()), float((increments / at_risk[occupied]).sum().clamp(min=0))


def weight_from(thresholds: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """The total weight of the values at or above each of the increasing thresholds."""
    reached = torch.searchsorted(thresholds, values.contiguous(), right=True)
    totals = weights.new_zeros(len(thresholds) + 1).index_add_(0, reached, weights)
    return _from_end(totals[1:])


def _from_end(weights: Tensor) -> Tensor:
    """Cumulative sums from the end, which keep the small, late risk sets accurate."""
    return weights.flip(0).cumsum(0).flip(0)


def _check_rows(time: Tensor, event: Tensor, entry: Tensor | None, weights: Tensor | None) -> None:
    if time.ndim != 1:
        raise ValueError(f"time must be shaped (rows,), not {tuple(time.shape)}.")
    if event.dtype != torch.bool:
        raise ValueError(f"event must be a boolean tensor, not {event.dtype}.")
    for name, column in {"event": event, "entry": entry, "weights": weights}.items():
        if column is not None and column.shape != time.shape:
            raise ValueError(
                f"{name} must be shaped like time, {tuple(time.shape)}, not {tuple(column.shape)}."
            )


def aalen_johansen(data: CureData, cause: Tensor, causes: int) -> tuple[Tensor, Tensor]:
    """The distinct event times, and each cause's cumulative incidence, (times, causes).

    The incidence of cause k at t is the sum of S(s−) · events_k(s) / at_risk(s) over s <= t.

    `data` has the events of any cause, and `cause` is each one's position. An event in an interval
    counts at its end, which suits intervals that do not overlap.
    """
    time, weights = data.time if data.upper is None else data.upper, case_weights(data)
    times, events, at_risk = risk_table(time, data.event, data.entry, weights)
    counted = data.event & (weights > 0)
    cells = torch.searchsorted(times, time[counted]) * causes + cause[counted]
    by_cause = cells.bincount(weights[counted], len(times) * causes).view(-1, causes)
    before = pad((1 - events / at_risk).cumprod(0), (1, 0), value=1.0)[:-1]
    return times, (by_cause * (before / at_risk).unsqueeze(1)).cumsum(0)


def pohar_perme(data: CureData, lives: Expected, times: Tensor) -> Tensor:
    """Pohar Perme's net survival at times that rise from 0. Each weight is 1 / S_b(t).

    In each step, survival falls by the weighted deaths less those expected, over the weight at
    risk. Who enters or is censored within a step counts for the share of it that was seen, and an
    event in an interval is at its middle.
    """
    start, end, weights = entry_times(data), midpoint_times(data), case_weights(data)
    # An event at time 0 belongs to the first step.
    step = (torch.searchsorted(times, end.contiguous()) - 1).clamp(min=0)
    steps = torch.arange(len(times) - 1, device=times.device)
    excess, at_risk = times.new_zeros(2, len(steps))
    for rows, background in lives.batches(float(times[-1]), len(times)):
        first, last = (x[rows, None].clamp(times[:-1], times[1:]) for x in (start, end))
        before, after = (weights[rows, None] / background.survival(x) for x in (first, last))
        dies = data.event[rows, None] & (step[rows, None] == steps)
        excess += (after * dies - (after - before)).sum(0)
        at_risk += (before * (torch.where(dies, times[1:], last) - first) / times.diff()).sum(0)
    kept = torch.where(at_risk > 0, 1 - excess / at_risk, 1.0).clamp(min=0)
    return pad(kept.cumprod(0), (1, 0), value=1.0)


def effective_number(data: CureData, total: Callable[[Tensor], Tensor]) -> Tensor:
    """The number of subjects in each of some sets. `total` sums rows' values by set.

    With sampling weights w it is Kish's effective number, (Σ w)² / Σ w², which does not depend on
    their scale: one sampled subject counts once, however many others it stands for.
    """
    weights = case_weights(data).double()
    if data.importance is None or not (weights > 0).any():
        return total(weights)
    sums, squares = total(weights), total(weights * data.importance)
    # Where a set is empty both sums are rounding error, and their ratio could be anything.
    return sums / (squares / sums).nan_to_num(0.0).clamp(min=data.importance[weights > 0].min())


def subjects_among(data: CureData, chosen: Tensor) -> float:
    """The effective number of subjects in the rows of a mask."""
    return float(effective_number(data, lambda values: values[chosen].sum()))


def subjects_at_risk(data: CureData, times: Tensor, until: Tensor) -> Tensor:
    """The effective number at risk at each increasing time, if each row stays `until` its own."""

    def total(values: Tensor) -> Tensor:
        left = weight_from(times, until, values)
        if data.entry is None:
            return left
        return left - weight_from(times, data.entry.to(times), values * (data.entry > 0))

    return effective_number(data, total)


def scaled_by_events(data: CureData) -> CureData:
    """The rows, with sampling weights scaled so that the events sum to their effective number.

    The events hold a survival model's information. At a mean of 1 over all rows, the cases of a
    case-cohort sample would count for next to nothing, and the priors would take over.
    """
    weights = case_weights(data)
    if data.importance is None or not (events := weights * data.event).any():
        return data
    scale = events.sum() / (events * data.importance).sum()
    return replace(data, weights=weights * scale, importance=data.importance * scale)


def exit_times(data: CureData) -> Tensor:
    """When each row was last seen: its time, or the upper end of its event's interval."""
    return data.time if data.upper is None else torch.where(data.event, data.upper, data.time)


def subjects_straddling(data: CureData, times: Tensor) -> Tensor:
    """The effective number of events whose interval has each increasing time strictly inside."""
    lower, upper = data.time.to(times), exit_times(data).to(times)

    def total(values: Tensor) -> Tensor:
        values = values * (upper > lower)
        ending_later = weight_from(times, upper.nextafter(lower), values)
        return ending_later - weight_from(times, lower, values)

    return effective_number(data, total)
