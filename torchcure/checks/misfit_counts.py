"""The events that rows had in each band of time, and those that a fit expects of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure.columns.reading import Array
from torchcure.frames.state import FitState
from torchcure.lifetables.hazard import Lives
from torchcure.model.data import CureData, case_weights
from torchcure.nn.distribution import CureDistribution
from torchcure.predictions.bands import spread_draws
from torchcure.predictions.chunks import room, slices
from torchcure.predictions.query import distributions_at

_TINY = 1e-300


class Counts(NamedTuple):
    """Weighted sums over the rows of each level, up to each edge: (draws or 1, levels, edges)."""

    observed: Array
    expected: Array
    at_risk: Array  # just after the edge


def count(
    state: FitState, frame: pd.DataFrame, rows: CureData, member: Tensor, edges: Tensor, draws: int
) -> Counts:
    """`member` is (rows, levels): how much each row counts in each level."""
    run, link = state.run, state.schema.outcomes.link
    law_of = distributions_at(run, spread_draws(run.w.shape[:2].numel(), draws))
    lives, edges = link and link.lives(frame), edges.to(run.w.device)
    totals = [edges.new_zeros(())] * 3
    for span in slices(len(rows), room(4 * draws * len(edges))):
        own = rows[span].to(edges.device)
        law = law_of(own.incidence, own.latency)
        shares = member[span].to(edges).T * case_weights(own)
        parts = _by_row(law, own, lives and lives[span], edges)
        totals = [total + shares @ part for total, part in zip(totals, parts, strict=True)]
    return Counts(*(np.array(total.cpu().numpy(), ndmin=3) for total in totals))


def _by_row(
    law: CureDistribution, rows: CureData, lives: Lives | None, edges: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's part of the `Counts`, (..., rows, edges).

    A row is expected to have as many events as the hazard that it accrues while at risk. An event
    in an interval of hazard x, of which g has accrued by an edge, came before that edge with
    probability P = (1 − e^−g) / (1 − e^−x), and on average accrued P − g / (e^x − 1) on the way.
    """

    def accrued(times: Tensor) -> Tensor:
        hazard = law.survival(times).clamp(min=_TINY).log_().neg_()
        return hazard if lives is None else hazard + known(lives, times)

    def known(lives: Lives, times: Tensor) -> Tensor:
        return lives.accrued(times.expand(len(rows), -1).cpu()).to(times)

    time, event = rows.time[:, None], rows.event[:, None]
    entry = torch.zeros_like(time) if rows.entry is None else rows.entry[:, None]
    upper = time if rows.upper is None else rows.upper[:, None].where(event, time)
    by_edge, by_time = accrued(edges), accrued(time)
    expected = by_edge.minimum(by_time)
    if rows.entry is not None:
        expected = (expected - accrued(entry)).clamp(min=0)
    gone = ((edges >= upper) & (edges > edges[0])).to(edges)
    # A column of background hazards has one rate a row, at its end, so it cannot be integrated.
    # Each event's chance of being a background one has the same expectation as that integral.
    rate = None if rows.background is None or lives is not None else rows.background[:, None]
    excess = None if rate is None else law.hazard(time) / (law.hazard(time) + rate).clamp(min=_TINY)
    if rows.upper is not None:
        whole = (accrued(upper) - by_time).clamp(min=_TINY)
        share = ((by_edge - by_time) / whole).clamp(0, 1)
        total = whole if rate is None else whole + rate * (upper - time)
        chance = (-share * total).expm1() / (-total).expm1()
        expected = expected + (chance - share * total / total.expm1()) * (whole / total)
        if (straddles := (edges > time) & (edges < upper)).any():
            gone = chance.where(straddles, gone)
        if excess is not None:
            excess = (whole / total).where(upper > time, excess)
    observed = gone * event
    if excess is not None:
        expected = expected + observed * (1 - excess)
    return observed, expected, (1 - gone) * (edges >= entry)
