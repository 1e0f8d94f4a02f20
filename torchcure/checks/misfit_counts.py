"""The events that rows had in each band of time, and those that a fit expects of them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcure.checks.misfit_levels import Split
from torchcure.columns.reading import Array
from torchcure.lifetables.hazard import Lives
from torchcure.model.data import CureData, case_weights
from torchcure.nn.distribution import CureDistribution
from torchcure.posterior.representative import spread_draws
from torchcure.posterior.run import Run
from torchcure.predictions.chunks import room, slices
from torchcure.predictions.distributions import distributions_at

# Counts are Poisson about the expectations of even one draw, so more only add power. The mean of
# the parameters would not do: there, small groups expect too few events.
_MOST_DRAWS, _ROWS_BY_DRAWS = 15, 2**15
_TINY = 1e-300


class Checked(NamedTuple):
    """Rows, with each one's levels, its place in a life table and its sampling weight."""

    rows: CureData
    splits: list[Split]
    lives: Lives | None
    importance: Array | None
    distribution: Any = None  # from the design matrices, in place of the run's own

    def take(self, kept: Any) -> "Checked":
        index = kept if isinstance(kept, slice) else torch.from_numpy(kept)
        return Checked(
            self.rows[index],
            [split._replace(codes=split.codes[kept]) for split in self.splits],
            self.lives and self.lives[index],
            None if self.importance is None else self.importance[kept],
            self.distribution,
        )


class Counts(NamedTuple):
    """Weighted sums over the rows of each level, up to each edge: (draws or 1, levels, edges).

    With sampling weights all the levels come again, with those weights squared.
    """

    observed: Array
    expected: Array
    at_risk: Array  # just after the edge


def count(run: Run, checked: Checked, edges: Array) -> Counts:
    draws = min(max(_ROWS_BY_DRAWS // len(checked.rows), 1), _MOST_DRAWS)
    law_of = distributions_at(run, spread_draws(run.w.shape[:2].numel(), draws))
    if checked.distribution is not None:
        law_of, draws = checked.distribution, _MOST_DRAWS
    times = run.w.new_tensor(edges)
    totals = [times.new_zeros(())] * 3
    for span in slices(len(checked.rows), room(2 * draws * len(edges))):
        rows, splits, lives, importance, _ = checked.take(span)
        member = np.vstack([np.arange(len(x.levels))[:, None] == x.codes for x in splits])
        member = member if importance is None else np.vstack([member, member * importance])
        rows = rows.to(times.device)
        weights = times.new_tensor(member) * case_weights(rows)
        parts = _by_row(law_of(rows.incidence, rows.latency), rows, lives, times)
        totals = [total + weights @ part for total, part in zip(totals, parts, strict=True)]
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
        if lives is None:
            return hazard
        return hazard + lives.accrued(times.expand(len(rows), -1).cpu()).to(times)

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
