"""Integrals over time, such as the restricted mean survival time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcure.lifetables.hazard import Background
from torchcure.model.baselines import Baseline
from torchcure.predictions.changing import History, Waned
from torchcure.predictions.chunks import room, slices

# From times that all rows share, (k,), or each row's own, (n, k), to values (draws, n, k).
Integrand = Callable[[Tensor], Tensor]

_RULE = np.array(np.polynomial.legendre.leggauss(4))
# From a measure's first four moments on [−1, 1] to the weights that it gives the rule's nodes.
_FROM_MOMENTS = np.linalg.inv(np.vander(_RULE[0], increasing=True))
_PANELS = 24
_GROWTH = 1.3
# After a late start the first panel is so many triplings short of the horizon.
_TRIPLINGS = 12
# Panels of a falling exponential end at so many e-foldings. The last leaves nothing that counts.
FOLDS = (0.25, 1.0, 2.5, 5.0, 9.0, 14.0, 21.0)


class Weight(NamedTuple):
    """A factor of the integrand that no draw changes, such as a life table's survival."""

    at: Callable[[Tensor], Tensor]  # from times (1 or n, k) to values (1 or n, k)
    breaks: Tensor  # where it bends, and enough more to follow its fall


def integrate(
    integrand: Integrand,
    baseline: Baseline,
    ends: Tensor,
    start: Tensor | None = None,
    breaks: Tensor | None = None,
    weight: Weight | None = None,
) -> Tensor:
    """∫ integrand(u) du from `start` to each end, (draws, n, m), by Gauss-Legendre panels in √u.

    The integrand may be steep just after the start and the horizon, as survival is for a row of
    high risk. It is never evaluated beyond the last end.

    Args:
        ends: Finite times, (m,) or (n, m). One that is not after the start gives 0.
        start: One time or (n,); 0 by default.
        breaks: Where else the integrand jumps or bends, (b,) or (n, b). Pad them with infinity.
        weight: It goes into the rule, so that its breaks cost no evaluation of the draws.
    """
    edges = panel_edges(baseline, ends, start, breaks)
    ends, order = torch.atleast_2d(ends).sort()
    # Each panel is added to the first end that it counts for, and later ends then gather those.
    bins = torch.searchsorted(ends.expand(len(edges), -1).contiguous(), edges[:, 1:].contiguous())
    all_times, all_weights = _nodes(edges)
    all_weights = all_weights if weight is None else _weighted(edges, weight)

    def areas(panels: slice) -> tuple[slice, Tensor]:
        """The ends that some panels go to, and what each gains, (n, those ends, draws)."""
        times, weights = all_times[:, panels], all_weights[:, panels]
        span = slice(int(bins[:, panels].min()), int(bins[:, panels].max()) + 1)
        goes_to = one_hot(bins[:, panels] - span.start, span.stop - span.start).mT
        rule = (goes_to.unsqueeze(-1) * weights.unsqueeze(1)).flatten(2)
        return span, weigh(rule, integrand(times.flatten(1).squeeze(0)).permute(1, 2, 0))

    span, first = areas(slice(0, 1))
    rows, _, draws = first.shape
    total = first.new_zeros(rows, ends.shape[1], draws)
    total[:, span] = first
    for part in slices(bins.shape[1] - 1, room(len(_RULE.T) * rows * max(draws, ends.shape[1]))):
        span, more = areas(slice(part.start + 1, part.stop + 1))
        total[:, span] += more
    for later, earlier in zip(total.unbind(1)[1:], total.unbind(1), strict=False):
        later += earlier
    if (order.diff() < 0).any():
        total = total.take_along_dim(order.argsort().unsqueeze(-1), 1)
    return total.permute(2, 0, 1)


def breaks_of(law: Any, last: float, start: Tensor) -> Tensor:
    """Edges, (k,) or (n, k), between which a law's survival is smooth and falls gently."""
    if isinstance(law, Background):
        return side_by_side(law.starts, law.time_at(start.new_tensor(FOLDS), start))
    if isinstance(law, History | Waned):
        return side_by_side(law.breaks, breaks_of(law.laws[0], last, start))
    baseline = law.accrual.baseline
    after_drop = [baseline.horizon * (1 + 1e-9)] * baseline.tail.drops
    return start.new_tensor([*shared_edges(baseline, last), *after_drop])


