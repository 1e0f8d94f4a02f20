"""Where to cut [0, 1] for a hazard that is constant in pieces. Times are shares of the horizon."""

import torch
from torch import Tensor

from torchcure.model.spec import MAX_KNOTS, USUAL_STEPS

_LEAST_EVENTS = 3
# No step is wider than this in the root of time, so that few events still follow the spline.
_WIDEST = 1 / 22
_NARROWEST = 1e-6


def quantile_cuts(s: Tensor, weights: Tensor, intervals: int) -> list[float]:
    cuts = [0.0, *_quantiles(s, weights, intervals).tolist(), 1.0]
    if len(set(cuts)) < len(cuts):
        raise ValueError(
            f"The event times are too few or too tied for {intervals} intervals with equal "
            "numbers of events. Ask for fewer intervals."
        )
    return cuts


def step_cuts(lower: Tensor, upper: Tensor, weights: Tensor) -> list[float]:
    """For events in (lower, upper]: their grid, or else steps with equal numbers of events.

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
    own = torch.cat([starts[crowded], ends[crowded], ends[:2] if ends[0] == 0 else ends[:0]])
    cuts = ends.new_tensor(_inside(torch.cat([_quantiles(ends, events, max(count, 1)), own])))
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
