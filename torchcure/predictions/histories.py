"""From rows that are spells to one answer for each subject."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.reading import Array, find_column, numbers, refuse_rows
from torchcure.frames.outcomes import OutcomeColumns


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
