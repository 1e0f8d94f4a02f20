"""Telling when two labels are one, after a trip through JSON, SAS, a spreadsheet or a CSV file."""

import codecs
import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from torchcure.columns.floats import SAS_ZERO, before_widening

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


def appearance(label: Label) -> str:
    """A label without its case, spaces, leading zeros, invisible characters and Unicode form."""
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
    """Each new label that is a level in another form, such as 7 for "007", and that level."""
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
