"""A check of fit: the events seen and those expected, by level and by band of time."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchcure.checks.misfit_counts import Checked, Split, count, number, quantiles, splits
from torchcure.columns.reading import Array, Label
from torchcure.frames.state import FitState
from torchcure.imputation.covariates import with_values
from torchcure.imputation.pool import PooledState, as_fitted, first_member
from torchcure.model.data import OUTCOMES, CureData, case_weights
from torchcure.predictions.imputed import PooledCause, as_cohorts

FALSE_ALARMS = 0.02
LEAST_SIZE = 0.03

_BANDS = 32
_WIDTHS = 2 ** np.arange(6)
_ENOUGH_IN_A_LEVEL = 20_000


class Cell(NamedTuple):
    level: Any
    window: Any


@dataclass(frozen=True, eq=False)
class Cells:
    """Arrays are (levels, windows). The first level is all rows, and the last window all times.

    Attributes:
        windows: (windows, 2), the positions among the `edges` of each one's start and stop.
        per_event: How far one event more or less would move the level's survival.
        dispersion: The variance of a count over its mean.
    """

    splits: list[Split]
    edges: Array
    windows: Any
    observed: Array
    expected: Array
    per_event: Array
    dispersion: Any = 1.0

    @cached_property
    def levels(self) -> list[tuple[Split, Label]]:
        return [(split, level) for split in self.splits for level in split.levels]

    @cached_property
    def p(self) -> Array:
        """Twice the lesser Poisson tail, which the gamma function gives for any count."""
        seen, mean = (torch.from_numpy(x / self.dispersion) for x in (self.observed, self.expected))
        at_least = torch.special.gammainc(seen, mean).where(seen > 0, 1.0)
        return (2 * at_least.minimum(torch.special.gammaincc(seen + 1, mean))).clamp(max=1).numpy()

    @cached_property
    def size(self) -> Array:
        return np.abs(self.observed - self.expected) * self.per_event

    @cached_property
    def misses(self) -> Any:
        return (self.p * self.p.size < FALSE_ALARMS) & (self.size > LEAST_SIZE)

    @cached_property
    def deviance(self) -> Array:
        """It ranks the cells as p does, and still does where p underflows."""
        seen, mean = self.observed, self.expected.clip(min=1e-300)
        return 2 * (seen * np.log(seen.clip(min=1e-300) / mean) - seen + mean) / self.dispersion

    def worst(self, among: Any = True) -> Cell:
        """Of some cells, the most surprising that misses, or else the most surprising."""
        among = misses if (misses := self.misses & among).any() else among
        return Cell(*np.unravel_index(np.where(among, self.deviance, -1).argmax(), self.p.shape))

    def between_levels(self) -> "Cells":
        """What would be left if the fit were right for all rows together, in every window."""
        share = self.expected / self.expected[0].clip(min=1e-300)
        dispersion = self.dispersion * (1 - share).clip(min=0.05)  # The counts are now binomial.
        return replace(self, expected=share * self.observed[0], dispersion=dispersion)

    def described(self, cell: Cell, state: FitState) -> str:
        (split, level), outcomes = self.levels[cell.level], state.schema.outcomes
        start, stop = map(number, self.edges[self.windows[cell.window]])
        unit = "days" if outcomes.in_days else outcomes.time if outcomes.upper is None else "time"
        seen, mean = self.observed[cell], self.expected[cell]
        return (
            f"{split.named(level)}, {unit} {start} to {stop}: {seen:,.0f} "
            f"event{'s' * (round(seen) != 1)}, {mean:,.{int(mean < 10)}f} expected"
        )

    def table(self) -> pd.DataFrame:
        names = [(split.covariate, level) for split, level in self.levels]
        by_level = np.repeat(np.array(names, object), len(self.windows), 0).T
        by_window = np.tile(self.edges[self.windows], (len(names), 1)).T
        # Codes in order of appearance spare `.loc[covariate, level]` a warning about sorting.
        codes, levels = zip(*map(pd.factorize, [*by_level, *by_window]), strict=True)
        index = pd.MultiIndex(levels, codes, names=["covariate", "level", "start", "stop"])
        columns = {x: getattr(self, x).ravel() for x in ("observed", "expected", "p", "size")}
        return pd.DataFrame(columns | {"misfit": self.misses.ravel()}, index)


def cells_of(state: FitState, data: Any) -> Cells:
    """An imputed fit is checked on its first imputation, or on the average over new rows' fills."""
    data, first = as_fitted(state, data), first_member(state)
    frame = first.rows(data)
    if not (isinstance(state, PooledState) and state.has_gaps(frame)):
        return _cells(first, _as_fitted(first, frame, first.schema.rows(frame)))
    frame = as_cohorts(state, frame, None)[0]
    cause = PooledCause(state, None)
    (x, z), (covariates, fills, _) = cause.matrices(frame), cause.fills(frame)
    rows = CureData(incidence=x, latency=z, **state.schema.outcomes.read(frame))
    checked = _as_fitted(state, with_values(frame, covariates, fills[0].T), rows)
    return _cells(state, checked._replace(distribution=cause.averaged))


