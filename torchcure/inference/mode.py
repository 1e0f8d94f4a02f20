"""The posterior mode, by LBFGS.

The search goes in rounds. Each measures the Hessian, checks the Newton decrement, and runs LBFGS
in the coordinates that whiten that Hessian, where it needs only a few steps. A batch of data sets
is one separable problem, and a first step of its own length lets each of them make headway.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.inference.coordinates import Coordinates, Expansion
from torchcure.inference.laplace import TauMarginal
from torchcure.inference.target import Penalty, Target, unpenalized, unpenalized_gradient

_ROUNDS = 40
_ROUNDS_THAT_MOVE_TAU = 12
_LBFGS_STEPS = 10
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-5, 0.0)
_FIRST_TAU = 10.0


class ModeSearch(NamedTuple):
    expansion: Expansion
    frame: Coordinates
    decrement: Tensor  # (D,): the squared distance left to the mode, in posterior sds
    is_definite: Tensor  # (D,)
    converged: Tensor  # (D,)


def search_mode(
    target: Target, *, tau: float | None = None, delta: float | None = None, tolerance: float
) -> ModeSearch:
    """The mode of w at a fixed τ, or of (w, τ) at a fixed δ.

    With neither, τ moves to the median of its approximate marginal posterior. The joint mode
    would not do for that: it has τ at infinity.
    """
    penalty, point = target.smoothing, target.start.unsqueeze(1)
    weight = torch.full_like(point[..., :1], tau or _FIRST_TAU)
    for round_ in range(_ROUNDS):
        if delta is not None:
            weight = _best_tau(penalty, point, delta).unsqueeze(-1)
        expansion = Expansion.at(target, point)
        frame, is_definite = Coordinates.of(expansion, penalty, weight)
        ascent = expansion.gradient - weight * _roughness_slope(penalty, point)
        decrement = (ascent @ frame.basis.mT).square().sum(-1, keepdim=True)
        settled = ~(decrement > tolerance)

        if tau is None and delta is None and round_ < _ROUNDS_THAT_MOVE_TAU:
            move = (TauMarginal.of(frame, penalty).median() - frame.log_tau).clamp(-3, 3)
            # Far from the mode the quadratic says little about τ.
            moves = (move.abs() > 0.5) & (decrement < 10)
            if moves.any():
                weight = torch.where(moves, weight * move.exp(), weight)
                frame, _ = Coordinates.of(expansion, penalty, weight)
                settled = settled & ~moves
        if settled.all() or round_ == _ROUNDS - 1:
            break
        objective, basis = _Objective(target, weight, delta), frame.basis * ~settled
        ascent = expansion.gradient - weight * _roughness_slope(penalty, point)
        point = _damped_newton(objective, point, ascent @ basis.mT @ basis)
        point = _lbfgs(objective, point, basis, tolerance)
    decrement = decrement.flatten()
    return ModeSearch(expansion, frame, decrement, is_definite, decrement <= tolerance)


class _Objective(NamedTuple):
    """The negative log-posterior at a fixed τ, or with τ profiled out at a fixed δ."""

    target: Target
    tau: Tensor
    delta: float | None

    def cost(self, w: Tensor) -> Tensor:
        """(D, C, 1), and huge where the exponentials overflow."""
        penalty = self.target.smoothing
        if self.delta is None:
            roughness = self.tau.squeeze(-1) * penalty.roughness(w) / 2
        else:
            roughness = (penalty.tau_shape - 1) * penalty.tau_rate(w, self.delta).log()
        cost = roughness - unpenalized(self.target, w)
        return cost.nan_to_num(1e300, 1e300, 1e300).unsqueeze(-1)

    def slope(self, w: Tensor) -> Tensor:
        penalty, tau = self.target.smoothing, self.tau
        if self.delta is not None:  # By the envelope theorem the gradient keeps its form.
            tau = _best_tau(penalty, w, self.delta).unsqueeze(-1)
        return tau * _roughness_slope(penalty, w) - unpenalized_gradient(self.target, w)


def _damped_newton(objective: _Objective, point: Tensor, step: Tensor) -> Tensor:
    """Each data set's best multiple of its Newton step, with the lengths batched as chains."""
    trials = point + point.new_tensor(_STEP_LENGTHS).unsqueeze(-1) * step.nan_to_num(0.0, 0.0, 0.0)
    return trials.take_along_dim(objective.cost(trials).argmin(1, keepdim=True), 1)


def _lbfgs(objective: _Objective, point: Tensor, basis: Tensor, tolerance: float) -> Tensor:
    step, initial = torch.zeros_like(point), objective.cost(point)
    best, least = point, initial

    def closure() -> float:
        nonlocal best, least
        w = torch.baddbmm(point, step, basis)
        cost = objective.cost(w)
        # The line search sees only the sum, and would trade one data set against another.
        best, least = torch.where(cost < least, w, best), torch.minimum(cost, least)
        # Compressing a rise keeps its interpolation finite, and leaves the minimum in place.
        rise = (cost - initial).clamp(min=0)
        step.grad = (objective.slope(w) @ basis.mT / (1 + rise)).nan_to_num(0.0, 0.0, 0.0)
        return float(((cost - initial).clamp(max=0) + rise.log1p()).sum())

    torch.optim.LBFGS(
        [step],
        max_iter=_LBFGS_STEPS,
        max_eval=4 * _LBFGS_STEPS,
        tolerance_grad=(tolerance / point.shape[-1]) ** 0.5 / 2,
        tolerance_change=tolerance * 1e-4,
        line_search_fn="strong_wolfe",
    ).step(closure)
    return best


def _best_tau(penalty: Penalty, w: Tensor, delta: float) -> Tensor:
    return (penalty.tau_shape - 1) / penalty.tau_rate(w, delta)


def _roughness_slope(penalty: Penalty, w: Tensor) -> Tensor:
    """Half the gradient of the roughness."""
    size = len(penalty.centre)
    slope = (w[..., :size] - penalty.centre) @ penalty.root.T @ penalty.root
    return pad(slope, (0, w.shape[-1] - size))
