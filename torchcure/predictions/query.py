"""The one way from a fit's draws and a frame's rows to values, and from values to an answer."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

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
from torchcure.posterior.run import Run
from torchcure.predictions.bad_rows import Faults
from torchcure.predictions.bands import BAND, band, spread_draws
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
from torchcure.predictions.chunks import Quantity
from torchcure.predictions.fast_survival import quick_distributions
from torchcure.predictions.point import posterior_mean

Errors = Literal["raise", "coerce"]

# A row's way through a life table takes the room of so many draws, even for one estimate.
_DRAWS_OF_ROOM = 16


class Block(NamedTuple):
    """Where a formula is evaluated: some of the rows, at some of the times or probabilities."""

    rows: slice  # of the frame, unless equal rows have been merged
    grid: Tensor  # (m,), or each row's own time, (n, 1)
    survived: Tensor | None  # one time, or (n,)
    reference: CureDistribution | None  # of one row, or of n
    others: tuple[Any, ...] = ()  # the law of each of `Query.others`


# From a block's distribution to (draws, rows, grid), or to (draws, rows) if there is no axis.
# With `Query.causes` it is to (draws, rows, grid, causes).
Formula = Callable[[CureDistribution, Block], Tensor]
# From a block of values, (draws, rows, columns), to what is kept of it, (rows, columns, ...).
Reduction = Callable[[Tensor], Any]
# A frame by default, and a tensor with draws=True.
Prediction = Any


@dataclass(frozen=True, eq=False)
class Query:
    """A fit, and how it is to answer. Most fields are the options of `Fit`'s predictions.

    Attributes:
        others: The other ways to leave, which a formula finds in its `Block`.
        causes: Their labels and the fit's, if the answer has a value for each.
    """

    state: FitState
    level: float = 0.95
    draws: bool = False
    point: bool = False
    max_draws: int | None = None
    errors: Errors = "raise"
    progress: bool | None = None
    others: tuple[OtherCause, ...] = ()
    causes: pd.Index | None = None

    def __post_init__(self) -> None:
        check_choice("draws", self.draws, (True, False))
        check_choice("point", self.point, (True, False))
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
        read = self.state.schema.outcomes.read_times(times, "times")
        return pd.Index(limit.check(read), name="time")

    def predict(
        self,
        new: Any,
        formula: Formula,
        axis: Axis = None,
        survived: Any = None,
        reference: pd.DataFrame | None = None,
    ) -> Prediction:
        """A formula's answer for each row."""
        frame = self.state.rows(new, "new")
        subjects = self.read(frame, axis, survived, reference)
        values = self.tabulate(subjects, formula, axis)
        warn(*subjects.faults.warnings("are NaN"))
        if self.causes is not None:
            shape = len(values), len(_grid(axis)), len(self.causes), values.shape[-1]
            values = values.reshape(shape).swapaxes(1, 2)
        axes = (x for x in (frame.index, self.causes, axis) if isinstance(x, pd.Index))
        return self.present(values, *axes)

    def read(
        self,
        frame: pd.DataFrame,
        axis: Axis = None,
        survived: Any = None,
        reference: pd.DataFrame | None = None,
        faults: Faults | None = None,
    ) -> Subjects:
        """`faults` is a record to share with another frame, whose rows are paired with these."""
        if not len(frame):  # A misspelt column is not to wait for the first night that has rows.
            readers: list[Any] = [*self.state.schema.designs.values(), *self.others]
            for name in (x for reader in readers for x in reader.reads):
                find_column(frame, name)
        faults = faults or Faults(frame.index) if self.errors == "coerce" else None
        return read_subjects(self.state, frame, axis, survived, reference, faults, self.others)

    def tabulate(
        self, subjects: Subjects, formula: Formula, axis: Axis, reduce: Reduction | None = None
    ) -> Array:
        """(rows, columns, k): the band, the estimate or every draw, or else one other number."""
        good, faults = np.flatnonzero(subjects.faults.good), subjects.faults
        values = self._allocate(len(faults.good), self.width(axis), reduce is not None)
        values[~faults.good] = np.nan
        for span, which, blocks in self.slabs(scorable(subjects), formula, axis):
            is_in_place = which is None and len(good) == len(values)
            count = span.stop - span.start if which is None else which.max() + 1
            part = values[span] if is_in_place else np.empty_like(values[:count])
            for rows, columns, block in blocks:
                part[rows, columns] = (reduce or self.reduce)(block)
            if not is_in_place:
                values[good[span]] = part if which is None else part[which]
        if len(good) and (len(good) < len(values) or np.isnan(values.min())):
            self._refuse_nan(values, faults)
        return values

    def slabs(
        self, subjects: Subjects, formula: Formula, axis: Axis
    ) -> Iterator[tuple[slice, Any, Iterator[tuple[slice, slice, Tensor]]]]:
        """Each span of rows, where they lie among its distinct rows (or None), and the blocks."""
        with progress_bar(len(subjects.frame), self.progress, "row", "Predicting") as bar:

            def counted(quantity: Quantity, span: slice) -> Iterator[tuple[slice, slice, Tensor]]:
                done, size = 0, span.stop - span.start
                for rows, columns, block in quantity.blocks():
                    yield rows, columns, block
                    bar.update(step := size * rows.stop // quantity.rows - done)
                    done += step

            for span, cases in subjects.slabs(self.state, self.others):
                # One estimate costs less than the search for a row's equal.
                cases, which = (cases, None) if self.draws or self.point else cases.distinct()
                yield span, which, counted(self.evaluate(cases, formula, axis, span.start), span)

    def evaluate(
        self, cases: Cases, formula: Formula, axis: Axis = None, offset: int = 0
    ) -> Quantity:
        """The formula for each draw and case. `offset` is the first case's place in its frame."""
        grid, draws = cases.x.new_tensor(_grid(axis)), self.draw_count
        distribution_of, each = self._distributions, self.width(None)

        def at(rows: slice) -> Callable[[slice], Tensor]:
            x, z, own, survived, other_x, other_z, more = cases.take(rows)
            distribution = distribution_of(x, z)
            other = (
                None if other_x is None or other_z is None else distribution_of(other_x, other_z)
            )
            start = None if survived is None else survived.squeeze(0)
            place = slice(rows.start + offset, rows.stop + offset)
            parts = () if more is None else more.split([cause.width for cause in self.others], 1)
            laws = tuple(cause.law(part) for cause, part in zip(self.others, parts, strict=True))

            def block(part: slice) -> Tensor:
                first, skipped = divmod(part.start, each)
                times = grid[first : -(-part.stop // each)] if own is None else own[:, None]
                values = formula(distribution, Block(place, times, start, other, laws))
                return values.reshape(draws, len(x), -1).narrow(2, skipped, part.stop - part.start)

            return block

        room = max(draws, _DRAWS_OF_ROOM) if self.others else draws
        return Quantity(at, room, len(cases.x), self.width(axis))

    def width(self, axis: Axis) -> int:
        """How many values a row has: one for each time, and within that for each cause."""
        return len(_grid(axis)) * (1 if self.causes is None else len(self.causes))

    def reduce(self, block: Tensor) -> Array:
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
        table = self._allocate(1, len(labels))
        table[:] = self.reduce(values.unsqueeze(1))
        answer = self.present(table, labels)
        return answer if is_axis or not self.draws else answer.squeeze(-1)

    def present(self, values: Array, *axes: pd.Index) -> Prediction:
        """A table as a frame, or as draws. The axes label all of its own but the last."""
        if self.draws:
            w, draws = self.state.run.w, torch.from_numpy(values).movedim(-1, 0)
            return draws.reshape(*w.shape[:2], *map(len, axes)).to(w.device)
        names = ["estimate"] if self.point else BAND
        index = functools.reduce(_crossed, axes)
        return pd.DataFrame(values.reshape(-1, len(names)), index, names, copy=False)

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
    """From rows' design matrices to their law under some draws, or else at the posterior mean."""
    if kept is None:  # With no τ, a group that the fit never saw has an effect of 0.
        return quick_distributions(run.model, posterior_mean(run)[None], None, slice(None))
    w, log_tau = run.w.flatten(0, 1), run.trace.log_tau.flatten(0, 1)
    return quick_distributions(run.model, w, log_tau, kept)


def probability_axis(probabilities: Any) -> pd.Index:
    values = [check_number("probabilities", p, 0, 1) for p in np.ravel(probabilities).tolist()]
    if not values:
        raise ValueError("probabilities must not be empty.")
    return pd.Index(values, name="probability")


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