def screened(state: FitState, frame: pd.DataFrame, rows: CureData) -> Cells | None:
    """The cells of rows that have been read, unless a sample of many shows that none misses."""
    whole = _as_fitted(state, frame, rows)
    is_many = len(rows) > 5 * _ENOUGH_IN_A_LEVEL
    if is_many and len(kept := _sample(whole.splits)) < len(whole.rows) / 2:
        sample = _cells(state, whole.take(kept))
        if not ((sample.p < 0.002) & (sample.size > LEAST_SIZE * 2 / 3)).any():
            return None
    return _cells(state, whole)


def _sample(found: list[Split]) -> Any:
    """The positions of about `_ENOUGH_IN_A_LEVEL` rows of each level, or of all that it has."""
    luck = np.random.default_rng(0).random(len(found[0].codes))
    chances = [_ENOUGH_IN_A_LEVEL / np.bincount(x.codes).clip(min=1) for x in found]
    rows = np.flatnonzero(luck < max(chance.max() for chance in chances))
    own = (chance[x.codes[rows]] for x, chance in zip(found, chances, strict=True))
    return rows[luck[rows] < reduce(np.maximum, own)]


def _as_fitted(state: FitState, frame: pd.DataFrame, rows: CureData) -> Checked:
    """The likelihood splits a row whose exit is known only to a step, and a tail may censor it."""
    baseline, outcomes = state.run.model.head.baseline, state.schema.outcomes
    found = splits(state.schema, frame, case_weights(rows).numpy())
    lives = outcomes.link.lives(frame) if outcomes.link else None
    checked = Checked(rows, found, lives, outcomes.importance(frame))
    positions = torch.arange(len(rows), dtype=torch.float64, device="cpu")
    parts = outcomes.to_fit(frame, _with_covariates(rows, positions, None))
    if len(parts) > len(rows):
        checked = checked.take(parts.incidence[:, 0].long().numpy())
        rows = _with_covariates(parts, checked.rows.incidence, checked.rows.latency)
    return checked._replace(rows=baseline.tail.seen(rows, baseline.horizon))


def _cells(state: FitState, checked: Checked) -> Cells:
    edges = _edges(checked.rows)
    counts, windows = count(state.run, checked, edges), _windows(len(edges) - 1)
    start, stop = windows.T
    sums = np.stack([np.median(x[..., stop] - x[..., start], 0).clip(0) for x in counts[:2]])
    levels, dispersion = sum(len(split.levels) for split in checked.splits), 1.0
    if checked.importance is not None:
        # A weight may depend on the outcome, and a cell with no event cannot show that. So take the
        # greatest mean: of the cell's events, of its time at risk, and of all events at its times.
        means = sums[:, levels:] / sums[:, :levels].clip(min=1e-300)
        dispersion = np.maximum(means.max(0), means[0, 0]).clip(min=1e-9)
    at_risk, events = counts.at_risk.mean(0)[:levels], np.diff(counts.observed.mean(0))[:levels]
    # With late entry, more may be at risk later in a band than at its start.
    exposed = np.maximum(at_risk[:, :-1], at_risk[:, 1:] + events).clip(min=1e-9)
    survival = np.cumprod(np.insert(1 - events / exposed, 0, 1, 1), 1)
    most = np.column_stack([exposed[:, first:last].max(1) for first, last in windows])
    observed, expected = sums[:, :levels]
    per_event = survival[:, start] / most
    return Cells(checked.splits, edges, windows, observed, expected, per_event, dispersion)


def _with_covariates(rows: CureData, incidence: Any, latency: Any) -> CureData:
    return CureData(incidence=incidence, latency=latency, **{x: getattr(rows, x) for x in OUTCOMES})


def _edges(rows: CureData) -> Array:
    """From the first entry to the last exit, with equal numbers of events between."""
    weights = case_weights(rows).numpy()
    exits = (rows.time if rows.upper is None else rows.upper.where(rows.event, rows.time)).numpy()
    first, last = 0.0 if rows.entry is None else float(rows.entry.min()), exits.max()
    if last <= first:
        raise ValueError("No row is at risk for any time, so there is nothing to check.")
    counted = rows.event.numpy() & (weights > 0)
    ends = exits[counted]
    inner = quantiles(ends, weights[counted], _BANDS) if counted.any() else ends
    # A time that ends two bands gets one to itself, so that the warning can name a renewal.
    before = [ends[ends < x].max(initial=first) for x in set(inner[1:][np.diff(inner) == 0])]
    return np.unique([first, *inner, *before, last])


def _windows(bands: int) -> Any:
    """The bands in order, and then their unions with their neighbours, up to the whole."""
    spans = ((a, min(a + width, bands)) for width in _WIDTHS for a in range(0, bands, width))
    return np.array(list(dict.fromkeys(spans)))
