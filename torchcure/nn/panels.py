"""Integrals over time, as sums over panels that all rows share.

Every area and cumulative incidence of the package is computed here. The panels follow from the
baselines alone, so the sums can be differentiated, compiled and exported.

A tensor of times has a first axis of rows only if the rows have times of their own.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcure._torch_internals import is_traced, value_of
from torchcure.model.baselines import Baseline
from torchcure.model.numerics import LOG2_E, product

# From times (k,) or (n, k) to values (..., n, k).
TimeFunction = Callable[[Tensor], Tensor]

# The positions, on [−1, 1], and the weights of the Gauss-Legendre rule.
GAUSS = [x.tolist() for x in np.polynomial.legendre.leggauss(4)]
_PANELS = 24
# Two infinite cumulative hazards have no difference, so this stands in for them.
_HUGE = 1e30
# Keeps a divisor from 0. A gradient divides by its square, which float32 still holds.
_LEAST = 1e-18


class Rule(NamedTuple):
    """How one panel is integrated.

    Attributes:
        nodes: From the panels' left and right ends, ([n,] k), to the times that are needed in
            each, ([n,] k, j), and the weights of its terms, ([n,] k, i).
        terms: From those times to the terms, (n, k, i, ...). Any axis of draws comes last.
    """

    nodes: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    terms: Callable[[Tensor], Tensor]


def accumulated(
    rule: Rule, edges: Tensor, ends: Tensor, since: Tensor | None = None, size: int = 16
) -> Tensor:
    """Integrate from the first edge to each end, and return (n, m, ...).

    Args:
        edges: The panels' edges in order, ([n,] k + 1).
        ends: Times from the first edge on, ([n,] m).
        since: An edge for each row, ([n,] 1), before which nothing is counted.
        size: How many panels are evaluated at once.
    """
    left, right = edges[..., :-1], edges[..., 1:]
    is_whole = right.unsqueeze(-2) <= ends.unsqueeze(-1)  # ([n,] m, k)
    times, weights = rule.nodes(left, right)
    total, size = None, left.shape[-1] if is_traced() else size
    for first in range(0, left.shape[-1], size):
        part = slice(first, first + size)
        is_counted = None if since is None else left[..., part] >= since
        if _is_none(is_whole[..., part]) or (is_counted is not None and _is_none(is_counted)):
            continue
        own = weights[..., part, :]
        own = own if is_counted is None else own * is_counted.unsqueeze(-1)
        gained = _weighted_sum(is_whole[..., part], own, rule.terms(times[..., part, :]))
        total = gained if total is None else total + gained
    count = is_whole.sum(-1)
    last = edges[count] if edges.ndim == 1 else edges.gather(-1, count)
    if total is not None and not ends.requires_grad and _is_none(ends > last):
        return total
    times, weights = rule.nodes(last, ends)
    terms = rule.terms(times)
    rest = (terms * weights[(..., *(None,) * (terms.ndim - 3))]).sum(2)
    return rest if total is None else total + rest


def panel_edges(baselines: Sequence[Baseline], last: float) -> Tensor:
    """Return edges in order, from 0 to about `last`, between which the curves are smooth.

    Panels are even in √t up to each horizon. They are narrowest just after the start and the
    horizon, where a row of high risk can lose all of its survival.
    """
    edges = []
    for baseline in baselines:
        knots, horizon, end = baseline.knots, baseline.horizon, baseline.end
        shares = [(k / _PANELS) ** 2 for k in range(_PANELS + 1)] + [4.0**-k for k in range(5, 12)]
        if baseline.names:  # A parametric curve can be steep on any scale of time.
            shares += _widening(1e-5, 1.4, 0.05)
        # Past the end of its hazard a curve is level, after the step that a zero tail takes there.
        reach = min(last, end) / horizon - 1
        later = [1e-6, *_widening(1e-4, 2.0, min(reach, 0.05))]
        later += _widening(0.05, 1.3, min(reach, 100.0)) + _widening(100.0, 2.5, min(reach, 1e30))
        times = [0.0, *(horizon * (1 + x) for x in later)] + [end] * (end < math.inf)
        edges += [baseline.time_of(knots.new_tensor(shares)), knots.new_tensor(times)]
        edges += [horizon * knots] if baseline.jumps else []
    return torch.cat(edges).sort().values


def area(curve: TimeFunction, baseline: Baseline, times: Tensor) -> Tensor:
    """Return ∫ curve from 0 to each of the times, (..., n, m)."""
    edges = panel_edges([baseline], 1e4 * baseline.horizon)
    if (bins := baseline.spec.bins) is not None:  # The paper's curves step down at every bin.
        steps = baseline.time_of(edges.new_tensor([k / bins for k in range(bins)]))
        edges = torch.cat([edges, steps]).sort().values
    return rows_last(accumulated(area_rule(curve), edges.to(times), times))


def area_rule(curve: TimeFunction) -> Rule:
    """The rule for ∫ curve(t) dt."""
    return Rule(gauss_nodes, lambda times: at_nodes(curve, times))


def gauss_nodes(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights in √t, which suits a hazard that is infinite at 0."""
    positions, weights = left.new_tensor(GAUSS)
    left, right = left.unsqueeze(-1), right.unsqueeze(-1)
    low, high = (x.clamp(min=torch.finfo(x.dtype).tiny).sqrt() for x in (left, right))
    roots = low + (high - low) * ((positions + 1) / 2)
    return roots.square().clamp(left, right), roots / (low + high) * weights * (right - left)


