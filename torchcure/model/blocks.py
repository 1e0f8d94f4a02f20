"""Rows laid out for the sampler, which evaluates them thousands of times.

Tensors here are (data set, row, chain). A row's H0 is a weighted sum of m + 1 neighbouring
entries in the baseline's running total, which `embedding_bag` computes in one pass with no
rows × nodes matrix. The transposed sum is an `embedding_bag` too, so it needs no atomic
additions and is deterministic on CUDA.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad
from torch.nn.utils.rnn import pad_sequence

from torchcure.model.data import CureData
from torchcure.model.families import Family, exp_
from torchcure.model.regression import PromotionTimeCure
from torchcure.model.splines import dense_basis, window


class Points(NamedTuple):
    """One data set's terms weight · (log S_p + event · log G'), a row for each."""

    x: Tensor  # (n, 1 + p)
    z: Tensor  # (n, q)
    event: Tensor  # (n,)
    weight: Tensor  # (n,)
    cells: Tensor  # (n, m + 1): entries of the running total
    shares: Tensor  # (n, m + 1): their weights

    @classmethod
    def of(cls, model: PromotionTimeCure, data: CureData) -> tuple["Points", Tensor]:
        """The points, and the vector c for which c'[φ, β0, β, γ] is the rest of the likelihood."""
        baseline = model.head.baseline
        x, z = model._standardized(data.incidence.detach(), data.latency.detach())
        x, time, event = pad(x, (1, 0), value=1.0), data.time.double(), data.event.double()
        late = data.time > baseline.horizon
        weight = torch.ones_like(time) if data.weights is None else data.weights.double()

        counted = weight * event
        basis = dense_basis(*baseline.basis(time), model.spec.basis_size)
        linear = torch.cat([counted @ basis, x.new_zeros(x.shape[1]), counted @ z])

        if data.entry is not None:
            # Dividing by S_p(entry) is a censored row of negative weight.
            delayed = data.entry > 0
            entry = data.entry[delayed]
            x, z = torch.cat([x, x[delayed]]), torch.cat([z, z[delayed]])
            time = torch.cat([time, entry.double()])
            late = torch.cat([late, entry > baseline.horizon])
            event, weight = pad(event, (0, len(entry))), torch.cat([weight, -weight[delayed]])

        first, shares = baseline.locate(time)
        width = shares.shape[-1]
        # Past the horizon the window slides on by one, to take in the tail's node.
        tail = torch.ones_like(time) if model.spec.tail == "zero" else baseline.overshoot(time)
        shares = torch.where(late[:, None], pad(tail[:, None], (width - 1, 0), value=1.0), shares)
        on_totals = pad(shares, (1, 0), value=1.0) - pad(shares, (0, 1))
        return cls(x, z, event, weight, window(first + late, width + 1), on_totals), linear


class Block(NamedTuple):
    """n points of each of D data sets. Padding has H0 = 0 and no weight, and so adds nothing."""

    x: Tensor  # (D, 1 + p, n)
    z: Tensor  # (D, q, n)
    event: Tensor  # (D, n, 1)
    weight: Tensor | None  # (D, n, 1), or None if all are 1
    cells: Tensor  # (D n, m + 1)
    shares: Tensor  # (D n, m + 1)
    rows_by_cell: Tensor  # (D n (m + 1),)
    shares_by_cell: Tensor  # (D n (m + 1),)
    cell_starts: Tensor  # (D · table size,)

    @classmethod
    def of(cls, points: Sequence[Points], table_size: int) -> "Block":
        x, z, event, weight, cells, shares = (
            pad_sequence(list(column), batch_first=True) for column in zip(*points, strict=True)
        )
        sets, _, width = cells.shape
        offsets = table_size * torch.arange(sets, device=cells.device)
        cells, shares = (cells + offsets[:, None, None]).flatten(0, 1).int(), shares.flatten(0, 1)
        sorted_cells, order = cells.flatten().sort(stable=True)
        every_cell = torch.arange(sets * table_size, dtype=torch.int32, device=cells.device)
        is_weighted = any(bool((part.weight != 1).any()) for part in points)
        return cls(
            x.mT.contiguous(),
            z.mT.contiguous(),
            event.unsqueeze(-1),
            weight.unsqueeze(-1) if is_weighted else None,
            cells,
            shares,
            (order // width).int(),
            shares.flatten()[order],
            torch.searchsorted(sorted_cells, every_cell, out_int32=True),
        )

    def to(self, dtype: torch.dtype, device: torch.device | None = None) -> "Block":
        def move(values: Tensor) -> Tensor:
            return values.to(device, dtype if values.is_floating_point() else None)

        return Block._make(None if values is None else move(values) for values in self)

    def value(self, family: Family, totals: Tensor, beta: Tensor, gamma: Tensor) -> Tensor:
        """The sum of the points' terms, (D, C), added up in float64."""
        eta, _, latent = self._predictors(totals, beta, gamma)
        latent = latent.clamp_(min=0)
        terms = family.log_survival(eta, latent)
        terms.addcmul_(self.event, family.log_slope(eta.sub_(latent)))
        if self.weight is not None:
            terms.mul_(self.weight)
        return terms.sum(1, dtype=torch.float64)

    def gradient(
        self, family: Family, totals: Tensor, beta: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient of −`value` in the totals, β and γ, shaped as they are.

        With y = η − Λ a term is G(y) − G(η) + event · log G'(y). If s is its derivative in y,
        then its derivatives in η, log risk and H0 are s − G'(η), −sΛ and −s · risk.
        """
        eta, risk, latent = self._predictors(totals, beta, gamma)
        score = family.score_(family.slope_(eta - latent), self.event)
        by_eta = family.slope_(eta).sub_(score)
        if self.weight is not None:
            score.mul_(self.weight)
            by_eta.mul_(self.weight)
        by_totals = embedding_bag(
            self.rows_by_cell,
            risk.mul_(score).flatten(0, 1),
            self.cell_starts,
            mode="sum",
            per_sample_weights=self.shares_by_cell,
        )
        return by_totals.view_as(totals), self.x.bmm(by_eta), self.z.bmm(latent.mul_(score))

    def _predictors(
        self, totals: Tensor, beta: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """η, the risk and Λ, each (D, n, C)."""
        risk = exp_(self.z.mT.bmm(gamma))
        cumulative = embedding_bag(
            self.cells, totals.flatten(0, 1), mode="sum", per_sample_weights=self.shares
        )
        return self.x.mT.bmm(beta), risk, cumulative.view_as(risk).mul_(risk)
