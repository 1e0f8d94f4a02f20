"""Evaluating a quantity for draws × rows × columns without ever holding them all."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcure._settings import check_number
from torchcure.posterior.options import MAX_DRAW_BYTES

BAND = ["median", "lower", "upper"]

# 8 MB a temporary. Taking several rows at once spreads the cost of the baseline over them.
_ELEMENTS = 2**20
_LEAST_ROWS = 16


class Quantity(NamedTuple):
    """`at(rows)(columns)` gives a block of values, (draws, rows, columns), for two slices."""

    at: Callable[[slice], Callable[[slice], Tensor]]
    draws: int
    rows: int
    columns: int

    def blocks(self) -> Iterator[tuple[slice, slice, Tensor]]:
        cells = max(_ELEMENTS // self.draws, 1)
        height = min(max(cells // self.columns, _LEAST_ROWS), cells, self.rows)
        for rows in slices(self.rows, height):
            evaluate = self.at(rows)
            for columns in slices(self.columns, cells // height):
                yield rows, columns, evaluate(columns)

    def whole(self, like: Tensor) -> Tensor:
        """Every value, (draws, rows, columns), in the dtype and on the device of `like`."""
        if (size := like.element_size() * self.draws * self.rows * self.columns) > MAX_DRAW_BYTES:
            raise ValueError(
                f"{self.draws:,} draws × {self.rows:,} rows × {self.columns:,} times would need "
                f"{size / 1e9:,.1f} GB of memory, and the limit is {MAX_DRAW_BYTES / 1e9:g} GB. "
                "Ask for fewer rows or times at once."
            )
        values = like.new_empty((self.draws, self.rows, self.columns))
        for rows, columns, block in self.blocks():
            values[:, rows, columns] = block
        return values

    def band(self, level: float) -> np.ndarray:
        """The median and the equal-tailed interval, (rows, columns, 3)."""
        tail = (1 - check_number("level", level, 0, 1)) / 2
        positions = np.array([0.5, tail, 1 - tail]) * (self.draws - 1)
        below, above = np.floor(positions).astype(int), np.ceil(positions).astype(int)
        band = np.empty((self.rows, self.columns, 3))
        for rows, columns, block in self.blocks():
            # NumPy sorts several times faster than torch does on a CPU.
            ordered = (
                block.permute(1, 2, 0).clone(memory_format=torch.contiguous_format).cpu().numpy()
            )
            ordered.sort()
            low, high = ordered[..., below], ordered[..., above]
            with np.errstate(invalid="ignore"):  # Between two infinite draws.
                between = low + (positions - below) * (high - low)
            band[rows, columns] = np.where(low == high, low, between)
        return band


def slices(length: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))
