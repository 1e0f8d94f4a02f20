"""Buffers that survive a change of dtype."""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn


class ExactBuffers(nn.Module):
    """A module whose constants are rounded afresh from float64 whenever it is moved.

    Ordinary buffers of a module built in float32 would keep their rounding after `.double()`.
    They never go below float32, since three digits would not tell the knots apart.
    The constants follow from the specification, so they stay out of the `state_dict`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._exact: dict[str, np.ndarray] = {}

    def _set_constants(self, like: Tensor, **constants: np.ndarray) -> None:
        self._exact = constants
        dtype = torch.promote_types(like.dtype, torch.float32)
        for name, values in constants.items():
            buffer = torch.tensor(values, dtype=dtype, device=like.device)
            self.register_buffer(name, buffer, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._set_constants(self.get_buffer(next(iter(self._exact))), **self._exact)
        return self
