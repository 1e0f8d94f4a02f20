"""Observed and expected events for the check of fit, by a covariate's level and by band of time."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcure.columns.reading import Array, Label, factorized, find_column, finite_numbers
from torchcure.frames.schema import Schema
from torchcure.lifetables.link import Lives
from torchcure.model.data import CureData, case_weights
from torchcure.nn.distribution import CureDistribution
from torchcure.posterior.representative import spread_draws
from torchcure.posterior.run import Run
from torchcure.predictions.chunks import room, slices
from torchcure.predictions.distributions import distributions_at

EVERYONE = "all rows"

_MOST_COVARIATES = 32
# A ridge with more columns has too little in each for a cell to show.
_WIDEST_TERM = 12
_MOST_LEVELS = 20
_FEW_VALUES = 6
_ENOUGH_FOR_THIRDS = 30_000

# Counts are Poisson about the expectations of even one draw, so more only add power. The mean of
# the parameters would not do: there, small groups expect too few events.
_MOST_DRAWS, _ROWS_BY_DRAWS = 15, 2**15
_TINY = 1e-300


class Split(NamedTuple):
    """A covariate's levels, and each row's position there."""

    covariate: str
    levels: list[Label]
    codes: NDArray[np.uint8]
    values: int  # how many distinct ones it has, or at least has
    cuts: tuple[float, ...] = ()  # between the thirds of a number

    def named(self, level: Label) -> str:
        if self.cuts or self.covariate == EVERYONE:
            return f"{self.covariate} {level}".strip()
        return f"{self.covariate} = " + (f'"{level}"' if isinstance(level, str) else str(level))


def splits(schema: Schema, frame: pd.DataFrame, weights: Array) -> list[Split]:
    found = [Split(EVERYONE, [""], np.zeros(len(frame), np.uint8), 1)]
    for name, is_label in list(_covariates(schema).items())[:_MOST_COVARIATES]:
        found.append((_by_label if is_label else _by_number)(find_column(frame, name), weights))
    return [found[0], *(split for split in found[1:] if len(split.levels) > 1)]


def quantiles(values: Array, weights: Array, parts: int) -> Array:
    """The values that end each of so many parts of equal weight, but for the last."""
    order = values.argsort()
    reached = weights[order].cumsum()
    ends = np.searchsorted(reached, reached[-1] * (np.arange(1, parts) / parts - 1e-12))
    return values[order[ends]]


def _covariates(schema: Schema) -> dict[str, bool]:
    """Each column that the formulas read, and whether it holds labels."""
    designs = schema.designs.values()
    read = [x.variables for own in designs for x in own.extras if len(x.variables) <= _WIDEST_TERM]
    read += [design.variables for design in designs]
    labels = {name for own in read for name, levels in own.items() if levels is not None}
    return {name: name in labels for own in read for name in own}


def _by_label(column: pd.Series, weights: Array) -> Split:
    codes, labels = factorized(column)
    largest = np.argsort(-np.bincount(codes, weights), kind="stable")[:_MOST_LEVELS]
    kept = sorted(largest, key=lambda k: (isinstance(labels[k], str), labels[k]))
    places = np.full(len(labels), len(kept), np.uint8)
    places[kept] = np.arange(len(kept))
    levels = [labels[k] for k in kept] + ["(any other)"] * (len(labels) > len(kept))
    return Split(str(column.name), levels, places[codes], len(labels))


def _by_number(column: pd.Series, weights: Array) -> Split:
    values = finite_numbers(column, copy=False)
    some = np.arange(min(len(values), _ENOUGH_FOR_THIRDS))
    if len(some) < len(values):
        some = np.random.default_rng(0).integers(len(values), size=len(some))
    if (distinct := len(np.unique(values[some]))) <= _FEW_VALUES:
        return _by_label(column, weights)
    cuts = quantiles(values[some], weights[some], 3)
    # Where most rows share the greatest value, the others are one level.
    if cuts[-1] == values[some].max():
        cuts = cuts.clip(max=values[values < values.max()].max())
    cuts = np.unique(cuts)
    ends = [number(cut) for cut in cuts]
    levels = [f"<= {ends[0]}", *[f"in ({ends[0]}, {ends[-1]}]"] * (len(ends) - 1), f"> {ends[-1]}"]
    codes = reduce(np.add, [(values > cut).view(np.uint8) for cut in cuts])
    return Split(str(column.name), [*levels], codes, distinct, tuple(cuts))


def number(value: float) -> str:
    """Four digits, or all that come before the point."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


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
