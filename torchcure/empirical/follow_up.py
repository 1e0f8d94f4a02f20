"""Whether follow-up is long enough to tell cure from a late event."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

from torchcure.empirical.curves import (
    ROUNDING,
    Expected,
    exit_times,
    risk_table,
    scaled_by_events,
    subjects_among,
)
from torchcure.empirical.horizons import WITNESSES, constant_excess
from torchcure.model.data import (
    CureData,
    case_weights,
    entry_times,
    midpoint_times,
    outcomes_of,
    time_order,
)

# This separates the paper's simulations with long follow-up from those with short follow-up.
_LATE_SHARE_LIMIT = 0.10
_LATE = 0.75
# A hazard that decays exponentially, and just meets that limit, has about this in the last half.
_HALF_SHARE_LIMIT = 0.25
_STRAGGLERS = 0.01
_EARLY_PIECES = 6
_SEVERAL = 3

Array = NDArray[np.floating]

_PIECES = 16
# The prior sds of a second difference of the log hazard, and of its distance from the crude rate.
_CURVATURE_SD, _LEVEL_SD = 0.3, 10.0
# An exact event is an interval of this share of follow-up.
_INSTANT = 1e-7
# With a smaller share of overlapping intervals, each event can be counted in its own.
_OVERLAPPING_SHARE = 0.05


@dataclass(frozen=True)
class FollowUp:
    """The evidence that the survival curve has reached a plateau.

    Attributes:
        late_share: The share of the Nelson-Aalen cumulative hazard that accrues in the last
            quarter of follow-up, which runs from the first entry until 1% of the rows are left.
            It is near 0 on a plateau, and 0.25 for a constant hazard. Where events lie in intervals
            that overlap, the hazard is that of a smoothed Turnbull estimate.
        followed_past_last_event: The number at risk just after the last event. With sampling
            weights it is their effective number.
        last_event: The largest event time. An event in an interval counts at its middle.
        last_time: The largest time, censored or not.
        maller_zhou_p: (1 − N / n)^n for n rows, N of them events that precede the last event by
            less than the plateau's length. A *small* value is evidence that follow-up is long
            enough. One late event can make it large, so it is neither printed nor used.
        is_excess: Whether there is a background hazard. `late_share` is then of the excess
            hazard, less two standard errors, and alone decides `looks_short`.
        rests_on_one_event: Whether follow-up looks short only because of the last event, a single
            one among few subjects, after a plateau that many reached.
        short_strata: The strata of a fit whose own follow-up looks short, such as "arm = 'b'".
            The other attributes are those of all the rows.
    """

    late_share: float
    followed_past_last_event: float
    last_event: float
    last_time: float
    maller_zhou_p: float
    is_excess: bool
    rests_on_one_event: bool = False
    short_strata: tuple[str, ...] = ()

    @property
    def looks_short(self) -> bool:
        """Whether follow-up looks too short to tell cure from a late event.

        It does if `late_share` is above 0.10, or if there is no background hazard and nobody was
        followed past the last event. It also does if either is so in a stratum.
        """
        return bool(evidence(self))

    def __str__(self) -> str:
        verdict = "too short" if self.looks_short else "long enough"
        proviso = ", but only because of the last event" if self.rests_on_one_event else ""
        lines = [
            f"Follow-up looks {verdict} to tell cure from a late event{proviso}.",
            f"{_hazard_name(self).capitalize()} in the last quarter of follow-up: "
            f"{self.late_share:.1%} (a plateau has at most {_LATE_SHARE_LIMIT:.0%})",
            f"Last event at {self.last_event:g}, end of follow-up at {self.last_time:g}",
        ]
        if self.is_excess:
            lines.append(
                "Two standard errors were taken off that share, so a small study can miss an excess"
            )
        else:
            followed = round(self.followed_past_last_event, 1)
            lines.append(f"Subjects followed past the last event: {followed:,.9g}")
        if self.short_strata:
            lines.append(f"Strata with no plateau of their own: {'; '.join(self.short_strata)}")
        return "\n  ".join(lines)


def assess_follow_up(
    data: CureData, lives: Expected | None = None, strata: Mapping[str, Tensor] | None = None
) -> FollowUp:
    """Assess the plateau of all the rows, and of each stratum, given as a labelled mask."""
    rows, tables = scaled_by_events(outcomes_of(data)), lives
    data, lives = _in_order(rows, tables)
    report = _measure(data, lives)
    if report.looks_short and _rests_on_one_event(data, lives, report):
        report = replace(report, rests_on_one_event=True)
        # That event would make its own stratum look short too.
        strata = {name: mask & ~_is_last_event(rows) for name, mask in (strata or {}).items()}
    if not strata:
        return report
    # A stratum that only shares the shape of a cohort with a plateau is no news.
    half = 0.0 if report.looks_short else _late_share(data, lives, 0.5)
    limits = {_LATE: _LATE_SHARE_LIMIT, 0.5: max(_HALF_SHARE_LIMIT, half)}
    short = tuple(x for x, mask in strata.items() if _is_short(*_rows(rows, tables, mask), limits))
    return replace(report, short_strata=short, rests_on_one_event=False) if short else report


def _rests_on_one_event(data: CureData, lives: Expected | None, report: FollowUp) -> bool:
    """Whether one last event alone breaks a plateau that enough subjects reached."""
    is_last = _is_last_event(data)
    return (
        subjects_among(data, is_last) < 1 + ROUNDING
        and report.followed_past_last_event < WITNESSES
        and subjects_among(data, midpoint_times(data) > _span(data)[1]) > WITNESSES + ROUNDING
        and _levels_off(data, lives, ~is_last)
    )


def _is_short(data: CureData, lives: Expected | None, limits: dict[float, float]) -> bool:
    """Whether a stratum's follow-up looks short by more than chance can explain.

    Split a cohort with a plateau at random, and some part will often pass the usual limit. So
    several events must come in the later half, and the hazard's share after some fraction of
    follow-up must be two standard errors above that fraction's limit.
    """
    if subjects_among(data, data.event) < _SEVERAL - ROUNDING:
        return False
    data, lives = _in_order(data, lives)
    _, middle, _ = _span(data, 0.5, exits := exit_times(data))
    is_going_on = subjects_among(data, data.event & (exits > middle)) > _SEVERAL - ROUNDING
    if not (is_going_on and _measure(data, lives).looks_short):
        return False
    times, events, at_risk = risk_table(exits, data.event, data.entry, data.weights)
    for after, limit in limits.items():
        # The share is about binomial, in units of the step that one late event makes.
        if (is_late := times > _span(data, after, exits)[1]).any():
            step = (events / at_risk)[is_late].sum() / events[is_late].sum()
            error = float(limit * (1 - limit) * step / (events / at_risk).sum()) ** 0.5
            if _late_share(data, lives, after) > limit + 2 * error:
                return True
    return False


def _levels_off(data: CureData, lives: Expected | None, kept: Tensor) -> bool:
    return bool(data.event[kept].any()) and not _measure(*_rows(data, lives, kept)).looks_short


def _is_last_event(data: CureData) -> Tensor:
    time = midpoint_times(data)
    return data.event & (time == time[data.event].max())


def _in_order(data: CureData, lives: Expected | None) -> tuple[CureData, Expected | None]:
    """The rows with weight, in order of time, in which searches are quick."""
    order = time_order(CureData(midpoint_times(data), data.event, weights=data.weights))
    return _rows(data, lives, order)


def _rows(data: CureData, lives: Expected | None, kept: Tensor) -> tuple[CureData, Expected | None]:
    return data[kept], None if lives is None else lives[kept]


def _measure(data: CureData, lives: Expected | None) -> FollowUp:
    time, entry, weights = midpoint_times(data), data.entry, case_weights(data)
    last_event = float(time[data.event].max())
    last_time = float((exit_times(data) if intervals_overlap(data) else time).max())
    followed = time > last_event
    if entry is not None:
        followed &= entry <= last_event
    n = subjects_among(data, weights > 0)
    recent = subjects_among(data, data.event & (time > 2 * last_event - last_time))
    return FollowUp(
        late_share=_late_share(data, lives, _LATE),
        followed_past_last_event=subjects_among(data, followed),
        last_event=last_event,
        last_time=last_time,
        maller_zhou_p=max(1 - recent / n, 0.0) ** n,
        is_excess=_has_background(data),
    )


def _has_background(data: CureData) -> bool:
    return data.background is not None and bool(data.background.any())


def _late_share(data: CureData, lives: Expected | None, after: float) -> float:
    """The share of the cumulative hazard that accrues after a fraction of follow-up."""
    if intervals_overlap(data):
        late_hazard, total = _smoothed_hazards(data, after)
    elif data.background is not None and _has_background(data):
        late_hazard, total = _excess_hazards(data, data.background, lives, after)
    else:
        late_hazard, total = _nelson_aalen_hazards(data, after)
    return late_hazard / total if late_hazard else 0.0


def _nelson_aalen_hazards(data: CureData, after: float) -> tuple[float, float]:
    """The late cumulative hazard and the whole. An event is spread evenly over its interval."""
    time, weights = midpoint_times(data), case_weights(data)
    times, events, at_risk = risk_table(time, data.event, data.entry, weights)
    shares = weights * data.event * _share_after(_span(data, after)[1], data)
    late = shares.nonzero()[:, 0]
    increments = shares[late] / at_risk[torch.searchsorted(times, time[late])]
    return float(increments.sum()), float((events / at_risk).sum())


def _smoothed_hazards(data: CureData, after: float) -> tuple[float, float]:
    """The late cumulative hazard and the whole, for intervals that overlap.

    A late excess hazard is less two standard errors.
    """
    (start, late, end), hazard = _span(data, after, exit_times(data)), smooth_hazard(data)
    late_hazard, error = hazard.accrued(late, end)
    if _has_background(data):
        late_hazard = max(late_hazard - 2 * error, 0.0)
    return late_hazard, hazard.accrued(start, end)[0]


def _excess_hazards(
    data: CureData, background: Tensor, lives: Expected | None, after: float
) -> tuple[float, float]:
    """The late excess cumulative hazard, less two standard errors, and the whole.

    The excess hazard is constant in each of a few pieces: the deaths less those that are expected,
    over the time at risk.
    """
    (start, late, end), time, weights = _span(data, after), midpoint_times(data), case_weights(data)
    entry = entry_times(data)
    cuts = [start + (late - start) * (k / _EARLY_PIECES) ** 2 for k in range(_EARLY_PIECES + 1)]
    total = clear = 0.0
    for low, high in pairwise([*cuts, end]):
        spans = torch.stack([entry, time], 1).clamp(low, high)
        exposure = float(weights @ spans.diff()[:, 0])
        counts = weights * data.event * (_share_after(low, data) - _share_after(high, data))
        counts, rates, clear = counts[counts > 0], background[counts > 0], 0.0
        if exposure > 0 and len(counts):
            if lives is None:
                expected = _expected_deaths(counts, rates, exposure)
            else:
                expected = float(weights @ lives.accrued(spans).diff()[:, 0])
            excess = max(float(counts.sum()) - expected, 0.0)
            total += excess / exposure * (high - low)
            # Deaths from other causes go on to the end, so only a clear excess counts as late.
            clear = max(excess - 2 * expected**0.5, 0.0) / exposure * (high - low)
    return clear, total


def _expected_deaths(counts: Tensor, rates: Tensor, exposure: float) -> float:
    """The deaths due to a background hazard that is known only at each event, with no table."""
    counts, rates = counts.double(), (rates.double() * exposure).clamp(min=1e-12)
    return float(counts @ (rates / (constant_excess(counts, rates) + rates)))


def _share_after(moment: float, data: CureData) -> Tensor:
    """How much of each row's interval lies after the moment: 0 or 1 for an exact time."""
    if data.upper is None:
        return (data.time > moment).to(data.time.dtype)
    share = ((data.upper - moment) / (data.upper - data.time)).clamp(0, 1)
    return torch.where(data.upper > data.time, share, data.time > moment)


