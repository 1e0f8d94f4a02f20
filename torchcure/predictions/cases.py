"""The rows that a prediction is for: from a frame, its times and its spells to tensors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcure._settings import is_reordered, refuse_reordered
from torchcure.columns.reading import Array, find_column, listed, numbers, refuse_rows
from torchcure.columns.tables import as_values
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.state import FitState
from torchcure.nn.distribution import CureDistribution
from torchcure.predictions.bad_rows import Faults, joined
from torchcure.predictions.chunks import slices
from torchcure.predictions.distributions import distributions_at

# 32 MB of design matrix are made at a time, however many rows there are.
_SLAB_ELEMENTS = 2**22
FINITE = float(np.finfo(float).max)


@dataclass(frozen=True, eq=False)
class Histories:
    """Each subject's spells in order. One with fewer repeats its first, for no time."""

    frame: pd.DataFrame
    positions: NDArray[np.intp]  # (subjects, spells), in the frame
    starts: Array  # likewise, from 0

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, subjects: Any) -> "Histories":
        return Histories(self.frame, self.positions[subjects], self.starts[subjects])


def first_spells(outcomes: OutcomeColumns, frame: pd.DataFrame) -> pd.DataFrame:
    """Each subject's earliest row, or without entry times its first."""
    if not (len(frame) and has_column(frame, outcomes.subject)):
        return frame
    order, codes = _in_order(outcomes, frame)
    return frame.iloc[np.sort(order[np.diff(codes, prepend=-1) > 0])]


def histories(
    outcomes: OutcomeColumns, frame: pd.DataFrame
) -> tuple[pd.DataFrame, Histories | None]:
    """Each subject's last row, under the subject's label, and all of its spells."""
    if outcomes.subject is None or outcomes.entry is None:
        raise ValueError(
            "history=True needs a fit with subject= and entry=, whose columns say whose spell a "
            "row is and when it starts."
        )
    subject, entry = (find_column(frame, name) for name in (outcomes.subject, outcomes.entry))
    if not len(frame):
        return frame.set_axis(pd.Index(subject)), None
    order, codes = _in_order(outcomes, frame)
    is_repeat = np.zeros(len(frame), bool)
    is_repeat[order[1:]] = (np.diff(np.stack(_keys(outcomes, frame))[:, order]) == 0).all(0)
    remedy = "Each of a subject's rows needs a start of its own."
    refuse_rows(entry, is_repeat, f"is repeated within one {outcomes.subject!r}", remedy)
    counts = np.bincount(codes)[:, None]
    ranks = (np.arange(counts.max()) - (counts.max() - counts)).clip(min=0)
    positions = order[counts.cumsum(0) - counts + ranks]
    starts = outcomes.read_times(entry, outcomes.entry)[positions] * (ranks > 0)
    last = frame.iloc[positions[:, -1]].set_axis(pd.Index(subject.iloc[positions[:, -1]]))
    return last, Histories(frame, positions, starts)


def _in_order(outcomes: OutcomeColumns, frame: pd.DataFrame) -> tuple[NDArray[np.intp], Any]:
    """The rows' positions by subject and then by time, and the subjects' codes in that order."""
    codes, *times = _keys(outcomes, frame)
    order = np.lexsort([*reversed(times), codes])
    return order, codes[order]


def _keys(outcomes: OutcomeColumns, frame: pd.DataFrame) -> list[Any]:
    """A spell of no length shares its start with the next, and then its end decides."""
    names = [name for name in (outcomes.entry, outcomes.time) if name and has_column(frame, name)]
    subjects: Any = outcomes.subjects(frame)
    return [subjects[0], *(numbers(find_column(frame, name)) for name in names)]


def has_column(frame: pd.DataFrame, name: str | None) -> bool:
    return name is not None and name in map(str, frame.columns)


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


class Cause(Protocol):
    """A way to leave, and what it needs of each row."""

    @property
    def reads(self) -> list[str]: ...

    @property
    def width(self) -> int: ...

    def screened(self, frame: pd.DataFrame, faults: Faults) -> pd.DataFrame:
        """The columns that it reads, with the rows that it cannot score set aside."""

    def columns(self, frame: pd.DataFrame) -> Tensor:
        """(n, width)."""

    def distribution(self, columns: Tensor) -> Any:
        """What gives those rows' `survival` and `hazard`."""


