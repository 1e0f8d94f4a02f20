"""A median or mean and an equal-tailed interval from draws."""

import numpy as np
from torch import Tensor

from torchcure.columns.reading import Array

BAND = ["median", "lower", "upper"]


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
