"""The posterior mode, by LBFGS.

The search goes in rounds. Each measures the Hessian, checks the Newton decrement, and runs LBFGS
in the coordinates that whiten that Hessian, where it needs only a few steps. A batch of data sets
is one separable problem.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.inference.laplace import TauMarginal
from torchcure.inference.reparametrization import Expansion, Reparametrization
from torchcure.inference.target import Penalty, Target, unpenalized, unpenalized_gradient

_ROUNDS = 40
_ROUNDS_THAT_MOVE_TAU = 12
_LBFGS_STEPS = 10
_FIRST_TAU = 10.0


class ModeSearch(NamedTuple):
    expansion: Expansion
    frame: Reparametrization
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
        frame, is_definite = Reparametrization.of(expansion, penalty, weight)
        ascent = expansion.gradient - weight * _roughness_slope(penalty, point)
        decrement = (ascent @ frame.basis.mT).square().sum(-1, keepdim=True)
        settled = ~(decrement > tolerance)

        if tau is None and delta is None and round_ < _ROUNDS_THAT_MOVE_TAU:
            move = (TauMarginal.of(frame, penalty).median() - frame.log_tau).clamp(-3, 3)
            # Far from the mode the quadratic says little about τ.
            moves = (move.abs() > 0.5) & (decrement < 10)
            if moves.any():
                weight = torch.where(moves, weight * move.exp(), weight)
                frame, _ = Reparametrization.of(expansion, penalty, weight)
                settled = settled & ~moves
        if settled.all() or round_ == _ROUNDS - 1:
            break
        point = _lbfgs(target, point, frame.basis * ~settled, weight, delta, tolerance)
    decrement = decrement.flatten()
    return ModeSearch(expansion, frame, decrement, is_definite, decrement <= tolerance)


def _lbfgs(
    target: Target, point: Tensor, basis: Tensor, tau: Tensor, delta: float | None, tolerance: float
) -> Tensor:
    penalty = target.smoothing

    def evaluate(w: Tensor) -> tuple[Tensor, Tensor]:
        if delta is None:
            weight, cost = tau, tau.squeeze(-1) * penalty.roughness(w) / 2
        else:  # τ is profiled out, and by the envelope theorem the gradient keeps its form.
            weight = _best_tau(penalty, w, delta).unsqueeze(-1)
            cost = (penalty.tau_shape - 1) * penalty.tau_rate(w, delta).log()
        slope = weight * _roughness_slope(penalty, w) - unpenalized_gradient(target, w)
        return (cost - unpenalized(target, w)).unsqueeze(-1), slope @ basis.mT

    step = torch.zeros_like(point)
    initial: list[Tensor] = []

    def closure() -> float:
        cost, slope = evaluate(torch.baddbmm(point, step, basis))
        initial[:] = initial or [cost]
        # A trial step can land where the exponentials are huge or overflow. Compressing the
        # rise keeps the line search's interpolation finite, and leaves the minimum in place.
        change = (cost - initial[0]).nan_to_num(nan=1e300)
        rise = change.clamp(min=0)
        step.grad = (slope / (1 + rise)).nan_to_num(0.0, 0.0, 0.0)
        return float((change.clamp(max=0) + rise.log1p()).sum())

    torch.optim.LBFGS(
        [step],
        max_iter=_LBFGS_STEPS,
        max_eval=4 * _LBFGS_STEPS,
        tolerance_grad=(tolerance / point.shape[-1]) ** 0.5 / 2,
        tolerance_change=tolerance * 1e-4,
        line_search_fn="strong_wolfe",
    ).step(closure)
    return torch.baddbmm(point, step, basis)


def _best_tau(penalty: Penalty, w: Tensor, delta: float) -> Tensor:
    return (penalty.tau_shape - 1) / penalty.tau_rate(w, delta)


def _roughness_slope(penalty: Penalty, w: Tensor) -> Tensor:
    """Half the gradient of the roughness."""
    size = len(penalty.centre)
    slope = (w[..., :size] - penalty.centre) @ penalty.root.T @ penalty.root
    return pad(slope, (0, w.shape[-1] - size))
