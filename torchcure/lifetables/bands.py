"""The ages and years of a life table: numbers, or labels such as "1-4", "110+" and "1990-1994"."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.reading import Array, factorized, listed

_NUMBER = r"(\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"{_NUMBER}(?:\s*(?:-|\u2013|to)\s*{_NUMBER})?")
_OPEN = re.compile(rf"{_NUMBER}\s*(?:\+|(?:and|or|&) (?:over|older|above|more))")
_FIRST = re.compile(rf"(?:<|under)\s*{_NUMBER}")


class Bands(NamedTuple):
    starts: Array
    end: float  # of the last band; infinite if it is open
    codes: NDArray[np.intp]  # each row's band

    @property
    def widths(self) -> Array:
        return np.diff(self.starts, append=self.end)


def read_bands(column: pd.Series) -> Bands:
    """Bands that follow one another with no gap. Plain numbers are their starts.

    "1-4" holds its last year, unless every range ends where the next begins, as "1-5" and "5-10".
    """
    codes, labels = factorized(column)
    spans, which = np.unique([_span(x, column) for x in labels], axis=0, return_inverse=True)
    (starts, ends, is_range), which = spans.T, which.ravel()
    meets = (ends[:-1] == starts[1:])[is_range[:-1] == 1]
    if not (len(meets) and meets.all() and (ends > starts)[is_range == 1].all()):
        ends = ends + is_range
    if (ends[np.isfinite(ends)] == 0).all():
        ends = np.where(ends == 0, _implied_ends(starts), ends)
    ends = np.where(ends == 0, starts + 1, ends)
    faults = np.flatnonzero(~np.isclose(ends[:-1], starts[1:], 0, 1e-9) | (np.diff(starts) == 0))
    if len(faults):
        k = faults[0]
        pair = [labels[int(np.argmax(which == x))] for x in (k, k + 1)]
        fault = "a gap between" if ends[k] < starts[k + 1] else "an overlap of"
        raise ValueError(
            f"Column {column.name!r} of the life table has {fault} {pair[0]!r} and {pair[1]!r}. "
            'Bands of uneven width need labels that hold both ends, such as "1-4" and "5-9".'
        )
    return Bands(starts, float(ends[-1]), which[codes])


def _span(label: Any, column: pd.Series) -> tuple[float, float, bool]:
    """A label's start, its end or else 0, and whether it is a range that names both."""
    text = re.sub(r"\s*\byears?\b", "", str(label).lower()).strip()
    if match := _OPEN.fullmatch(text):
        return float(match[1]), math.inf, False
    if match := _FIRST.fullmatch(text):
        return 0.0, float(match[1]), False
    if (match := _RANGE.fullmatch(text)) and float(match[2] or math.inf) >= float(match[1]):
        return float(match[1]), float(match[2] or 0), bool(match[2])
    raise ValueError(
        f"Column {column.name!r} of the life table holds {listed([label])}, which is neither a "
        'number of years nor a band such as "1-4" or "110+".'
    )


def _implied_ends(starts: Array) -> Array:
    """A band runs to the next, unless it would then be wider than those around it."""
    widths = np.diff(starts)
    if not len(widths) or np.median(widths) == 1:
        return starts + 1
    widths = np.append(widths, widths[-1])
    widths[1:-1] = np.minimum(widths[1:-1], np.maximum(widths[:-2], widths[2:]))
    return starts + widths
