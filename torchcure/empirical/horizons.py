"""Choosing times from the data: a tail's horizon, a backtest's cut, and a step hazard's cuts."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcure.empirical.curves import (
    ROUNDING,
    effective_number,
    exit_times,
    subjects_among,
    subjects_at_risk,
    subjects_straddling,
    weight_from,
)
from torchcure.model.data import CureData, case_weights, censored_at, entry_times, midpoint_times
from torchcure.model.spec import MAX_KNOTS, USUAL_STEPS
from torchcure.model.tails import Reach

# So many subjects must be left at a horizon, so that no one of them decides what follows it.
WITNESSES = 10
# A small cohort falls below that well before its plateau. It needs only this share of the
# subjects that it has beyond the first 10.
_WITNESSING_SHARE = 0.25
# Fewer events than this are stragglers, which must not move a horizon.
_STRAGGLERS = 3
# More than this share of the events must not be left past a thin tail's horizon.
_LATE_SHARE = 0.1
# Intervals that straddle a cut bias a fit only slightly, up to this share of the events before it.
_STRADDLING_SHARE = 0.05

# Twice a log likelihood ratio that background deaths alone reach in 1 window of 160.
_CLEAR = 2.5**2
# What is left once the excess is lost in the noise takes this much longer to fade.
_MARGIN = 3.0
_WINDOWS_PER_DOUBLING, _DOUBLINGS = 4, 8
_NEWTON_STEPS = 12

_LEAST_EVENTS = 3
# No step is wider than this in the root of time, so that few events still follow the spline.
_WIDEST = 1 / 22
_NARROWEST = 1e-6


def horizon_candidates(data: CureData, has_steps: bool) -> Reach:
    """The candidate times for a tail's horizon.

    Every row has weight, and some event comes after time 0.
    """
    time, last = data.time.double(), exit_times(data).double()
    counted = data.event & (last > 0)
    ends, times = last[counted].unique(), last.unique()
    at_risk = subjects_at_risk(data, times, last)
    enough = (_WITNESSING_SHARE * (at_risk.max() - WITNESSES)).clamp(0, WITNESSES) - ROUNDING
    # A row is known to outlast its own time, unless that is its event's exact time.
    known = torch.where(data.event & (last == time), time.nextafter(0 * time), time)
    # A step's own events witness its jump, even if nobody is left after it.
    witnesses = subjects_at_risk(data, ends, last if has_steps else known)
    is_witnessed = (witnesses > enough) & (ends <= end_of_excess(data))
    witnessed = ends[is_witnessed][-1] if is_witnessed.any() else ends[-1]
    spared = witnessed
    if data.background is None:  # Otherwise the later events may be deaths from other causes.
        spared = ends[(ends >= witnessed) & _is_on_plateau(data, ends, known)][0]
    # A horizon that was chosen among the events would leave out the quiet time after its event,
    # and so raise the hazard just where a forecast starts from.
    followed = times[at_risk > enough][-1]
    followed = _first_clear(data, times[times >= followed]) if followed >= ends[0] else times[-1]
    return Reach(*map(float, (last.max(), ends[-1], witnessed, followed, spared)))


def _is_on_plateau(data: CureData, ends: Tensor, known: Tensor) -> Tensor:
    """Whether each time is on the plateau.

    It is if at most one event comes later, or if the later events are few beside both the other
    events and the subjects who are left. Those who go on to have the event are no evidence of a
    plateau.
    """
    last = exit_times(data).double()

    def later(values: Tensor) -> Tensor:
        return weight_from(ends, last.nextafter(0 * last), values * data.event)

    weights = case_weights(data).double()
    left = weight_from(ends, known, weights)
    if data.entry is not None:
        left -= weight_from(ends, data.entry.double(), weights)
    late, count = later(weights), effective_number(data, later)
    is_few = (late <= left / 2) | (count < _STRAGGLERS - ROUNDING)
    return (is_few & (late <= _LATE_SHARE * weights[data.event].sum())) | (count < 1 + ROUNDING)


def _first_clear(data: CureData, times: Tensor) -> Tensor:
    """The first of some increasing times that splits almost no event's interval."""
    return times[subjects_straddling(data, times) < _STRAGGLERS - ROUNDING][0]


def splits_intervals(data: CureData, cut: float) -> bool:
    """Whether so many events' intervals straddle a time that censoring there biases a fit.

    The data do not say which of those events came before it.
    """
    last = exit_times(data)
    straddling = subjects_among(data, data.event & (data.time < cut) & (last > cut))
    before = subjects_among(data, data.event & (last <= cut))
    return straddling > max(_STRAGGLERS - ROUNDING, _STRADDLING_SHARE * before)


def refuse_split_intervals(data: CureData, horizon: float) -> None:
    """Refuse a forecast's horizon that many events' intervals straddle."""
    if splits_intervals(data, horizon):
        raise ValueError(
            f"A forecast censors the rows at its horizon, {horizon:g}, but many events lie in "
            "intervals that straddle it, and the data do not say which came before. Leave the "
            "horizon out of the Spec, or put it (and any cure_by) where those intervals have ended."
        )


