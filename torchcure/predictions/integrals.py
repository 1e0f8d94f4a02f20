"""Integrals over time for a block of rows, each of which may have a start and breaks of its own.

The rows share their panels, so a baseline is evaluated once. Only the stretch from a row's start
to the next shared edge, and that from the last such edge to a time of its own, are the row's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure.columns.reading import Label
from torchcure.lifetables.link import Background
from torchcure.model.baselines import Baseline
from torchcure.nn import panels
from torchcure.nn.distribution import Among, CureDistribution, curve_behind
from torchcure.predictions.chunks import room
from torchcure.predictions.distributions import Changing
from torchcure.predictions.other_causes import survival
from torchcure.predictions.query import Block, Formula, Query

# In horizons: the last edge on the way to an infinite time.
FAR = 1e20
# Panels of a falling exponential end at so many e-foldings. The last leaves nothing that counts.
FOLDS = (0.25, 1.0, 2.5, 5.0, 9.0, 14.0, 21.0)
# A row is steep if less than this is left of it after about two panels. It then gets narrow panels
# of its own, each three times as wide as the one before.
_STEEP, _TRIPLINGS = math.exp(-4), 10
_QUANTILE_STEPS = 8
# From a measure's first four moments on [−1, 1] to the weights that it gives Gauss's nodes.
_FROM_MOMENTS = np.linalg.inv(np.vander(panels.GAUSS[0], increasing=True))


def integrate(
    rule: panels.Rule,
    d: Any,
    at: Block,
    among: Among = "population",
    breaks: Sequence[Tensor] = (),
    terms: int = 4,
) -> Tensor:
    """Integrate from `at.start` to each time of `at.asked`, and return (n, m, ..., draws).

    Args:
        d: The fit's own distribution. It and `at.others` decide the panels.
        breaks: Where else the integrand jumps or bends, each (k,) or (n, k).
        terms: How many values the rule holds at once for a row, a draw and a panel.
    """
    causes, start, ends = (d, *at.others), at.start, at.asked
    baselines = [baseline_of(x) for x in causes if not isinstance(x, Background)]
    breaks = [*breaks, *(x for cause in causes for x in _breaks(cause, start))]
    last = min(float(ends.max()), FAR * baselines[0].horizon)
    shared = [panels.panel_edges(baselines, last), *(x for x in breaks if x.ndim == 1)]
    shared = [torch.cat([*shared, ends.new_tensor([last])]).clamp(max=last)]
    edges = torch.cat(shared + [ends] * (ends.ndim == 1)).unique()
    edges = edges if len(edges) > 1 else edges.repeat(2)  # One empty panel, if all times are 0.
    size, cuts = room(terms * math.prod(at.shape)), [x for x in breaks if x.ndim > 1]
    if at.since is None and not cuts:
        return panels.accumulated(rule, edges, ends, size=size)
    if at.since is not None:
        cuts += _steep_start(d, at, among, baselines[0].horizon)
    start = start.clamp(max=edges[-1])
    own = side_by_side(start, *cuts).clamp(start, edges[-1])
    join = edges[torch.searchsorted(edges, own.amax(-1, keepdim=True))]
    own = _in_order(side_by_side(own, edges), start, join) if cuts else side_by_side(start, join)
    early = panels.accumulated(rule, own, ends.clamp(start, join), size=size)
    # An end before the join has no later panel. As 0 it stays an edge, which costs nothing.
    later = ends if ends.ndim == 1 else ends.where(ends > join, 0.0)
    return early + panels.accumulated(rule, edges, later, join, size)


def by_cause(query: Query, causes: Sequence[Label], own: int) -> tuple[Query, Formula]:
    """Return a query and a formula for each cause's cumulative incidence, ∫ h_k · Π_j S_j.

    `own` is the place of the query's fit among the causes. Its `others` are in their order.
    """

    def formula(d: Any, at: Block) -> Tensor:
        hazards = cumulative_hazards([*at.others[:own], d, *at.others[own:]], at.survived)
        at = at._replace(asked=at.grid, since=at.survived)
        total = integrate(panels.incidence_rule(hazards), d, at, terms=6 * len(hazards))
        return total.clamp_(0, 1).permute(3, 0, 1, 2)

    return replace(query, causes=pd.Index(causes, name="cause")), formula


def cumulative_hazards(causes: Sequence[Any], survived: Tensor | None) -> list[panels.TimeFunction]:
    """Return each cause's cumulative hazard since `survived`, as (draws or 1, n, k)."""

    def accrued(cause: Any, times: Tensor) -> Tensor:
        if isinstance(cause, CureDistribution):
            return cause.cumulative_hazard(times, survived=survived)
        values = cause.survival(times, survived=survived).log().neg()
        return values[None] if isinstance(cause, Background) else values

    return [partial(accrued, cause) for cause in causes]


