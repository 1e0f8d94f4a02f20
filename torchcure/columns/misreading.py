"""Signs, in a frame that lacks a column, that its file was read with the wrong options."""

import re
from collections.abc import Iterable

import pandas as pd

# Byte-order marks, as they look when they are kept or are decoded as Latin-1.
_MARKS = {"\ufeff": "utf-8-sig", "ï»¿": "utf-8-sig", "ÿþ": "utf-16", "þÿ": "utf-16"}
_SEPARATORS = (";", "\t", "|", ",")
_ROWS_SEARCHED = 30


def misreading(frame: pd.DataFrame, name: str) -> str | None:
    """Why column `name` is missing, and how to read the file again, if the frame shows that."""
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
    """What joins the name to others in one text. Among many columns, a name may hold one mark."""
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
