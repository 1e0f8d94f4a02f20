"""What an event adds to its censored point, if it lies in an interval or has a background hazard.

Each kind serves a slice of a block's rows. `terms` takes y = η − Λ and the risk. `pull` takes G'(y)
and the risk, and returns the weighted derivatives in y and, at a fixed y, in the log risk. Padding
has no weight.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.nn.utils.rnn import pad_sequence

from torchcure.likelihood.points import SortedRows
from torchcure.likelihood.sparse import SparseMatrix
from torchcure.likelihood.tables import Slopes, Tables
from torchcure.model.families import Family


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

    def pull(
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

    def pull(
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
