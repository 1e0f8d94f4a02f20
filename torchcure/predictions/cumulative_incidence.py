"""Each cause's cumulative incidence, ∫ h_k · Π_j S_j, as `shared_falls` over many short steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure.columns.reading import Label
from torchcure.model.baselines import Baseline
from torchcure.nn.causes import shared_falls
from torchcure.predictions.chunks import room, slices
from torchcure.predictions.integrals import breaks_of, panel_edges, side_by_side, weigh
from torchcure.predictions.query import Block, Formula, Query

_STEPS_PER_PANEL = 4
# In horizons. One step takes all that is left from there to infinity.
_FAR = 1e4


def by_cause(query: Query, causes: Sequence[Label], own: int) -> tuple[Query, Formula]:
    """`own` is the place of the query's fit among the causes. Its `others` are in their order."""
    baseline = query.state.run.model.head.baseline

    def formula(d: Any, at: Block) -> Tensor:
        laws = [*at.others[:own], d, *at.others[own:]]
        times, places = _steps(laws, baseline, at)
        return shared_out(laws, times, places, at.survived, at.shape)

    return replace(query, causes=pd.Index(causes, name="cause")), formula


def _steps(laws: Sequence[Any], baseline: Baseline, at: Block) -> tuple[Tensor, Tensor]:
    """The steps' edges, (1 or n, k), and the place of each of the block's times among them."""
    start = at.grid.new_zeros(1, 1) if at.survived is None else at.survived.reshape(-1, 1)
    wanted = torch.atleast_2d(at.grid)
    ends = wanted.minimum(start + _FAR * baseline.horizon).nan_to_num(posinf=0.0)
    breaks = side_by_side(*(breaks_of(law, float(ends.max()), start) for law in laws))
    edges = panel_edges(baseline, ends, at.survived, breaks)
    left, right = edges[:, :-1, None], edges[:, 1:, None]
    shares = torch.arange(1, _STEPS_PER_PANEL).to(edges) / _STEPS_PER_PANEL
    inner = torch.lerp(left.sqrt(), right.sqrt(), shares).square().clamp(left, right)
    times = side_by_side(edges, inner.flatten(1), wanted).sort().values
    return times, torch.searchsorted(times, wanted.expand(len(times), -1).contiguous())


def shared_out(
    laws: Sequence[Any],
    times: Tensor,
    places: Tensor,
    survived: Tensor | None,
    shape: tuple[int, int],
) -> Tensor:
    """(draws, n, places, causes). Inside, the draws come last, as survival is quickest so."""
    draws, rows = shape
    total = times.new_zeros(len(laws), rows, places.shape[1], draws)
    for part in slices(times.shape[1] - 1, max(room(rows * draws * len(laws)), _STEPS_PER_PANEL)):
        edges = times[:, part.start : part.stop + 1].squeeze(0)
        curves = [law.survival(edges, survived=survived) for law in laws]
        curves = [x.reshape(-1, *x.shape[-2:]).permute(1, 2, 0) for x in curves]
        counts = places.unsqueeze(-1) > torch.arange(part.start, part.stop, device=times.device)
        for own, fall in zip(total, shared_falls(curves, 1), strict=True):
            own += weigh(counts.to(fall.dtype), fall)
    return total.clamp_(max=1).permute(3, 1, 2, 0)
