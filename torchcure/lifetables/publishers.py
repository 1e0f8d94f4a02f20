"""How publishers write ages, years and values. Another publisher's habits go in these tables."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchcure.columns.reading import Array, kind_of, listed, numbers, refuse_rows

_NUMBER = r"(\d+(?:\.\d+)?)"
# Each rewrites a label, in turn, towards one of "5", "5-9", "<5" and "5+".
_SPELLINGS = {
    r"^y[\w-]+ ?: ?": "",  # Eurostat, with both code and label: "Y1:1 year"
    r"^y_lt": "<",  # Eurostat: "Y_LT1"
    r"^y_ge(\d+)$": r"\1+",  # Eurostat: "Y_GE85"
    r"^(y|from )(?=\d)": "",  # Eurostat: "Y1", "Y1-4", "From 1 to 4 years"
    r" ?\byears?\b": "",  # Statistics Canada and Eurostat: "2 years"
    r"^(<|under|less than) ?": "<",
    r" ?(\+|(and|or|&) (over|older|above|more))$": "+",
    r" ?([-/\u2010-\u2014]|to) ?": "-",  # The UK's ONS: "2018-2020". Statistics Canada: "2018/2020"
    r"^(\d{4})-01-01( 00:00:00)?$": r"\1",  # a year that has been read as a date
}
# No value: the Human Mortality Database's ".", Statistics Canada's "..", "x" and "F", and
# Eurostat's ":", which may have flags.
_MISSING = r"\.{0,3}|[-xf]|:[ a-z]*"
# Eurostat's and Statistics Canada's marks of quality, as in "0.0123 bp" or "0.0123(e)".
_FLAGS = r"(?<=\d) ?\(?[bcdefimnprsuz]{1,3}\)?$"
# The usual names of columns, by the argument of `LifeTable` that they belong to.
_NAMES = {"rate": r"n?m[_(]?x|death ?rate", "death": r"n?q[_(]?x|probdeath"}


class Span(NamedTuple):
    start: float
    end: float  # 0 for a bare number
    is_range: bool  # whether it names both ends, and so may hold its last year


def span_of(label: Any, column: pd.Series) -> Span:
    text = " ".join(str(label).lower().split())
    for pattern, plain in _SPELLINGS.items():
        text = re.sub(pattern, plain, text)
    if match := re.fullmatch(rf"{_NUMBER}\+", text):
        return Span(float(match[1]), math.inf, False)
    if match := re.fullmatch(f"<{_NUMBER}", text):
        return Span(0.0, float(match[1]), False)
    if match := re.fullmatch(r"(\d{4})-(\d\d)", text):  # "2018-20", "1999-01"
        start = int(match[1])
        if (later := (int(match[2]) - start) % 100) <= 10:
            return Span(start, start + later, True)
    match = re.fullmatch(f"{_NUMBER}(?:-{_NUMBER})?", text)
    if match and float(match[2] or math.inf) >= float(match[1]):
        return Span(float(match[1]), float(match[2] or 0), bool(match[2]))
    remedy = "Drop any rows of totals, headings or notes."
    if re.search(r"\d-[a-z]{3}$|^[a-z]{3}-\d|^\d+-\d+-\d+", text):
        remedy = "A spreadsheet may have turned a band into a date: read the original file."
    raise ValueError(
        f"Column {column.name!r} of the life table holds {listed([label])}, which is neither a "
        f'number of years nor a band such as "1-4" or "110+". {remedy}'
    )


def values_of(column: pd.Series) -> Array:
    """Numbers without their flags, and NaN where the publisher gives none."""
    if kind_of(column) == "label":
        text = column.astype(object).where(column.notna(), "").astype(str).str.strip().str.lower()
        values = numbers(pd.to_numeric(text.str.replace(_FLAGS, "", regex=True), errors="coerce"))
        is_odd = np.isnan(values) & ~text.str.fullmatch(_MISSING).to_numpy(bool)
        odd, remedy = column[is_odd], "Convert it to plain numbers."
        if text[is_odd].str.fullmatch(r"\d*,\d+(e[-+]?\d+)?").any():
            remedy = 'If those are decimal commas, read the file with decimal=",".'
        refuse_rows(column, is_odd, f"holds text, such as {listed(odd.unique()[:3])},", remedy)
    else:
        values = numbers(column)
    refuse_rows(column, values < 0, "is negative")
    refuse_rows(column, np.isinf(values), "is infinite")
    return values


def kind_by_name(column: pd.Series) -> str | None:
    """Whether a column's name is that of a "rate" or of the probability of "death"."""
    name = str(column.name).lower()
    kinds = [x for x, usual in _NAMES.items() if re.search(f"(?<![a-z])({usual})(?![a-z])", name)]
    return kinds[0] if len(kinds) == 1 else None
