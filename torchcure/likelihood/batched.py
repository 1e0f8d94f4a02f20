"""The log-likelihood and its gradient, for many data sets and chains at once."""

import copy
import math
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from torchcure.likelihood.points import sort_rows
from torchcure.likelihood.rows import Block
from torchcure.likelihood.sparse import SparseMatrix
from torchcure.likelihood.spikes import SpikeBarrier
from torchcure.likelihood.tables import Slopes, Tables
from torchcure.likelihood.tail import ThinTail
from torchcure.model.data import CureData
from torchcure.model.families import FAMILIES, LOG2_E
from torchcure.nn.regression import PromotionTimeCure, tail_prior

# Rows are taken in blocks, so that a block's temporaries stay in a CPU's cache.
_BLOCK_ROWS = {"cpu": 8192, "cuda": 262_144}
# The log of a cumulative hazard so large that every latent cause has fired.
_EXHAUSTED = 50.0


class BatchedLikelihood:
    """The likelihoods of D data sets, under float64 models with one specification and layout.

    It is `PromotionTimeCure.log_likelihood` summed over the rows, and a thin tail's term, with a
    hand-derived gradient. A model with groups must be alone.
    """

    def __init__(
        self,
        models: Sequence[PromotionTimeCure],
        datasets: Sequence[CureData],
        group: dist.ProcessGroup | None = None,
    ) -> None:
        model, pairs = models[0], list(zip(models, datasets, strict=True))
        self.family, self.baseline = FAMILIES[model.spec.family], model.head.baseline
        self.layout = model.layout
        # The tables have all K coefficients of φ, a pinned one included.
        self.sizes = [model.spec.basis_size, *model.layout.sizes[1:]]
        self.node_basis, self.node_log_weight = _stacked_nodes(models)
        self.linear = self.node_basis.new_zeros((len(models), sum(self.sizes), 1))
        self.constant = self.node_basis.new_zeros((len(models), 1))
        self.blocks: list[Block] = []
        size = _BLOCK_ROWS.get(self.linear.device.type, _BLOCK_ROWS["cpu"])
        # Torch shares each operation among its threads, and each has a cache.
        if self.linear.is_cpu:
            size *= min(torch.get_num_threads(), 8)
        for first in range(0, max(map(len, datasets)), size):
            sets = [sort_rows(model, data[first : first + size]) for model, data in pairs]
            self.linear += torch.stack([rows.linear for rows in sets]).unsqueeze(-1)
            self.constant += torch.stack([rows.constant for rows in sets])
            if (block := Block.of(sets, self.sizes[-1])).x.dense.shape[1]:
                self.blocks.append(block)

        # One product for all blocks: one for each would cost blocks × levels.
        groups = [part.groups for block in self.blocks for part in block[:2] if part.groups]
        self.to_effects = SparseMatrix.stack(groups).transposed(self.sizes[-1]) if groups else None
        # The terms that belong to no row.
        self.others: list[ThinTail | SpikeBarrier] = []
        if priors := [prior for pair in pairs if (prior := tail_prior(*pair, group))]:
            self.others.append(ThinTail.of(priors))
        if barrier := SpikeBarrier.of([model.head.baseline for model in models], datasets):
            self.others.append(barrier)

    def to(self, dtype: torch.dtype) -> "BatchedLikelihood":
        """The same likelihood, with the arithmetic on rows in `dtype`."""
        cast = copy.copy(self)
        vars(cast).update(
            tree_map_only(Tensor, lambda x: x.to(dtype) if x.is_floating_point() else x, vars(self))
        )
        cast.linear, cast.constant = self.linear, self.constant
        return cast

    def value(self, w: Tensor) -> Tensor:
        """The log-likelihood (D, C) at float64 parameters (D, C, dimension)."""
        full = self._constrained(w)
        at = self._tables(full)
        total = torch.baddbmm(self.constant.unsqueeze(-1), full, self.linear).squeeze(-1)
        for block in self.blocks:
            total += block.value(self.family, at)
        for term in self.others:
            total += term.value(at)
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
        at, by = self._tables(full), Slopes()
        by_rows = [rows for block in self.blocks for rows in block.pull(self.family, at, by)]
        if not self.blocks:  # A shard whose rows have no weight.
            by.update({name: torch.zeros_like(table) for name, table in at._asdict().items()})
        for term in self.others:
            term.pull(at, by)
        # An increment enters every later total.
        by.add("increments", by["totals"].flip(1).cumsum(1).flip(1))
        by.add("phi", self.node_basis.mT.bmm(by["increments"].mul_(at.increments)))
        if self.to_effects is not None:
            by["effects"] = self.to_effects.times(torch.cat(by_rows, 1))
        by_terms = torch.cat([by[name] for name in Tables._fields[:4] if name in by], 1)
        return (self.linear.to(full.dtype) - by_terms.to(full.dtype)).mT

    def _constrained(self, w: Tensor) -> Tensor:
        """w, with all K coefficients of φ."""
        if not self.baseline.is_constrained:
            return w
        free, *others = self.layout.split(w)
        return torch.cat([self.baseline.constrain(free), *others], -1)

    def _tables(self, full: Tensor) -> Tables:
        columns = full.mT.to(self.node_basis.dtype, memory_format=torch.contiguous_format)
        phi, beta, gamma, effects = columns.split_with_sizes(self.sizes, 1)
        increments = self.node_log_weight.baddbmm(
            self.node_basis, phi, beta=LOG2_E, alpha=LOG2_E
        ).exp2_()
        return Tables(phi, beta, gamma, effects, increments, increments.cumsum(1))


def _stacked_nodes(models: Sequence[PromotionTimeCure]) -> tuple[Tensor, Tensor]:
    """Every model's quadrature nodes, after one of no weight that starts the total at 0."""
    baselines = [model.head.baseline for model in models]
    basis = pad(torch.stack([baseline.node_basis for baseline in baselines]), (0, 0, 1, 0))
    log_weight = torch.stack([baseline.node_log_weight for baseline in baselines])
    log_weight = pad(log_weight, (1, 0), value=-math.inf)
    if baselines[0].tail.drops:
        basis[:, -1], log_weight[:, -1] = 0.0, _EXHAUSTED
    return basis, log_weight.unsqueeze(-1)
