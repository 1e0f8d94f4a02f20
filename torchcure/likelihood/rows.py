"""Rows laid out for the sampler, which evaluates them thousands of times.

Tensors here are (data set, row, chain). A row's H0 is a weighted sum of m + 1 neighbouring
entries in the baseline's running total, so a sparse product gives it with no rows × nodes matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchcure.likelihood.sparse import SparseMatrix
from torchcure.model.data import CureData
from torchcure.model.families import LOG2_E, Family
from torchcure.model.regression import PromotionTimeCure, expanded
from torchcure.model.splines import window


class Tables(NamedTuple):
    """What a block is evaluated at, or a gradient in it. Each is (D, size, C)."""

    totals: Tensor  # the running total of the baseline's increments
    beta: Tensor
    gamma: Tensor
    phi: Tensor | None = None  # In a gradient, only what does not pass through the totals.


class Points(NamedTuple):
    """One data set's terms weight · (log S_p + event · log G'), a row for each."""

    x: Tensor  # (n, 1 + p)
    z: Tensor  # (n, q)
    event: Tensor  # (n,)
    weight: Tensor  # (n,)
    cells: Tensor  # (n, m + 1): entries of the running total
    shares: Tensor  # (n, m + 1): their weights

    @classmethod
    def of(cls, model: PromotionTimeCure, data: CureData, time: Tensor) -> "Points":
        """The rows of `data`, each at the time given."""
        baseline = model.head.baseline
        x, z = expanded(model, data.incidence.detach(), data.latency.detach())
        late, time = time > baseline.horizon, time.double()
        weight = torch.ones_like(time) if data.weights is None else data.weights.double()
        first, shares = baseline.locate(time)
        width = shares.shape[-1]
        # Past the horizon the window slides on by one, to take in the tail's node.
        tail = torch.ones_like(time) if model.spec.tail == "zero" else baseline.overshoot(time)
        shares = torch.where(late[:, None], pad(tail[:, None], (width - 1, 0), value=1.0), shares)
        on_totals = pad(shares, (1, 0), value=1.0) - pad(shares, (0, 1))
        cells = window(first + late, width + 1)
        return cls(x, z, data.event.double(), weight, cells, on_totals)


class Block(NamedTuple):
    """n points of each of D data sets. Padding has H0 = 0 and no weight, and so adds nothing."""

    x: Tensor  # (D, n, 1 + p)
    z: Tensor  # (D, n, q)
    event: Tensor  # (D, n, 1)
    weight: Tensor | None  # (D, n, 1), or None if all are 1
    to_rows: SparseMatrix  # from the running totals, (D · table size), to H0, (D n)
    to_cells: SparseMatrix  # its transpose

    @classmethod
    def of(cls, points: Sequence[Points], table_size: int) -> "Block":
        x, z, event, weight, cells, shares = (
            pad_sequence(list(column), batch_first=True) for column in zip(*points, strict=True)
        )
        offsets = table_size * torch.arange(len(cells), device=cells.device)
        to_rows = SparseMatrix.of(
            (cells + offsets[:, None, None]).flatten(0, 1), shares.flatten(0, 1)
        )
        is_weighted = any(bool((part.weight != 1).any()) for part in points)
        return cls(
            x,
            z,
            event.unsqueeze(-1),
            weight.unsqueeze(-1) if is_weighted else None,
            to_rows,
            to_rows.transposed(len(cells) * table_size),
        )

    def to(self, dtype: torch.dtype) -> "Block":
        return Block._make(None if part is None else part.to(dtype) for part in self)

    def value(self, family: Family, at: Tables) -> Tensor:
        """The sum of the points' terms, (D, C)."""
        eta, _, latent = self.predictors(at)
        return self.total(family.log_term_(eta, latent.clamp_(min=0), self.event))

    def gradient(self, family: Family, at: Tables) -> Tables:
        """The gradient of −`value`. With y = η − Λ a term is G(y) − G(η) + event · log G'(y)."""
        eta, risk, latent = self.predictors(at)
        at_time, at_start = family.slopes_(eta, latent)
        return self.pull_back(family.score_(at_time, self.event), at_start, risk, latent)

    def predictors(self, at: Tables) -> tuple[Tensor, Tensor, Tensor]:
        """η, the risk and Λ, each (D, n, C)."""
        risk = self.z.bmm(at.gamma * LOG2_E).exp2_()
        return self.x.bmm(at.beta), risk, self.cumulative(at).mul_(risk)

    def cumulative(self, at: Tables) -> Tensor:
        """H0, (D, n, C)."""
        return self.to_rows.times(at.totals)

    def total(self, terms: Tensor) -> Tensor:
        """The weighted sum over points, in float64, which the accept step needs at large n."""
        return self.weigh_(terms).sum(1, dtype=torch.float64)

    def weigh_(self, terms: Tensor) -> Tensor:
        return terms if self.weight is None else terms.mul_(self.weight)

    def pull_back(self, score: Tensor, slope: Tensor, risk: Tensor, latent: Tensor) -> Tables:
        """The gradient of minus the terms, overwriting every argument.

        If s is a term's derivative in y, and `slope` is G'(η), then its derivatives in η, in the
        log risk and in H0 are s − G'(η), −sΛ and −s · risk.
        """
        by_eta, score = self.weigh_(slope.sub_(score)), self.weigh_(score)
        by_totals = self.to_cells.times(risk.mul_(score))
        return Tables(by_totals, self.x.mT.bmm(by_eta), self.z.mT.bmm(latent.mul_(score)))
