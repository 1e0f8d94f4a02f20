"""The log-likelihood and its gradient, for many data sets and chains at once."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.blocks import Block, Points
from torchcure.model.data import CureData
from torchcure.model.families import FAMILIES, exp_
from torchcure.model.regression import PromotionTimeCure

# Rows are taken in blocks, so that a block's temporaries stay in a CPU's cache.
_BLOCK_ROWS = {"cpu": 4096, "cuda": 262_144}
# The log of a cumulative hazard so large that every latent cause has fired.
_EXHAUSTED = 50.0


class BatchedLikelihood:
    """The likelihoods of D data sets, under float64 models with one specification and size.

    Exact and right-censored times, with any entry times and weights, go through a hand-derived
    gradient. The other rows (intervals, events with a background hazard or past a zero tail's
    horizon) go through `PromotionTimeCure.log_likelihood` and autograd.
    """

    def __init__(self, models: Sequence[PromotionTimeCure], datasets: Sequence[CureData]) -> None:
        model = models[0]
        self.family, self.baseline = FAMILIES[model.spec.family], model.head.baseline
        self.sizes = [model.spec.basis_size, len(model.incidence), len(model.latency)]
        self.free = len(model.head.phi)
        self.node_basis, self.node_log_weight = _stacked_nodes(models)
        self.linear = self.node_basis.new_zeros((len(models), sum(self.sizes), 1))
        self.constant = self.node_basis.new_zeros((len(models), 1))
        self.blocks: list[Block] = []
        self.others: list[tuple[int, PromotionTimeCure, CureData]] = []

        rows = _BLOCK_ROWS.get(self.linear.device.type, _BLOCK_ROWS["cpu"])
        for first in range(0, max(map(len, datasets)), rows):
            points = [
                self._take(index, model, data[first : first + rows])
                for index, (model, data) in enumerate(zip(models, datasets, strict=True))
            ]
            if any(len(part.event) for part in points):
                self.blocks.append(Block.of(points, self.node_basis.shape[1]))

    def _take(self, index: int, model: PromotionTimeCure, data: CureData) -> Points:
        """Set aside the rows that need autograd, and lay out the rest."""
        if data.weights is not None:
            data = data[data.weights > 0]
        special = model.head.baseline.exhausted(data.time)
        if data.upper is not None:
            special = special | (data.upper > data.time)
        if data.background is not None:
            special = special | (data.background > 0)
        special = special & data.event
        if special.any():
            self.others.append((index, model, data[special]))
            data = data[~special]
        points, linear = Points.of(model, data)
        self.linear[index, :, 0] += linear
        self.constant[index] -= math.log(model.head.baseline.unit) * (points.event @ points.weight)
        return points

    def to(self, dtype: torch.dtype) -> "BatchedLikelihood":
        """The same likelihood, with the arithmetic on rows done in `dtype`."""
        cast = copy.copy(self)
        cast.node_basis = self.node_basis.to(dtype)
        cast.node_log_weight = self.node_log_weight.to(dtype)
        cast.blocks = [block.to(dtype) for block in self.blocks]
        return cast

    def value(self, w: Tensor) -> Tensor:
        """The log-likelihood (D, C) at float64 parameters (D, C, dimension)."""
        full = self._constrained(w)
        _, arguments = self._prepare(full)
        total = torch.baddbmm(self.constant.unsqueeze(-1), full, self.linear).squeeze(-1)
        for block in self.blocks:
            total += block.value(self.family, *arguments)
        for index, model, data in self.others:
            total[index] += model.log_likelihood(data, w[index]).sum(-1)
        return total

    def gradient(self, w: Tensor) -> Tensor:
        """The gradient of `value`, (D, C, dimension)."""
        if self.baseline.spec.monotone is not None:
            with torch.enable_grad():
                full = self._constrained(leaf := w.detach().requires_grad_())
            (gradient,) = torch.autograd.grad(full, leaf, self._block_gradient(full.detach()))
        else:
            gradient = self._block_gradient(self._constrained(w))
            if self.free < self.sizes[0]:
                gradient = torch.cat(
                    [gradient[..., : self.free], gradient[..., self.sizes[0] :]], -1
                )
        for index, model, data in self.others:
            with torch.enable_grad():
                total = model.log_likelihood(data, leaf := w[index].detach().requires_grad_()).sum()
            gradient[index] += torch.autograd.grad(total, leaf)[0]
        return gradient

    def _block_gradient(self, full: Tensor) -> Tensor:
        increments, arguments = self._prepare(full)
        if not self.blocks:
            return torch.zeros_like(full)
        parts = (block.gradient(self.family, *arguments) for block in self.blocks)
        by_totals, by_beta, by_gamma = sums = next(parts)
        for part in parts:
            for total, term in zip(sums, part, strict=True):
                total += term
        # An increment enters every later total.
        by_nodes = by_totals.flip(1).cumsum(1).flip(1).mul_(increments)
        by_phi = self.node_basis.mT.bmm(by_nodes)
        return (self.linear - torch.cat([by_phi, by_beta, by_gamma], 1)).mT

    def _constrained(self, w: Tensor) -> Tensor:
        """[φ, β0, β, γ], with all K coefficients of φ."""
        if self.baseline.spec.monotone is None and self.free == self.sizes[0]:
            return w
        return torch.cat([self.baseline.constrain(w[..., : self.free]), w[..., self.free :]], -1)

    def _prepare(self, full: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor]]:
        """The baseline's increments, and what a block needs: their running totals, β and γ."""
        columns = full.mT.to(self.node_basis.dtype, memory_format=torch.contiguous_format)
        phi, beta, gamma = columns.split(self.sizes, 1)
        increments = exp_(torch.baddbmm(self.node_log_weight, self.node_basis, phi))
        return increments, (increments.cumsum(1), beta, gamma)


def _stacked_nodes(models: Sequence[PromotionTimeCure]) -> tuple[Tensor, Tensor]:
    """Every model's quadrature nodes, after one of no weight that starts the total at 0."""
    baselines = [model.head.baseline for model in models]
    basis = pad(torch.stack([baseline.node_basis for baseline in baselines]), (0, 0, 1, 0))
    log_weight = torch.stack([baseline.node_log_weight for baseline in baselines])
    log_weight = pad(log_weight, (1, 0), value=-math.inf)
    if models[0].spec.tail == "zero":
        basis[:, -1], log_weight[:, -1] = 0.0, _EXHAUSTED
    return basis, log_weight.unsqueeze(-1)
