"""Run a kernel: warm up, then draw with the tuning frozen."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from torchcure.inference.chains import State, StepInfo
from torchcure.inference.draws import Trace
from torchcure.inference.fallback import LeapfrogKernel
from torchcure.inference.hamiltonian import BlockKernel
from torchcure.inference.univariate import UnivariateKernel


class Kernel(Protocol):
    def start(self, w: Tensor, log_tau: Tensor, delta: Tensor) -> State: ...

    def step(
        self, state: State, tuning: Any, generator: torch.Generator
    ) -> tuple[State, StepInfo]: ...

    def warm_up(
        self, state: State, iterations: int, generator: torch.Generator, tick: Callable[[], object]
    ) -> tuple[State, Any]: ...


KERNELS: dict[str, type[BlockKernel | UnivariateKernel]] = {
    "block": BlockKernel,
    "leapfrog": LeapfrogKernel,
    "univariate": UnivariateKernel,
}


def draw(
    kernel: Kernel,
    state: State,
    tuning: Any,
    count: int,
    generator: torch.Generator,
    tick: Callable[[], object],
) -> Trace:
    """`count` draws of every chain, or as many as were finished before a KeyboardInterrupt."""
    sets, chains, dimension = state.w.shape
    sizes = [dimension, *[state.delta.shape[-1]] * 2, 1, 1]
    kept = state.w.new_empty((count, sets, chains, sum(sizes)))
    done = 0
    try:
        # This saves a tenth of a small model's time. `kept` stays an ordinary tensor.
        with torch.inference_mode():
            while done < count:
                state, info = kernel.step(state, tuning, generator)
                acceptance = info.acceptance.mean(-1, keepdim=True)
                row = (state.w, state.log_tau, state.delta, acceptance, info.divergent)
                torch.cat(row, -1, out=kept[done])
                done += 1
                tick()
    except KeyboardInterrupt:
        if done == 0:
            raise
    *values, acceptance, divergent = kept[:done].permute(1, 2, 0, 3).split(sizes, -1)
    return Trace._make([*values, acceptance.squeeze(-1), divergent.squeeze(-1).bool()])
