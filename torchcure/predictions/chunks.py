"""Evaluating a quantity for draws × rows × columns without ever holding them all."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import torch

from torchcure._threads import shared

# 4 MB a temporary.
_ELEMENTS = 2**19
_LEAST_ROWS, _MOST_ROWS = 4, 2**13
# A block leaves room for so many columns, since an integral has several nodes for each of its own.
_LEAST_COLUMNS = 8
# So many strips of rows are under way, and held, at a time.
_WAVE = 16


def blocks(
    strip: Callable[[slice, list[slice]], Iterator[Any]],
    shape: tuple[int, int, int],
    threads_on: torch.device | None,
) -> Iterator[Any]:
    """Cut draws × rows × columns into blocks, and yield in order what `strip` makes of them.

    `strip` is given some rows, and the parts of the columns. With a device, threads share the work.
    """
    cells, rows, columns = room(shape[0]), shape[1], shape[2]
    height = max(cells // max(columns, _LEAST_COLUMNS), _LEAST_ROWS)
    height = max(min(height, cells, rows, _MOST_ROWS), 1)
    spans, parts = list(slices(rows, height)), list(slices(columns, cells // height))
    if threads_on is None:
        yield from chain.from_iterable(strip(span, parts) for span in spans)
        return
    for wave in slices(len(spans), _WAVE):
        yield from chain(*shared(lambda span: list(strip(span, parts)), spans[wave], threads_on))


def room(size: int) -> int:
    """How many things of this size make one block."""
    return max(_ELEMENTS // size, 1)


def slices(length: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))