def _span(
    data: CureData, after: float = _LATE, exits: Tensor | None = None
) -> tuple[float, float, float]:
    """When follow-up starts, reaches a fraction, and ends. One late row must not prolong it."""
    exits, weights = midpoint_times(data) if exits is None else exits, case_weights(data)
    if not (exits[1:] >= exits[:-1]).all():
        exits, order = exits.sort()
        weights = weights[order]
    later = weights.flip(0).cumsum(0)
    end = float(exits[-1 - int(torch.searchsorted(later, _STRAGGLERS * later[-1]))])
    start = float(entry_times(data).min())
    return start, start + after * (end - start), end


def _hazard_name(report: FollowUp) -> str:
    return "excess cumulative hazard" if report.is_excess else "cumulative hazard"


def evidence(report: FollowUp) -> str:
    """The reasons why follow-up looks short, for a message, or "" if it does not."""
    reasons = []
    if report.late_share > _LATE_SHARE_LIMIT:
        reasons.append(
            f"{report.late_share:.1%} of the {_hazard_name(report)} accrues in its last quarter "
            f"(a plateau has at most {_LATE_SHARE_LIMIT:.0%})"
        )
    if report.followed_past_last_event == 0 and not report.is_excess:
        reasons.append(f"nobody was followed past the last event, at {report.last_event:g}")
    if report.short_strata and not reasons:
        reasons.append(
            f"the rows with {' or '.join(report.short_strata)} reach no plateau of their own"
        )
    return ", and ".join(reasons)


