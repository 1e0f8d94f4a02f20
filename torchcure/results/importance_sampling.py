"""Leave-one-out by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""

import math

import torch
from torch import Tensor

_SHORTEST_TAIL = 5
# The estimate of k is shrunk towards 1/2, as if by so many more draws.
_PRIOR_DRAWS = 10


def smoothed_leave_one_out(log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """Each subject's log p(its outcome | the others') and Pareto k, from (draws, subjects).

    The importance ratios are 1 / likelihood. The largest are replaced by the quantiles of a
    generalized Pareto distribution that is fitted to them, and whose shape is k.
    """
    draws, lowest = len(log_likelihood), log_likelihood.amin(0)
    count = min(math.ceil(min(draws / 5, 3 * math.sqrt(draws))), draws - 1)
    ratios = (lowest - log_likelihood).exp()  # at most 1
    largest = ratios.topk(count + 1, 0).values.flip(0)
    cutoff, tail = largest[0], largest[1:]
    smoothed, k = tail, torch.full_like(cutoff, math.inf)
    if count >= _SHORTEST_TAIL:
        k, scale = _generalized_pareto(tail - cutoff)
        levels = (torch.arange(count, dtype=k.dtype, device=k.device)[:, None] + 0.5) / count
        smoothed = (cutoff + scale * (-k * (-levels).log1p()).expm1() / k).clamp(max=1)
        # There is nothing to fit if the draws agree, or if the ratios of all but a few underflow.
        smoothed = smoothed.where(k.isfinite(), tail)
        k = k.where(k.isfinite(), torch.where(cutoff > 0.01, 0.0, math.inf))
    # A ratio times its likelihood is e^lowest, unless it was smoothed.
    weighted = draws - count + (smoothed / tail).nan_to_num(1.0, 1.0).sum(0)
    total = ratios.sum(0) + (smoothed - tail).sum(0)
    return torch.where(lowest.isinf(), lowest, lowest + (weighted / total).log()), k


def reliable_k(draws: int) -> float:
    """The k above which so many draws are too few."""
    return min(1 - 1 / math.log10(max(draws, 10)), 0.7)


def _generalized_pareto(excess: Tensor) -> tuple[Tensor, Tensor]:
    """Zhang and Stephens's (2009) estimate of the shape and scale, for each sorted column."""
    count = len(excess)
    points = 30 + int(math.sqrt(count))
    places = torch.arange(points, dtype=excess.dtype, device=excess.device)[:, None] + 0.5
    quartile = excess[int(count / 4 + 0.5) - 1]
    grid = 1 / excess[-1] + (1 - (points / places).sqrt()) / (3 * quartile)  # of −shape / scale
    shapes = torch.stack([(-point * excess).log1p().mean(0) for point in grid])
    profile = count * ((-grid / shapes).log() - shapes - 1)
    best = (profile.softmax(0) * grid).sum(0)
    shape = (-best * excess).log1p().mean(0)
    return (count * shape + _PRIOR_DRAWS / 2) / (count + _PRIOR_DRAWS), -shape / best
