"""The rows that a prediction is for: from a frame and its times to tensors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcure._labels import is_reordered, refuse_reordered
from torchcure.columns.reading import Array, find_column, listed, numbers
from torchcure.columns.tables import as_values
from torchcure.frames.state import FitState
from torchcure.predictions.bad_rows import Faults, joined
from torchcure.predictions.chunks import slices
from torchcure.predictions.histories import Histories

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
    """Rows as tensors. A field with one row stands for all.

    With `starts`, (n, spells), a row is a subject, and x, z and `others` have an axis of spells.
    """

    x: Tensor
    z: Tensor
    own_times: Tensor | None = None
    survived: Tensor | None = None
    reference_x: Tensor | None = None
    reference_z: Tensor | None = None
    reference_others: Tensor | None = None
    others: Tensor | None = None  # each other cause's columns, side by side
    starts: Tensor | None = None

    def take(self, rows: Any) -> "Cases":
        return Cases._make(x if x is None or len(x) != len(self.x) else x[rows] for x in self)

    def distinct(self) -> tuple["Cases", NDArray[np.intp]]:
        """The cases without repeats, and each row's position among those."""
        own = [
            x.flatten(min(x.ndim - 1, 1)) for x in self if x is not None and len(x) == len(self.x)
        ]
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
    spells: Histories | None = None

    def slabs(self, state: FitState, others: Sequence[OtherCause]) -> Iterator[tuple[slice, Cases]]:
        depth = 1 if self.spells is None else self.spells.starts.shape[1]
        spans = list(_spans(state, len(self.frame), sum(other.width for other in others), depth))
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
    spells: Histories | None = None,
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
        return Subjects(frame, Faults(frame.index), own, start, reference, spells)
    if reference is not None and len(reference) == len(frame):
        reference = screened(state, reference, faults, others)
    clean = screened(state, frame, faults, others)
    if spells is not None:
        each = Faults(spells.frame.index)
        spells = replace(spells, frame=screened(state, spells.frame, each, others))
        faults.add("an earlier spell is bad", ~each.good[spells.positions].all(1))
    return Subjects(clean, faults, own, start, reference, spells)


def paired(
    frame: pd.DataFrame, other: pd.DataFrame, given: Sequence[Any], names: Sequence[str]
) -> pd.DataFrame:
    """The other frame's one row, or its row for each of the first's. `given` are the user's two."""
    if len(other) not in (1, len(frame)):
        raise ValueError(
            f"{names[1]} must have 1 row, or one for each of {names[0]}'s {len(frame):,}; "
            f"got {len(other):,}."
        )
    # The row numbers of a dict or a Polars frame are ours, and no labels to pair by.
    are_labelled = all(isinstance(x, pd.DataFrame) for x in given)
    if are_labelled and other.index.is_unique and is_reordered(frame.index, other.index):
        other = other.reindex(frame.index)
    refuse_reordered(dict(zip(names, (frame, other), strict=True)))
    return other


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


def _spans(state: FitState, rows: int, more: int = 0, depth: int = 1) -> Iterator[slice]:
    width = sum(state.run.model.layout.widths) + len(state.schema.names) + more
    return slices(rows, max(_SLAB_ELEMENTS // (width * depth), 1))


def _cases(state: FitState, subjects: Subjects, others: Sequence[OtherCause]) -> Cases:
    (frame, _, own, survived, reference, spells), w = subjects, state.run.w
    times = (None if x is None else w.new_tensor(x) for x in (own, survived))

    def tensors(rows: pd.DataFrame) -> list[Tensor | None]:
        more = torch.cat([x.columns(rows).to(w) for x in others], 1) if others else None
        return [*design_matrices(state, rows), more]

    against = [None] * 3 if reference is None else tensors(reference)
    columns = tensors(frame if spells is None else spells.frame.iloc[spells.positions.ravel()])
    if spells is None:
        return Cases._make([*columns[:2], *times, *against, columns[2], None])
    x, z, more = (x if x is None else x.unflatten(0, spells.starts.shape) for x in columns)
    return Cases._make([x, z, *times, *against, more, w.new_tensor(spells.starts)])


def screened(
    state: FitState, frame: pd.DataFrame, faults: Faults, others: Sequence[OtherCause] = ()
) -> pd.DataFrame:
    clean = faults.covariates(frame, state.schema)
    for span in _spans(state, len(clean)):
        faults.survive(lambda rows: state.schema.covariates(clean.iloc[rows]), span)
    tables = [other.screened(frame, faults) for other in others]
    return joined([*tables, clean], frame.index) if others else clean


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
