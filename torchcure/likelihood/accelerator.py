"""The accelerator: a spline model's log-likelihood with a hand-derived gradient."""

import copy
from collections.abc import Sequence
from itertools import zip_longest
from typing import cast

import torch
from torch import Tensor

from torchcure._threads import shared
from torchcure._torch_internals import pytree
from torchcure.likelihood.points import sort_rows
from torchcure.likelihood.rows import Block
from torchcure.likelihood.sparse import SparseMatrix
from torchcure.likelihood.tables import Held, Nodes, Slopes, Tables, ThinTail
from torchcure.model.baselines.splines import Tabulated
from torchcure.model.data import CureData, taken
from torchcure.model.families import FAMILIES, NoCure
from torchcure.model.tails import Forecast
from torchcure.nn.regression import PromotionTimeCure, TailPrior

# Rows are taken in blocks, so that a block's temporaries stay in a CPU's cache.
_BLOCK_ROWS = {"cpu": 8192, "cuda": 262_144}


class AcceleratedLikelihood:
    """The likelihoods of D data sets, under float64 models with one specification and layout.

    It computes what `AutogradLikelihood` does, for `Tabulated` baselines, and is tested against
    that. `orders` are the data sets' `block_order`. A model with groups must be alone.
    """

    def __init__(
        self,
        models: Sequence[PromotionTimeCure],
        datasets: Sequence[CureData],
        tails: Sequence[TailPrior | None],
        orders: Sequence[Tensor],
    ) -> None:
        model, pairs = models[0], list(zip(models, datasets, strict=True))
        baselines = [cast(Tabulated, model.head.baseline) for model in models]
        self.baseline, self.layout = baselines[0], model.layout
        self.family = FAMILIES[model.spec.family]
        self.nodes = Nodes.of(baselines, self.layout.curves)
        # The tables have all coefficients of each stratum's φ, a pinned one included.
        _, beta, gamma, _, effects = self.layout.sizes
        if isinstance(self.baseline.tail, Forecast):  # Up to T its hazards are proportional.
            self.family, beta, gamma = NoCure(), gamma, beta
        self.sizes = [self.layout.curves * self.nodes.basis.shape[-1], beta, gamma, effects]
        self.is_plain = not (self.baseline.is_constrained or self.layout.sizes[3])
        device = self.nodes.basis.device
        size = _BLOCK_ROWS.get(device.type, _BLOCK_ROWS["cpu"])

        def block_of(places: Sequence[Tensor]) -> tuple[Tensor, Tensor, Block]:
            shares = zip(pairs, places, strict=True)
            sets = [sort_rows(model, taken(data, own)) for (model, data), own in shares]
            linear, constant = (torch.stack(x) for x in zip(*(s[-2:] for s in sets), strict=True))
            return linear.unsqueeze(-1), constant, Block.of(sets, effects)

        each = [order.split(size) for order in orders]
        places = list(zip_longest(*each, fillvalue=each[0][0][:0]))
        linears, constants, blocks = zip(*shared(block_of, places, device), strict=True)
        self.linear, self.constant = torch.stack(linears).sum(0), torch.stack(constants).sum(0)
        self.blocks: list[Block] = [block for block in blocks if block.x.dense.shape[1]]
        # One product for all blocks: one for each would cost blocks × levels.
        groups = [part.groups for block in self.blocks for part in block[:2] if part.groups]
        self.to_effects = SparseMatrix.stack(groups).transposed(effects) if groups else None
        # The terms that belong to no row.
        priors = [tail for tail in tails if tail is not None]
        self.others = [ThinTail.of(priors)] if priors else []

    def to(self, dtype: torch.dtype) -> "AcceleratedLikelihood":
        """The same likelihood, with the arithmetic on rows in `dtype`."""
        cast = copy.copy(self)
        vars(cast).update(
            pytree.tree_map_only(
                Tensor, lambda x: x.to(dtype) if x.is_floating_point() else x, vars(self)
            )
        )
        cast.linear, cast.constant = self.linear, self.constant
        return cast

    def without_floor(self) -> "AcceleratedLikelihood":
        """The same without the quadrature's floor, which is much of a small fit's gradient."""
        bare = copy.copy(self)
        bare.nodes = self.nodes._replace(floor=None)
        return bare

    def value(self, w: Tensor) -> Tensor:
        """The log-likelihood (D, C) at float64 parameters (D, C, dimension)."""
        full = self._constrained(w)
        at, _ = self._tables(full)
        total = torch.baddbmm(self.constant.unsqueeze(-1), full, self.linear).squeeze(-1)
        for part in shared(lambda block: block.value(self.family, at), self.blocks, w.device):
            total += part
        for term in self.others:
            total += term.value(at)
        return total

    def gradient(self, w: Tensor) -> Tensor:
        """The gradient of `value`, (D, C, dimension), in the dtype of w."""
        gradient = self._full_gradient(self._constrained(w))
        if self.is_plain:
            return gradient
        by_phi, *by_parts, by_effects = gradient.split_with_sizes(self.sizes, -1)
        free = self.layout.by_stratum(self.layout.split(w), self.baseline)
        by_free = self.baseline.vjp(free, by_phi.unflatten(-1, (self.layout.curves, -1)))
        by_shared, by_variants = self.layout.vjp(by_free, self.baseline)
        return torch.cat([by_shared, *by_parts, by_variants, by_effects], -1)

    def _full_gradient(self, full: Tensor) -> Tensor:
        (at, held), by, by_rows = self._tables(full), Slopes(), []

        def backward(block: Block) -> tuple[list[Tensor], Slopes]:
            return block.backward(self.family, at, own := Slopes()), own

        for rows, own in shared(backward, self.blocks, full.device):
            by_rows += rows
            for name, slope in own.items():
                by.add(name, slope)
        if not self.blocks:  # A shard whose rows have no weight.
            by.update({name: torch.zeros_like(table) for name, table in at._asdict().items()})
        for term in self.others:
            term.backward(at, by)
        by.add("phi", self.nodes.backward(held, by["totals"], by.get("increments")))
        if self.to_effects is not None:
            by["effects"] = self.to_effects.times(torch.cat(by_rows, 1))
        by_terms = torch.cat([by[name] for name in Tables._fields[:4] if name in by], 1)
        return (self.linear.to(full.dtype) - by_terms.to(full.dtype)).mT

    def _constrained(self, w: Tensor) -> Tensor:
        """The first four tables, side by side."""
        if self.is_plain:
            return w
        at = self.layout.split(w)
        phi = self.baseline.constrain(self.layout.by_stratum(at, self.baseline))
        return torch.cat([phi.flatten(-2), at.incidence, at.latency, at.effects], -1)

    def _tables(self, full: Tensor) -> tuple[Tables, Held]:
        columns = full.mT.to(self.nodes.basis.dtype, memory_format=torch.contiguous_format)
        phi, beta, gamma, effects = columns.split_with_sizes(self.sizes, 1)
        increments, totals, held = self.nodes.tables(phi)
        return Tables(phi, beta, gamma, effects, increments, totals), held
