"""Evaluating a quantity for draws × rows × columns without ever holding them all."""

import threading
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcure._settings import check_number
from torchcure._threads import shared
from torchcure.predictions.bands import BAND, band

# 4 MB a temporary. Taking several rows at once spreads the cost of the baseline over them.
_ELEMENTS = 2**19
_LEAST_ROWS = 4
# A block leaves room for so many columns, since an integral has several nodes for each of its own.
_LEAST_COLUMNS = 8
# So many spans of rows are under way, and held, at a time.
_WAVE = 16

# From a block's rows and its values to what is kept of them.
Finish = Callable[[slice, Tensor], Any]


class Quantity(NamedTuple):
    """`at(rows)(columns)` gives a block of values, (draws, rows, columns), for two slices."""

    at: Callable[[slice], Callable[[slice], Tensor]]
    draws: int
    rows: int
    columns: int
    device: torch.device = torch.device("cpu")

    def blocks(self, finish: Finish | None = None) -> Iterator[tuple[slice, slice, Any]]:
        """The blocks in order, or what `finish` keeps of them. Then threads share the work."""
        cells = room(self.draws)
        height = max(cells // max(self.columns, _LEAST_COLUMNS), _LEAST_ROWS)
        height = max(min(height, cells, self.rows), 1)
        spans = list(slices(self.rows, height))

        def strip(rows: slice) -> Iterator[tuple[slice, slice, Any]]:
            evaluate = self.at(rows)
            for columns in slices(self.columns, cells // height):
                yield (
                    rows,
                    columns,
                    finish(rows, evaluate(columns)) if finish else evaluate(columns),
                )

        if finish is None:
            yield from chain.from_iterable(map(strip, spans))
            return
        for wave in slices(len(spans), _WAVE):
            yield from chain(*shared(lambda rows: list(strip(rows)), spans[wave], self.device))

    def counted(self, advance: Callable[[int], Any], total: int) -> "Quantity":
        """The same, but each block reports its part of `total` as soon as a thread has made it."""
        lock, cells, done = threading.Lock(), self.rows * self.columns, 0

        def count(values: Tensor) -> Tensor:
            nonlocal done
            with lock:
                before, done = done, done + values.shape[1:].numel()
                advance(total * done // cells - total * before // cells)
            return values

        def at(rows: slice) -> Callable[[slice], Tensor]:
            evaluate = self.at(rows)
            return lambda columns: count(evaluate(columns))

        return self._replace(at=at)

    def band(self, level: float) -> np.ndarray:
        """The median and the equal-tailed interval, (rows, columns, 3), from every draw."""
        level = check_number("level", level, 0, 1)
        values = np.empty((self.rows, self.columns, len(BAND)))
        for rows, columns, part in self.blocks(lambda _, block: band(block.clone(), level)):
            values[rows, columns] = part
        return values


def room(size: int) -> int:
    """How many things of this size make one block."""
    return max(_ELEMENTS // size, 1)


def slices(length: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))
