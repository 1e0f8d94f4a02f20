"""The one way from a fit's draws and a frame's rows to values, and from values to an answer."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._progress import progress_bar
from torchcure._settings import check_choice, check_count, check_number
from torchcure.columns.reading import Array, find_column, listed
from torchcure.exceptions import warn
from torchcure.frames.state import FitState
from torchcure.nn.distribution import CureDistribution
from torchcure.posterior.options import DTYPES, MAX_DRAW_BYTES
from torchcure.posterior.representative import spread_draws
from torchcure.posterior.run import Run
from torchcure.predictions import discrete
from torchcure.predictions.bad_rows import Faults
from torchcure.predictions.bands import BAND, band
from torchcure.predictions.cases import (
    Axis,
    Cases,
    Limit,
    OtherCause,
    OwnTimes,
    Subjects,
    read_subjects,
    scorable,
)
from torchcure.predictions.changing import History
from torchcure.predictions.chunks import Quantity
from torchcure.predictions.fast_survival import quick_distributions
from torchcure.predictions.histories import Histories, histories
from torchcure.predictions.options import Errors
from torchcure.predictions.reach import warn_if_assumed, warn_if_past

# A row's way through a life table takes the room of so many draws, even for one estimate.
_DRAWS_OF_ROOM = 16


class Block(NamedTuple):
    """Where a formula is evaluated: some of the rows, at some of the times or probabilities."""

    rows: slice  # of the frame, unless equal rows have been merged
    shape: tuple[int, int]  # draws and rows
    grid: Tensor  # (m,), or each row's own time, (n, 1)
    survived: Tensor | None  # one time, or (n,)
    reference: CureDistribution | None  # of one row, or of n
    others: tuple[Any, ...]  # the law of each of `Query.others`
    reference_others: tuple[Any, ...]
    # In discrete time, `grid` and `survived` are rounded down to a step. These are as given.
    step: float | None
    asked: Tensor
    since: Tensor | None

    @property
    def start(self) -> Tensor:
        """`since`, or else 0, as (1 or n, 1)."""
        return self.grid.new_zeros(1, 1) if self.since is None else self.since.reshape(-1, 1)


# From a block's law to (draws, rows, grid), or to (draws, rows) if there is no axis.
# With `Query.causes` it is to (draws, rows, grid, causes).
Formula = Callable[[Any, Block], Tensor]
# From a block of values, (draws, rows, columns), to what is kept of it, (rows, columns, ...).
Reduction = Callable[[Tensor], Any]
# `Quantity.blocks`.
Blocks = Callable[..., Iterator[tuple[slice, slice, Any]]]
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
    draws: bool = False
    point: bool = False
    max_draws: int | None = None
    errors: Errors = "raise"
    progress: bool | None = None
    history: bool = False
    others: tuple[OtherCause, ...] = ()
    causes: pd.Index | None = None
    in_order: bool = False

    def __post_init__(self) -> None:
        for name in ("draws", "point", "history"):
            check_choice(name, getattr(self, name), (True, False))
        check_choice("errors", self.errors, ("raise", "coerce"))
        check_choice("progress", self.progress, (None, True, False))
        if not self.draws:
            check_number("level", self.level, 0, 1)
        if self.max_draws is not None:
            check_count("max_draws", self.max_draws, 1)
        if self.draws + self.point + (self.max_draws is not None) > 1:
            raise ValueError(
                "Choose one of point=True (an estimate), draws=True (every draw) and max_draws "
                "(a band from so many draws)."
            )

    def times(self, times: Any, limit: Limit | None = None) -> pd.Index | OwnTimes:
        limit = limit or Limit()
        if isinstance(times, str):
            return OwnTimes(times, limit)
        read = limit.check(self.state.schema.outcomes.read_times(times, "times"))
        warn_if_assumed(self._states, read)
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
            readers: list[Any] = [*self.state.schema.designs.values(), *self.others]
            for name in (x for reader in readers for x in reader.reads):
                find_column(frame, name)
        faults = faults or Faults(frame.index) if self.errors == "coerce" else None
        read = read_subjects(
            self.state, frame, axis, survived, reference, faults, self.others, spells
        )
        if read.own_times is not None:
            warn_if_assumed(self._states, read.own_times[read.faults.good])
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
        for span, which, blocks in self.slabs(scorable(subjects), formula, axis):
            is_in_place = which is None and len(good) == len(values)
            count = span.stop - span.start if which is None else which.max() + 1
            part = values[span] if is_in_place else np.empty_like(values[:count])
            for rows, columns, kept in blocks(None if self.in_order else lambda _, x: keep(x)):
                part[rows, columns] = keep(kept) if self.in_order else kept
            if not is_in_place:
                values[good[span]] = part if which is None else part[which]
        if len(good) and (len(good) < len(values) or np.isnan(values.min())):
            self._refuse_nan(values, faults)
        return values

    def slabs(
        self, subjects: Subjects, formula: Formula, axis: Axis
    ) -> Iterator[tuple[slice, Any, Blocks]]:
        """Each span of rows, where they lie among its distinct rows (or None), and the blocks."""
        with progress_bar(len(subjects.frame), self.progress, "row", "Predicting") as bar:
            for span, cases in subjects.slabs(self.state, self.others):
                # One estimate costs less than the search for a row's equal.
                cases, which = (cases, None) if self.draws or self.point else cases.distinct()
                quantity = self.evaluate(cases, formula, axis, span.start)
                yield span, which, quantity.counted(bar.update, span.stop - span.start).blocks

    def evaluate(
        self, cases: Cases, formula: Formula, axis: Axis = None, offset: int = 0
    ) -> Quantity:
        """The formula for each draw and case. `offset` is the first case's place in its frame."""
        grid, draws = cases.x.new_tensor(_grid(axis)), self.draw_count
        distribution_of, each, step = self._distributions, self.width(None), self.step
        is_time = not isinstance(axis, pd.Index) or axis.name == "time"

        def laws_of(x: Tensor, z: Tensor, more: Tensor | None) -> list[Any]:
            parts = () if more is None else more.split([cause.width for cause in self.others], 1)
            others = (cause.law(part) for cause, part in zip(self.others, parts, strict=True))
            return [distribution_of(x, z), *others]

        def at(rows: slice) -> Callable[[slice], Tensor]:
            x, z, own, survived, *compared, more, starts = cases.take(rows)
            if starts is None:
                law, *others = laws_of(x, z, more)
            else:
                spells = [
                    laws_of(x[:, k], z[:, k], None if more is None else more[:, k])
                    for k in range(starts.shape[1])
                ]
                law, *others = (  # A life table follows a subject from time 0 as it is.
                    History(laws, starts) if isinstance(laws[0], CureDistribution) else laws[-1]
                    for laws in zip(*spells, strict=True)
                )
            reference, theirs = None, []
            if compared[0] is not None:
                count = -1 if own is None else len(x)  # One row cannot take many rows' times.
                reference, *theirs = laws_of(
                    *(c if c is None else c.expand(count, -1) for c in compared)
                )
            since = None if survived is None else survived.squeeze(0)
            start = None if since is None else discrete.down(since, step)
            place, shape = slice(rows.start + offset, rows.stop + offset), (draws, len(x))

            def block(part: slice) -> Tensor:
                first, skipped = divmod(part.start, each)
                asked = grid[first : -(-part.stop // each)] if own is None else own[:, None]
                times = discrete.down(asked, step) if is_time else asked
                where = Block(
                    place,
                    shape,
                    times,
                    start,
                    reference,
                    (*others,),
                    (*theirs,),
                    step,
                    asked,
                    since,
                )
                values = formula(law, where).reshape(*shape, -1)
                return values.narrow(2, skipped, part.stop - part.start)

            return block

        room = max(draws, _DRAWS_OF_ROOM) if self.others else draws
        return Quantity(at, room, len(cases.x), self.width(axis), grid.device)

    def width(self, axis: Axis) -> int:
        """How many values a row has: one for each time, and within that for each cause."""
        return len(_grid(axis)) * (1 if self.causes is None else len(self.causes))

    def _reduce(self, block: Tensor) -> Array:
        """From (draws, rows, columns) to what was asked for, (rows, columns, k)."""
        if self.draws or self.point:
            return block.permute(1, 2, 0).cpu().numpy()
        return band(block, self.level)

    def summarize(self, values: Tensor, labels: pd.Index, is_axis: bool = True) -> Prediction:
        """The answer for values (draws, labels) that belong to no row."""
        if values.isnan().any():
            raise ValueError(
                "The answer is undefined: a row's covariates or times are too extreme, or nobody "
                "who is left can be susceptible."
            )
        table = self._allocate(1, values.shape[1])
        table[:] = self._reduce(values.unsqueeze(1))
        answer = self._present(table, None, labels)
        return answer if is_axis or not self.draws else answer.squeeze(-1)

    def _present(self, values: Array, rows: pd.Index | None, axis: pd.Index | None) -> Prediction:
        """A table (rows, columns, k) as a frame or as draws: by row, by cause, then by axis."""
        if self.causes is not None:
            shape = len(values), len(_grid(axis)), len(self.causes), values.shape[-1]
            values = values.reshape(shape).swapaxes(1, 2)
        axes = [x for x in (rows, self.causes, axis) if x is not None]
        if self.draws:
            w, draws = self.state.run.w, torch.from_numpy(values).movedim(-1, 0)
            return draws.reshape(*w.shape[:2], *map(len, axes)).to(w.device)
        names = ["estimate"] if self.point else BAND
        index = functools.reduce(_crossed, axes)
        frame = pd.DataFrame(values.reshape(-1, len(names)), index, names, copy=False)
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
    def _states(self) -> list[FitState]:
        """The fit's, and those of any competing causes."""
        return [self.state, *(x.state for x in self.others if hasattr(x, "state"))]

    @cached_property
    def draw_count(self) -> int:
        """How many draws a formula is evaluated at."""
        return 1 if self.point else len(self.state.run.trace.log_tau.flatten(0, 1)[self._kept])

    @cached_property
    def _kept(self) -> Tensor | slice:
        total = self.state.run.w.shape[:2].numel()
        return slice(None) if self.draws or self.point else spread_draws(total, self.max_draws)

    @cached_property
    def _distributions(self) -> Callable[[Tensor, Tensor], CureDistribution]:
        return distributions_at(self.state.run, None if self.point else self._kept)

    def _allocate(self, rows: int, columns: int, is_single: bool = False) -> Array:
        if is_single or not self.draws:
            return np.empty((rows, columns, 1 if is_single or self.point else len(BAND)))
        dtype, draws = DTYPES[self.state.run.plan.dtype], self.draw_count
        if (size := dtype.itemsize * draws * rows * columns) > MAX_DRAW_BYTES:
            raise ValueError(
                f"{draws:,} draws × {rows:,} rows × {columns:,} times would need "
                f"{size / 1e9:,.1f} GB of memory, and the limit is {MAX_DRAW_BYTES / 1e9:g} GB. "
                "Ask for fewer rows or times at once."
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


def distributions_at(
    run: Run, kept: Tensor | slice | None
) -> Callable[[Tensor, Tensor], CureDistribution]:
    """From rows' design matrices to their law under some draws, or else at the central point."""
    return quick_distributions(run, kept)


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
