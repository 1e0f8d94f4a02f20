"""The default kernel: a Hamiltonian move of all parameters and log τ, then Gibbs draws.

The move runs on x = (u, log τ), with u from the reparametrization and δ integrated out, after a
linear map x = shift + v · scale that warm-up tunes so that v is close to N(0, I). Each leapfrog
step follows the N(0, I) part of the dynamics exactly, as a rotation, and kicks with the rest of
the force. On a normal posterior one step gives an independent draw in any dimension, so the
more data there are, the fewer steps it takes.

Any force that is a fixed function of the position keeps the move reversible. So the force is
computed in float32, and only the Metropolis test, which alone decides the posterior, needs more.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.adaptation import matched_scale, nudge, windows
from torchcure.inference.chains import State, StepInfo, draw_delta, draw_tau, metropolis
from torchcure.inference.laplace import TauMarginal
from torchcure.inference.randomness import normal, uniform
from torchcure.inference.reparametrization import Reparametrization
from torchcure.inference.target import Target, unpenalized, unpenalized_gradient

# A quarter turn, π / 2, forgets the starting point. Going further makes up for rejections, and
# makes successive draws oppose each other. Much beyond this, the tails would mix more slowly.
_TURN = 2.1
_ACCEPTANCE = 0.85
_MOST_STEPS = 32
_DIVERGENCE = 1000.0


class BlockTuning(NamedTuple):
    shift: Tensor  # (D, 1, d + 1)
    scale: Tensor  # (D, d + 1, d + 1)
    unscale: Tensor  # its inverse
    step_size: Tensor  # (D, 1, 1), or (D, C, 1) while the chains settle
    steps: int

    def tensors(self) -> dict[str, Tensor]:
        """The fields, each with a leading axis of data sets."""
        return self._asdict() | {"steps": torch.full_like(self.step_size, self.steps)}


class _Position(NamedTuple):
    """A point x, with the pieces that its density and its force share."""

    w: Tensor
    log_tau: Tensor
    z: Tensor
    mean: Tensor  # b / q
    q: Tensor
    penalty: Tensor  # τλ


class BlockKernel:
    def __init__(self, target: Target, frame: Reparametrization) -> None:
        self.target, self.frame, self.penalty = target, frame, target.smoothing
        self._rough_target = target.to(torch.float32)

    @staticmethod
    def tuning_from(tensors: dict[str, Tensor]) -> BlockTuning:
        *matrices, steps = (tensors[name] for name in BlockTuning._fields)
        return BlockTuning._make([*matrices, int(steps)])

    def compile(self) -> None:
        for name in ("log_density", "gradient", "_position", "_force", "_energy"):
            setattr(self, name, torch.compile(getattr(self, name), dynamic=False))

    def log_density(self, w: Tensor) -> Tensor:
        return unpenalized(self.target, w).unsqueeze(-1)

    def gradient(self, w: Tensor) -> Tensor:
        return unpenalized_gradient(self._rough_target, w)

    def start(self, w: Tensor, log_tau: Tensor, delta: Tensor) -> State:
        return State(w, log_tau, delta, self.log_density(w), self.gradient(w))

    def step(
        self, state: State, tuning: BlockTuning, generator: torch.Generator
    ) -> tuple[State, StepInfo]:
        v, here = self._locate(state, tuning)
        momentum = normal(v.shape, v, generator)
        energy = self._energy(here, state.log_density, momentum)

        # The occasional short step lets a chain out of a narrow corner of the posterior.
        angle = 1.3 * tuning.step_size * uniform(state.log_tau.shape, v, generator).pow_(0.3)
        cos, sin, half = angle.cos(), angle.sin(), angle / 2
        force = self._force(here, state.gradient, tuning).add_(v)
        for step in range(tuning.steps):
            momentum.addcmul_(angle if step else half, force)
            v, momentum = (v * cos).addcmul_(momentum, sin), momentum.mul_(cos).sub_(v * sin)
            there = self._position(torch.baddbmm(tuning.shift, v, tuning.scale))
            gradient = self.gradient(there.w)
            force = self._force(there, gradient, tuning).add_(v)
        log_density = self.log_density(there.w)
        log_ratio = energy - self._energy(there, log_density, momentum.addcmul_(half, force))

        accepted, probability = metropolis(log_ratio, generator)
        state = State(
            torch.where(accepted, there.w, state.w),
            torch.where(accepted, there.log_tau, state.log_tau),
            state.delta,
            torch.where(accepted, log_density, state.log_density),
            torch.where(accepted, gradient, state.gradient),
        )
        # The move integrated δ out, so δ must be redrawn before anything conditions on it.
        state = draw_tau(draw_delta(state, self.penalty, generator), self.penalty, generator)
        return state, StepInfo(probability, ~(log_ratio > -_DIVERGENCE))

    def warm_up(
        self, state: State, iterations: int, generator: torch.Generator, tick: Callable[[], object]
    ) -> tuple[State, BlockTuning]:
        """Tune in windows. Only between them is anything read back from the device."""
        tuning = self._first_tuning(state)
        visited: list[tuple[Tensor, Tensor]] = []
        for window in windows(iterations):
            for age in window.ages:
                state, info = self.step(state, tuning, generator)
                # At first each chain has its own step size, so that none is left on a wall.
                acceptance = info.acceptance if window.settles else info.acceptance.mean(1, True)
                step_size = nudge(tuning.step_size, acceptance - _ACCEPTANCE, age)
                tuning = tuning._replace(step_size=step_size.clamp(1e-4, _TURN))
                if window.collects:
                    v, here = self._locate(state, tuning)
                    visited.append((v, self._force(here, state.gradient, tuning)))
                tick()
            if window.rescales:
                tuning = _rescaled(tuning, *map(torch.hstack, zip(*visited, strict=True)))
                visited.clear()
            step_size = tuning.step_size.quantile(0.5, 1, keepdim=True)
            tuning = tuning._replace(step_size=step_size, steps=_steps_for(step_size))
        return state, tuning._replace(step_size=tuning.step_size.clamp(max=_TURN / tuning.steps))

    def _first_tuning(self, state: State) -> BlockTuning:
        marginal = TauMarginal.of(self.frame, self.penalty)
        origin = torch.zeros_like(self.frame.b)
        sizes = torch.cat([origin + 1, marginal.spread().clamp(min=0.1)], -1).squeeze(1)
        shift = torch.cat([origin, marginal.median()], -1)
        step_size = torch.full_like(self.frame.log_tau, 0.5)
        return BlockTuning(shift, sizes.diag_embed(), (1 / sizes).diag_embed(), step_size, 3)

    def _locate(self, state: State, tuning: BlockTuning) -> tuple[Tensor, _Position]:
        frame = self.frame
        penalty = state.log_tau.exp() * frame.lam
        q = frame.q0 + penalty
        z, mean = (state.w - frame.origin).bmm(frame.inverse), frame.b / q
        x = torch.cat([(z - mean).mul_(q.sqrt()), state.log_tau], -1)
        here = _Position(state.w, state.log_tau, z, mean, q, penalty)
        return x.sub_(tuning.shift).bmm(tuning.unscale), here

    def _position(self, x: Tensor) -> _Position:
        frame, u, log_tau = self.frame, x[..., :-1], x[..., -1:]
        penalty = log_tau.exp() * frame.lam
        q = frame.q0 + penalty
        mean = frame.b / q
        z = torch.addcdiv(mean, u, q.sqrt())
        return _Position(torch.baddbmm(frame.origin, z, frame.basis), log_tau, z, mean, q, penalty)

    def _energy(self, at: _Position, log_density: Tensor, momentum: Tensor) -> Tensor:
        """−log p(x, momentum). The sum of log q is the Jacobian of u → z."""
        twice = at.q.log().addcmul_(at.penalty, at.z.square()).sum(-1, keepdim=True)
        twice += momentum.square().sum(-1, keepdim=True)
        if self.penalty.floor:
            twice.add_(at.log_tau.exp(), alpha=self.penalty.floor)
        return twice.mul_(0.5).sub_(log_density).sub_(self.penalty.log_weight_density(at.log_tau))

    def _force(self, at: _Position, gradient: Tensor, tuning: BlockTuning) -> Tensor:
        """The gradient of log p in v. It uses dz/d log τ = −τλ (z + b / q) / 2q."""
        by_z = gradient.bmm(self.frame.basis.mT).addcmul_(at.penalty, at.z, value=-1)
        terms = (at.z + at.mean).mul_(by_z).add_(1).div_(at.q).addcmul_(at.z, at.z)
        by_log_tau = self.penalty.log_weight_slope(at.log_tau)
        by_log_tau.sub_(terms.mul_(at.penalty).sum(-1, keepdim=True), alpha=0.5)
        if self.penalty.floor:
            by_log_tau.sub_(at.log_tau.exp(), alpha=self.penalty.floor / 2)
        return torch.cat([by_z.div_(at.q.sqrt()), by_log_tau], -1).bmm(tuning.scale.mT)


def _rescaled(tuning: BlockTuning, v: Tensor, force: Tensor) -> BlockTuning:
    scale, unscale = matched_scale(v, force)
    return tuning._replace(
        shift=torch.baddbmm(tuning.shift, v.mean(1, keepdim=True), tuning.scale),
        scale=scale @ tuning.scale,
        unscale=tuning.unscale @ unscale,
    )


def _steps_for(step_size: Tensor) -> int:
    """Enough steps for a turn in most data sets. A batch shares the number, not the size."""
    size = float(step_size.quantile(0.15, interpolation="lower"))
    return min(math.ceil(_TURN / size - 0.2), _MOST_STEPS)
