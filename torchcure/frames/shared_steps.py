"""Rounded times: how long a row was at risk in the step in which it left without the event.

It left by a rounded censoring, or by an event of another cause.
To censor it at either end of the step would bias the event's hazard by half of the other's in a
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


def split_other_exits(rows: CureData, exits: CureData) -> CureData:
    """The rows, with each other exit censored at both ends of its step. The second parts come last.

    `exits` has the same rows, with every exit that lies within a step as an event in an interval.
    """
    assert exits.upper is not None
    other, weights = exits.event & ~rows.event, case_weights(rows)
    later = weights[other] * _share_at_risk(exits, rows.event, exits.upper)[other]
    order = torch.cat([torch.arange(len(rows), device=other.device), other.nonzero()[:, 0]])
    both = rows[order]
    columns = {field.name: getattr(both, field.name) for field in fields(both)}
    time = torch.cat([exits.time, exits.upper[other]])
    earlier = weights.masked_scatter(other, weights[other] - later)
    columns |= {"time": time, "upper": torch.where(both.event, columns["upper"], time)}
    return CureData(**columns | {"weights": torch.cat([earlier, later])})


def _share_at_risk(exits: CureData, is_own: Tensor, ends: Tensor) -> Tensor:
    """The share p of each row's step for which another exit counts as at risk.

    Let H be the step's hazard of any exit among all rows, and h the event's part of it. If they
    are constant there, an exit comes after g(H) / H of the step, with g(x) = 1 − x / (e^x − 1).
    The fit puts the event at g(h) / h, so p = (g(H) − g(h)) / (H − h) makes the time at
    risk right. It is about 1/2 − (H + h) / 12.
    """
    weights = case_weights(exits)
    times, events, at_risk = risk_table(ends, exits.event, exits.entry, weights)
    step = torch.searchsorted(times, ends.contiguous()).clamp(max=len(times) - 1)
    total = -torch.log1p(-(events / at_risk).clamp(max=_MOST_LEAVING))
    own = total * step.bincount(weights * is_own, len(times)) / events

    def lost(x: Tensor) -> Tensor:
        return torch.where(x > 0, x / x.expm1(), 1.0)

    gap = total - own
    return torch.where(gap > 1e-8, (lost(own) - lost(total)) / gap, 0.5)[step]
