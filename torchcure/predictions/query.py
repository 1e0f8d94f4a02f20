"""The one way from a fit's draws and a frame's rows to values, and from values to an answer."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._console import progress_bar
from torchcure._settings import check_choice, check_count, check_number
from torchcure.columns.reading import Array, find_column, listed
from torchcure.exceptions import DataWarning, warn
from torchcure.frames.state import FitState
from torchcure.model.baselines import Baseline
from torchcure.nn.distribution import CureDistribution
from torchcure.posterior.options import MAX_DRAW_BYTES
from torchcure.posterior.representative import spread_draws
from torchcure.predictions import cases, chunks, discrete
from torchcure.predictions.bad_rows import Faults
from torchcure.predictions.cases import Axis, Cases, Histories, Limit, OwnTimes, Subjects, histories
from torchcure.predictions.chunks import BAND, band
from torchcure.predictions.distributions import History
from torchcure.predictions.imputed import fitted_cause, simplest, variant_count
from torchcure.predictions.options import Centre, Draws, Errors
from torchcure.predictions.reach import warn_if_assumed, warn_if_past

# A row's way through a life table takes the room of so many draws, even for one estimate.
_DRAWS_OF_ROOM = 16


class Block(NamedTuple):
    """Where a formula is evaluated: some of the rows, at some of the times or probabilities."""

    rows: slice  # of the frame, unless equal rows have been merged
    shape: tuple[int, int]  # draws and rows
    grid: Tensor  # (m,), or each row's own time, (n, 1)
    survived: Tensor | None  # one time, or (n,)
    others: tuple[Any, ...]  # the distribution of each of `Query.others`
    reference: tuple[Any, ...]  # any comparators' distributions: the fit's, and then the others
    # In discrete time, `grid` and `survived` are rounded down to a step. These are as given.
    step: float | None
    asked: Tensor
    since: Tensor | None

    @property
    def start(self) -> Tensor:
        """`since`, or else 0, as (1,) or (n, 1)."""
        return self.grid.new_zeros(1) if self.since is None else self.since[..., None]


# From a block's distribution to (draws, rows, grid), or to (draws, rows) if there is no axis.
# With `Query.causes` it is to (draws, rows, grid, causes).
Formula = Callable[[Any, Block], Tensor]
# From a block of values, (draws, rows, columns), to what is kept of it, (rows, columns, ...).
Reduction = Callable[[Tensor], Any]
# From a block's rows and its values to what is kept of them.
Finish = Callable[[slice, Tensor], Any]
# From a `Finish` to each block's rows, its columns and what was kept.
Blocks = Callable[[Finish], Iterator[tuple[slice, slice, Any]]]
# A frame by default, and a tensor with draws=True.
Prediction = Any


@dataclass(frozen=True, eq=False)
class Query:
    """A fit, and how it is to answer. Most fields are the `Options`.

    Attributes:
        others: The other ways to leave, which a formula finds in its `Block`.
        causes: Their labels and the fit's, if the answer has a value for each.
        in_order: Whether the formula must see the blocks one by one, as a random one must.
    """

    state: FitState
    level: float = 0.95
    centre: Centre = "median"
    draws: Draws = False
    point: bool = False
    max_draws: int | None = None
    errors: Errors = "raise"
    progress: bool | None = None
    history: bool = False
    others: tuple[cases.Cause, ...] = ()
    causes: pd.Index | None = None
    in_order: bool = False

    def __post_init__(self) -> None:
        for name in ("point", "history"):
            check_choice(name, getattr(self, name), (True, False))
        check_choice("draws", self.draws, (True, False, "frame"))
        check_choice("centre", self.centre, ("median", "mean"))
        check_choice("errors", self.errors, ("raise", "coerce"))
        check_choice("progress", self.progress, (None, True, False))
        if not self.draws:
            check_number("level", self.level, 0, 1)
        if self.max_draws is not None:
            check_count("max_draws", self.max_draws, 1)
        if self.point and (self.draws or self.max_draws is not None):
            raise ValueError(
                "Choose one of point=True, which gives an estimate from one set of parameters, "
                "and draws or max_draws, which use many."
            )
        if self.centre == "mean" and (self.point or self.draws):
            raise ValueError('centre="mean" is the centre of a band. Leave out point and draws.')

    def times(self, times: Any, limit: Limit | None = None) -> pd.Index | OwnTimes:
        limit = limit or Limit()
        if isinstance(times, str):
            return OwnTimes(times, limit)
        read = limit.check(self.state.schema.outcomes.read_times(times, "times"))
        warn_if_assumed(self.states, read)
        return pd.Index(read, name="time")

    def rows(self, new: Any, name: str = "new") -> tuple[pd.DataFrame, Histories | None]:
        """The rows that get an answer. With `history` they are subjects, which have spells."""
        frame = self.state.rows(new, name)
        return histories(self.state.schema.outcomes, frame) if self.history else (frame, None)

    def predict(
        self,
        new: Any,
        formula: Formula,
        axis: Axis = None,
        survived: Any = None,
        reference: pd.DataFrame | None = None,
    ) -> Prediction:
        """A formula's answer for each row."""
        frame, spells = self.rows(new)
        subjects = self.read(frame, axis, survived, reference, spells=spells)
        values = self.tabulate(subjects, formula, axis)
        warn(*subjects.faults.warnings("are NaN"))
        return self._present(values, frame.index, axis if isinstance(axis, pd.Index) else None)

    def read(
        self,
        frame: pd.DataFrame,
        axis: Axis = None,
        survived: Any = None,
        reference: pd.DataFrame | None = None,
        faults: Faults | None = None,
        spells: Histories | None = None,
    ) -> Subjects:
        """`faults` is a record to share with another frame, whose rows are paired with these."""
        if not len(frame):  # A misspelt column is not to wait for the first night that has rows.
            for name in (x for cause in self._all_causes for x in cause.reads):
                find_column(frame, name)
        faults = faults or Faults(frame.index) if self.errors == "coerce" else None
        read = cases.read_subjects(
            self.state, self._all_causes, frame, axis, survived, reference, faults, spells
        )
        if read.own_times is not None:
            warn_if_assumed(self.states, read.own_times[read.faults.good])
        elif read.survived is not None and isinstance(axis, pd.Index) and axis.name == "time":
            warn_if_past(axis.to_numpy(), read.survived)
        return read

    def tabulate(
        self, subjects: Subjects, formula: Formula, axis: Axis, reduce: Reduction | None = None
    ) -> Array:
        """(rows, columns, k): the band, the estimate or every draw, or else one other number."""
        good, faults = np.flatnonzero(subjects.faults.good), subjects.faults
        values = self._allocate(len(faults.good), self.width(axis), reduce is not None)
        values[~faults.good], keep = np.nan, reduce or self._reduce
        for span, which, blocks in self.slabs(subjects.scorable, formula, axis):
            is_in_place = which is None and len(good) == len(values)
            count = span.stop - span.start if which is None else which.max() + 1
            part = values[span] if is_in_place else np.empty_like(values[:count])
            for rows, columns, kept in blocks(lambda _, block: keep(block)):
                part[rows, columns] = kept
            if not is_in_place:
                values[good[span]] = part if which is None else part[which]
        if len(good) and (len(good) < len(values) or np.isnan(values.min())):
            self._refuse_nan(values, faults)
        return values

    def slabs(
        self, subjects: Subjects, formula: Formula, axis: Axis
    ) -> Iterator[tuple[slice, Any, Blocks]]:
        """Each span of rows, where they lie among its distinct rows (or None), and the blocks."""
        frames = subjects.frame, subjects.reference, subjects.spells and subjects.spells.frame
        query = self._simplest([x for x in frames if isinstance(x, pd.DataFrame)])
        with progress_bar(len(subjects.frame), self.progress, "row", "Predicting") as bar:

            def advance(total: int, count: int, rows: slice) -> None:
                with bar.get_lock():
                    bar.update(total * rows.stop // count - total * rows.start // count)

            for span, rows in subjects.slabs(query._all_causes, self.state.run.device):
                # One estimate costs less than the search for a row's equal.
                rows, which = (rows, None) if self.draws or self.point else rows.distinct()
                done = partial(advance, span.stop - span.start, len(rows.columns))
                yield span, which, partial(query.blocks, rows, formula, axis, span.start, done)

    def _simplest(self, frames: list[pd.DataFrame]) -> "Query":
        """The query without the variants of an imputed fit's rows, if no cause needs them."""
        plain = {state: simplest(state, frames) for state in self.states}
        if any(simple is state for state, simple in plain.items()):
            return self
        others = (
            fitted_cause(plain[x.state], x.kept) if isinstance(x, cases.FittedCause) else x
            for x in self.others
        )
        return replace(self, state=plain[self.state], others=tuple(others))

    def blocks(
        self,
        rows: Cases,
        formula: Formula,
        axis: Axis,
        offset: int,
        done: Callable[[slice], None],
        finish: Finish,
    ) -> Iterator[tuple[slice, slice, Any]]:
        """Evaluate the formula block by block. `offset` is the first row's place in its frame."""
        grid, each, step = rows.columns.new_tensor(_grid(axis)), self.width(None), self.step
        is_time = not isinstance(axis, pd.Index) or axis.name == "time"

        def strip(span: slice, parts: list[slice]) -> Iterator[tuple[slice, slice, Any]]:
            columns, compared, starts, own_times, since = rows.take(span)
            shape, place = (
                (self.draw_count, len(columns)),
                slice(span.start + offset, span.stop + offset),
            )
            own, *others = self._distributions(columns, starts)
            if compared is not None and own_times is not None:
                compared = compared.expand(
                    len(columns), -1
                )  # One row cannot take many rows' times.
            reference = () if compared is None else self._distributions(compared)
            since = None if since is None else since.squeeze(0)
            survived = None if since is None else discrete.down(since, step)
            for part in parts:
                asked = grid[part] if own_times is None else own_times[:, None]
                times = discrete.down(asked, step) if is_time else asked
                at = Block(place, shape, times, survived, (*others,), reference, step, asked, since)
                values = formula(own, at).reshape(*shape, -1)
                yield span, slice(each * part.start, each * part.stop), finish(span, values)
            done(span)

        room = max(self.draw_count, _DRAWS_OF_ROOM if self.has_table else 1)
        room *= each  # Each cause of an incidence is integrated in the same block.
        threads_on = None if self.in_order else grid.device
        return chunks.blocks(strip, (room, len(rows.columns), len(grid)), threads_on)

    def _distributions(self, columns: Tensor, starts: Tensor | None = None) -> tuple[Any, ...]:
        """Each cause's distribution, the fit's own first. With `starts`, rows have spells."""
        if starts is None:
            ends = accumulate(cause.width for cause in self._all_causes[:-1])
            parts = columns.tensor_split(list(ends), 1)
            return tuple(x.distribution(y) for x, y in zip(self._all_causes, parts, strict=True))
        # A life table follows a subject from time 0 as it is.
        return tuple(
            History(spells, starts) if isinstance(spells[0], CureDistribution) else spells[-1]
            for spells in zip(*map(self._distributions, columns.unbind(1)), strict=True)
        )

    def width(self, axis: Axis) -> int:
        """How many values a row has: one for each time, and within that for each cause."""
        return len(_grid(axis)) * (1 if self.causes is None else len(self.causes))

    def _reduce(self, block: Tensor) -> Array:
        """From (draws, rows, columns) to what was asked for, (rows, columns, k)."""
        if self.point and len(block) > 1:  # There is a value for each variant of a row.
            picks = torch.arange(block.shape[1], device=block.device)
            sampled = block[picks % len(block), picks]
            block = (sampled if self.in_order else block.mean(0))[None]
        if self.draws or self.point:
            return block.permute(1, 2, 0).cpu().numpy()
        return band(block, self.level, self.centre)

    def summarize(self, values: Tensor, labels: pd.Index, is_axis: bool = True) -> Prediction:
        """The answer for values (draws, labels) that belong to no row."""
        table = self._allocate(1, values.shape[1])
        table[:] = self._reduce(values.unsqueeze(1))
        answer = self._present(table, None, labels)
        return answer if is_axis or not isinstance(answer, Tensor) else answer.squeeze(-1)

    def _present(self, values: Array, rows: pd.Index | None, axis: pd.Index | None) -> Prediction:
        """A table (rows, columns, k) as a frame or as draws: by row, by cause, then by axis."""
        if self.causes is not None:
            shape = len(values), len(_grid(axis)), len(self.causes), values.shape[-1]
            values = values.reshape(shape).swapaxes(1, 2)
        axes = [x for x in (rows, self.causes, axis) if x is not None]
        posterior, count = self.state.run, values.shape[-1]
        if self.draws and count < (self.max_draws or 0):
            warn(
                DataWarning(
                    f"max_draws is {self.max_draws:,}, but the fit has only {count:,} draws, and "
                    "those are returned. Add more with fit.extend(draws), or refit with more."
                )
            )
        if self.draws and self.draws != "frame":
            draws = torch.from_numpy(values).movedim(-1, 0)
            chains = posterior.shape if count == math.prod(posterior.shape) else (1, count)
            return draws.reshape(*chains, *map(len, axes)).to(posterior.device)
        names: Any = ["estimate"] if self.point else [self.centre, *BAND[1:]]
        names = pd.RangeIndex(count, name="draw") if self.draws else names
        frame = pd.DataFrame(values.reshape(-1, count), reduce(_crossed, axes), names, copy=False)
        outcomes = self.state.schema.outcomes
        if outcomes.has_background or outcomes.status is not None:
            frame.attrs["survival"] = "all-cause" if self.others else "net"
        return frame

    @property
    def step(self) -> float | None:
        """The step of a discrete time."""
        outcomes = self.state.schema.outcomes
        return outcomes.step if outcomes.is_discrete else None

    @property
    def states(self) -> list[FitState]:
        """The fit's, and those of any competing causes."""
        return [self.state, *(x.state for x in self.others if isinstance(x, cases.FittedCause))]

    @property
    def has_table(self) -> bool:
        """Whether a life table is among the `others`."""
        return not all(isinstance(x, cases.FittedCause) for x in self.others)

    @property
    def baseline(self) -> Baseline:
        return self.state.run.baseline

    @cached_property
    def draw_count(self) -> int:
        """How many draws a formula is evaluated at."""
        if isinstance(self._kept, slice):
            return math.prod(self.state.run.shape)
        return variant_count(self.state) if self._kept is None else len(self._kept)

    @cached_property
    def _kept(self) -> Tensor | slice | None:
        total = math.prod(self.state.run.shape)
        most = total if self.draws and self.max_draws is None else self.max_draws
        return None if self.point else spread_draws(total, most)

    @cached_property
    def _all_causes(self) -> tuple[cases.Cause, ...]:
        return fitted_cause(self.state, self._kept), *self.others

    def _allocate(self, rows: int, columns: int, is_single: bool = False) -> Array:
        if is_single or not self.draws:
            return np.empty((rows, columns, 1 if is_single or self.point else len(BAND)))
        dtype, draws = self.state.run.dtype, self.draw_count
        if (size := dtype.itemsize * draws * rows * columns) > MAX_DRAW_BYTES:
            raise ValueError(
                f"{draws:,} draws × {rows:,} rows × {columns:,} times would need "
                f"{size / 1e9:,.1f} GB of memory, and the limit is {MAX_DRAW_BYTES / 1e9:g} GB. "
                "Ask for fewer rows or times at once, or set max_draws."
            )
        return torch.empty(draws, rows, columns, dtype=dtype, device="cpu").permute(1, 2, 0).numpy()

    def _refuse_nan(self, values: Array, faults: Faults) -> None:
        lost = np.isnan(values.min((1, 2))) & faults.good
        if self.errors == "raise" and lost.any():
            raise ValueError(
                f"The prediction overflows in {lost.sum():,} rows (first labels: "
                f"{listed(faults.labels[lost][:5])}). Their covariates or times are too extreme."
            )
        faults.add("the prediction overflows", lost)
        values[lost] = np.nan


def _grid(axis: Axis) -> Array:
    return axis.to_numpy() if isinstance(axis, pd.Index) else np.zeros(1)


def _crossed(labels: pd.Index, axis: pd.Index) -> pd.MultiIndex:
    """Each label with each value of the axis, in their own order, repeats included."""
    outer: Any = labels if labels.nlevels > 1 else pd.MultiIndex.from_arrays([labels])
    inner: Any = pd.MultiIndex.from_arrays([axis])
    codes: Any = [np.repeat(code, len(axis)) for code in outer.codes]
    codes.append(np.tile(inner.codes[0], len(labels)))
    levels, names = [*outer.levels, *inner.levels], [*outer.names, axis.name]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
