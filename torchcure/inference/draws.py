"""The record of a sampler's draws, and random numbers from an explicit generator."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure._torch_internals import standard_gamma


class Trace(NamedTuple):
    """The kept draws, (..., chain, draw), with a last axis d for w, and J for log τ and δ."""

    w: Tensor
    log_tau: Tensor
    delta: Tensor
    acceptance: Tensor
    divergent: Tensor


def normal(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def uniform(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)


def gamma(shape: Tensor, rate: Tensor, generator: torch.Generator) -> Tensor:
    return standard_gamma(shape.expand_as(rate), generator) / rate
