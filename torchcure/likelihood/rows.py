"""A block of rows, laid out for the sampler, which evaluates it thousands of times.

Tensors here are (data set, row, chain). A row's H0 is a weighted sum of m + 1 neighbouring
entries in the baseline's running total, so a sparse product gives it with no rows × nodes matrix.

An event in an interval, or with a background hazard, adds a term to its censored point. Each such
kind serves a slice of the rows. Its `terms` takes y = η − Λ and the risk. Its `backward` takes
G'(y) and the risk, and returns the weighted derivatives in y and, at a fixed y, in the log risk.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.nn.utils.rnn import pad_sequence

from torchcure.likelihood.points import SortedRows
from torchcure.likelihood.sparse import Bags, SparseMatrix, Window, few_columns, tall_product
from torchcure.likelihood.tables import Slopes, Tables
from torchcure.model.families import Family
from torchcure.model.numerics import LOG2_E
from torchcure.model.terms import Columns


class Intervals(NamedTuple):
    """Terms log(1 − e^−D), where D is the cumulative hazard of all causes over the interval.

    H0's gain is summed from the increments. A difference of totals would cancel in float32.
    """

    weight: Tensor  # (D, k, 1)
    expected: Tensor | None  # (D, k, 1): the background's part of D
    to_gain: SparseMatrix
    to_increments: SparseMatrix  # its transpose

    @classmethod
    def of(cls, sets: Sequence[SortedRows]) -> "Intervals":
        gain, expected = padded([s.gain for s in sets]), padded([s.expected[:, None] for s in sets])
        to_gain = SparseMatrix.of_blocks(gain)
        weight = padded([s.interval.weight[:, None] for s in sets])
        transpose = to_gain.transposed(len(sets) * gain.shape[-1])
        return cls(weight, expected if expected.any() else None, to_gain, transpose)

    def terms(self, family: Family, at: Tables, y: Tensor, risk: Tensor) -> Tensor:
        # Below this, D is proportional to e^y to full precision.
        raised = y.clamp(min=math.log(_least(y)))
        lost, exponent = y.sub_(raised), family.log_survival(raised, self._gain(at, risk))
        if self.expected is not None:
            lost, exponent = lost.mul_(self.expected == 0), exponent.sub_(self.expected)
        return exponent.expm1_().neg_().log_().add_(lost)

    def backward(
        self, family: Family, at: Tables, slope: Tensor, risk: Tensor, by: Slopes
    ) -> tuple[Tensor, Tensor]:
        gain = self._gain(at, risk)
        hazard, fall, far = family.passage_(slope.clamp(min=_least(gain)), gain)
        odds = (hazard if self.expected is None else hazard.add_(self.expected)).expm1_()
        rho = odds.reciprocal_().mul_(self.weight)
        by_gain = far.mul_(rho)
        by.add("increments", self.to_increments.times(by_gain * risk).neg_())
        return fall.mul_(rho), by_gain.mul_(gain)

    def _gain(self, at: Tables, risk: Tensor) -> Tensor:
        return self.to_gain.times(at.increments).mul_(risk).clamp_(min=_least(risk))


class Excess(NamedTuple):
    """Terms log(h_p + background), less log background, which is a constant."""

    weight: Tensor  # (D, k, 1)
    basis: Tensor  # (D, k, K)
    log_background: Tensor  # (D, k, 1)

    @classmethod
    def of(cls, sets: Sequence[SortedRows]) -> "Excess":
        columns = [(s.excess.weight[:, None], s.basis, s.log_background[:, None]) for s in sets]
        return cls._make(map(padded, zip(*columns, strict=True)))

    def terms(self, family: Family, at: Tables, y: Tensor, risk: Tensor) -> Tensor:
        return softplus(self._log_ratio(at, risk.log().add_(family.log_slope(y))), threshold=40)

    def backward(
        self, family: Family, at: Tables, slope: Tensor, risk: Tensor, by: Slopes
    ) -> tuple[Tensor, Tensor]:
        """As for a plain event that counts by its excess share, h_p / (h_p + background)."""
        share = self._log_ratio(at, (slope * risk).log_()).sigmoid_().mul_(self.weight)
        by.add("phi", self.basis.mT.bmm(share).neg_())
        return family.score(slope, share), share

    def _log_ratio(self, at: Tables, log_others: Tensor) -> Tensor:
        """log(h_p / background), from the log of h_p's factors other than h0."""
        return log_others.baddbmm_(self.basis, at.phi).sub_(self.log_background)


def padded(columns: Sequence[Tensor]) -> Tensor:
    return columns[0][None] if len(columns) == 1 else pad_sequence(list(columns), batch_first=True)


def _least(like: Tensor) -> float:
    """The product of two numbers this small has not yet underflowed."""
    return torch.finfo(like.dtype).tiny ** 0.45


class Predictor(NamedTuple):
    dense: Tensor  # (D, n, k)
    groups: SparseMatrix | None  # from the groups' effects
    offset: Tensor | None  # (D, n, 1)

    @classmethod
    def of(cls, columns: Columns, effects: int) -> "Predictor":
        dense, levels, slopes, offsets = columns
        groups = SparseMatrix.of(levels, slopes, effects) if levels.shape[-1] else None
        return cls(dense, groups, offsets.sum(-1, keepdim=True) if offsets.shape[-1] else None)

    def times(self, coefficients: Tensor, effects: Tensor, factor: float, by_chain: bool) -> Tensor:
        scaled = coefficients if factor == 1 else coefficients * factor
        total = tall_product(self.dense, scaled, by_chain)
        if self.groups is not None:
            total.add_(self.groups.times(effects), alpha=factor)
        return total if self.offset is None else total.add_(self.offset, alpha=factor)


