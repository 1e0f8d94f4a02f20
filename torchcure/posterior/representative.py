"""What stands in for all of the draws: an evenly spread subset of them, or one central point.

For the point, the mean serves where the posterior is about normal. Where it is bent, as along the
ridge on which cure trades against late events, the mean's curves can leave their own bands. It is
then moved until the curves of some reference rows are at their posterior medians.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcure.model.baselines.splines import Monotone
from torchcure.nn.regression import PromotionTimeCure, distributions

_DRAWS = 2_000
_TIMES = 12
# In horizons.
_LATER = (1.5, 3.0, math.inf)
_PATTERNS = 8
# The mean is kept if no curve is further from its median than this, in sds, beside the median's own
# Monte Carlo error. A 95% band is 4 sds wide.
_NEAR = 0.2
_DIRECTIONS, _ROUNDS, _NUDGE = 24, 6, 1e-4
# What a move of one posterior sd costs, against a mean squared gap in the curves' sds.
_RESTRAINT = 1e-3
_STEP_LENGTHS = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)

# A band's share of the draws, within limits: a longer run still gives a more precise band.
_ONE_IN, _LEAST, _MOST = 6, 600, 4_000


def spread_draws(total: int, most: int | None = None) -> Tensor | slice:
    """Which of the chains' draws, set end to end, a band uses."""
    count = min(max(total // _ONE_IN, _LEAST), _MOST) if most is None else most
    if count >= total:
        return slice(None)
    # Every gap is odd. Successive draws are antithetic, so those an even gap apart are alike.
    k = torch.arange(count, device="cpu")
    return k + 2 * (k * (total - count) // (2 * count))


def posterior_mean(model: PromotionTimeCure, draws: Tensor) -> Tensor:
    """The vector w whose coefficients are the means over draws (chain, draw, dimension)."""
    w, baseline, layout = draws.mean((0, 1)), model.head.baseline, model.layout
    if isinstance(baseline, Monotone):
        # φ is not linear in the free coefficients, whose own mean would give too flat a hazard.
        phi = baseline.constrain(layout.split(draws).baseline).mean((0, 1))
        layout.split(w).baseline.copy_(baseline.unconstrain_monotone(phi))
    return w


@torch.no_grad()
def central_point(model: PromotionTimeCure, w: Tensor) -> Tensor:
    """The vector of `point=True`, from draws (chain, draw, dimension)."""
    layout, curves, draws = model.layout, _reference_curves(model), w.flatten(0, 1)
    draws = draws[spread_draws(len(draws), _DRAWS)]
    # A module holds none of a forecast's noise.
    is_held = torch.ones_like(draws[0])
    if layout.noise is not None:
        is_held[layout.spans[layout.noise]] = 0
    mean, values = posterior_mean(model, w) * is_held, curves(draws)
    low, median, high = values.quantile(values.new_tensor([0.16, 0.5, 0.84]), 0)
    sd = ((high - low) / 2).clamp(min=1e-6)

    def gaps(w: Tensor) -> Tensor:
        return (curves(w) - median) / sd

    if not gaps(mean[None]).abs().max() > _NEAR + 3 / math.sqrt(len(draws)):
        return mean
    # The moves with which the curves covary most. None is longer than a posterior sd.
    scores = ((values - median) / sd).nan_to_num().clamp(-4, 4)
    strengths, patterns = torch.linalg.eigh(scores.T.cov(correction=0))
    if not (count := min(_DIRECTIONS, int((strengths > 1e-9 * strengths[-1]).sum()))):
        return mean
    white = (scores - scores.mean(0)) @ (patterns / strengths.sqrt()).flip(1)[:, :count]
    directions = white.T @ (draws - mean) / len(draws) * is_held
    return (
        mean + _least_squares(lambda c: gaps(mean + c @ directions), directions[:, 0]) @ directions
    )


def _least_squares(gaps: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Gauss-Newton steps on mean gaps(c)² + restraint · |c|², from 0. `gaps` takes a batch."""
    c, eye, lengths = (
        torch.zeros_like(like),
        torch.ones_like(like).diag(),
        like.new_tensor(_STEP_LENGTHS),
    )
    for _ in range(_ROUNDS):
        here, *nudged = gaps(torch.cat([c[None], c + _NUDGE * eye]))
        slopes = (torch.stack(nudged) - here) / _NUDGE
        curvature = slopes @ slopes.T / len(here) + _RESTRAINT * eye
        step = torch.linalg.solve_ex(curvature, slopes @ here / len(here) + _RESTRAINT * c)[0]
        tried = c - lengths[:, None] * step.nan_to_num(0.0, 0.0, 0.0)
        costs = gaps(tried).square().mean(1) + _RESTRAINT * tried.square().sum(1)
        c = tried[costs.nan_to_num(math.inf).argmin()]
    return c


def _reference_curves(model: PromotionTimeCure) -> Callable[[Tensor], Tensor]:
    """From vectors (k, dimension) to the reference rows' log cumulative hazards, (k, values)."""
    baseline, rows = model.head.baseline, _reference_rows(model)
    shares = (rows.new_tensor(range(1, _TIMES + 1)) / _TIMES) ** 2
    times = torch.cat([baseline.time_of(shares), baseline.horizon * rows.new_tensor(_LATER)])
    x, z = rows.split(list(model.layout.widths), 1)

    def curves(w: Tensor) -> Tensor:
        survival = distributions(model, w)(x, z).survival(times)
        return survival.log().neg().clamp(1e-12, 1e3).log().flatten(1)

    return curves


def _reference_rows(model: PromotionTimeCure) -> Tensor:
    """In each stratum, rows whose fixed columns are at their means, or an sd to either side.

    They come from the model's own scaling, since a fit may have been saved without its data.
    """
    layout, centre, spread = model.layout, model.centre, model.spread
    rows = (centre + torch.cat(layout.blank_rows(centre), 1)).repeat(1 + _PATTERNS, 1)
    fixed = layout.fixed_columns
    # A covariate that is in both parts has the same moments there, and takes the same signs.
    moments = torch.stack([centre, spread], 1)[fixed].tolist()
    kinds = [1 + moments.index(own) % (_PATTERNS - 1) for own in moments]
    signs = rows.new_tensor(
        [[(-1) ** (row & x).bit_count() for x in kinds] for row in range(_PATTERNS)]
    )
    if model.residualizer is not None:  # A product must move with its factors, as in the data.
        signs = torch.linalg.solve(model.residualizer, signs, left=False)
    rows[1:, fixed] += spread[fixed] * signs
    rows = rows[: None if fixed else 1].repeat(layout.curves, 1, 1)
    if layout.strata is not None:
        rows[..., layout.columns[layout.strata].start] = rows.new_tensor(range(layout.curves))[
            :, None
        ]
    return rows.flatten(0, 1)
