"""Tuning during warm-up, from all of a data set's chains together."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

_WINDOW = 10


class Window(NamedTuple):
    ages: Sequence[int]  # for each iteration, how long the step size has been adapting undisturbed
    settles: bool
    collects: bool
    rescales: bool


def windows(iterations: int) -> Iterator[Window]:
    """Cut a warm-up into windows: settle, learn the scale twice, then tune the step size alone."""
    bounds = [round(share * iterations) for share in (0, 0.15, 0.4, 0.75, 1)]
    for stage, (start, stop) in enumerate(pairwise(bounds)):
        length, collects = stop - start, stage in (1, 2) and iterations >= 20
        for first in range(0, length, _WINDOW):
            last = min(first + _WINDOW, length)
            ages = range(first, last) if stage else [0] * (last - first)
            yield Window(ages, stage == 0, collects, collects and last == length)


def nudge(size: Tensor, excess_acceptance: Tensor, age: int) -> Tensor:
    """A Robbins-Monro step on a proposal's log size, towards its target acceptance rate."""
    return size * (excess_acceptance * (1 + age / 3) ** -0.7).exp()


def matched_scale(positions: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
    """The symmetric A, and its inverse, that best turns N(0, I) into the sampled law.

    A² is the geometric mean of the positions' covariance and the forces' inverse covariance.
    That minimises the Fisher divergence, and on a normal law their sampling errors cancel, so
    a few draws are enough. Both inputs are (D, draws, dimension).
    """
    force_root, force_inverse_root = symmetric_roots(_covariance(forces))
    middle, _ = symmetric_roots(force_root @ _covariance(positions) @ force_root)
    return symmetric_roots(force_inverse_root @ middle @ force_inverse_root)


def matched_spread(positions: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
    """The same for each coordinate alone: its centre and its sd, (D, 1, dimension).

    The mean force corrects the mean position. Among thousands of coordinates, the noise in a plain
    mean would add up to more than a step can bear.
    """
    moments = (
        torch.var_mean(_tamed(x), 1, correction=0, keepdim=True) for x in (positions, forces)
    )
    (variance, mean), (force_variance, force) = moments
    prior = 3 / positions.shape[1]
    variance = ((variance + prior) / (force_variance + prior)).sqrt()
    return mean + variance * force, variance.sqrt()


def _tamed(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0).clamp(-1e3, 1e3)


def _covariance(values: Tensor) -> Tensor:
    """The sample covariance, shrunk towards I as if by one more draw for each dimension."""
    _, count, dimension = values.shape
    values = _tamed(values)
    centred = values - values.mean(1, keepdim=True)
    identity = torch.eye(dimension, dtype=values.dtype, device=values.device)
    return (centred.mT @ centred + dimension * identity) / (count + dimension)


def symmetric_roots(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    roots = values.clamp(min=1e-12).sqrt().unsqueeze(-2)
    return (vectors * roots) @ vectors.mT, (vectors / roots) @ vectors.mT
