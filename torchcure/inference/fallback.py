"""The leapfrog fallback, for a posterior that is far from normal, at several times the cost.

Plain leapfrog works alike at any distance from the mode, where a rotation about the mode does not.
Its steps are shorter, and jumps along the posterior's valleys cover the distance.

A covariate in both parts can trade its effect on cure against its effect on timing, along a valley
that bends and may hold a second mode. For one coefficient t, the valley's floor P(t) is the mode of
the others given t. The move w → w + P(t') − P(t) is a shear, so it keeps volume, and a Metropolis
test makes it exact whatever P is. t' is drawn from the density along the floor.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcure.inference.chains import State, StepInfo, metropolis
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.draws import uniform
from torchcure.inference.dynamics import Leapfrog
from torchcure.inference.hamiltonian import BlockKernel, BlockTuning
from torchcure.inference.target import Smoothing, Target, unpenalized, unpenalized_gradient

# The floor is found at these distances from the mode, in sds, on each side.
_DISTANCES = [sum(0.8 * 1.22**k for k in range(count)) for count in range(1, 19)]
_CORRECTIONS = 6
_LENGTHS = (1.0, 0.3, 0.05, 0.0)
# Proposals come from the floor's density to this power, since a valley may widen.
_TEMPER = 0.75
# A valley is worth its moves if it puts this much of its mass where a normal distribution does not.
_ODD_SHARE = 0.02
_HOPELESS = 40.0
_MOST_VALLEYS = 40

_MOST_CORE = 300


class Valley(NamedTuple):
    place: int  # of t in w
    floor: Tensor  # (points, d), in the order of t
    mass: Tensor  # (points − 1,): each cell's probability under the proposal

    def move(self, state: State, density: "_Density", generator: torch.Generator) -> State:
        edges, reached = self.floor[:, self.place].contiguous(), self.mass.cumsum(0)
        now = state.w[..., self.place].contiguous()
        levels = uniform((2, *now.shape), now, generator)
        there = torch.searchsorted(reached, levels[0]).clamp_(max=len(reached) - 1)
        here = torch.searchsorted(edges, now).sub_(1).clamp_(0, len(reached) - 1)
        widths = edges.diff()
        share = (now - edges[here]) / widths[here]
        proposal = state.w + self._at(there, levels[1]) - self._at(here, share)
        heights = (self.mass / widths).log()
        back = torch.where((share >= 0) & (share <= 1), heights[here], -torch.inf)

        tau, log_density = state.log_tau.exp(), unpenalized(density.target, proposal).unsqueeze(-1)
        gain = log_density - state.log_density + (back - heights[there]).unsqueeze(-1)
        gain += density.penalty(state.w, tau) - density.penalty(proposal, tau)
        accepted, _ = metropolis(gain, generator)
        return state._replace(
            w=torch.where(accepted, proposal, state.w),
            log_density=torch.where(accepted, log_density, state.log_density),
        )

    def _at(self, cell: Tensor, share: Tensor) -> Tensor:
        return self.floor[cell].lerp(self.floor[cell + 1], share.unsqueeze(-1))


class _Density(NamedTuple):
    target: Target
    smoothing: Smoothing

    def penalty(self, w: Tensor, tau: Tensor) -> Tensor:
        return (tau * self.smoothing.roughness(w)).sum(-1, keepdim=True) / 2

    def value(self, w: Tensor, tau: Tensor) -> Tensor:
        """For points (k, d), as is the slope."""
        value = unpenalized(self.target, w[None]) - self.penalty(w[None], tau).squeeze(-1)
        return value[0].nan_to_num(-1e300, -1e300, -1e300)

    def slope(self, w: Tensor, tau: Tensor) -> Tensor:
        slope = unpenalized_gradient(self.target, w[None]) - self.smoothing.slope(w[None], tau)
        return slope[0].nan_to_num(0.0, 0.0, 0.0)


class Valleys:
    """The valleys of one data set's unpenalized coefficients, where they are far from normal."""

    def __init__(self, target: Target, coordinates: Coordinates) -> None:
        self.density = _Density(target, Smoothing(target.penalties, coordinates.b))
        is_free = torch.ones(coordinates.core, dtype=torch.bool, device=coordinates.b.device)
        for penalty in target.penalties:
            is_free[penalty.span] = False
        indices = is_free.nonzero()[:, 0]
        floors, heights = _trace_floors(self.density, coordinates, indices)

        distances = floors.new_tensor([*(-x for x in reversed(_DISTANCES)), 0, *_DISTANCES])
        mass, normal = (_masses(x, distances, 1.0) for x in (heights, -distances.square() / 2))
        oddness = (
            (mass - normal).relu()[:, distances[1:].abs().maximum(distances[:-1].abs()) > 3].sum(-1)
        )
        chosen = [k for k in oddness.argsort(descending=True).tolist() if oddness[k] > _ODD_SHARE]
        self.valleys = [
            Valley(int(indices[k]), floors[k], _masses(heights[k], distances, _TEMPER))
            for k in chosen[:_MOST_VALLEYS]
        ]

    def sweep(self, state: State, generator: torch.Generator) -> State:
        """One move along each. The state's gradient is left stale."""
        for valley in self.valleys:
            state = valley.move(state, self.density, generator)
        return state


