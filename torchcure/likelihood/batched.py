"""The log-likelihood and its gradient, for many data sets and chains at once."""

import copy
import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchcure.likelihood.events import ExcessBlock, IntervalBlock
from torchcure.likelihood.points import SortedRows, sort_rows
from torchcure.likelihood.rows import Block, Tables
from torchcure.model.data import CureData
from torchcure.model.families import FAMILIES, LOG2_E
from torchcure.model.regression import PromotionTimeCure

# Rows are taken in blocks, so that a block's temporaries stay in a CPU's cache.
_BLOCK_ROWS = {"cpu": 4096, "cuda": 262_144}
# The log of a cumulative hazard so large that every latent cause has fired.
_EXHAUSTED = 50.0


class BatchedLikelihood:
    """The likelihoods of D data sets, under float64 models with one specification and size.

    It is `PromotionTimeCure.log_likelihood` summed over the rows, with a hand-derived gradient.
    """

    def __init__(self, models: Sequence[PromotionTimeCure], datasets: Sequence[CureData]) -> None:
        model = models[0]
        self.family, self.baseline = FAMILIES[model.spec.family], model.head.baseline
        self.layout = model.layout
        self.node_basis, self.node_log_weight = _stacked_nodes(models)
        # A plain event's log(risk · h0) is linear in the parameters, so all are summed beforehand.
        # Like the gradient, it has all K coefficients of φ, a pinned one included.
        self.sizes = [model.spec.basis_size, *model.layout.sizes[1:]]
        self.linear = self.node_basis.new_zeros((len(models), sum(self.sizes), 1))
        self.constant = self.node_basis.new_zeros((len(models), 1))
        self.blocks: list[Block | IntervalBlock | ExcessBlock] = []

        size = _BLOCK_ROWS.get(self.linear.device.type, _BLOCK_ROWS["cpu"])
        for first in range(0, max(map(len, datasets)), size):
            pairs = zip(models, datasets, strict=True)
            self._add([sort_rows(model, data[first : first + size]) for model, data in pairs])

    def _add(self, sets: Sequence[SortedRows]) -> None:
        def block(name: str) -> Block:
            return Block.of([getattr(part, name) for part in sets], self.node_basis.shape[1])

        def padded(name: str) -> Tensor:
            return pad_sequence([getattr(part, name) for part in sets], batch_first=True)

        self.linear += padded("linear").unsqueeze(-1)
        self.constant += padded("constant")
        if any(len(part.plain.x) for part in sets):
            self.blocks.append(block("plain"))
        if any(len(part.lower.x) for part in sets):
            self.blocks.append(IntervalBlock(block("lower"), block("upper")))
        if any(len(part.excess.x) for part in sets):
            self.blocks.append(
                ExcessBlock(block("excess"), padded("log_linear"), padded("log_background"))
            )

    def to(self, dtype: torch.dtype) -> "BatchedLikelihood":
        """The same likelihood, with the arithmetic on rows in `dtype`. Intervals keep float64."""
        blocks = [block for block in self.blocks if not isinstance(block, IntervalBlock)]
        if len(blocks) < len(self.blocks):
            return self
        cast = copy.copy(self)
        cast.node_basis = self.node_basis.to(dtype)
        cast.node_log_weight = self.node_log_weight.to(dtype)
        cast.blocks = [block.to(dtype) for block in blocks]
        return cast

    def value(self, w: Tensor) -> Tensor:
        """The log-likelihood (D, C) at float64 parameters (D, C, dimension)."""
        full = self._constrained(w)
        _, at = self._prepare(full)
        total = torch.baddbmm(self.constant.unsqueeze(-1), full, self.linear).squeeze(-1)
        for block in self.blocks:
            total += block.value(self.family, at)
        return total

    def gradient(self, w: Tensor) -> Tensor:
        """The gradient of `value`, (D, C, dimension), in the dtype of w."""
        gradient = self._full_gradient(self._constrained(w))
        if not self.baseline.is_constrained:
            return gradient
        by_phi, *others = gradient.split_with_sizes(self.sizes, -1)
        by_free = self.baseline.pull_back(self.layout.split(w).baseline, by_phi)
        return torch.cat([by_free, *others], -1)

    def _full_gradient(self, full: Tensor) -> Tensor:
        increments, at = self._prepare(full)
        if not self.blocks:
            return torch.zeros_like(full)
        by = reduce(_sum, (block.gradient(self.family, at) for block in self.blocks))
        # An increment enters every later total.
        by_phi = self.node_basis.mT.bmm(by.totals.flip(1).cumsum(1).flip(1).mul_(increments))
        if by.phi is not None:
            by_phi += by.phi
        by_terms = torch.cat([by_phi, by.beta, by.gamma], 1).to(full.dtype)
        return (self.linear.to(full.dtype) - by_terms).mT

    def _constrained(self, w: Tensor) -> Tensor:
        """[φ, β0, β, γ], with all K coefficients of φ."""
        if not self.baseline.is_constrained:
            return w
        free, *others = self.layout.split(w)
        return torch.cat([self.baseline.constrain(free), *others], -1)

    def _prepare(self, full: Tensor) -> tuple[Tensor, Tables]:
        """The baseline's increments, and what a block needs."""
        columns = full.mT.to(self.node_basis.dtype, memory_format=torch.contiguous_format)
        phi, beta, gamma = columns.split_with_sizes(self.sizes, 1)
        increments = self.node_log_weight.baddbmm(
            self.node_basis, phi, beta=LOG2_E, alpha=LOG2_E
        ).exp2_()
        return increments, Tables(increments.cumsum(1), beta, gamma, phi)


def _sum(one: Tables, other: Tables) -> Tables:
    pairs = zip(one, other, strict=True)
    return Tables._make(b if a is None else a if b is None else a.add_(b) for a, b in pairs)


def _stacked_nodes(models: Sequence[PromotionTimeCure]) -> tuple[Tensor, Tensor]:
    """Every model's quadrature nodes, after one of no weight that starts the total at 0."""
    baselines = [model.head.baseline for model in models]
    basis = pad(torch.stack([baseline.node_basis for baseline in baselines]), (0, 0, 1, 0))
    log_weight = torch.stack([baseline.node_log_weight for baseline in baselines])
    log_weight = pad(log_weight, (1, 0), value=-math.inf)
    if models[0].spec.tail == "zero":
        basis[:, -1], log_weight[:, -1] = 0.0, _EXHAUSTED
    return basis, log_weight.unsqueeze(-1)
