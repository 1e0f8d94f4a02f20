"""The paper's kernel: random-walk Metropolis along one direction at a time.

An iteration takes five steps: the spline's directions, τ, δ, the incidence coefficients'
directions and the latency coefficients'. The directions are uncorrelated at the mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.inference.adaptation import nudge
from torchcure.inference.chains import State, StepInfo, draw_delta, draw_tau, metropolis
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.draws import normal
from torchcure.inference.target import Smoothing, Target, unpenalized

# The best rate and scale for a random walk on a normal distribution in one dimension.
_ACCEPTANCE = 0.44
_FIRST_SCALE = 2.4


class UnivariateTuning(NamedTuple):
    scale: Tensor  # (D, 1, d): each direction's proposal sd, in conditional sds

    def tensors(self) -> dict[str, Tensor]:
        return self._asdict()


class UnivariateKernel:
    def __init__(self, target: Target, coordinates: Coordinates) -> None:
        self.target, self.coordinates = target, coordinates
        self.smoothing = Smoothing(target.penalties, coordinates.b)
        self.spline_size = target.penalties[0].span.stop
        inner = [p for p in target.penalties if p.span.start < coordinates.core]
        penalized = sum(min(p.rank, len(p.centre)) for p in inner)
        uncoupled = coordinates._replace(
            coupling=torch.ones_like(coordinates.basis[:, 0]).diag_embed()
        )
        rows, sizes = uncoupled.whitening()
        levels = pad(torch.ones_like(sizes[:, 0]).diag_embed(), (coordinates.core, 0))
        self.directions = torch.cat([_ordered(rows, penalized, self.spline_size), levels], 1)

    @staticmethod
    def tuning_from(tensors: dict[str, Tensor]) -> UnivariateTuning:
        return UnivariateTuning(tensors["scale"])

    def log_density(self, w: Tensor) -> Tensor:
        return unpenalized(self.target, w).unsqueeze(-1)

    def start(self, w: Tensor, log_tau: Tensor, delta: Tensor) -> State:
        return State(w, log_tau, delta, self.log_density(w), torch.zeros_like(w))

    def step(
        self, state: State, tuning: UnivariateTuning, generator: torch.Generator
    ) -> tuple[State, StepInfo]:
        jumps = normal(state.w.shape, state.w, generator) * tuning.scale
        indices = range(state.w.shape[-1])
        state, spline = self._walk(state, jumps, indices[: self.spline_size], generator)
        state = draw_delta(draw_tau(state, self.smoothing, generator), self.smoothing, generator)
        state, regression = self._walk(state, jumps, indices[self.spline_size :], generator)
        log_ratios = torch.cat(spline + regression, -1)
        acceptance = log_ratios.clamp(max=0).exp().nan_to_num(0.0)
        return state, StepInfo(acceptance, log_ratios.isnan().any(-1, keepdim=True))

    def warm_up(
        self, state: State, iterations: int, generator: torch.Generator, tick: Callable[[], object]
    ) -> tuple[State, UnivariateTuning]:
        tuning = UnivariateTuning(torch.full_like(self.coordinates.b, _FIRST_SCALE))
        for age in range(iterations):
            state, info = self.step(state, tuning, generator)
            excess = info.acceptance.mean(1, keepdim=True) - _ACCEPTANCE
            tuning = UnivariateTuning(nudge(tuning.scale, excess, age))
            tick()
        return state, tuning

    def _walk(
        self, state: State, jumps: Tensor, indices: range, generator: torch.Generator
    ) -> tuple[State, list[Tensor]]:
        w, log_density, half_tau = state.w, state.log_density, state.log_tau.exp() / 2
        jumps = jumps * self.coordinates.precision(state.log_tau).rsqrt()
        penalty = (half_tau * self.smoothing.roughness(w)).sum(-1, keepdim=True)
        log_ratios = []
        for index in indices:
            proposal = torch.addcmul(w, jumps[..., index, None], self.directions[:, index, None])
            new_density = self.log_density(proposal)
            new_penalty = (half_tau * self.smoothing.roughness(proposal)).sum(-1, keepdim=True)
            log_ratios.append(new_density - log_density - (new_penalty - penalty))
            accepted, _ = metropolis(log_ratios[-1], generator)
            w = torch.where(accepted, proposal, w)
            log_density = torch.where(accepted, new_density, log_density)
            penalty = torch.where(accepted, new_penalty, penalty)
        return state._replace(w=w, log_density=log_density), log_ratios


def _ordered(basis: Tensor, penalized: int, spline_size: int) -> Tensor:
    """Rotate the unpenalized directions so that each brings in one more coefficient."""
    free = basis[:, penalized:]
    rotation, _ = torch.linalg.qr(free[..., spline_size : basis.shape[1]].flip(-1), mode="complete")
    return torch.cat([basis[:, :penalized], (rotation.mT @ free).flip(1)], 1)
