"""Many rows: merging equal ones, ordering them, and a weighted subset that stands in for all.

Such a coreset has the likelihood's shape, with its walls and its skew, but errs in slope and
curvature. Those two are measured once on all rows, and a quadratic makes up the difference.
"""

from dataclasses import fields, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcure.model.data import ROWS_AT_ONCE, CureData, case_weights, time_bits

# With fewer rows, the cost of an operation is in its dispatch.
_MANY_ROWS = 4096


def block_order(data: CureData) -> Tensor:
    """The positions of the censored rows and then of the events, each in order of time.

    A block of such rows is of one kind, and lies within a few of the baseline's panels.
    """
    if len(data) <= _MANY_ROWS:
        return torch.arange(len(data), device=data.time.device)
    return time_bits(data).add_(~data.event, alpha=1 - 2**63).argsort(stable=True)


def merged(data: CureData) -> CureData:
    """Equal rows as one with their weight, if there are enough rows and ties for that to pay."""
    some = data.time[:: max(len(data) // _MANY_ROWS, 1)]
    if len(data) <= _MANY_ROWS or len(some.unique()) == len(some):
        return data
    given = {field.name: getattr(data, field.name) for field in fields(data)}
    given = {name: x.detach() for name, x in given.items() if x is not None and name != "weights"}
    columns = [x for values in given.values() for x in values.reshape(len(data), -1).T]
    # A hash sorts far faster than whole rows do, and the check below makes it safe.
    key = torch.zeros(len(data), dtype=torch.int64, device=data.time.device)
    for column in columns:
        key.bitwise_xor_(key >> 29).mul_(0x5851F42D4C957F2D).add_(column.double().view(torch.int64))
    ordered, order = key.sort(stable=True)
    _, counts = ordered.unique_consecutive(return_counts=True)
    first = order[counts.cumsum(0) - counts]
    same = first.repeat_interleave(counts)
    if len(first) == len(data) or not all(x[order].equal(x[same]) for x in columns):
        return data
    weights = torch.segment_reduce(case_weights(data)[order].double(), "sum", lengths=counts)
    return CureData(**{name: x[first] for name, x in given.items()}, weights=weights)


class Likelihood(Protocol):
    """For w shaped (D, C, d). `AcceleratedLikelihood` is the exact one."""

    def value(self, w: Tensor) -> Tensor: ...
    def gradient(self, w: Tensor) -> Tensor: ...
    def to(self, dtype: torch.dtype) -> "Likelihood": ...


def coreset_of(data: CureData, order: Tensor, count: int) -> CureData:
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
    """coreset(w) + slope'δ + δ' hessian δ / 2, where δ = w − anchor. It lacks a constant."""

    coreset: Likelihood
    anchor: Tensor  # (1, 1, d)
    slope: Tensor  # (1, 1, d)
    hessian: Tensor  # (1, d, d)

    def value(self, w: Tensor) -> Tensor:
        step = w - self.anchor
        mean_slope = self.slope.baddbmm(step, self.hessian, alpha=0.5)
        return self.coreset.value(w) + torch.linalg.vecdot(step, mean_slope)

    def gradient(self, w: Tensor) -> Tensor:
        return self.coreset.gradient(w).add_(self.slope.baddbmm(w - self.anchor, self.hessian))

    def to(self, dtype: torch.dtype) -> "Corrected":
        return self._replace(coreset=self.coreset.to(dtype))


class SurrogateGradient(NamedTuple):
    """The exact value with a cheap gradient. That only proposes, so a chain's draws stay exact."""

    exact: Likelihood
    rough: Likelihood

    def value(self, w: Tensor) -> Tensor:
        return self.exact.value(w)

    def gradient(self, w: Tensor) -> Tensor:
        return self.rough.gradient(w)

    def to(self, dtype: torch.dtype) -> "SurrogateGradient":
        return SurrogateGradient(self.exact.to(dtype), self.rough.to(dtype))
