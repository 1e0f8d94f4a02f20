"""Single columns of a frame: finding them, and reading them as numbers or as labels."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.misreading import misreading

Array = NDArray[np.float64]
Label = str | int | float | bool

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime", "datetime64", "date", "time", "period"}
_NUMBER_AS_TEXT = r"\s*[<>$€£]?\s*[-+−]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*"
_FEW_LABELS = 10


class BadRows(ValueError):
    """An error that some rows cause. It holds their mask, so that the rest can still be scored."""

    def __init__(self, message: str, cause: str = "", rows: Any = None) -> None:
        super().__init__(message)
        self.cause, self.rows = cause, rows


def column_name(role: str, name: Any) -> str:
    if not isinstance(name, str | int | np.integer):
        raise TypeError(f"{role} must be the name of a column; got {type(name).__name__}.")
    return str(name)


def find_column(frame: pd.DataFrame, name: str, advice: str = "") -> pd.Series:
    """The column whose label, as text, is `name`. `advice` ends the error if there is none."""
    if not isinstance(name, str):
        raise TypeError(f"Expected the name of one column; got {name!r}.")
    labels = [str(label) for label in frame.columns]
    if labels.count(name) > 1:
        raise ValueError(f"Column {name!r} appears {labels.count(name)} times. Keep one.")
    if name in labels:
        column = frame.iloc[:, labels.index(name)]
        return column if column.name == name else column.rename(name)  # Renaming copies.
    by_plain_name = {label.strip().casefold(): label for label in labels}
    close = get_close_matches(name.strip().casefold(), by_plain_name, 1)
    hints = [f"Did you mean {by_plain_name[match]!r}?" for match in close]
    if cause := misreading(frame, name):
        hints.append(cause)
    hint = " ".join(hints) or f"The columns are {listed(labels, 12)}."
    raise ValueError(f"There is no column {name!r}. {hint} {advice}".rstrip())


def find_columns(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """`find_column` for many names, in one pass over the labels."""
    labels = [str(label) for label in frame.columns]
    counts, positions = Counter(labels), {label: k for k, label in enumerate(labels)}
    for name in (name for name in names if counts[name] != 1):
        find_column(frame, name)  # It says what is wrong.
    return frame.iloc[:, [positions[name] for name in names]].set_axis(names, axis=1)


def listed(values: Iterable[Any], most: int = 5) -> str:
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    shown = ", ".join(map(repr, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def refuse_rows(column: pd.Series, bad: Any, problem: str, remedy: str = "") -> None:
    """Raise an error that names the column, the count and the first rows, if any row is bad."""
    if count := int(np.sum(bad)):
        rows = listed(column.index[np.asarray(bad)][:5])
        where = f"1 row (label {rows})" if count == 1 else f"{count:,} rows (first labels: {rows})"
        cause = f"{column.name!r} {problem}"
        raise BadRows(f"Column {cause} in {where}. {remedy}".strip(), cause, np.asarray(bad))


def refuse_missing(column: pd.Series, missing: Any) -> None:
    refuse_rows(column, missing, "is missing", "No row is dropped for you: fill or drop them.")


def kind_of(column: pd.Series) -> str:
    """One of "number", "duration", "date" and "label"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "label"
    by_code = dict.fromkeys("biuf", "number") | {"m": "duration", "M": "date"}
    if column.dtype.kind in by_code:
        return by_code[column.dtype.kind]
    inferred = pd.api.types.infer_dtype(column.astype(object).dropna())
    if inferred in _NUMERIC:
        return "number"
    if inferred.startswith("timedelta"):
        return "duration"
    return "date" if inferred in _DATES else "label"


