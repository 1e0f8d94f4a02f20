"""What torch offers under no public name. No other file uses one of its private names."""

import sys

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

__all__ = ["is_traced", "library_path", "pytree", "standard_gamma", "value_of", "write_count"]


def is_traced() -> bool:
    """Whether the code is being compiled or exported, and so may not branch on a value."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def value_of(scalar: Tensor) -> float | None:
    """The number that a tensor holds. None in traced code, under vmap, or on a fake tensor."""
    if is_traced():
        return None
    try:
        return scalar.item()
    except RuntimeError:  # Torch has no public way to ask first. Only the read itself is guarded.
        return None


def standard_gamma(shape: Tensor, generator: torch.Generator) -> Tensor:
    """Gamma draws of rate 1. `torch.distributions.Gamma` can use only the global generator."""
    return torch._standard_gamma(shape, generator=generator)


def write_count(tensor: Tensor) -> int:
    """How often a tensor has been changed in place."""
    return tensor._version


def library_path() -> str | None:
    """The file of torch's compiled core."""
    return sys.modules["torch._C"].__file__
