"""Recognising what file formats and other programs do to numbers, labels and headers.

A number may have passed through float32 or SAS. A label may have changed its type or spelling in
JSON, a spreadsheet or a CSV file. A file may have been read with the wrong separator or header row.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# pandas.read_sas gives this, 5.4e-79, for each 0 in a SAS transport file.
SAS_ZERO = 2.0**-260

_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # all that float64 holds exactly
_VALUES_AT_ONCE = 2**15

Label = str | int | float | bool

# What SAS and Stata print for a missing value, and what astype(str) makes of one.
_BLANKS = ("", ".", "nan", "<na>", "nat")
_TRUTHS = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d\d?)?")
_YEAR, _MONTH = r"(19|20)\d\d", r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_PERIOD = re.compile(rf"{_YEAR}([-/]\d\d|-?q[1-4])|(\d\d?[-/]|{_MONTH}[- ]?){_YEAR}", re.IGNORECASE)
_DATE = re.compile(
    rf"({_YEAR}[-/]\d\d?[-/]\d\d?|(\d\d?[-/.]\d\d?[-/.]|\d\d?[- ]?{_MONTH}[- ]?){_YEAR})"
    r"([t ]\d\d?:[\d:.]+(z|[-+][\d:]+)?)?",
    re.IGNORECASE,
)
# Day 0 for Arrow and R, for SAS and Stata, and for spreadsheets.
_EPOCHS = [pd.Timestamp(day) for day in ("1970-01-01", "1960-01-01", "1899-12-30")]

# Byte-order marks, as they look when they are kept or are decoded as Latin-1.
_MARKS = {"\ufeff": "utf-8-sig", "ï»¿": "utf-8-sig", "ÿþ": "utf-16", "þÿ": "utf-16"}
_SEPARATORS = (";", "\t", "|", ",")
_ROWS_SEARCHED = 30


def is_narrow(dtype: Any) -> bool:
    """Whether a NumPy, nullable, sparse or Arrow dtype holds floats below double precision."""
    return precision_of(dtype) != "f8"


def precision_of(dtype: Any) -> str:
    """The NumPy float type in which to read a column: its own if narrow, or else "f8"."""
    size = getattr(dtype, "subtype", dtype).itemsize if dtype.kind == "f" else 8
    return f"f{min(size, 8)}"


def as_written(values: NDArray[np.floating], *, copy: bool = False) -> NDArray[np.float64]:
    """The floats in double precision, with float32's 1.2 as 1.2 and SAS's zero as 0.

    A plain cast would give 1.20000005, which falls on the wrong side of `x > 1.2`. Each value
    becomes the short decimal that rounds to it, if it has one, so order and ties are kept.
    """
    if not is_narrow(values.dtype):
        wide = values.astype(np.float64, copy=copy)
        is_zero = wide == SAS_ZERO
        return np.where(is_zero, 0.0, wide) if is_zero.any() else wide
    flat, wide = values.ravel(), np.empty(values.size)
    for first in range(0, len(flat), _VALUES_AT_ONCE):
        some = slice(first, first + _VALUES_AT_ONCE)
        wide[some] = _decimals(flat[some])
    return wide.reshape(values.shape)


def _decimals(narrow: NDArray[np.floating]) -> NDArray[np.float64]:
    exact = found = narrow.astype(np.float64)
    digits = np.finfo(narrow.dtype).precision  # So many always survive, and one more often does.
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(exact))).astype(np.intp)
        for places in (digits - exponent, digits - exponent - 1):
            scale = _POWERS_OF_TEN.take(places, mode="clip")
            rounded = np.rint(exact * scale) / scale
            found = np.where(rounded.astype(narrow.dtype) == narrow, rounded, found)
    return found


def before_widening(value: Any) -> Any:
    """A float as it was written, if it may have been cast from float32 or read from SAS.

    Lists and arrays are treated by element, and anything else is returned as it is.
    """
    if type(value) in (list, tuple, set):
        return type(value)(map(before_widening, value))
    if not isinstance(value, float) and getattr(getattr(value, "dtype", None), "kind", "") != "f":
        return value
    if not isinstance(value, float | np.generic | np.ndarray):  # A Series keeps its labels.
        return value.map(before_widening) if hasattr(value, "map") else value
    wide = np.asarray(value, np.float64)
    with np.errstate(over="ignore"):
        narrow = wide.astype(np.float32)
    found = np.where(narrow == wide, as_written(narrow), as_written(wide))
    return found if found.ndim else found.item()


def appearance(label: Label) -> str:
    """Normalise a label's case, spaces, leading zeros, invisible characters and Unicode form."""
    text = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", _text(label)).casefold())
    shown = (
        "-" if unicodedata.category(char) == "Pd" else "'" if char in "‘’" else char
        for char in text
        if unicodedata.category(char) not in ("Cf", "Cc")
    )
    return "".join(re.sub(r"(?<![\d.,])0+(?=\d)", "", "".join(shown)).split())


def is_blank(label: Label) -> bool:
    """Whether a label is what other programs write for a missing value."""
    if not isinstance(label, str):
        return label != label
    text = _text(label)
    return (text.strip().casefold() if text.isprintable() else appearance(label)) in _BLANKS


def as_known(labels: list[Label], levels: Sequence[Label]) -> list[Label]:
    """The labels, with each float replaced by a level that is the same number cast from float32."""
    known = set(levels)
    if not any(isinstance(label, float) and label not in known for label in labels):
        return labels
    written = {before_widening(level): level for level in levels}
    return [x if x in known else written.get(before_widening(x), x) for x in labels]