@dataclass(frozen=True, eq=False)
class FittedCause:
    """A fit's own event, under some of its draws or else at its central point."""

    state: FitState
    kept: Tensor | slice | None

    @property
    def reads(self) -> list[str]:
        return [name for design in self.state.schema.designs.values() for name in design.reads]

    @property
    def width(self) -> int:
        return sum(self._widths)

    def screened(self, frame: pd.DataFrame, faults: Faults) -> pd.DataFrame:
        schema = self.state.schema
        clean = faults.covariates(frame, schema)
        for span in self.spans(len(clean)):
            faults.survive(lambda rows: schema.covariates(clean.iloc[rows]), span)
        return clean

    def spans(self, rows: int) -> Iterator[slice]:
        return _spans(rows, self.width + len(self.reads))

    def columns(self, frame: pd.DataFrame) -> Tensor:
        return torch.cat(design_matrices(self.state, frame), 1)

    def distribution(self, columns: Tensor) -> CureDistribution:
        return self._distributions(*columns.split(self._widths, 1))

    @cached_property
    def _widths(self) -> list[int]:
        return [row.shape[1] for row in self.state.run.blank_rows()]

    @cached_property
    def _distributions(self) -> Any:
        return distributions_at(self.state.run, self.kept)


class Cases(NamedTuple):
    """Rows as tensors. A field with one row stands for all.

    With `starts`, (n, spells), a row is a subject, and `columns` has an axis of spells.
    """

    columns: Tensor  # each cause's, side by side
    reference: Tensor | None = None  # likewise
    starts: Tensor | None = None
    own_times: Tensor | None = None
    survived: Tensor | None = None

    def take(self, rows: Any) -> "Cases":
        count = len(self.columns)
        return Cases._make(x if x is None or len(x) != count else x[rows] for x in self)

    def distinct(self) -> tuple["Cases", NDArray[np.intp]]:
        """The cases without repeats, and each row's position among those.

        They are in the order of `survived`, so that a block can skip what all of its rows are past.
        """
        count = len(self.columns)
        own = [x.reshape(count, -1) for x in self[::-1] if x is not None and len(x) == count]
        table = torch.cat([self.columns.new_zeros(count, 1), *own], 1).cpu().numpy().astype(">f8")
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

    def slabs(self, causes: Sequence[Cause], device: torch.device) -> Iterator[tuple[slice, Cases]]:
        """The rows as tensors, so many at a time that those stay small."""
        depth = 1 if self.spells is None else self.spells.starts.shape[1]
        spans = list(_spans(len(self.frame), depth * sum(x.width + len(x.reads) for x in causes)))
        for span in spans:
            try:
                cases = _cases(self.take(span) if len(spans) > 1 else self, causes, device)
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

    @property
    def scorable(self) -> "Subjects":
        return self if self.faults.good.all() else self.take(np.flatnonzero(self.faults.good))


def read_subjects(
    state: FitState,
    causes: Sequence[Cause],
    frame: pd.DataFrame,
    axis: Axis = None,
    survived: Any = None,
    reference: pd.DataFrame | None = None,
    faults: Faults | None = None,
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
        reference = _screened(causes, reference, faults)
    clean = _screened(causes, frame, faults)
    if spells is not None:
        each = Faults(spells.frame.index)
        spells = replace(spells, frame=_screened(causes, spells.frame, each))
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


def design_matrices(state: FitState, frame: pd.DataFrame) -> tuple[Tensor, Tensor]:
    matrices = state.schema.covariates(frame) if len(frame) else state.run.blank_rows()
    x, z = (matrix[: len(frame)].to(state.run.device) for matrix in matrices)
    return x, z


def _spans(rows: int, width: int) -> Iterator[slice]:
    return slices(rows, max(_SLAB_ELEMENTS // max(width, 1), 1))


def _cases(subjects: Subjects, causes: Sequence[Cause], device: torch.device) -> Cases:
    def columns(rows: pd.DataFrame) -> Tensor:
        first, *rest = (cause.columns(rows).to(device) for cause in causes)
        return torch.cat([first, *rest], 1) if rest else first

    frame, _, own_times, survived, reference, spells = subjects
    if spells is None:
        own = columns(frame)
    else:
        own = columns(spells.frame.iloc[spells.positions.ravel()]).unflatten(0, spells.starts.shape)
    times = (None if spells is None else spells.starts), own_times, survived
    against = None if reference is None else columns(reference)
    return Cases(own, against, *(None if x is None else own.new_tensor(x) for x in times))


def _screened(causes: Sequence[Cause], frame: pd.DataFrame, faults: Faults) -> pd.DataFrame:
    own, *others = (cause.screened(frame, faults) for cause in causes)
    return joined([*others, own], frame.index) if others else own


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
