"""The posterior mode, by LBFGS.

The search goes in rounds. Each measures the Hessian, checks the Newton decrement, and runs LBFGS
in the coordinates that whiten that Hessian, where it needs only a few steps. A batch of data sets
is one separable problem, and a first step of its own length lets each of them make headway.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcure.inference.coordinates import Coordinates, Expansion, Whitening
from torchcure.inference.laplace import TauMarginal
from torchcure.inference.target import Smoothing, Target, unpenalized, unpenalized_gradient

_ROUNDS = 40
_ROUNDS_THAT_MOVE_TAU = 12
_LBFGS_STEPS = 10
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-5, 0.0)
_FIRST_TAU = 10.0


class ModeSearch(NamedTuple):
    expansion: Expansion
    coordinates: Coordinates
    decrement: Tensor  # (D,): the squared distance left to the mode, in posterior sds
    is_definite: Tensor  # (D,)
    converged: Tensor  # (D,)


def search_mode(
    target: Target,
    *,
    tau: float | None = None,
    delta: float | None = None,
    tolerance: float,
    start: ModeSearch | None = None,
) -> ModeSearch:
    """The mode of w at a fixed τ of the baseline, or of (w, τ) at a fixed δ.

    Any other τ moves to the median of its approximate marginal posterior. The joint mode
    would not do for that: it has τ at infinity.

    Args:
        start: The search of a similar target, to go on from.
    """
    point = target.start.unsqueeze(1) if start is None else start.expansion.point
    smoothing = Smoothing(target.penalties, point)
    weight = point.new_full((len(point), 1, len(target.penalties)), _FIRST_TAU)
    is_free = torch.ones_like(weight, dtype=torch.bool)
    weight[..., 0], is_free[..., 0] = tau or _FIRST_TAU, tau is None and delta is None
    is_free[..., 0] &= target.penalties[0].rank > 0  # Otherwise that τ weighs nothing.
    weight = weight if start is None else start.coordinates.log_tau.exp()
    objective = _Objective(target, smoothing, weight, delta)
    for round_ in range(_ROUNDS):
        expansion = Expansion.at(target, point)
        weight = objective.weight(point)
        coordinates, is_definite = Coordinates.of(expansion, target.penalties, weight)
        ascent = expansion.gradient - smoothing.slope(point, weight)
        decrement = coordinates.whitening().vjp(ascent).square().sum(-1, keepdim=True)
        decrement = decrement.nan_to_num(math.inf, math.inf)
        settled = decrement <= tolerance

        if round_ < _ROUNDS_THAT_MOVE_TAU:
            marginal = TauMarginal.of(coordinates, smoothing)
            move = (marginal.median() - coordinates.log_tau).clamp(-3, 3)
            # Far from the mode the quadratic says little about τ.
            moves = is_free & (move.abs() > marginal.spread().clamp(0.02, 0.5)) & (decrement < 10)
            if moves.any():
                weight = torch.where(moves, weight * move.exp(), weight)
                objective = objective._replace(tau=weight)
                coordinates, _ = Coordinates.of(expansion, target.penalties, weight)
                settled = settled & ~moves.any(-1, keepdim=True)
        if (settled | decrement.isinf()).all() or round_ == _ROUNDS - 1:
            break
        basis = Whitening._make(part * ~settled for part in coordinates.whitening())
        ascent = expansion.gradient - smoothing.slope(point, weight)
        point = _damped_newton(objective, point, basis.step(basis.vjp(ascent)))
        point = _lbfgs(objective, point, basis, tolerance)
    decrement = decrement.flatten()
    return ModeSearch(expansion, coordinates, decrement, is_definite, decrement <= tolerance)


class _Objective(NamedTuple):
    """The negative log-posterior at fixed τ, or with the first profiled out at a fixed δ."""

    target: Target
    smoothing: Smoothing
    tau: Tensor
    delta: float | None

    def weight(self, w: Tensor) -> Tensor:
        tau = self.tau.repeat(1, w.shape[1], 1)
        if self.delta is not None:
            best = (self.smoothing.tau_shape - 1) / self.smoothing.tau_rate(w, self.delta)
            tau[..., 0] = best[..., 0]
        return tau

    def cost(self, w: Tensor) -> Tensor:
        """(D, C, 1), and huge where the exponentials overflow."""
        costs = self.tau * self.smoothing.roughness(w) / 2
        if self.delta is not None:
            costs[..., 0] = (1 - self.smoothing.tau_shape[0]) * self.weight(w)[..., 0].log()
        cost = costs.sum(-1) - unpenalized(self.target, w)
        return cost.nan_to_num(1e300, 1e300, 1e300).unsqueeze(-1)

    def slope(self, w: Tensor) -> Tensor:
        """By the envelope theorem, profiling τ out leaves the gradient its form."""
        return self.smoothing.slope(w, self.weight(w)) - unpenalized_gradient(self.target, w)


def _damped_newton(objective: _Objective, point: Tensor, step: Tensor) -> Tensor:
    """Each data set's best multiple of its Newton step, with the lengths batched as chains."""
    trials = point + point.new_tensor(_STEP_LENGTHS).unsqueeze(-1) * step.nan_to_num(0.0, 0.0, 0.0)
    return trials.take_along_dim(objective.cost(trials).argmin(1, keepdim=True), 1)


class _LBFGS(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Torch's own imports its compiler. That takes seconds, and Ctrl-C would leave it half
        imported, so that no later fit could run."""
        self.param_groups.append(self.defaults | param_group)


def _lbfgs(objective: _Objective, point: Tensor, basis: Whitening, tolerance: float) -> Tensor:
    step, initial = torch.zeros_like(point), objective.cost(point)
    best, least = point, initial

    def closure() -> float:
        nonlocal best, least
        w = point + basis.step(step)
        slope = basis.vjp(objective.slope(w))
        cost = objective.cost(w).where(slope.isfinite().all(-1, keepdim=True), 1e300)
        # The line search sees only the sum, and would trade one data set against another.
        best, least = torch.where(cost < least, w, best), torch.minimum(cost, least)
        # Compressing a rise keeps its interpolation finite, and leaves the minimum in place.
        rise = (cost - initial).clamp(min=0)
        step.grad = (slope / (1 + rise)).nan_to_num(0.0, 0.0, 0.0)
        return float(((cost - initial).clamp(max=0) + rise.log1p()).sum())

    _LBFGS(
        [step],
        max_iter=_LBFGS_STEPS,
        max_eval=4 * _LBFGS_STEPS,
        tolerance_grad=(tolerance / point.shape[-1]) ** 0.5 / 2,
        tolerance_change=tolerance * 1e-4,
        line_search_fn="strong_wolfe",
    ).step(closure)
    return best
