"""Credible bands from draws, computed in chunks that bound the memory."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcure._threads import shared
from torchcure.columns.reading import Array

BAND = ["median", "lower", "upper"]

# 4 MB a temporary.
_ELEMENTS = 2**19
_LEAST_ROWS, _MOST_ROWS = 4, 2**13
# A block leaves room for so many columns, since an integral has several nodes for each of its own.
_LEAST_COLUMNS = 8
# So many strips of rows are under way, and held, at a time.
_WAVE = 16


def band(block: Tensor, level: float, centre: str = "median") -> Array:
    """From (draws, rows, columns), which it may reorder, to a band, (rows, columns, 3).

    The quantiles are `np.quantile`'s, and NaN if any draw is.
    """
    # NumPy selects several times faster than torch does on a CPU, but only one rank at a time.
    values = block.permute(1, 2, 0).contiguous().cpu().numpy()
    tail = (1 - level) / 2
    positions = np.array([0.5, tail, 1 - tail]) * (len(block) - 1)
    middle, first, last = ranks = positions.astype(int)
    median = _neighbours(values, middle)
    lower = _neighbours(values[..., : middle + 1], first) if first < middle else median
    upper = _neighbours(values[..., middle + 1 :], last - middle - 1) if last > middle else median
    low, high = (np.stack(ends, -1) for ends in zip(median, lower, upper, strict=True))
    with np.errstate(invalid="ignore"):  # Beside an infinite draw.
        between = low + (positions - ranks) * (high - low)
    result = np.where((low == high) | (positions == ranks), low, between)
    result[np.isnan(high).any(-1)] = np.nan  # Selection puts NaN last, and a minimum passes it on.
    if centre == "mean":
        result[..., 0] = values.mean(-1, dtype=float)
    return result


def _neighbours(values: Array, rank: int) -> tuple[Array, Array]:
    """The value of a rank along the last axis, and the next one."""
    values.partition(rank)
    return values[..., rank].copy(), values[..., min(rank + 1, values.shape[-1] - 1) :].min(-1)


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
