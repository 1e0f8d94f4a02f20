"""A check of fit: the events seen and those expected, by level and by band of time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchcure.checks.misfit_counts import count
from torchcure.checks.misfit_levels import Split, number, quantiles, splits
from torchcure.columns.reading import Array, Label
from torchcure.frames.state import FitState
from torchcure.model.data import OUTCOMES, CureData, case_weights

FALSE_ALARMS = 0.02
LEAST_SIZE = 0.03

_BANDS = 32
_WIDTHS = 2 ** np.arange(6)
# Even one draw gives counts that are Poisson about its expectations. More only add power.
_MOST_DRAWS, _ROWS_BY_DRAWS = 15, 2**15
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
        index = pd.MultiIndex.from_arrays(
            [*by_level, *by_window], names=["covariate", "level", "start", "stop"]
        )
        columns = {x: getattr(self, x).ravel() for x in ("observed", "expected", "p", "size")}
        return pd.DataFrame(columns | {"misfit": self.misses.ravel()}, index)


def cells_of(state: FitState, data: Any) -> Cells:
    frame = state.rows(data)
    rows = CureData(**state.schema.outcomes.read(frame))
    rows = _with_covariates(rows, *state.schema.covariates(frame))
    return _cells(state, frame, rows, splits(state.schema, frame, case_weights(rows).numpy()))


def screened(state: FitState, frame: pd.DataFrame, rows: CureData) -> Cells | None:
    """The cells of rows that have been read, unless a sample of many shows that none can miss."""
    found = splits(state.schema, frame, case_weights(rows).numpy())
    if len(rows) > 5 * _ENOUGH_IN_A_LEVEL:
        rarest = np.minimum.reduce([np.bincount(x.codes)[x.codes] for x in found])
        kept = np.flatnonzero(np.random.default_rng(0).uniform(0, rarest) < _ENOUGH_IN_A_LEVEL)
        if 2 * len(kept) < len(rows):
            some = [split._replace(codes=split.codes[kept]) for split in found]
            sample = _cells(state, frame.iloc[kept], rows[torch.from_numpy(kept)], some)
            if not ((sample.p < 0.002) & (sample.size > LEAST_SIZE * 2 / 3)).any():
                return None
    return _cells(state, frame, rows, found)


def _cells(state: FitState, frame: pd.DataFrame, rows: CureData, found: list[Split]) -> Cells:
    baseline, outcomes = state.run.model.head.baseline, state.schema.outcomes
    edges = _edges(baseline.tail.seen(rows, baseline.horizon))
    # The likelihood splits a row whose exit is known only to a step. Positions tell which.
    positions = torch.arange(len(rows), dtype=torch.float64, device="cpu")
    split = outcomes.to_fit(frame, _with_covariates(rows, positions, None))
    member = np.hstack([x.codes[:, None] == np.arange(len(x.levels)) for x in found])
    if len(split) > len(rows):
        origin = split.incidence[:, 0].long()
        frame, member = frame.iloc[origin.numpy()], member[origin.numpy()]
        rows = _with_covariates(split, rows.incidence[origin], rows.latency[origin])
    rows = baseline.tail.seen(rows, baseline.horizon)
    draws = min(max(_ROWS_BY_DRAWS // len(rows), 1), _MOST_DRAWS)
    counts = count(state, frame, rows, torch.from_numpy(member), torch.from_numpy(edges), draws)

    windows = _windows(len(edges) - 1)
    start, stop = windows.T
    observed, expected = (np.median(x[..., stop] - x[..., start], 0).clip(0) for x in counts[:2])
    # With late entry, more may be at risk later in a band than at its start.
    at_risk, events = counts.at_risk.mean(0), np.diff(counts.observed.mean(0))
    exposed = np.maximum.reduce([at_risk[:, :-1], at_risk[:, 1:] + events]).clip(min=1e-9)
    survival = np.cumprod(np.insert(1 - events / exposed, 0, 1, 1), 1)
    most = np.column_stack([exposed[:, first:last].max(1) for first, last in windows])
    return Cells(found, edges, windows, observed, expected, survival[:, start] / most)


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
    inner = quantiles(exits[counted], weights[counted], _BANDS) if counted.any() else []
    return np.unique([first, *inner, last])


def _windows(bands: int) -> Any:
    """The bands in order, and then their unions with their neighbours, up to the whole."""
    spans = ((a, min(a + width, bands)) for width in _WIDTHS for a in range(0, bands, width))
    return np.array(list(dict.fromkeys(spans)))