class SmoothHazard(NamedTuple):
    """A fitted piecewise-constant hazard, with its uncertainty."""

    edges: Array  # (pieces + 1,)
    rates: Array  # (pieces,)
    covariance: Array  # of the log rates

    def accrued(self, start: float, stop: float) -> tuple[float, float]:
        """The cumulative hazard between two times, and its standard error."""
        parts = self.rates * np.diff(self.edges.clip(start, stop))
        return float(parts.sum()), float(np.sqrt(parts @ self.covariance @ parts))


def intervals_overlap(data: CureData) -> bool:
    """Whether many events' intervals hold the end of another's.

    They do when subjects have visits of their own. Exact times and the steps of one grid do not.
    """
    if data.upper is None:
        return False
    weights = case_weights(data) * data.event
    lower, upper, weights = (x[weights > 0] for x in (data.time, data.upper, weights))
    ends = upper.unique()
    overlaps = torch.searchsorted(ends, upper) > torch.searchsorted(ends, lower, right=True)
    return bool(weights[overlaps].sum() > _OVERLAPPING_SHARE * weights.sum())


def smooth_hazard(data: CureData) -> SmoothHazard:
    """The penalized maximum-likelihood hazard. With a background hazard it is the excess.

    Turnbull's estimate moves in a few large steps, and is least sure at the end of follow-up. With
    one visit each, its last steps hide a steady hazard as often as they break a true plateau. So
    the same likelihood is maximized over a hazard that is constant in pieces, with a penalty on the
    second differences of its log. Plenty of narrow intervals overrule the penalty.
    """
    data = scaled_by_events(data).to("cpu")
    zeros = torch.zeros_like(data.time)
    entry, lower, upper, background, weights = (
        (zeros if x is None else x).detach().double().numpy()
        for x in (data.entry, data.time, exit_times(data), data.background, case_weights(data))
    )
    start, end = entry[weights > 0].min(), upper[weights > 0].max()
    edges = start + (end - start) * np.linspace(0, 1, _PIECES + 1) ** 2

    def time_in_pieces(first: Array, last: Array) -> Array:
        overlap = np.minimum(last[:, None], edges[1:]) - np.maximum(first[:, None], edges[:-1])
        return overlap.clip(0)

    exposure = weights @ time_in_pieces(entry, lower)
    events = data.event.numpy() & (weights > 0)
    lower, upper, counts = lower[events], upper[events], weights[events]
    instant = _INSTANT * (end - start)
    lower = np.minimum(lower, upper - instant).clip(min=start)
    spans = time_in_pieces(lower, np.maximum(upper, lower + instant))
    expected = background[events] * spans.sum(1)
    crude = counts.sum() / (exposure.sum() + counts @ spans.sum(1) / 2)
    differences = np.diff(np.eye(_PIECES), 2, axis=0) / _CURVATURE_SD
    penalty = differences.T @ differences + np.eye(_PIECES) / _LEVEL_SD**2

    def cost(log_ratios: Array) -> tuple[float, Array, Array]:
        """The negative log-posterior, with its gradient and Hessian."""
        rates = crude * np.exp(log_ratios)
        gains = spans @ rates + expected
        chances = -np.expm1(-gains)
        odds = np.exp(-gains) / chances
        value = exposure @ rates - counts @ np.log(chances) + log_ratios @ penalty @ log_ratios / 2
        slope = rates * (exposure - (counts * odds) @ spans)
        curvature = np.outer(rates, rates) * (spans.T * (counts * odds / chances) @ spans)
        return value, slope + penalty @ log_ratios, curvature + np.diag(slope) + penalty

    best = minimize(
        lambda x: cost(x)[:2],
        np.zeros(_PIECES),
        jac=True,
        hess=lambda x: cost(x)[2],
        method="trust-exact",
        options={"max_trust_radius": 10.0, "gtol": 1e-3},
    ).x
    return SmoothHazard(edges, crude * np.exp(best), np.linalg.inv(cost(best)[2]))