def look_alikes(labels: Sequence[Label], levels: Sequence[Label]) -> dict[Label, Label]:
    """Map each new label that is a level in another form, such as 7 for "007", to that level."""
    if not (new := set(labels).difference(levels)):
        return {}
    by_spelling: dict[str, Label] = {}
    by_conversion: dict[str, Label] = {}
    for level in levels:
        spellings, conversions = _forms(level)
        by_spelling |= dict.fromkeys(spellings, level)
        by_conversion |= dict.fromkeys(conversions, level)
    found = {}
    for label in new:
        spellings, conversions = _forms(label)
        # Two conversions prove nothing: different days share a month.
        matches = [by_spelling[x] for x in (*spellings, *conversions) if x in by_spelling]
        matches += [by_conversion[x] for x in spellings if x in by_conversion]
        if matches:
            found[label] = matches[0]
    return found


def _text(label: Label) -> str:
    """A label as text. One that was bytes, as read_sas gives without an encoding, is decoded."""
    text = str(label)
    if not re.fullmatch(r"""b(['"])([ -\[\]-~]|\\[\\'tnr]|\\x[0-9a-f]{2})*\1""", text):
        return text
    latin = codecs.decode(text[2:-1], "unicode_escape")
    try:
        return latin.encode("latin-1").decode("utf-8")
    except UnicodeDecodeError:
        return latin


def _forms(label: Label) -> tuple[list[str], list[str]]:
    """A label's standard spellings, and what other programs may convert it to if it is a date."""
    text = appearance(0 if label == SAS_ZERO else label)
    text = _TRUTHS.get(text, text)
    if _NUMBER.fullmatch(text) and not text.isdecimal():
        text = str(int(number)) if (number := float(text)) % 1 == 0 else f"{number:.7g}"
    spellings, conversions = [text], list[str]()
    for moment in _moments(_text(label).strip()):
        is_period = _PERIOD.fullmatch(_text(label).strip())
        (conversions if is_period else spellings).append(moment.isoformat())
        seconds = int(moment.timestamp())
        conversions += [str(seconds * 1000**k) for k in range(4)]
        conversions += [str((moment - epoch).days) for epoch in _EPOCHS]
        conversions += [moment.strftime(pattern) for pattern in ("%Y%m%d", "%Y%m")]
        conversions += [appearance(str(moment.to_period(span))) for span in "WMQY"]
    return spellings, conversions


def _moments(text: str) -> list[pd.Timestamp]:
    """The times that a text may stand for: on its own clock, and in UTC if it has a zone."""
    if not (_DATE.fullmatch(text) or _PERIOD.fullmatch(text)):
        return []
    texts = {text.upper(), re.sub(r"^(\d\d?)([-/.])(\d\d?)\2", r"\3\2\1\2", text.upper())}
    found = []
    for reading in sorted(texts):  # 01/02/2020 may have its day first or second.
        try:
            moment = pd.Timestamp(reading)
        except ValueError:
            continue
        found += [moment.tz_localize(None), moment.tz_convert(None)] if moment.tz else [moment]
    return found


def misreading(frame: pd.DataFrame, name: str) -> str | None:
    """Advice on reading the file again, if a wrong option explains a missing column."""
    labels = [str(label) for label in frame.columns]
    for mark, encoding in _MARKS.items():
        if labels and labels[0].startswith(mark):
            return (
                f"The first column, {labels[0][:30]!a}, begins with a byte-order mark: read the "
                f"file with encoding={encoding!r}."
            )
    if separator := _separator(labels, name):
        return (
            "Several names are in one column, so the file seems to have been read with the wrong "
            f"separator: try sep={separator!r}."
        )
    for position, (label, *cells) in enumerate(frame.head(_ROWS_SEARCHED).itertuples(name=None)):
        # Under a header that is too short, pandas turns the first columns into row labels.
        cells += list(label) if isinstance(label, tuple) else [label] * isinstance(label, str)
        cells = [cell for cell in cells if pd.isna(cell) is not True]
        if all(isinstance(cell, str) for cell in cells) and len(frame) > position + 1:
            separator = _separator(cells, name)
            if separator or (len(cells) > 1 and _is_among(name, cells)):
                return (
                    f"That name is in row {position + 1} of the data, so the file seems to have "
                    "been read with the wrong header row: set header= or skiprows= to reach it"
                    + (f", with sep={separator!r}." if separator else ".")
                )
    if _are_values(labels):
        return (
            f"Columns are called {', '.join(map(repr, labels[:3]))}, so the file seems to have "
            "been read with the wrong header row: check header= and skiprows=, or give names= if "
            "it has no header."
        )
    return None


def _separator(texts: list[str], name: str) -> str | None:
    """The separator that joins the name to other names in one text, if there is one.

    Among many columns, a single such mark may be part of a name.
    """
    for separator in (*_SEPARATORS, r"\s+") if len(texts) == 1 else _SEPARATORS:
        for text in texts:
            parts = text.split(separator if separator in _SEPARATORS else None)
            least = 2 if len(texts) == 1 and separator in _SEPARATORS else 3
            if len(parts) >= least and _is_among(name, parts):
                return separator
    return None


def _is_among(name: str, texts: Iterable[str]) -> bool:
    return name.casefold() in (text.strip(" \"'#").casefold() for text in texts)


def _are_values(labels: list[str]) -> bool:
    """Whether most labels are numbers or blanks, as those of a row of data or of a title are."""
    if all(label.isdecimal() for label in labels) and len(labels) == len(set(labels)):
        return False  # The positions of an array's columns, or years.
    odd = [re.fullmatch(r"Unnamed: \d+|[-+]?[\d.][-+\d.,;|\se]*", label) for label in labels]
    return sum(map(bool, odd)) > max(len(labels) / 2, "Unnamed: 0" in labels)
