"""Draws under sampling weights, stretched to the spread that the design gives the estimate."""

from typing import NamedTuple

from torch import Tensor


class Sandwich(NamedTuple):
    """The linear map w + (w − centre)[:core] · stretch."""

    centre: Tensor  # (core,)
    stretch: Tensor  # (core, d)

    def __call__(self, w: Tensor) -> Tensor:
        return w + (w[..., : len(self.centre)] - self.centre) @ self.stretch
