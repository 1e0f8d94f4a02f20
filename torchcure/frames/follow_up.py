"""Whether follow-up is long enough to tell cure from a late event."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcure.exceptions import FollowUpWarning
from torchcure.frames.outcomes import OutcomeColumns, Rounding, check_rounding
from torchcure.frames.tables import as_frame
from torchcure.model.data import CureData
from torchcure.model.nonparametric import expected_hazard, risk_table

# This separates the paper's simulations with long follow-up from those with short follow-up.
_LATE_SHARE_LIMIT = 0.10
_LATE = 0.75
_STRAGGLERS = 0.01


@dataclass(frozen=True)
class FollowUp:
    """The evidence that the survival curve has reached a plateau.

    Attributes:
        late_share: The share of the Nelson-Aalen cumulative hazard that accrues in the last
            quarter of follow-up, which runs from the first entry until 1% of the rows are left.
            It is near 0 on a plateau, and 0.25 for a constant hazard.
        followed_past_last_event: The weighted number at risk just after the last event.
        last_event: The largest event time.
        last_time: The largest time, censored or not.
        maller_zhou_p: (1 − N / n)^n for n rows, N of them events that precede the last event by
            less than the plateau's length. A *small* value is evidence that follow-up is long
            enough. One late event can make it large, so `looks_short` does not use it.
        is_excess: Whether there is a background hazard. `late_share` is then of the excess
            hazard, less two standard errors, and alone decides `looks_short`.
    """

    late_share: float
    followed_past_last_event: float
    last_event: float
    last_time: float
    maller_zhou_p: float
    is_excess: bool
    rests_on_one_event: bool = False

    @property
    def looks_short(self) -> bool:
        """Whether `late_share` is above 0.10, or nobody was followed past the last event."""
        return bool(_evidence(self))

    def __str__(self) -> str:
        return (
            f"Follow-up looks {'too short' if self.looks_short else 'long enough'} "
            "to tell cure from a late event.\n"
            f"  Cumulative hazard in the last quarter of follow-up: {self.late_share:.1%} "
            f"(a plateau has at most {_LATE_SHARE_LIMIT:.0%})\n"
            f"  Last event at {self.last_event:g}, end of follow-up at {self.last_time:g}\n"
            f"  Subjects followed past the last event: {self.followed_past_last_event:,.9g}\n"
            f"  Maller-Zhou p: {self.maller_zhou_p:.2g} (small values suggest enough follow-up)"
        )


def check_follow_up(
    data: Any,
    *,
    time: str | tuple[str, str],
    event: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    background: str | None = None,
    rounding: Rounding = "auto",
) -> FollowUp:
    """Measure whether the survival curve reaches a plateau. The arguments are those of `fit`."""
    frame = as_frame(data)
    columns = OutcomeColumns.named(frame, time, event, entry, weights, background)
    columns = columns.rounded(frame, check_rounding(rounding, time))
    rows = CureData(**columns.read(frame))
    columns.check_fittable(rows)
    return assess_follow_up(rows)


def assess_follow_up(data: CureData) -> FollowUp:
    """An event in an interval counts at the interval's middle."""
    time, entry = data.time if data.upper is None else (data.time + data.upper) / 2, data.entry
    weights = torch.ones_like(time) if data.weights is None else data.weights
    times, events, at_risk = risk_table(time, data.event, entry, weights)
    last_event, last_time = float(times[-1]), float(time[weights > 0].max())

    start = 0.0 if entry is None else float(entry[weights > 0].min())
    hazard, late = events / at_risk, start + _LATE * (_end(time, weights) - start)
    late_events = risk_table(time, data.event, entry, weights * _share_after(late, data))
    late_hazard = float((late_events.events / at_risk[torch.isin(times, late_events.times)]).sum())
    total = float(hazard.sum())
    if data.background is not None:
        expected, variance = expected_hazard(time, data.background, entry, weights, late)
        # Deaths from other causes go on to the end, so only a clear excess counts as late.
        late_hazard = max(late_hazard - expected - 2 * variance**0.5, 0.0)
        total = max(total - expected_hazard(time, data.background, entry, weights)[0], late_hazard)
    followed = time > last_event
    if entry is not None:
        followed &= entry <= last_event
    n = float(weights.sum())
    recent = float(events[times > 2 * last_event - last_time].sum())
    return FollowUp(
        late_share=late_hazard / total if late_hazard else 0.0,
        followed_past_last_event=float(weights[followed].sum()),
        last_event=last_event,
        last_time=last_time,
        maller_zhou_p=max(1 - recent / n, 0.0) ** n,
        is_excess=data.background is not None and bool(data.background.any()),
    )


def _share_after(moment: float, data: CureData) -> Tensor:
    """How much of each row's interval lies after the moment: 0 or 1 for an exact time."""
    upper = data.time if data.upper is None else data.upper
    share = ((upper - moment) / (upper - data.time)).clamp(0, 1)
    return torch.where(upper > data.time, share, data.time > moment)


def _end(time: Tensor, weights: Tensor) -> float:
    """The end of follow-up, short of any stragglers: one late row must not make a plateau."""
    latest, order = time.sort(descending=True)
    reached = weights[order].cumsum(0) >= _STRAGGLERS * weights.sum()
    return float(latest[reached][0])


def follow_up_warning(
    report: FollowUp, *, tail: str, shared: Sequence[str]
) -> FollowUpWarning | None:
    """Explain what short follow-up does to a fit, or return None if it does no harm.

    `shared` names the covariates that are in both parts. The advice follows Lemma 1 of Bremhorst
    and Lambert (2016).
    """
    if not report.looks_short or (tail == "open" and not shared):
        return None
    sentences = [
        f"Follow-up looks too short to tell cure from a late event: {_evidence(report)}.",
        "Without a plateau the data cannot say how many subjects are cured, and can give a "
        "covariate's effect only if it acts on cure or on the timing of events, not on both.",
    ]
    if shared:
        names = ", ".join(repr(name) for name in shared)
        sentences.append(f"Incidence and latency share {names}: keep each in one part only.")
    if tail == "open":
        sentences.append('Spec(tail="open") does not remove that need.')
    else:
        sentences.append(
            f'With tail="{tail}" the fit assumes that events have ended, so it may overstate cure, '
            'with intervals that are too narrow. Spec(tail="open") allows for later events.'
        )
    return FollowUpWarning(" ".join(sentences))


def _evidence(report: FollowUp) -> str:
    reasons = []
    if report.late_share > _LATE_SHARE_LIMIT:
        reasons.append(
            f"{report.late_share:.1%} of the cumulative hazard accrues in its last quarter "
            f"(a plateau has at most {_LATE_SHARE_LIMIT:.0%})"
        )
    if report.followed_past_last_event == 0 and not report.is_excess:
        reasons.append(f"nobody was followed past the last event, at {report.last_event:g}")
    return ", and ".join(reasons)
