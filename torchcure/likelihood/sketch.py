"""A few thousand weighted rows that stand in for many.

Such a sketch has the likelihood's shape, with its walls and its skew, but errs in slope and
curvature. Those two are measured once on all rows, and a quadratic makes up the difference.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcure.model.data import ROWS_AT_ONCE, CureData, case_weights


class Likelihood(Protocol):
    """For w shaped (D, C, d). `BatchedLikelihood` is the exact one."""

    def value(self, w: Tensor) -> Tensor: ...
    def gradient(self, w: Tensor) -> Tensor: ...
    def to(self, dtype: torch.dtype) -> "Likelihood": ...


def sketch_of(data: CureData, order: Tensor, count: int) -> CureData:
    """At most so many of the rows, weighted to stand for all. `order` is their `block_order`.

    They are taken at even steps of importance, with no random number. A third of the importance is
    spread evenly, a third goes to unusual covariates, and a third to the earliest and the latest
    rows, on which the ends of the baseline rest.
    """
    weights = case_weights(data).double().index_select(0, order)
    extreme = torch.empty_like(weights)
    censored = [int((~data.event).sum())]
    for own, score in zip(
        weights.tensor_split(censored), extreme.tensor_split(censored), strict=True
    ):
        torch.div(own, own.cumsum(0), out=score).addcdiv_(own, own.flip(0).cumsum_(0).flip(0))
    unusual = _leverage(data.incidence).add_(_leverage(data.latency)).index_select(0, order)
    chance = torch.zeros_like(weights)
    for score in (weights, extreme.nan_to_num_(0.0), (weights * unusual).nan_to_num_(0.0)):
        chance.add_(score, alpha=1 / float(score.sum() or 1))
    chance.mul_(count / chance.sum()).clamp_(max=1)
    reached = chance.cumsum(0)
    marks = torch.arange(0.5, float(reached[-1]), dtype=reached.dtype, device=reached.device)
    picked = torch.searchsorted(reached, marks)
    return replace(data[order[picked]], weights=weights[picked] / chance[picked])


def _leverage(columns: Tensor) -> Tensor:
    """Each row's share of each column's variance, summed over the columns."""
    blocks, mean = columns.detach().split(ROWS_AT_ONCE), columns.detach().mean(0)
    total = sum(((block - mean).square_().sum(0) for block in blocks), 0 * mean)
    shares = total.reciprocal().nan_to_num(posinf=0.0)
    return torch.cat([(block - mean).square_() @ shares for block in blocks])


class Corrected(NamedTuple):
    """sketch(w) + slope'δ + δ' bend δ / 2, where δ = w − anchor. It lacks a constant."""

    sketch: Likelihood
    anchor: Tensor  # (1, 1, d)
    slope: Tensor  # (1, 1, d)
    bend: Tensor  # (1, d, d)

    def value(self, w: Tensor) -> Tensor:
        step = w - self.anchor
        mean_slope = self.slope.baddbmm(step, self.bend, alpha=0.5)
        return self.sketch.value(w) + torch.linalg.vecdot(step, mean_slope)

    def gradient(self, w: Tensor) -> Tensor:
        return self.sketch.gradient(w).add_(self.slope.baddbmm(w - self.anchor, self.bend))

    def to(self, dtype: torch.dtype) -> "Corrected":
        return self._replace(sketch=self.sketch.to(dtype))


class Steered(NamedTuple):
    """The exact value with a cheap gradient. That only proposes, so a chain's draws stay exact."""

    exact: Likelihood
    rough: Likelihood

    def value(self, w: Tensor) -> Tensor:
        return self.exact.value(w)

    def gradient(self, w: Tensor) -> Tensor:
        return self.rough.gradient(w)

    def to(self, dtype: torch.dtype) -> "Steered":
        return Steered(self.exact.to(dtype), self.rough.to(dtype))
