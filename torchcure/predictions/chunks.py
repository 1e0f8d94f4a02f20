"""Evaluating a quantity for draws × rows × columns without ever holding them all."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchcure._settings import check_number
from torchcure.predictions.bands import BAND, band

# 4 MB a temporary. Taking several rows at once spreads the cost of the baseline over them.
_ELEMENTS = 2**19
_LEAST_ROWS = 4
# A block leaves room for so many columns, since an integral has several nodes for each of its own.
_LEAST_COLUMNS = 8


class Quantity(NamedTuple):
    """`at(rows)(columns)` gives a block of values, (draws, rows, columns), for two slices."""

    at: Callable[[slice], Callable[[slice], Tensor]]
    draws: int
    rows: int
    columns: int

    def blocks(self) -> Iterator[tuple[slice, slice, Tensor]]:
        cells = room(self.draws)
        height = max(cells // max(self.columns, _LEAST_COLUMNS), _LEAST_ROWS)
        height = max(min(height, cells, self.rows), 1)
        for rows in slices(self.rows, height):
            evaluate = self.at(rows)
            for columns in slices(self.columns, cells // height):
                yield rows, columns, evaluate(columns)

    def band(self, level: float) -> np.ndarray:
        """The median and the equal-tailed interval, (rows, columns, 3), from every draw."""
        level = check_number("level", level, 0, 1)
        values = np.empty((self.rows, self.columns, len(BAND)))
        for rows, columns, block in self.blocks():
            values[rows, columns] = band(block.clone(), level)
        return values


def room(size: int) -> int:
    """How many things of this size make one block."""
    return max(_ELEMENTS // size, 1)


def slices(length: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))