def as_seen_at(data: CureData, cut: float) -> CureData:
    """The rows as they were known at a time, from the visits that had been made by then.

    A row that was event-free after the cut does not say when it was last seen before it. That is
    known only if all were seen at the cut, as on a grid, or if each subject had a single visit.
    """
    if not splits_intervals(data, cut):
        return censored_at(data, cut)
    entry = entry_times(data)
    # With one visit each, no event follows a visit that found none.
    if not (data.time == entry)[data.event & (case_weights(data) > 0)].all():
        raise ValueError(
            f"The rows do not say who had been seen by {cut:g}: many events' intervals straddle "
            "it, and a subject's earlier visits are not recorded. Cut at a time when all were "
            "seen, or fit the intervals as they were known then and compare that forecast."
        )
    is_later = (last := exit_times(data)) > cut
    time, upper = (torch.where(is_later, entry, x) for x in (data.time, last))
    return censored_at(replace(data, time=time, upper=upper, event=data.event & ~is_later), cut)


def end_of_excess(data: CureData) -> float:
    """The time by which the excess hazard has faded, or infinity if no excess is clear.

    It is 3 t for the latest t with a clear excess of deaths in (t, 2 t]. The last event cannot show
    it, since deaths from other causes go on.

    An event in an interval counts at its middle.
    """
    if data.background is None:
        return math.inf
    columns = entry_times(data), midpoint_times(data), data.background, case_weights(data)
    entry, time, rates, weights = (x.double() for x in columns)
    counted = data.event & (weights > 0)
    last = float(time[counted].max())
    for k in range(1, _WINDOWS_PER_DOUBLING * _DOUBLINGS + 1):
        t = last / 2 ** (k / _WINDOWS_PER_DOUBLING)
        exposure = weights @ (time.clamp(t, 2 * t) - entry.clamp(t, 2 * t))
        dies = counted & (time > t) & (time <= 2 * t)
        if _likelihood_ratio(weights[dies], rates[dies] * exposure) > _CLEAR:
            return _MARGIN * t
    return math.inf


def constant_excess(counts: Tensor, rates: Tensor) -> Tensor:
    """The maximum-likelihood constant excess hazard λ >= 0, at which Σ 1 / (λ + b) = 1.

    Hazards are per the whole time at risk. Only the events' own background rates b enter, and
    those must be positive.
    """
    excess = rates.new_zeros(())
    # 1 / Σ 1 / (λ + b) is concave and nearly straight, so the steps rise quickly to where it is 1.
    for _ in range(_NEWTON_STEPS if (counts / rates).sum() > 1 else 0):
        score, curvature = counts @ (1 / (excess + rates)), counts @ (excess + rates) ** -2
        excess = excess + score * (score - 1) / curvature
    return excess


def _likelihood_ratio(counts: Tensor, rates: Tensor) -> float:
    """Twice the log likelihood ratio for a constant excess hazard: 2 (Σ log(1 + λ / b) − λ)."""
    rates = rates.clamp(min=1e-12)
    excess = constant_excess(counts, rates)
    return 2 * float(counts @ (excess / rates).log1p() - excess)


def quantile_cuts(s: Tensor, weights: Tensor, intervals: int) -> list[float]:
    """Cut [0, 1] into intervals with equal numbers of events. `s` is time over the horizon."""
    cuts = [0.0, *_quantiles(s, weights, intervals).tolist(), 1.0]
    if len(set(cuts)) < len(cuts):
        raise ValueError(
            f"The event times are too few or too tied for {intervals} intervals with equal "
            "numbers of events. Ask for fewer intervals."
        )
    return cuts


def step_cuts(lower: Tensor, upper: Tensor, weights: Tensor) -> list[float]:
    """Cut [0, 1] for a step hazard, given events in (lower, upper] as shares of the horizon.

    The cuts are those of the events' grid if they have one, and otherwise give equal numbers of
    events.

    Then a time with more than one step's share of the events gets a step of its own.
    """
    lower, upper, weights = (x.cpu() for x in (lower, upper, weights))
    if (width := float((upper - lower).median())) * (MAX_KNOTS - 1) >= 1:
        grid = torch.arange(0, 1, width, dtype=upper.dtype, device="cpu")
        if ((upper / width - (upper / width).round()).abs() < 1e-3).double().mean() > 0.9:
            return _inside(grid)
    ends, which = upper.clamp(max=1).unique(return_inverse=True)
    events, count = which.bincount(weights), min(USUAL_STEPS, int(weights.sum() / _LEAST_EVENTS))
    crowded = (events >= max(float(weights.sum()) / USUAL_STEPS, _LEAST_EVENTS)).nonzero()[:, 0]
    starts = ends.scatter_reduce(0, which, lower, "amin")
    starts = torch.where(starts < ends, starts, ends.roll(1))
    first = ends[:2] if ends[0] == 0 else ends[:0]
    wanted = [_quantiles(ends, events, max(count, 1)), starts[crowded], ends[crowded], first]
    cuts = ends.new_tensor(_inside(torch.cat(wanted)))
    even = torch.arange(0, 1, _WIDEST, dtype=upper.dtype, device="cpu")
    is_far = (even[:, None] - cuts.sqrt()).abs().amin(1) > _WIDEST / 2
    return _inside(torch.cat([cuts, even[is_far].square()]))


def _quantiles(s: Tensor, weights: Tensor, intervals: int) -> Tensor:
    s, order = s.sort()
    reached = weights[order].cumsum(0) / weights.sum()
    levels = torch.arange(1, intervals, dtype=s.dtype, device=s.device) / intervals
    return s[torch.searchsorted(reached, levels - 1e-12)]


def _inside(cuts: Tensor) -> list[float]:
    cuts = cuts[(cuts > _NARROWEST) & (cuts < 1 - _NARROWEST)].unique()
    return [0.0, *cuts[cuts.diff(prepend=cuts.new_zeros(1)) > _NARROWEST].tolist(), 1.0]