def all_cause_quantile(d: CureDistribution, at: Block, among: Among) -> Tensor:
    """Return the time at which survival from the fit's cause and the life table's is 1 − p.

    That is how long the cumulative hazard stays below −log(1 − p), if it is linear in short steps.
    """
    levels, far = -(-at.grid).log1p(), FAR * baseline_of(d).horizon
    shares = levels.new_tensor(range(_QUANTILE_STEPS + 1)) / _QUANTILE_STEPS

    def nodes(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        times = left.unsqueeze(-1).lerp(right.unsqueeze(-1), shares)
        return times, times.diff()

    def share_below(times: Tensor) -> Tensor:
        alive = panels.at_nodes(lambda t: survival(among)(d, at._replace(grid=t)), times)
        accrued = alive.clamp(min=1e-300).log_().neg_().unsqueeze(3)
        gain = accrued.diff(dim=2).clamp_(min=1e-300)
        return (levels[:, None] - accrued[:, :, :-1]).div_(gain).clamp_(0, 1)

    # Nobody lasts longer than the life table alone would let them.
    latest = at.others[0].time_at(levels.max()[None], at.start).nan_to_num(far, far)
    within = at._replace(asked=latest.clamp(max=far), since=at.survived)
    terms = _QUANTILE_STEPS * len(levels)
    waited = integrate(panels.Rule(nodes, share_below), d, within, among, terms=terms)
    waited = waited[:, 0].permute(2, 0, 1)
    return within.start + waited.where(waited < far / 2, math.inf)


def weighted_nodes(
    weight: Callable[[Tensor], Tensor], breaks: Tensor, left: Tensor, right: Tensor
) -> tuple[Tensor, Tensor]:
    """Gauss's nodes in adjacent panels, with weights that are exact for `weight` times a cubic.

    The weight is a factor that no draw changes, such as a life table's survival. Its `breaks`,
    where it bends, then cost no evaluation of the draws.
    """
    edges = torch.atleast_2d(torch.cat([left, right[..., -1:]], -1))
    fine = _in_order(side_by_side(edges, breaks), edges[:, :1], edges[:, -1:])
    times, masses = panels.gauss_nodes(fine[:, :-1], fine[:, 1:])
    masses = masses * weight(times.flatten(1)).unflatten(1, times.shape[1:])
    roots = edges.sqrt().expand(len(fine), -1).contiguous()
    panel = (torch.searchsorted(roots, fine[:, 1:].sqrt()) - 1).clamp(min=0)
    low, width = (x.gather(1, panel).unsqueeze(-1) for x in (roots, roots.diff()))
    position = torch.where(width > 0, 2 * (times.sqrt() - low) / width - 1, 0.0).clamp(-1, 1)
    moments = masses.new_zeros(len(_FROM_MOMENTS), len(masses), left.shape[-1])
    for moment in moments:
        moment.scatter_add_(1, panel.expand(len(masses), -1), masses.sum(-1))
        masses = masses * position
    weights = moments.permute(1, 2, 0) @ edges.new_tensor(_FROM_MOMENTS)
    return panels.gauss_nodes(left, right)[0], weights


def side_by_side(*pieces: Tensor) -> Tensor:
    """Join times that all rows share, (k,), and rows' own, (n, k), on the last axis."""
    rows = max(piece.shape[:-1] for piece in pieces)
    return torch.cat([piece.expand(*rows, -1) for piece in pieces], -1)


def baseline_of(cause: Any) -> Baseline:
    return curve_behind(cause.parts[0] if isinstance(cause, Changing) else cause).baseline


def _breaks(cause: Any, start: Tensor) -> list[Tensor]:
    """Where a cause's hazard jumps, and for a life table enough more to follow its fall."""
    if isinstance(cause, Background):
        return [cause.starts, cause.time_at(start.new_tensor(FOLDS), start)]
    return [cause.breaks] if isinstance(cause, Changing) else []


def _steep_start(d: Any, at: Block, among: Among, horizon: float) -> list[Tensor]:
    """More edges for the rows whose survival, in any draw, falls at once after their start."""
    reach = (at.start * horizon).sqrt() / 6 + (at.start - horizon).relu() / 2
    fitted = tuple(x for x in at.others if not isinstance(x, Background))
    left = survival(among)(d, at._replace(grid=at.start + reach, others=fitted))
    if not (is_steep := left.amin(0) < _STEEP).any():
        return []
    shares = 3.0 ** -reach.new_tensor(range(_TRIPLINGS))
    return [at.start + reach.where(is_steep, 0.0) * shares]


def _in_order(times: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """Each row's distinct times from its first to its last. A row with fewer repeats its last."""
    times = times.clamp(first, last).sort().values
    times[..., 1:] = torch.where(times.diff() == 0, last, times[..., 1:])
    return times.sort().values[..., : max(int((times < last).sum(-1).max()), 1) + 1]