def side_by_side(*pieces: Tensor) -> Tensor:
    """Times that all rows share, (k,) or (1, k), and rows' own, (n, k), as one table."""
    tables = [torch.atleast_2d(piece) for piece in pieces]
    return torch.cat([table.expand(max(map(len, tables)), -1) for table in tables], 1)


def _nodes(edges: Tensor) -> tuple[Tensor, Tensor]:
    """The times and weights of each panel's rule, (1 or n, panels, 4)."""
    positions, weights = edges.new_tensor(_RULE)
    left, right = edges[:, :-1, None], edges[:, 1:, None]
    roots = torch.lerp(left.sqrt(), right.sqrt(), (positions + 1) / 2)
    return roots.square().clamp(left, right), weights * roots * (right.sqrt() - left.sqrt())


def _weighted(edges: Tensor, weight: Weight) -> Tensor:
    """The nodes' weights, (1 or n, panels, 4), that are exact for the weight times a cubic."""
    fine = side_by_side(edges, weight.breaks).clamp(edges[:, :1], edges[:, -1:]).sort().values
    fine = fine[:, : max(int((fine < fine[:, -1:]).sum(1).max()), 1) + 1]
    times, masses = _nodes(fine)
    masses = masses * weight.at(times.flatten(1)).unflatten(1, times.shape[1:])
    roots = edges.sqrt().expand(len(fine), -1).contiguous()
    panel = (torch.searchsorted(roots, fine[:, 1:].sqrt()) - 1).clamp(min=0)
    left, width = (x.gather(1, panel).unsqueeze(-1) for x in (roots, roots.diff()))
    position = torch.where(width > 0, 2 * (times.sqrt() - left) / width - 1, 0.0).clamp(-1, 1)
    moments = masses.new_zeros(len(_RULE.T), len(masses), edges.shape[1] - 1)
    for moment in moments:
        moment.scatter_add_(1, panel.expand(len(masses), -1), masses.sum(-1))
        masses = masses * position
    return moments.permute(1, 2, 0) @ edges.new_tensor(_FROM_MOMENTS)


def weigh(rule: Tensor, values: Tensor) -> Tensor:
    """(1 or n, m, k) times (n, k, draws)."""
    if not (counts := rule.any(1)).all():  # An empty panel's one value may be infinite.
        values = values.where(counts.unsqueeze(-1), 0.0)
    if len(rule) == 1 and values.shape[-1] == 1:  # One product, in place of n tiny ones.
        return (values[..., 0] @ rule[0].T).unsqueeze(-1)
    return rule @ values


def panel_edges(
    baseline: Baseline, ends: Tensor, start: Tensor | None, breaks: Tensor | None
) -> Tensor:
    """The panels' edges in order, (1 or n, panels + 1). A row with fewer repeats its last."""
    horizon, latest = baseline.horizon, float(ends.max())
    first = ends.new_zeros(1, 1) if start is None else start.reshape(-1, 1)
    last = torch.atleast_2d(ends).amax(-1, keepdim=True)
    pieces = [first, ends, ends.new_tensor(shared_edges(baseline, latest))]
    if start is not None:
        powers = np.arange(-_TRIPLINGS, math.log(max(latest / horizon, 1), 3) - 1)
        pieces.append(first + ends.new_tensor(horizon * 3.0**powers))
    edges = side_by_side(*pieces, *([] if breaks is None else [breaks]))
    edges = edges.maximum(first).minimum(last).sort().values
    edges[:, 1:] = torch.where(edges.diff() == 0, last, edges[:, 1:])
    return edges.sort().values[:, : max(int((edges < last).sum(1).max()), 1) + 1]


@np.errstate(over="ignore")  # An infinite edge is cut back to the last end.
def shared_edges(baseline: Baseline, last: float) -> np.ndarray:
    """Panels that end where the hazard jumps, and that widen away from 0 and from the horizon."""
    shares = np.concatenate([np.linspace(0, 1, _PANELS + 1) ** 2, 4.0 ** -np.arange(5, 12)])
    edges = [baseline.time_of(shares), baseline.breaks]
    if not baseline.tail.drops and last > baseline.horizon:
        # The hazard that is kept past the horizon may be huge, as a pinned one is.
        count = int((math.log(last / baseline.horizon) + math.log(1e4)) / math.log(_GROWTH)) + 1
        edges += [
            baseline.horizon * (1 + 1e-4 * _GROWTH ** np.arange(count)),
            np.array([baseline.end]),
        ]
    return np.concatenate(edges)
