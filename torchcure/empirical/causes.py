"""The data's own curves when there are other causes: Aalen-Johansen's and Pohar Perme's."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.empirical.curves import risk_table
from torchcure.empirical.expected import Expected
from torchcure.model.data import CureData, case_weights


def aalen_johansen(data: CureData, cause: Tensor, causes: int) -> tuple[Tensor, Tensor]:
    """The distinct event times, and Σ S(s−) · events_k(s) / at_risk(s) up to each, (times, causes).

    `data` has the events of any cause, and `cause` is each one's position. An event in an interval
    counts at its end, which suits intervals that do not overlap.
    """
    time, weights = data.time if data.upper is None else data.upper, case_weights(data)
    times, events, at_risk = risk_table(time, data.event, data.entry, weights)
    counted = data.event & (weights > 0)
    cells = torch.searchsorted(times, time[counted]) * causes + cause[counted]
    own = cells.bincount(weights[counted], len(times) * causes).view(-1, causes)
    before = pad((1 - events / at_risk).cumprod(0), (1, 0), value=1.0)[:-1]
    return times, (own * (before / at_risk).unsqueeze(1)).cumsum(0)


def pohar_perme(data: CureData, lives: Expected, times: Tensor) -> Tensor:
    """Net survival at times that rise from 0, with each subject weighted by 1 / S_b(t).

    In each step, survival falls by the weighted deaths less those expected, over the weight at
    risk. Who enters or is censored within a step counts for the share of it that was seen, and an
    event in an interval is at its middle.
    """
    end = data.time if data.upper is None else (data.time + data.upper) / 2
    start, weights = torch.zeros_like(end) if data.entry is None else data.entry, case_weights(data)
    # An event at time 0 belongs to the first step.
    step = (torch.searchsorted(times, end.contiguous()) - 1).clamp(min=0)
    steps = torch.arange(len(times) - 1, device=times.device)
    excess, at_risk = times.new_zeros(2, len(steps))
    for rows, own in lives.batches(float(times[-1]), len(times)):
        first, last = (x[rows, None].clamp(times[:-1], times[1:]) for x in (start, end))
        before, after = (weights[rows, None] / own.survival(x) for x in (first, last))
        dies = data.event[rows, None] & (step[rows, None] == steps)
        excess += (after * dies - (after - before)).sum(0)
        at_risk += (before * (torch.where(dies, times[1:], last) - first) / times.diff()).sum(0)
    kept = torch.where(at_risk > 0, 1 - excess / at_risk, 1.0).clamp(min=0)
    return pad(kept.cumprod(0), (1, 0), value=1.0)
