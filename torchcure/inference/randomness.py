"""Random draws from an explicit generator, on the device and in the dtype of a given tensor."""

from collections.abc import Sequence

import torch
from torch import Tensor


def normal(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def uniform(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)


def gamma(shape: Tensor, rate: Tensor, generator: torch.Generator) -> Tensor:
    # torch.distributions.Gamma calls this same operation, but only with the global generator.
    return torch._standard_gamma(shape.expand_as(rate), generator=generator) / rate
