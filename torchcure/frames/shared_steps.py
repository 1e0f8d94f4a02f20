"""Rounded times with competing events: how long another cause's event was at risk in its step.

To censor it at either end of the step would bias this cause's hazard by half of the other's in a
step. To censor it in the middle would let a large sample move the hazard into each step's second
half, where it costs less. So the row is split between the two ends.
"""

from dataclasses import fields

import torch
from torch import Tensor

from torchcure.empirical.curves import risk_table
from torchcure.model.data import CureData, case_weights

# A step that nobody outlasts has an infinite hazard, and this one stands in.
_MOST_LEAVING = 0.999


def split_other_events(rows: CureData, any_cause: CureData) -> CureData:
    """One cause's rows, with each event of another censored at both ends of its interval.

    `any_cause` has the same rows, with every event as an interval. The second parts come last.
    """
    assert any_cause.upper is not None
    other, weights = any_cause.event & ~rows.event, case_weights(rows)
    later = weights[other] * _share_at_risk(any_cause, rows.event, any_cause.upper)[other]
    order = torch.cat([torch.arange(len(rows), device=other.device), other.nonzero()[:, 0]])
    both = rows[order]
    columns = {field.name: getattr(both, field.name) for field in fields(both)}
    time = torch.cat([any_cause.time, any_cause.upper[other]])
    earlier = weights.masked_scatter(other, weights[other] - later)
    columns |= {"time": time, "upper": torch.where(both.event, columns["upper"], time)}
    return CureData(**columns | {"weights": torch.cat([earlier, later])})


def _share_at_risk(any_cause: CureData, is_own: Tensor, ends: Tensor) -> Tensor:
    """The share p of each row's step for which another cause's event counts as at risk.

    Let H be the step's hazard of any event among all rows, and h this cause's part of it. If they
    are constant there, an event comes after g(H) / H of the step, with g(x) = 1 − x / (e^x − 1).
    This cause's fit puts its own at g(h) / h, so p = (g(H) − g(h)) / (H − h) makes the time at
    risk right. It is about 1/2 − (H + h) / 12.
    """
    weights = case_weights(any_cause)
    times, events, at_risk = risk_table(ends, any_cause.event, any_cause.entry, weights)
    step = torch.searchsorted(times, ends.contiguous()).clamp(max=len(times) - 1)
    total = -torch.log1p(-(events / at_risk).clamp(max=_MOST_LEAVING))
    own = total * step.bincount(weights * is_own, len(times)) / events

    def lost(x: Tensor) -> Tensor:
        return torch.where(x > 0, x / x.expm1(), 1.0)

    gap = total - own
    return torch.where(gap > 1e-8, (lost(own) - lost(total)) / gap, 0.5)[step]
