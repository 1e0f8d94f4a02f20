"""Whether follow-up is long enough to tell cure from a late event."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcure.exceptions import FollowUpWarning
from torchcure.model.nonparametric import risk_table

# This separates the paper's simulations with long follow-up from those with short follow-up.
_LATE_SHARE_LIMIT = 0.10


@dataclass(frozen=True)
class FollowUp:
    """The evidence that the survival curve has reached a plateau.

    Attributes:
        late_share: The share of the Nelson-Aalen cumulative hazard that accrues in the last
            quarter of follow-up. It is near 0 on a plateau, and 0.25 for a constant hazard.
        followed_past_last_event: The weighted number at risk just after the last event.
        last_event: The largest event time.
        last_time: The largest time, censored or not.
        maller_zhou_p: (1 − N / n)^n for n rows, N of them events that precede the last event by
            less than the plateau's length. A *small* value is evidence that follow-up is long
            enough. One late event can make it large, so `looks_short` does not use it.
    """

    late_share: float
    followed_past_last_event: float
    last_event: float
    last_time: float
    maller_zhou_p: float

    @property
    def looks_short(self) -> bool:
        """Whether `late_share` is above 0.10, or nobody was followed past the last event."""
        return self.late_share > _LATE_SHARE_LIMIT or self.followed_past_last_event == 0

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


def assess_follow_up(
    time: Tensor, event: Tensor, entry: Tensor | None = None, weights: Tensor | None = None
) -> FollowUp:
    """Measure the plateau of outcomes shaped (rows,). `event` is boolean, and weights are counts."""
    times, events, at_risk = risk_table(time, event, entry, weights)
    if len(times) == 0:
        raise ValueError("Follow-up cannot be assessed without at least one event.")
    weights = torch.ones_like(time) if weights is None else weights
    last_event, last_time = float(times[-1]), float(time[weights > 0].max())

    hazard = events / at_risk
    followed = time > last_event
    if entry is not None:
        followed &= entry <= last_event
    n = float(weights.sum())
    recent = float(events[times > 2 * last_event - last_time].sum())
    return FollowUp(
        late_share=float(hazard[times > 0.75 * last_time].sum() / hazard.sum()),
        followed_past_last_event=float(weights[followed].sum()),
        last_event=last_event,
        last_time=last_time,
        maller_zhou_p=max(1 - recent / n, 0.0) ** n,
    )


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
    if report.followed_past_last_event == 0:
        reasons.append(f"nobody was followed past the last event, at {report.last_event:g}")
    return ", and ".join(reasons)
