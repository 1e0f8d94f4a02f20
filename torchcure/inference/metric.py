"""The linear map x = shift + v · scale that warm-up tunes, so that v is close to N(0, I).

It is dense among the small blocks and the log τ, and diagonal within a large block.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.adaptation import matched_scale, matched_spread
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.target import Penalty

MOST_DENSE_RANK = 100


class Metric(NamedTuple):
    shift: Tensor  # (D, 1, n), for n = d + J
    scale: Tensor  # (D, k, k)
    unscale: Tensor  # its inverse
    spread: Tensor | None = None  # (D, 1, n), if k < n: the diagonal, where it is not dense
    dense: Tensor | None = None  # (k,), if k < n: where it is dense

    @classmethod
    def first(
        cls, frame: Coordinates, dense: Tensor | None, log_tau: Tensor, sd: Tensor
    ) -> "Metric":
        """From the normal approximation, and the centre and sd of each log τ, (D, 1, J)."""
        shift, coupling = torch.cat([torch.zeros_like(frame.b), log_tau], -1), frame.coupling
        if dense is not None:
            inner = dense[: -log_tau.shape[-1]]
            coupling = coupling[:, inner][..., inner]
        pairs = zip(coupling, sd, strict=True)
        scale = torch.stack([torch.block_diag(u, own[0].diag()) for u, own in pairs])
        spread = None if dense is None else torch.ones_like(shift)
        return cls(shift, scale, scale.inverse(), spread, dense)

    def to(self, dtype: torch.dtype) -> "Metric":
        spread = None if self.spread is None else self.spread.to(dtype)
        return self._replace(shift=self.shift.to(dtype), scale=self.scale.to(dtype), spread=spread)

    def x(self, v: Tensor) -> Tensor:
        if self.spread is None:
            return self.shift.baddbmm(v, self.scale)
        return self._times(v, self.scale, self.spread).add_(self.shift)

    def v(self, x: Tensor) -> Tensor:
        spread = None if self.spread is None else 1 / self.spread
        return self._times(x - self.shift, self.unscale, spread)

    def pull_back(self, force: Tensor) -> Tensor:
        """A gradient in x, as one in v."""
        return self._times(force, self.scale.mT, self.spread)

    def refined(self, v: Tensor, force: Tensor) -> "Metric":
        """The metric that suits these positions and forces, each (D, draws, n)."""
        centre, spread = v.mean(1, keepdim=True), self.spread
        if spread is not None and self.dense is not None:
            own_centre, factor = matched_spread(v, force)
            centre = own_centre.index_copy(-1, self.dense, centre[..., self.dense])
            v, force, spread = v[..., self.dense], force[..., self.dense], spread * factor
        scale, unscale = matched_scale(v, force)
        return Metric(
            self.x(centre), scale @ self.scale, self.unscale @ unscale, spread, self.dense
        )

    def _times(self, values: Tensor, matrix: Tensor, diagonal: Tensor | None) -> Tensor:
        if diagonal is None or self.dense is None:
            return values.bmm(matrix)
        inner = values.index_select(-1, self.dense).bmm(matrix)
        return (values * diagonal).index_copy_(-1, self.dense, inner)


def is_large(penalties: Sequence[Penalty]) -> list[bool]:
    """Which blocks are diagonal. The baseline's never is."""
    return [index > 0 and penalty.rank > MOST_DENSE_RANK for index, penalty in enumerate(penalties)]


def dense_places(frame: Coordinates, penalties: Sequence[Penalty]) -> Tensor | None:
    """The places in x = (u, log τ) outside the large blocks, or None if those are all."""
    if not any(large := is_large(penalties)):
        return None
    is_diagonal = frame.lam[0, large].sum(0) > 0
    return torch.cat([~is_diagonal, is_diagonal.new_ones(len(penalties))]).nonzero()[:, 0]