class Block(NamedTuple):
    """n points of each of D data sets. Padding has H0 = 0 and no weight, and so adds nothing."""

    x: Predictor
    z: Predictor
    event: Tensor  # (D, n, 1), or ()
    weight: Tensor | None  # (D, n, 1), or None if all are 1
    to_rows: Window | Bags  # from the running totals to H0
    events: list[tuple[slice, Intervals | Excess]]

    @classmethod
    def of(cls, sets: Sequence[SortedRows], effects: int) -> "Block":
        kinds = [[s.interval for s in sets], [s.excess for s in sets], [s.plain for s in sets]]
        first, second, _ = counts = [max(len(points.event) for points in kind) for kind in kinds]
        present = [kind for kind, count in zip(kinds, counts, strict=True) if count] or kinds[-1:]
        stacked = [_joined(kind, padded) for kind in present]
        x, z, event, weight, cells, shares = _joined(stacked, _end_to_end)
        events: list[tuple[slice, Intervals | Excess]] = []
        if first:
            events.append((slice(0, first), Intervals.of(sets)))
        if second:
            events.append((slice(first, first + second), Excess.of(sets)))
        # One number for all spares a broadcast, which is slow over few chains.
        is_alike = event.numel() > 0 and event.min() == event.max()
        is_weighted = any(bool((points.weight != 1).any()) for kind in kinds for points in kind)
        return cls(
            Predictor.of(x, effects),
            Predictor.of(z, effects),
            event[0, 0] if is_alike else event.unsqueeze(-1),
            weight.unsqueeze(-1) if is_weighted else None,
            few_columns(cells, shares, sets[0].gain.shape[1]),
            events,
        )

    def value(self, family: Family, at: Tables) -> Tensor:
        """The sum of the terms, (D, C), in float64, which the accept step needs at large n."""
        eta, risk, latent = self._predictors(at)
        latent.clamp_(min=0)
        others = [
            kind.terms(family, at, eta[:, rows] - latent[:, rows], risk[:, rows]).mul_(kind.weight)
            for rows, kind in self.events
        ]
        terms = self._weigh_(family.log_term_(eta, latent, self.event))
        for (rows, _), other in zip(self.events, others, strict=True):
            terms[:, rows].add_(other)
        return terms.sum(1, dtype=torch.float64)

    def backward(self, family: Family, at: Tables, by: Slopes) -> list[Tensor]:
        """Add the gradient of −`value`. Return it in each row's predictor, for parts with groups.

        With y = η − Λ a point's term is G(y) − G(η) + event · log G'(y). If s is its derivative in
        y, then those in η, in the log risk and in H0 are s − G'(η), −sΛ and −s · risk.
        """
        eta, risk, latent = self._predictors(at)
        slope, fall = family.slopes_(eta, latent)
        others = [
            kind.backward(family, at, slope[:, own], risk[:, own], by) for own, kind in self.events
        ]
        by_event = family.score(slope, self.event)
        score, by_eta = self._weigh_(slope.add_(by_event)), self._weigh_(fall.sub_(by_event))
        for (rows, _), (by_y, _) in zip(self.events, others, strict=True):
            score[:, rows].add_(by_y)
            by_eta[:, rows].sub_(by_y)
        by_log_risk = latent.mul_(score)
        for (rows, _), (_, direct) in zip(self.events, others, strict=True):
            by_log_risk[:, rows].sub_(direct)
        by.add("totals", self.to_rows.transposed_times(risk.mul_(score)))
        by.add("beta", self.x.dense.mT.bmm(by_eta))
        by.add("gamma", self.z.dense.mT.bmm(by_log_risk))
        return [by_ for part, by_ in ((self.x, by_eta), (self.z, by_log_risk)) if part.groups]

    def _predictors(self, at: Tables) -> tuple[Tensor, Tensor, Tensor]:
        """η, the risk and Λ, each (D, n, C)."""
        is_dense = isinstance(self.to_rows, Window) and not (self.x.groups or self.z.groups)
        by_chain = is_dense and at.beta.dtype == torch.float64
        risk = self.z.times(at.gamma, at.effects, LOG2_E, by_chain).exp2_()
        latent = self.to_rows.times(at.totals, by_chain).mul_(risk)
        return self.x.times(at.beta, at.effects, 1.0, by_chain), risk, latent

    def _weigh_(self, terms: Tensor) -> Tensor:
        return terms if self.weight is None else terms.mul_(self.weight)


def _joined(records: Sequence[Any], join: Callable[[Sequence[Tensor]], Tensor]) -> Any:
    """Records of tensors as one, field by field."""
    if isinstance(records[0], Tensor):
        return join(records)
    return records[0]._make(_joined(field, join) for field in zip(*records, strict=True))


def _end_to_end(columns: Sequence[Tensor]) -> Tensor:
    return columns[0] if len(columns) == 1 else torch.cat(list(columns), 1)
