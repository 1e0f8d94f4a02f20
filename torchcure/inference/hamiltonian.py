"""The default kernel: a Hamiltonian move of all parameters and log τ, then Gibbs draws.

The move runs on x = (u, log τ), with u from the reparametrization and δ integrated out, after a
linear map, the `Metric`, that warm-up tunes so that v is close to N(0, I). On a normal
posterior one step of `splitting` then gives an independent draw in any dimension, so the more
data there are, the fewer steps it takes.

Any forces that are fixed functions of the position, and read the same backwards, keep the move
reversible. So they are mostly computed in float32, and only the Metropolis test, which alone
decides the posterior, needs more.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure._torch_settings import exact_dtype
from torchcure.inference.adaptation import Metric, dense_places, nudge, windows
from torchcure.inference.chains import State, StepInfo, draw_delta, draw_tau, free_stuck, metropolis
from torchcure.inference.coordinates import Coordinates, Position
from torchcure.inference.draws import normal, uniform
from torchcure.inference.dynamics import Force, Scheme, potential
from torchcure.inference.laplace import TauMarginal
from torchcure.inference.target import Smoothing, Target, unpenalized

# A quarter turn, π / 2, forgets the starting point. Going further makes up for rejections, and
# makes successive draws oppose each other. Much beyond this, the tails would mix more slowly.
TURN = 2.1
_QUARTER_TURN = 1.62
MOST_STEPS = 32
_DIVERGENCE = 1000.0
_CAUTIOUS_ACCEPTANCE = 0.97
# If a larger share of a window's steps diverge, a surrogate gradient is given up.
_MOST_LOST = 0.0025


class BlockTuning(NamedTuple):
    metric: Metric
    step_size: Tensor  # (D, 1, 1), or (D, C, 1) while the chains settle
    steps: int

    def tensors(self) -> dict[str, Tensor]:
        """What cannot be derived, each with a leading axis of data sets."""
        shift, scale, unscale, spread, _ = self.metric
        steps = torch.full_like(self.step_size, self.steps)
        tensors = {"shift": shift, "scale": scale, "unscale": unscale, "step_size": self.step_size}
        return tensors | {"steps": steps} | ({} if spread is None else {"spread": spread})


class BlockKernel:
    acceptance = 0.85
    rough = torch.float32
    scheme: type[Scheme] = Scheme
    _has_surrogate = False
    turn, most_steps = TURN, MOST_STEPS  # what warm-up aims for, and may spend

    def __init__(self, target: Target, coordinates: Coordinates) -> None:
        self.target, self.coordinates = target, coordinates
        self.smoothing = Smoothing(target.penalties, coordinates.b)
        self.rough = exact_dtype(self.rough, coordinates.b.device)
        self._rough_target = target.to(self.rough)
        self._exact_force = Force(target, coordinates, coordinates.b.dtype)
        self._rough_force = Force(target, coordinates, self.rough)

    def use_surrogate(self, cheap: Target) -> None:
        """Take forces from a target that agrees near the mode, unless warm-up finds it does not."""
        self._rough_target, self._has_surrogate = cheap.to(self.rough), True

    def aim_for_independence(self) -> None:
        """For short chains, whose ESS would be overstated if their draws opposed one another.

        A quarter turn then has no rejections to make up for, since few are allowed.
        """
        self.turn, self.acceptance = _QUARTER_TURN, _CAUTIOUS_ACCEPTANCE

    def tuning_from(self, tensors: dict[str, Tensor]) -> BlockTuning:
        matrices = (tensors[name] for name in ("shift", "scale", "unscale"))
        dense = dense_places(self.coordinates, self.target.penalties)
        metric = Metric._make([*matrices, tensors.get("spread"), dense])
        return BlockTuning(metric, tensors["step_size"], int(tensors["steps"]))

    def log_density(self, w: Tensor) -> Tensor:
        return unpenalized(self.target, w).unsqueeze(-1)

    def gradient(self, w: Tensor) -> Tensor:
        return self._rough_target.gradient(w)

    def start(self, w: Tensor, log_tau: Tensor, delta: Tensor) -> State:
        return State(w, log_tau, delta, self.log_density(w), self.gradient(w))

    def step(
        self, state: State, tuning: BlockTuning, generator: torch.Generator
    ) -> tuple[State, StepInfo]:
        v, here = self._locate(state, tuning)
        momentum = normal(v.shape, v, generator)
        energy = self._energy(here, state.log_density, momentum)

        # The occasional short step lets a chain out of a narrow corner of the posterior.
        angle = 1.3 * tuning.step_size * uniform(energy.shape, v, generator).pow_(0.3)
        rough = tuning.metric.to(self.rough)
        force = self._force_at_end(here, state.gradient, tuning.metric)
        scheme = self.scheme.of(tuning.steps)
        scheme.travel_(v, momentum, force, angle, lambda at: self._force_on_way(at, rough))
        there = _position(self.coordinates, v, tuning.metric)
        gradient = self.gradient(there.w)
        scheme.arrive_(v, momentum, self._force_at_end(there, gradient, tuning.metric), angle)
        log_density = self.log_density(there.w)
        log_ratio = energy - self._energy(there, log_density, momentum)

        accepted, probability = metropolis(log_ratio, generator)
        state = State(
            torch.where(accepted, there.w, state.w),
            torch.where(accepted, there.log_tau, state.log_tau),
            state.delta,
            torch.where(accepted, log_density, state.log_density),
            torch.where(accepted, gradient, state.gradient),
        )
        # The move integrated δ out, so δ must be redrawn before anything conditions on it.
        state = draw_tau(draw_delta(state, self.smoothing, generator), self.smoothing, generator)
        return state, StepInfo(probability, ~(log_ratio > -_DIVERGENCE))

    def warm_up(
        self, state: State, iterations: int, generator: torch.Generator, tick: Callable[[], object]
    ) -> tuple[State, BlockTuning]:
        """Tune in windows. Only between them is anything read back from the device."""
        tuning = self._first_tuning(state)
        visited: list[tuple[Tensor, Tensor, Tensor]] = []
        for window in windows(iterations):
            divergent = []
            for age in window.ages:
                state, info = self.step(state, tuning, generator)
                divergent.append(info.divergent)
                # At first each chain has its own step size, so that none is left on a wall.
                excess = info.acceptance - self.acceptance if window.settles else self._excess(info)
                step_size = nudge(tuning.step_size, excess, age)
                tuning = tuning._replace(step_size=step_size.clamp(1e-4, self.turn))
                if window.collects:
                    v, here = self._locate(state, tuning)
                    force = self._force_at_end(here, state.gradient, tuning.metric)
                    visited.append((v, force, info.acceptance))
                tick()
            lost = torch.hstack(divergent).double().mean(1).max()
            if self._has_surrogate and not window.settles and lost > _MOST_LOST:
                self._rough_target, self._has_surrogate = self.target.to(self.rough), False
                state = state._replace(gradient=self.gradient(state.w))
            if window.rescales:
                positions, forces, rates = zip(*visited, strict=True)
                metric = tuning.metric.refined(torch.hstack(positions), torch.hstack(forces))
                tuning = tuning._replace(metric=metric)
                # A start can land in a corner too stiff to leave at the others' step size.
                state = free_stuck(state, torch.stack(rates).mean(0))
                visited.clear()
            step_size = tuning.step_size.quantile(0.5, 1, keepdim=True)
            tuning = tuning._replace(step_size=step_size, steps=self._steps_for(step_size))
        step_size = tuning.step_size.clamp(max=self.turn / tuning.steps)
        return state, tuning._replace(step_size=step_size)

    def _excess(self, info: StepInfo) -> Tensor:
        """Each data set's acceptance over its aim, which is higher if any chain hit a wall."""
        rate = info.acceptance.mean(1, True)
        return (rate - _CAUTIOUS_ACCEPTANCE).where(
            info.divergent.any(1, True), rate - self.acceptance
        )

    def _steps_for(self, step_size: Tensor) -> int:
        """Enough steps for a turn in most data sets. A batch shares the number, not the size."""
        size = float(step_size.quantile(0.15, interpolation="lower"))
        return min(math.ceil(self.turn / size - 0.2), self.most_steps)

    def _first_tuning(self, state: State) -> BlockTuning:
        marginal = TauMarginal.of(self.coordinates, self.smoothing)
        dense = dense_places(self.coordinates, self.target.penalties)
        metric = Metric.first(
            self.coordinates, dense, marginal.median(), marginal.spread().clamp(min=0.1)
        )
        return BlockTuning(metric, torch.full_like(metric.shift[..., :1], 0.5), 3)

    def _locate(self, state: State, tuning: BlockTuning) -> tuple[Tensor, Position]:
        u, here = self.coordinates.locate(state.w, state.log_tau)
        return tuning.metric.v(torch.cat([u, state.log_tau], -1)), here

    def _energy(self, at: Position, log_density: Tensor, momentum: Tensor) -> Tensor:
        """−log p(x, momentum)."""
        twice_kinetic = momentum.square().sum(-1, keepdim=True)
        return potential(self.smoothing, at, log_density).add_(twice_kinetic, alpha=0.5)

    def _force_at_end(self, at: Position, gradient: Tensor, metric: Metric) -> Tensor:
        """The gradient of log p in v, given the likelihood's gradient in w."""
        return metric.vjp(self._exact_force(at, gradient))

    def _force_on_way(self, v: Tensor, metric: Metric) -> Tensor:
        """The same from v alone, and all in float32."""
        at = _position(self._rough_force.coordinates, v.to(self.rough), metric)
        force = self._rough_force(at, self._rough_target.gradient(at.w))
        return metric.vjp(force).to(v.dtype)


def _position(coordinates: Coordinates, v: Tensor, metric: Metric) -> Position:
    x = metric.x(v)
    return coordinates.position(*x.tensor_split([coordinates.b.shape[-1]], -1))
