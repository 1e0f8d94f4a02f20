"""The rows that a prediction is for: from a frame and its times to tensors."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcure.columns.reading import Array, find_column, listed, numbers
from torchcure.columns.tables import as_values
from torchcure.frames.state import FitState
from torchcure.predictions.bad_rows import Faults
from torchcure.predictions.chunks import slices

# 128 MB of design matrix are made at a time, however many rows there are.
_SLAB_ELEMENTS = 2**24
FINITE = float(np.finfo(float).max)


class Limit(NamedTuple):
    """The latest time that a quantity has a value at, and what is said of a later one."""

    latest: float = math.inf
    reason: str = ""

    def check(self, times: Array) -> Array:
        if len(late := times[times > self.latest]):
            raise ValueError(f"times must be {self.reason}. Got {listed(late)}.")
        return times


class OwnTimes(NamedTuple):
    """The column that holds one time for each row."""

    column: str
    limit: Limit


# The times or probabilities that all rows share, or each row's own time, or neither.
Axis = pd.Index | OwnTimes | None


class OtherCause(Protocol):
    """Another way to leave, and what it needs of each row."""

    @property
    def reads(self) -> list[str]: ...

    @property
    def width(self) -> int: ...

    def screened(self, frame: pd.DataFrame, faults: Faults) -> pd.DataFrame:
        """The columns that it reads, with the rows that it cannot score set aside."""

    def columns(self, frame: pd.DataFrame) -> Tensor:
        """(n, width)."""

    def law(self, columns: Tensor) -> Any:
        """What gives those rows' `survival` and `hazard`."""


class Cases(NamedTuple):
    """Rows as tensors. A field with one row stands for all."""

    x: Tensor
    z: Tensor
    own_times: Tensor | None = None
    survived: Tensor | None = None
    reference_x: Tensor | None = None
    reference_z: Tensor | None = None
    others: Tensor | None = None  # each other cause's columns, side by side

    def take(self, rows: Any) -> "Cases":
        return Cases._make(x if x is None or len(x) != len(self.x) else x[rows] for x in self)

    def distinct(self) -> tuple["Cases", NDArray[np.intp]]:
        """The cases without repeats, and each row's position among those."""
        own = [x for x in self if x is not None and len(x) == len(self.x)]
        table = torch.column_stack([self.x.new_zeros(len(self.x)), *own]).contiguous().cpu().numpy()
        whole_rows = table.view(f"V{table.itemsize * table.shape[1]}").ravel()
        _, first, which = np.unique(whole_rows, return_index=True, return_inverse=True)
        return self.take(torch.from_numpy(first)), which


class Subjects(NamedTuple):
    """The rows that can be scored, and the record of any others.

    Attributes:
        survived, reference: One for each row, or one for all.
    """

    frame: pd.DataFrame
    faults: Faults
    own_times: Array | None = None
    survived: Array | None = None
    reference: pd.DataFrame | None = None

    def slabs(self, state: FitState, others: Sequence[OtherCause]) -> Iterator[tuple[slice, Cases]]:
        spans = list(_spans(state, len(self.frame), sum(other.width for other in others)))
        for span in spans:
            try:
                cases = _cases(state, self.take(span) if len(spans) > 1 else self, others)
            except ValueError as error:
                if len(spans) == 1:
                    raise
                where = f"That counts only the rows from position {span.start:,} to {span.stop:,}."
                raise ValueError(f"{error} {where}") from error
            yield span, cases

    def take(self, rows: Any) -> "Subjects":
        def part(x: Any) -> Any:
            return x if x is None or len(x) != len(self.frame) else getattr(x, "iloc", x)[rows]

        return Subjects(part(self.frame), self.faults, *map(part, self[2:]))


def read_subjects(
    state: FitState,
    frame: pd.DataFrame,
    axis: Axis = None,
    survived: Any = None,
    reference: pd.DataFrame | None = None,
    faults: Faults | None = None,
    others: Sequence[OtherCause] = (),
) -> Subjects:
    """With `faults`, a bad row is recorded there and left in place, for `scorable` to drop."""
    own = None
    if isinstance(axis, OwnTimes):
        own = _row_times(state, frame, axis.column, "times", faults)
        if faults is None:
            axis.limit.check(own)
        else:
            faults.add(f"{axis.column!r} is too late", own > axis.limit.latest)
    start = None if survived is None else _row_times(state, frame, survived, "survived", faults)
    if faults is None:
        return Subjects(frame, Faults(frame.index), own, start, reference)
    if reference is not None and len(reference) == len(frame):
        reference = screened(state, reference, faults)
    clean = screened(state, frame, faults)
    if others:
        tables = [*(other.screened(frame, faults) for other in others), clean]
        columns = {name: x.array for table in tables for name, x in table.items()}
        clean = pd.DataFrame(columns, frame.index, copy=False)
    return Subjects(clean, faults, own, start, reference)


def scorable(subjects: Subjects) -> Subjects:
    good = subjects.faults.good
    return subjects if good.all() else subjects.take(np.flatnonzero(good))


def design_matrices(state: FitState, frame: pd.DataFrame) -> tuple[Tensor, Tensor]:
    w = state.run.w
    if len(frame):
        x, z = (matrix.to(w.device) for matrix in state.schema.covariates(frame))
    else:
        x, z = (w.new_empty(0, width) for width in state.run.model.layout.widths)
    return x, z


def _spans(state: FitState, rows: int, more: int = 0) -> Iterator[slice]:
    width = sum(state.run.model.layout.widths) + len(state.schema.names) + more
    return slices(rows, max(_SLAB_ELEMENTS // width, 1))


def _cases(state: FitState, subjects: Subjects, others: Sequence[OtherCause]) -> Cases:
    frame, _, own, survived, reference = subjects
    times = (None if x is None else state.run.w.new_tensor(x) for x in (own, survived))
    against = (None, None) if reference is None else design_matrices(state, reference)
    more = torch.cat([x.columns(frame).to(state.run.w) for x in others], 1) if others else None
    return Cases._make([*design_matrices(state, frame), *times, *against, more])


def screened(state: FitState, frame: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    frame = faults.covariates(frame, state.schema)
    for span in _spans(state, len(frame)):
        faults.survive(lambda rows: state.schema.covariates(frame.iloc[rows]), span)
    return frame


def _row_times(
    state: FitState, frame: pd.DataFrame, given: Any, name: str, faults: Faults | None
) -> Array:
    """One time, or one for each row from a list or from the column of that name."""
    read = state.schema.outcomes.read_times
    if isinstance(given, str):
        given, name = find_column(frame, given), f"{name} (column {given!r})"
    elif isinstance(given, pd.Series) and not given.index.equals(frame.index):
        raise ValueError(f"{name} is a Series whose index differs from new's. Align them.")
    given = given.detach().cpu().numpy() if isinstance(given, Tensor) else as_values(given)
    if np.ndim(given) != 1 or len(given) != len(frame):
        if len(times := read(given, name)) == 1:
            return times
        raise ValueError(
            f"{name} must be one time, or one for each of the {len(frame):,} rows; "
            f"got {len(times):,}."
        )
    if faults is None:
        return read(given, name) if len(frame) else np.empty(0)
    column = faults.numbers(pd.Series(given, name=getattr(given, "name", None) or name), False)
    faults.add(f"{column.name!r} is negative", numbers(column) < 0)
    times = np.zeros(len(frame))
    if faults.good.any():
        times[faults.good] = read(column[faults.good], name)
    return times
