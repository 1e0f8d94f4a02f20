"""Cubic B-splines on equidistant knots, and their difference penalty."""

import numpy as np
import torch
from torch import Tensor


def cubic_basis(x: Tensor, knots: int) -> tuple[Tensor, Tensor]:
    """The four B-splines that are non-zero at each x in [0, 1].

    The knots continue past both ends, so every spline has the same shape.

    Returns:
        The index of the first, shaped like x, and their values, (*x.shape, 4).
    """
    position = x * (knots - 1)
    first = position.detach().nan_to_num().floor().clamp(0, knots - 2)
    u = position - first
    v = 1 - u
    values = (v**3, 4 - 3 * u**2 * (1 + v), 4 - 3 * v**2 * (1 + u), u**3)
    return first.long(), torch.stack(values, -1) / 6


def window(first: Tensor, width: int) -> Tensor:
    """The indices first, ..., first + width − 1, along a new last axis."""
    return first.unsqueeze(-1) + torch.arange(width, device=first.device)


def dense_basis(first: Tensor, values: Tensor, size: int) -> Tensor:
    """Spread a local basis into the full matrix, (..., size)."""
    matrix = values.new_zeros((*first.shape, size))
    return matrix.scatter(-1, window(first, values.shape[-1]), values)


def difference_matrix(size: int, order: int) -> np.ndarray:
    """D, such that Dφ holds φ's differences of that order: (size − order, size)."""
    return np.diff(np.eye(size), order, axis=0)
