"""Where to end the rows: the candidates for a tail's horizon, and the cut of a backtest."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcure.empirical.counts import (
    ROUNDING,
    effective_number,
    exit_times,
    subjects_among,
    subjects_at_risk,
    subjects_straddling,
)
from torchcure.empirical.curves import weight_from
from torchcure.empirical.excess import end_of_excess
from torchcure.model.data import CureData, case_weights, censored_at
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


def reach_of(data: CureData, has_steps: bool) -> Reach:
    """The candidates for a horizon. Every row has weight, and some event comes after time 0."""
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
    """Whether one event at most comes after each time, or few beside both the other events and the
    subjects who are left. Those who go on to have the event witness no plateau."""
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
    """The first of some increasing times that cuts no events' intervals in two, but stragglers'."""
    return times[subjects_straddling(data, times) < _STRAGGLERS - ROUNDING][0]


def splits_intervals(data: CureData, cut: float) -> bool:
    """Whether so many events' intervals straddle a time that to censor the rows there would bias a
    fit: the data do not say which of those events came before it."""
    last = exit_times(data)
    straddling = subjects_among(data, data.event & (data.time < cut) & (last > cut))
    before = subjects_among(data, data.event & (last <= cut))
    return straddling > max(_STRAGGLERS - ROUNDING, _STRADDLING_SHARE * before)


def refuse_split_intervals(data: CureData, horizon: float) -> None:
    """For a likelihood that stops at its horizon."""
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
    entry = torch.zeros_like(data.time) if data.entry is None else data.entry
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
