"""Cubic B-splines on equidistant knots, and their difference penalty."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

# The four B-splines between two knots, as cubics in the position there: (power, spline).
CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def cubic_basis(
    x: Tensor, knots: int, cubics: Sequence[Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """The four B-splines that are non-zero at each x in [0, 1].

    The knots continue past both ends, so every spline has the same shape.

    Args:
        cubics: The rows of `CUBICS`, if the caller keeps them on x's device.

    Returns:
        The index of the first, shaped like x, and their values, (*x.shape, 4).
    """
    position = x * (knots - 1)
    first = position.long().clamp(0, knots - 2)
    within = (position - first).unsqueeze(-1)
    return first, polynomial(cubics or x.new_tensor(CUBICS).unbind(), within)


def polynomial(terms: Sequence[Tensor], x: Tensor) -> Tensor:
    """Σ_j terms[j] · x^j, by Horner's rule."""
    total = terms[-1]
    for term in reversed(terms[:-1]):
        total = term.addcmul(total, x)
    return total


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
