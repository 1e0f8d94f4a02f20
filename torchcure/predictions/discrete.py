"""Events that happen only at the multiples of a step r.

The model's own time is continuous, and the event is at the end of the step that holds it. So
survival at t is the model's at the last multiple up to t, and a drawn time is rounded up.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# In steps. Three steps of 0.1 must reach 0.3.
_SLACK = 1e-9
# A sum takes so many steps one by one. For later ones the midpoint rule is as good.
_SUMMED = 512
_LEAST_CHANCE = 1e-8


def down(times: Tensor, step: float | None) -> Tensor:
    return times if step is None else ((times / step + _SLACK).floor() * step).minimum(times)


def up(times: Tensor, step: float | None) -> Tensor:
    return times if step is None else (times / step - _SLACK).ceil().abs() * step


def around(times: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """The ends of the step (start, end] that holds each time. The first holds 0 too."""
    end = up(times, step).clamp(min=step)
    return end - step, end


def step_hazard(
    survival: Callable[[Tensor], Tensor],
    hazard: Callable[[Tensor], Tensor],
    times: Tensor,
    step: float,
) -> Tensor:
    """(1 − S(end) / S(start)) / r, or the model's own hazard where that has no digits left."""
    start, end = around(times, step)
    chance = 1 - survival(end) / survival(start)
    limit = hazard(end - step / 2).clamp(max=1 / step)
    return torch.where(chance > _LEAST_CHANCE, chance / step, limit)


def held(times: Tensor, step: float | None) -> Tensor:
    """Where to evaluate a curve, for its integral to be the sum of its values at steps' starts."""
    if step is None:
        return times
    return torch.where(times < _SUMMED * step, down(times, step), times - step / 2)


def jumps(like: Tensor, step: float | None) -> Tensor:
    """The times at which `held` jumps."""
    return like.new_empty(0) if step is None else like.new_tensor(range(_SUMMED + 1)) * step
