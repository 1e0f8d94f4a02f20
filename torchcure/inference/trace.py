"""The record of a run."""

from typing import NamedTuple

from torch import Tensor


class Trace(NamedTuple):
    """The kept draws, (..., chain, draw), with a last axis d for w, and J for log τ and δ."""

    w: Tensor
    log_tau: Tensor
    delta: Tensor
    acceptance: Tensor
    divergent: Tensor