def incidence_rule(hazards: Sequence[TimeFunction]) -> Rule:
    """The rule for each cause's ∫ h_k · Π_j S_j, given their cumulative hazards."""

    def nodes(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        middle = ((left.sqrt() + right.sqrt()) / 2).square().clamp(left, right).detach()
        return torch.stack([left, middle, right], -1), torch.ones_like(left).unsqueeze(-1)

    return Rule(nodes, lambda times: shared_falls(hazards, times, extrapolate=True).unsqueeze(2))


def shared_falls(hazards: Sequence[TimeFunction], times: Tensor, extrapolate: bool) -> Tensor:
    """Share each panel's fall in Π S_j among the causes, and return (n, k, causes, ...).

    Between two of a panel's times, ([n,] k, j), the fall is shared by the hazard that each cause
    gains. So the causes and the survivors add up to 1 however steep a hazard is, and a zero tail's
    step is counted. The error is of second order in the step, and with three times to a panel
    `extrapolate` makes it of fourth order, by Richardson's method.
    """
    accrued = [at_nodes(hazard, times).clamp_max_(_HUGE) for hazard in hazards]
    gains = [x.diff(dim=2).relu_() for x in accrued]
    gain = reduce(torch.add, gains).clamp(min=_LEAST)
    left = (reduce(torch.add, accrued) * -LOG2_E).exp2_()
    fall = (left[:, :, :-1] - left[:, :, 1:]).relu_()
    mean_survival = fall / gain
    if not extrapolate:
        return torch.stack([(own * mean_survival).sum(2) for own in gains], 2)
    early, late = mean_survival.unbind(2)
    coarse = torch.add(*fall.unbind(2)).div_(torch.add(*gain.unbind(2))).clamp(min=_LEAST)
    # In a panel where nearly all is lost, the whole step of 1/3 would make a share negative.
    step = early.detach().minimum(late.detach()).div_(coarse.detach()).clamp_max_(1 / 3).neg_()
    early, late = early.lerp(coarse, step), late.lerp(coarse, step)
    return torch.stack([torch.addcmul(x[:, :, 0] * early, x[:, :, 1], late) for x in gains], 2)


def at_nodes(function: TimeFunction, times: Tensor) -> Tensor:
    """Evaluate a function at times ([n,] k, j), and return (n, k, j, ...)."""
    values = function(times.flatten(-2))
    values = values if values.ndim > 1 else values[None]  # Under vmap there is no axis of rows.
    return values.movedim((-2, -1), (0, 1)).unflatten(1, times.shape[-2:])


def rows_last(values: Tensor) -> Tensor:
    """From (n, m, ...) to (..., n, m)."""
    return values.movedim((0, 1), (-2, -1))


def _weighted_sum(is_whole: Tensor, weights: Tensor, terms: Tensor) -> Tensor:
    """Sum the weighted terms, (n, k, i, ...), over the panels that are whole by each end."""
    flat = terms.flatten(1, 2).unsqueeze(-1).flatten(2)
    counts = is_whole.unsqueeze(-1).to(weights.dtype)
    if is_whole.ndim == 2 and flat.shape[-1] == 1:  # One product, in place of n tiny ones.
        counts = counts.expand(-1, -1, weights.shape[-1]).flatten(1)
        total = product(flat[..., 0] * weights.flatten(-2), counts.T)
    else:
        total = product((counts * weights.unsqueeze(-3)).flatten(-2).to(flat.dtype), flat)
    return total.reshape(*total.shape[:2], *terms.shape[3:])


def _widening(first: float, growth: float, last: float) -> list[float]:
    """A geometric sequence up to `last`."""
    count = 0 if last < first else int(math.log(last / first) / math.log(growth)) + 1
    return [first * growth**k for k in range(count)]


def _is_none(mask: Tensor) -> bool:
    """Whether a mask is known to be false throughout, so that work can be skipped."""
    return mask.is_cpu and value_of(mask.any()) is False
