"""A barrier that keeps the hazard within what the quadrature resolves.

An event gains the hazard at its own time, while H0 is charged only through the nodes. Two shapes
therefore gain without limit: a spike between nodes or beyond the outermost, and a leap within one
panel, where the cubic through the nodes dips below zero. Usually the other events prevent both,
since either takes the hazard from around them. They do not if a background can stand in for that
hazard, or if the spike has many tied events to itself.

The barrier is 0 until log h0 is 1 above the nodes on both sides, or rises by 3 over the nodes of a
panel that holds much of H0. It is infinite from 1.5 further on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.likelihood.tables import Slopes, Tables
from torchcure.model.baselines import Baseline
from torchcure.model.data import CureData, case_weights
from torchcure.model.quadrature import gauss_rule
from torchcure.model.spec import tail_of
from torchcure.model.splines import dense_basis

_SPIKE, _LEAP, _MUCH, _WALL = 1.0, 3.0, math.log(0.5), 1.5
_STIFFNESS = 4.0
_MANY_TIES = 20


class SpikeBarrier(NamedTuple):
    """−stiffness · Σ min(one, other)₊², over pairs of affine functions of φ."""

    stiffness: Tensor  # (D, 1, 1): 0 for a data set that needs no barrier
    slopes: Tensor  # (D, 2 · pairs, K)
    levels: Tensor  # (D, 2 · pairs, 1)

    @classmethod
    def of(
        cls, baselines: Sequence[Baseline], datasets: Sequence[CureData]
    ) -> "SpikeBarrier | None":
        """None if no data set needs one."""
        spec = baselines[0].spec
        # A pinned tail leaps by design.
        if spec.baseline == "piecewise" or spec.bins is not None or tail_of(spec).pinned:
            return None
        needed = [_is_exposed(*pair) for pair in zip(baselines, datasets, strict=True)]
        if not any(needed):
            return None
        slopes, levels = map(torch.stack, zip(*map(_pairs, baselines), strict=True))
        return cls(_STIFFNESS * slopes.new_tensor(needed)[:, None, None], slopes, levels[..., None])

    def value(self, at: Tables) -> Tensor:
        excess, _ = self._excess(at)
        is_out = (excess > _WALL) & (self.stiffness > 0)
        return excess.square_().mul_(-self.stiffness).masked_fill_(is_out, -math.inf).sum(1)

    def pull(self, at: Tables, by: Slopes) -> None:
        excess, is_first = self._excess(at)
        excess.mul_(2 * self.stiffness)
        by.add("phi", self.slopes.mT.bmm(torch.cat([excess * is_first, excess * ~is_first], 1)))

    def _excess(self, at: Tables) -> tuple[Tensor, Tensor]:
        one, other = self.levels.baddbmm(self.slopes, at.phi).chunk(2, 1)
        return one.minimum(other).relu_(), one < other


def _pairs(baseline: Baseline) -> tuple[Tensor, Tensor]:
    """The first of every pair, and then the second: for each gap between nodes, then each panel."""
    times, nodes = _node_times(baseline), baseline.node_basis[:-1]
    probes = pad(pad((times[1:] + times[:-1]) / 2, (1, 0)), (0, 1), value=baseline.horizon)
    between = dense_basis(*baseline.basis(probes), nodes.shape[1])
    left, right = torch.cat([nodes[:1], nodes]), torch.cat([nodes, nodes[-1:]])
    width = baseline.shares.shape[1]
    first, last = nodes[::width], nodes[width - 1 :: width]
    size = baseline.node_log_weight[:-1][width - 1 :: width] - _MUCH
    spike = torch.full_like(probes, -_SPIKE)
    slopes = torch.cat([between - left, last - first, between - right, last])
    return slopes, torch.cat([spike, torch.full_like(size, -_LEAP), spike, size])


def _is_exposed(baseline: Baseline, data: CureData) -> bool:
    if data.background is not None and data.background[data.event].any():
        return True
    is_exact = data.event if data.upper is None else data.event & (data.upper == data.time)
    times, which = data.time[is_exact].unique(return_inverse=True)
    ties = torch.zeros_like(times).index_add_(0, which, case_weights(data)[is_exact])
    nodes = _node_times(baseline)
    is_outside = (times < nodes[0]) | (times > nodes[-1])
    return bool((ties >= torch.where(is_outside, 2, _MANY_TIES)).any())


def _node_times(baseline: Baseline) -> Tensor:
    rule = gauss_rule(baseline.spec.knots - 1, 1 if baseline.spec.spacing == "linear" else 2)
    return baseline.horizon * baseline.node_basis.new_tensor(rule.nodes.ravel())
