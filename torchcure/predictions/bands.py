"""A median and an equal-tailed interval, from an evenly spread subset of the draws."""

import numpy as np
import torch
from torch import Tensor

from torchcure.columns.reading import Array

BAND = ["median", "lower", "upper"]

# A band's share of the draws, within limits: a longer run still gives a more precise band.
_ONE_IN, _LEAST, _MOST = 6, 600, 4_000


def spread_draws(total: int, most: int | None = None) -> Tensor | slice:
    """Which of the chains' draws, set end to end, a band uses."""
    count = min(max(total // _ONE_IN, _LEAST), _MOST) if most is None else most
    if count >= total:
        return slice(None)
    # Every gap is odd. Successive draws are antithetic, so those an even gap apart are alike.
    k = torch.arange(count, device="cpu")
    return k + 2 * (k * (total - count) // (2 * count))


def band(block: Tensor, level: float) -> Array:
    """From (draws, rows, columns), which it may reorder, to (rows, columns, 3).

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
    return result


def _neighbours(values: Array, rank: int) -> tuple[Array, Array]:
    """The value of a rank along the last axis, and the next one."""
    values.partition(rank)
    return values[..., rank].copy(), values[..., min(rank + 1, values.shape[-1] - 1) :].min(-1)