def numbers(column: pd.Series, *, copy: bool = True) -> Array:
    """A float64 array, with NaN where a value is missing. Durations are in days."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    kind = kind_of(column)
    if kind == "duration":
        column = pd.to_timedelta(column) / datetime.timedelta(days=1)
    elif kind == "date":
        raise ValueError(
            f"Column {column.name!r} holds dates (first rows: {listed(column.index[:3])}), not "
            "durations or numbers. Subtract a starting date from it, or use tc.durations."
        )
    elif kind == "label":
        raise _text_error(column, "Numbers are needed here; pd.to_numeric may convert it.")
    elif column.dtype.kind == "O":
        column = column.astype(object).where(column.notna(), np.nan)
    return column.to_numpy(np.float64, copy=copy, na_value=np.nan)


def finite_numbers(column: pd.Series, *, copy: bool = True) -> Array:
    values = numbers(column, copy=copy)
    if not np.isfinite(values).all():
        refuse_missing(column, np.isnan(values))
        refuse_rows(column, np.isinf(values), "is infinite")
    return values


def finite_table(frame: pd.DataFrame, names: list[str]) -> Array:
    """`finite_numbers` for many columns, (rows, names). It may be a view of the frame."""
    table = find_columns(frame, names)
    if all(dtype.kind in "biuf" for dtype in table.dtypes):
        values = table.to_numpy(np.float64, na_value=np.nan)
        if np.isfinite(values).all():
            return values
    return np.column_stack([finite_numbers(column) for _, column in table.items()])


def refuse_numbers_as_text(column: pd.Series) -> None:
    """Text that is all numbers, or mostly numbers of many kinds, was not meant as a category."""
    texts = pd.Series(column.dropna().unique(), dtype=object).astype(str)
    share = texts.str.fullmatch(_NUMBER_AS_TEXT).mean()
    if share == 1 or (share > 0.5 and len(texts) > _FEW_LABELS):
        raise _text_error(
            column,
            "They look like numbers: convert them with pd.to_numeric, minding decimal commas. "
            'If they are codes for groups, use .astype("category").',
        )


def _text_error(column: pd.Series, remedy: str) -> ValueError:
    values = column.astype(object).dropna()
    odd = values[pd.to_numeric(values, errors="coerce").isna()]
    examples = listed((odd if len(odd) else values).unique()[:3])
    return ValueError(f"Column {column.name!r} holds text, such as {examples}. {remedy}")


def find_levels(column: pd.Series) -> list[Label]:
    """The labels that occur, in a categorical column's own order, or else sorted."""
    refuse_missing(column, column.isna())
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [_label(level) for level in column.cat.remove_unused_categories().cat.categories]
    levels = {_label(level) for level in column.unique()}
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def factorized(column: pd.Series) -> tuple[NDArray[np.intp], list[Label]]:
    """The labels that occur, and before them the position of each row's."""
    refuse_missing(column, column.isna())
    codes, found = column.factorize()
    return codes, [_label(value) for value in found]


def level_codes(column: pd.Series, levels: list[Label]) -> NDArray[np.intp]:
    """The position of each row's label among the levels."""
    return recoded(*factorized(column), levels, column.name, f"Column {column.name!r}")


def recoded(
    codes: NDArray[np.intp], labels: list[Label], levels: list[Label], name: object, source: str
) -> NDArray[np.intp]:
    """Codes into `labels` as codes into `levels`. `source` opens the error for an unseen one."""
    position = {level: index for index, level in enumerate(levels)}
    if unseen := [label for label in labels if label not in position]:
        raise BadRows(
            f"{source} has levels that the fit never saw: {listed(unseen)}. "
            f"It knows {listed(levels, 12)}.",
            f"{name!r} has an unseen level",
            np.array([label not in position for label in labels])[codes],
        )
    return np.array([position[label] for label in labels], dtype=np.intp)[codes]


def as_categorical(codes: NDArray[np.intp], levels: list[Any]) -> Any:
    return pd.Categorical.from_codes(codes, pd.Index(levels))


def _label(value: Hashable) -> Label:
    plain = value.item() if isinstance(value, np.generic) else value
    return plain if isinstance(plain, Label) else str(plain)


def non_negative(column: pd.Series) -> Array:
    values = finite_numbers(column)
    refuse_rows(column, values < 0, "is negative")
    return values


def appearance(label: Label) -> str:
    """A label without its case, spaces, leading zeros, invisible characters and Unicode form."""
    text = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", str(label)).casefold())
    shown = (
        "-" if unicodedata.category(char) == "Pd" else "'" if char in "‘’" else char
        for char in text
        if unicodedata.category(char) != "Cf"
    )
    return "".join(re.sub(r"(?<![\d.,])0+(?=\d)", "", "".join(shown)).split())
