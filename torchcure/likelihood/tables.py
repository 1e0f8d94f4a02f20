"""The parameters as the hand-derived sums read them, with the terms that read no row.

Those sums read what the quadrature's nodes hold, which `points.py` allows for in the rows' shares.
So the quadrature's floor is only a correction, and most evaluations need none.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.baselines.quadrature import floored
from torchcure.model.baselines.splines import Spline, Tabulated
from torchcure.model.numerics import LOG2_E, bounded_exp

# The log of a cumulative hazard so large that every latent cause has fired.
_EXHAUSTED = 50.0


class Tables(NamedTuple):
    """Each is (data set, size, chain). The strata's baselines lie one after another."""

    phi: Tensor
    beta: Tensor
    gamma: Tensor
    effects: Tensor
    increments: Tensor  # what each quadrature node holds
    totals: Tensor  # their running total


class Slopes(dict[str, Tensor]):
    """The gradient of minus some terms, by the name of the table that they read directly."""

    def add(self, name: str, slope: Tensor) -> None:
        self[name] = self[name].add_(slope) if name in self else slope


class Held(NamedTuple):
    """What the nodes hold, and the floor's two (curves, P, 4, C) where it is at work."""

    plain: Tensor
    floor: Tensor | None = None
    shortfall: Tensor | None = None


class Floor(NamedTuple):
    basis: Tensor  # (curves, G, K)
    log_weight: Tensor  # (curves, G, 1)
    blend: Tensor  # (P, 4, 4)
    unblend: Tensor


class Nodes(NamedTuple):
    """Of D · S curves, one for each data set and stratum. The first node, of no weight, starts the
    total at 0, and the last is the hazard past T."""

    basis: Tensor  # (curves, G + 2, K)
    log_weight: Tensor  # (curves, G + 2, 1)
    floor: Floor | None

    @classmethod
    def of(cls, baselines: Sequence[Tabulated], strata: int) -> "Nodes":
        def stacked(name: str) -> Tensor:
            return torch.stack([getattr(x, name) for x in baselines]).repeat_interleave(strata, 0)

        first, floor = baselines[0], None
        basis = pad(stacked("node_basis"), (0, 0, 1, 0))
        log_weight = pad(stacked("node_log_weight"), (1, 0), value=-math.inf)
        if first.tail.drops:
            basis[:, -1], log_weight[:, -1] = 0.0, _EXHAUSTED
        if isinstance(first, Spline) and first.blend is not None:
            own = stacked("floor_basis"), stacked("floor_log_weight").unsqueeze(-1)
            floor = Floor(*own, first.blend, first.blend.inverse())
        return cls(basis, log_weight.unsqueeze(-1), floor)

    def tables(self, phi: Tensor) -> tuple[Tensor, Tensor, Held]:
        """From (D, S · K, C) to the increments and their totals, each (D, S · (G + 2), C)."""
        shape, phi = (len(phi), -1, phi.shape[-1]), phi.reshape(len(self.basis), -1, phi.shape[-1])
        increments = self.log_weight.baddbmm(self.basis, phi, beta=LOG2_E, alpha=LOG2_E).exp2_()
        held = Held(increments)
        if self.floor is not None:
            blended = self.floor.blend @ _panels(increments)
            floor = bounded_exp(self.floor.log_weight.baddbmm(self.floor.basis, phi))
            floor = floor.view(blended.shape)
            # Looking is free on a CPU. Elsewhere it would stall the device.
            if not phi.is_cpu or (blended - floor).amin().nan_to_num(-1.0) < 0:
                raised, shortfall = floored(blended, floor)
                held, increments = Held(increments, floor, shortfall), increments.clone()
                _panels(increments).add_(self.floor.unblend @ raised.sub_(blended))
        return increments.view(shape), increments.cumsum(1).view(shape), held

    def backward(self, held: Held, by_totals: Tensor, by_increments: Tensor | None) -> Tensor:
        """The gradient in φ, (D, S · K, C), of terms that read the tables."""
        # An increment enters every later total.
        slope = by_totals.reshape(held.plain.shape).flip(1).cumsum(1).flip(1)
        if by_increments is not None:
            slope += by_increments.reshape(slope.shape)
        by_floor = None
        if self.floor is not None and held.floor is not None and held.shortfall is not None:
            by_raised = (self.floor.unblend.mT @ _panels(slope)).mul_(held.shortfall)
            _panels(slope).sub_(self.floor.blend.mT @ by_raised)
            by_floor = by_raised.mul_(held.floor).mul_(1 - held.shortfall / 2).flatten(1, 2)
            by_floor = self.floor.basis.mT.bmm(by_floor)
        by_phi = self.basis.mT.bmm(slope.mul_(held.plain))
        by_phi = by_phi if by_floor is None else by_phi.add_(by_floor)
        return by_phi.view(len(by_totals), -1, by_phi.shape[-1])


def _panels(table: Tensor) -> Tensor:
    return table[:, 1:-1].unflatten(1, (-1, 4))


class ThinTail(NamedTuple):
    weight: Tensor  # (D, S, 1): m
    mean: Tensor | None  # (D, S, q): the mean latency columns, or None if they are 0

    @classmethod
    def of(cls, tails: Sequence[tuple[Tensor, Tensor]]) -> "ThinTail":
        weight, mean = (torch.stack(field).double() for field in zip(*tails, strict=True))
        return cls(weight[..., None], mean if mean.any() else None)

    def value(self, at: Tables) -> Tensor:
        """(D, C). It needs float64, since m multiplies its rounding."""
        return (self._latent(at)[1].double().neg().expm1_().neg_().log_() * self.weight).sum(1)

    def backward(self, at: Tables, by: Slopes) -> None:
        risk, latent = self._latent(at)
        slope = self.weight / latent.expm1()
        if self.mean is not None:
            by["gamma"].baddbmm_(self.mean.mT, slope * latent, alpha=-1)
            slope.mul_(risk)
        self._at_horizon(by["totals"]).sub_(slope)

    def _latent(self, at: Tables) -> tuple[Tensor | float, Tensor]:
        """The risk, and Λ(T)."""
        if self.mean is None:
            return 1.0, self._at_horizon(at.totals)
        risk = self.mean.bmm(at.gamma).exp_()
        return risk, risk * self._at_horizon(at.totals)

    def _at_horizon(self, totals: Tensor) -> Tensor:
        """A stratum's last total takes in the node past T."""
        each = totals.shape[1] // self.weight.shape[1]
        return totals[:, each - 2 :: each]
