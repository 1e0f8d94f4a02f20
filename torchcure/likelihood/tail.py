"""The thin tail's m · log F(T), for each stratum. It is a prior, but is summed with the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.likelihood.tables import Slopes, Tables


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

    def pull(self, at: Tables, by: Slopes) -> None:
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
