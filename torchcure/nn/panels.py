"""Integrals over time on fixed panels, which read no value and so can be compiled and exported."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcure.model.baselines import Baseline
from torchcure.model.data import is_traced
from torchcure.model.numerics import product

# From panels' ends, (k,) or (n, k), to what is gained between them, (..., n, k).
Gain = Callable[[Tensor, Tensor], Tensor]

# Gauss-Legendre's rule on [0, 1], as positions and weights.
_RULE = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))
_PANELS, _GROWTH, _NARROWEST, _FARTHEST = 24, 2.0, 1e-6, 1e4
_PANELS_AT_ONCE = 16


def area(curve: Callable[[Tensor], Tensor], baseline: Baseline, times: Tensor) -> Tensor:
    """∫ curve from 0 to each time, for times (m,) or (n, m)."""

    def gain(left: Tensor, right: Tensor) -> Tensor:
        return (right - left) * sum(w * curve(left + x * (right - left)) for x, w in _RULE)

    return accumulated(gain, edges_for([baseline], 1).to(times), times)


def edges_for(baselines: Sequence[Baseline], fineness: int) -> Tensor:
    """Panels that end at every knot, and that widen away from each start and each horizon.

    Just after those a row of high risk can lose all of its survival, as can any row of a zero tail.
    """
    edges = []
    for baseline in baselines:
        knots, horizon, growth = baseline.knots, baseline.horizon, _GROWTH ** (1 / fineness)
        even = [(k / (_PANELS * fineness)) ** 2 for k in range(_PANELS * fineness)]
        shares = knots.new_tensor(even + _widening(growth, 0.02))
        later = [0.0, *(horizon * (1 + x) for x in _widening(growth, _FARTHEST))]
        later += [baseline.end] if baseline.end < math.inf else []
        edges += [baseline.time_of(shares), horizon * knots, knots.new_tensor(later)]
    return torch.cat(edges).sort().values


def _widening(growth: float, last: float) -> list[float]:
    return [_NARROWEST * growth**k for k in range(int(math.log(last / _NARROWEST, growth)) + 1)]


def accumulated(gain: Gain, edges: Tensor, times: Tensor) -> Tensor:
    """What the whole panels before each time gain, and then its own up to it: (..., n, m)."""
    is_past = (times.unsqueeze(-2) >= edges[1:, None]).to(times.dtype)  # (..., panels, m)
    total = gain(edges[is_past.sum(-2).long()], times)
    step = len(edges) if is_traced() else _PANELS_AT_ONCE
    for first in range(0, len(edges) - 1, step):
        own, counts = edges[first : first + step + 1], is_past[..., first : first + step, :]
        if _is_none(counts):
            break
        total = total + product(gain(own[:-1], own[1:]).unsqueeze(-2), counts).squeeze(-2)
    return total


def _is_none(counts: Tensor) -> bool:
    try:
        return counts.is_cpu and not is_traced() and not counts.any()
    except RuntimeError:  # Under vmap there is no value to read.
        return False