def _masses(heights: Tensor, distances: Tensor, power: float) -> Tensor:
    top = heights[..., 1:].logaddexp(heights[..., :-1])
    return (power * top + distances.diff().log()).softmax(-1)


def _trace_floors(
    density: _Density, coordinates: Coordinates, indices: Tensor
) -> tuple[Tensor, Tensor]:
    """Each coefficient's floor, (k, points, d), and the log density along it, (k, points).

    All are followed outwards together, to both sides. Each step is extrapolated, and then
    corrected by BFGS, whose inverse Hessian carries over from the step before.
    """
    tau, rows = coordinates.log_tau.exp(), coordinates.whitening().rows[0]
    mode = coordinates.centre()[0]
    covariance = rows.T @ rows
    heading = covariance[indices] / covariance[indices, indices].sqrt().unsqueeze(-1)
    heading = torch.cat([-heading, heading])
    is_free = 1 - one_hot(indices.repeat(2), mode.shape[-1])
    inverse = (covariance - heading.unsqueeze(-1) * heading.unsqueeze(-2)) * is_free.unsqueeze(-1)
    point, reached, peak = mode.expand_as(heading), 0.0, density.value(mode, tau)
    points, heights = [], []
    alive = torch.arange(len(point), device=point.device)
    for distance in _DISTANCES:
        guess, height = point + (distance - reached) * heading, torch.full_like(point[:, 0], -1e3)
        if len(alive):
            guess[alive], inverse[alive], top = _correct(density, tau, guess[alive], inverse[alive])
            height[alive] = (top - peak).clamp(min=-1e3)
            alive = alive[top > peak - _HOPELESS]
        heading, point, reached = (guess - point) / (distance - reached), guess, distance
        points.append(point)
        heights.append(height)

    def joined(sides: list[Tensor], middle: Tensor) -> Tensor:
        below, above = torch.stack(sides, 1).chunk(2)
        return torch.cat([below.flip(1), middle.expand_as(below[:, :1]), above], 1)

    return joined(points, mode), joined(heights, 0 * peak)


def _correct(
    density: _Density, tau: Tensor, point: Tensor, inverse: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Climb from points (k, d) with inverse Hessians (k, d, d). Also return the heights reached."""
    slope, lengths = density.slope(point, tau), point.new_tensor(_LENGTHS)[:, None, None]
    for _ in range(_CORRECTIONS):
        trials = point + lengths * (inverse @ slope.unsqueeze(-1)).squeeze(-1)
        height, best = density.value(trials.flatten(0, 1), tau).view(len(lengths), -1).max(0)
        moved = trials[best, torch.arange(len(point), device=point.device)]
        new_slope = density.slope(moved, tau)
        step, change = (moved - point).unsqueeze(-1), (slope - new_slope).unsqueeze(-1)
        curvature, image = step.mT @ change, inverse @ change
        rho = torch.where(curvature > 1e-8, 1 / curvature, 0.0)
        inverse = inverse - rho * (step @ image.mT + image @ step.mT)
        inverse += rho * (1 + rho * change.mT @ image) * (step @ step.mT)
        point, slope = moved, new_slope
    return point, inverse, height


class LeapfrogKernel(BlockKernel):
    """For one data set at a time."""

    acceptance = 0.92
    scheme = Leapfrog
    rough = torch.float64

    def __init__(self, target: Target, coordinates: Coordinates) -> None:
        super().__init__(target, coordinates)
        is_small = not coordinates.has_diagonal_block and coordinates.core <= _MOST_CORE
        self.valleys = Valleys(target.to(coordinates.b.dtype), coordinates) if is_small else None

    def step(
        self, state: State, tuning: BlockTuning, generator: torch.Generator
    ) -> tuple[State, StepInfo]:
        if self.valleys is not None and self.valleys.valleys:
            state = self.valleys.sweep(state, generator)
            state = state._replace(gradient=self.gradient(state.w))
        return super().step(state, tuning, generator)
