"""What the two kernels share: the chains' state, their starts, Metropolis and Gibbs steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.inference.adaptation import dense_places
from torchcure.inference.coordinates import Coordinates
from torchcure.inference.draws import gamma, normal, uniform
from torchcure.inference.laplace import TauMarginal
from torchcure.inference.target import Smoothing, Target, unpenalized

_OVERDISPERSION = 1.5
_RETREATS = 6
# A chain that accepts less often than this is stuck.
STUCK_ACCEPTANCE = 0.05


class State(NamedTuple):
    w: Tensor  # (D, C, d)
    log_tau: Tensor  # (D, C, J)
    delta: Tensor  # (D, C, J)
    log_density: Tensor  # (D, C, 1): `unpenalized` at w, which Gibbs steps leave unchanged
    gradient: Tensor  # (D, C, d): the likelihood's, which only the block kernel keeps current


class StepInfo(NamedTuple):
    acceptance: Tensor  # (D, C, proposals): the probabilities of accepting
    divergent: Tensor  # (D, C, 1): whether a proposal's density was lost or not a number


def metropolis(log_ratio: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Whether each proposal is accepted, and with what probability. A NaN is rejected."""
    probability = log_ratio.nan_to_num(-1e3, -1e3, -1e3).clamp_(max=0).exp_()
    return uniform(probability.shape, probability, generator) < probability, probability


def draw_tau(state: State, smoothing: Smoothing, generator: torch.Generator) -> State:
    rate = smoothing.tau_rate(state.w, state.delta)
    return state._replace(log_tau=gamma(smoothing.tau_shape, rate, generator).log_())


def draw_delta(state: State, smoothing: Smoothing, generator: torch.Generator) -> State:
    rate = smoothing.delta_rate(state.log_tau.exp())
    return state._replace(delta=gamma(smoothing.delta_shape, rate, generator))


def free_stuck(state: State, acceptance: Tensor) -> State:
    """Restart each stuck chain from the one with the best rate, (D, C, 1). For warm-up only."""
    is_stuck, best = acceptance < STUCK_ACCEPTANCE, acceptance.argmax(1, keepdim=True)
    return State._make(torch.where(is_stuck, part.take_along_dim(best, 1), part) for part in state)


def overdispersed_starts(
    target: Target, coordinates: Coordinates, chains: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """w, log τ and δ from a widened Laplace approximation.

    A start that lands far up one of the likelihood's exponential walls retreats towards the mode.
    """
    sets, _, dimension = coordinates.origin.shape
    smoothing = Smoothing(target.penalties, coordinates.b)
    marginal = TauMarginal.of(coordinates, smoothing)
    levels = uniform((sets, chains, len(target.penalties)), coordinates.b, generator)
    shift = _OVERDISPERSION * (marginal.quantile(levels) - coordinates.log_tau)
    u = coordinates.correlate(normal((sets, chains, dimension), coordinates.b, generator))
    # Widening every coordinate of a large block would put the start far outside the posterior.
    dense = dense_places(coordinates, target.penalties)
    u[..., slice(None) if dense is None else dense[dense < dimension]] *= _OVERDISPERSION
    mode = coordinates.centre()
    lowest = unpenalized(target, mode) - (_OVERDISPERSION**2 * dimension + 50)
    for _ in range(_RETREATS):
        w = coordinates.position(u, coordinates.log_tau + shift).w
        is_sound = (unpenalized(target, w) > lowest).unsqueeze(-1)
        if is_sound.all():
            break
        u, shift = torch.where(is_sound, u, u / 2), torch.where(is_sound, shift, shift / 2)
    w, log_tau = torch.where(is_sound, w, mode), coordinates.log_tau + shift
    return w, log_tau, gamma(smoothing.delta_shape, smoothing.delta_rate(log_tau.exp()), generator)
