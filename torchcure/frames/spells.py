"""The rows of one subject: spells in a sequence, of which the last may end in the event."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.labels import is_blank
from torchcure.columns.reading import Array, factorized, listed, refuse_rows

# Of a time. Ends that were computed in two ways may differ by so much.
_FLOAT_ERROR = 1e-9


class Spells(NamedTuple):
    """Each field has a value for each row."""

    is_empty: NDArray[np.bool_]  # It has no length, and no event or one that it has handed back.
    is_continued: NDArray[np.bool_]  # The subject's next spell starts where it stops.
    ending: NDArray[np.intp]  # the row that says how it ended: itself, or an empty one after it


def tie_spells(subject: pd.Series, outcomes: dict[str, Array], has_width: bool) -> Spells:
    """Refuse spells that cannot be one subject's, and find those of no length.

    Args:
        has_width: Whether a spell from t to t lasts part of a step, as in times rounded down.
    """
    codes, labels = factorized(subject)
    blanks = [k for k, label in enumerate(labels) if isinstance(label, str) and is_blank(label)]
    refuse_rows(subject, np.isin(codes, blanks), "is blank", "Say whose spells these are.")
    stop, event = outcomes.get("upper", outcomes["time"]), outcomes["event"] > 0
    start = outcomes.get("entry", np.zeros_like(stop))
    is_instant = start == stop
    stop = np.maximum(start, stop)  # A stop may have been rounded down to before an exact start.

    def neighbours(rows: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
        is_same = codes[rows[:-1]] == codes[rows[1:]]
        earlier, later = rows[:-1][is_same], rows[1:][is_same]
        gap = start[later] - stop[earlier]
        return earlier, later, np.where(np.abs(gap) > _FLOAT_ERROR * stop[earlier], gap, 0.0)

    def refuse(rows: NDArray[np.intp], problem: str, remedy: str) -> None:
        if len(rows):
            named = f"The subjects are {listed(subject.iloc[rows].unique())}. {remedy}"
            refuse_rows(subject, np.isin(np.arange(len(codes)), rows), problem, named)

    order = np.lexsort((event, stop, start, codes))
    is_empty = is_instant & ~event & (not has_width)
    earlier, later, gap = neighbours(order[~is_empty[order]])
    remedy = "A spell starts no earlier than the last one stops. Are rows repeated?"
    if "entry" not in outcomes:
        remedy = "Name the column of their starts as entry=. For a cluster, write (1 | g)."
    refuse(later[gap < 0], "has spells that overlap", remedy)
    remedy = "Only a last spell can end in the event: drop the later ones."
    refuse(later[event[earlier]], "has a spell after the event", remedy)

    ending, is_continued = np.arange(len(codes)), np.zeros_like(event)
    hands_back = is_instant[later] & (gap == 0) & (not has_width)
    ending[earlier[hands_back]], is_empty[later[hands_back]] = later[hands_back], True
    is_continued[earlier[(gap == 0) & ~hands_back]] = True
    return Spells(is_empty, is_continued, ending)
