"""The block kernel for a posterior that is far from normal, at several times the cost.

Its paths are plain leapfrog, which works alike at any distance from the mode, where a rotation
about the mode does not. Its steps are shorter, and moves along `valleys` cover the distance.
"""

import torch

from torchcure.inference.chains import State, StepInfo
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.hamiltonian import BlockKernel, BlockTuning
from torchcure.inference.splitting import Leapfrog
from torchcure.inference.target import Target
from torchcure.inference.valleys import Valleys

_MOST_CORE = 300


class RoamingKernel(BlockKernel):
    """For one data set at a time."""

    acceptance = 0.92
    scheme = Leapfrog
    rough = torch.float64

    def __init__(self, target: Target, frame: Coordinates) -> None:
        super().__init__(target, frame)
        is_small = not frame.has_fringe and frame.core <= _MOST_CORE
        self.valleys = Valleys(target.to(frame.b.dtype), frame) if is_small else None

    def step(
        self, state: State, tuning: BlockTuning, generator: torch.Generator
    ) -> tuple[State, StepInfo]:
        if self.valleys is not None and self.valleys.valleys:
            state = self.valleys.sweep(state, generator)
            state = state._replace(gradient=self.gradient(state.w))
        return super().step(state, tuning, generator)
