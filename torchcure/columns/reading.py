"""Single columns of a frame: finding them, and reading them as numbers or as labels."""

import datetime
from collections import Counter
from collections.abc import Hashable, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.file_formats import Label as Label
from torchcure.columns.file_formats import (
    as_known,
    as_written,
    is_blank,
    is_narrow,
    look_alikes,
    misreading,
    precision_of,
)

Array = NDArray[np.float64]

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime", "datetime64", "date", "time", "period"}
_NUMBER_AS_TEXT = r"\s*[<>$€£]?\s*[-+−]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*"
_FEW_LABELS = 10


class BadRows(ValueError):
    """An error in some rows. It holds their mask, so that the other rows can still be scored."""

    def __init__(self, message: str, cause: str = "", rows: Any = None) -> None:
        super().__init__(message)
        self.cause, self.rows = cause, rows


def column_name(role: str, name: Any) -> str:
    """An argument that names a column, as text. `role` names the argument in an error."""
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
    """The first few values for a message, as in "'a', 'b' and 3 more"."""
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
    """Raise `BadRows` if the mask marks any row of the column as missing."""
    remedy = (
        "No row is dropped for you: fill or drop them. For a covariate, you can fit with "
        'missing="impute".'
    )
    refuse_rows(column, missing, "is missing", remedy)


def kind_of(column: pd.Series) -> str:
    """What a column holds: "number", "duration", "date" or "label"."""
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
    """Read a column as float64, with NaN where a value is missing. Durations are in days."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        dtype = column.cat.categories.dtype
        column = column.astype(dtype if is_narrow(dtype) else object)
    kind = kind_of(column)
    if kind == "duration":
        column = pd.to_timedelta(column) / datetime.timedelta(days=1)
    elif kind == "date":
        raise ValueError(
            f"Column {column.name!r} holds dates (first rows: {listed(column.index[:3])}), not "
            "durations or numbers. Subtract a starting date from it, or use tc.durations. To "
            f"make each date a category in a formula, write C({column.name})."
        )
    elif kind == "label":
        raise _text_error(column, "Numbers are needed here; pd.to_numeric may convert it.")
    elif column.dtype.kind == "O":
        column = column.astype(object).where(column.notna(), np.nan)
    precision = precision_of(column.dtype)
    return as_written(column.to_numpy(precision, na_value=np.nan), copy=copy)


def finite_numbers(column: pd.Series, *, copy: bool = True) -> Array:
    """Read a column as float64, and refuse missing and infinite values."""
    values = numbers(column, copy=copy)
    if not np.isfinite(values).all():
        refuse_missing(column, np.isnan(values))
        refuse_rows(column, np.isinf(values), "is infinite")
    return values


def finite_table(frame: pd.DataFrame, names: list[str]) -> Array:
    """`finite_numbers` for many columns, (rows, names). It may be a view of the frame."""
    table = find_columns(frame, names)
    dtypes = set(table.dtypes)
    precisions = {precision_of(dtype) for dtype in dtypes}
    if len(precisions) == 1 and all(dtype.kind in "biuf" for dtype in dtypes):
        values = as_written(table.to_numpy(precisions.pop(), na_value=np.nan))
        if np.isfinite(values).all():
            return values
    return np.column_stack([finite_numbers(column) for _, column in table.items()])


def refuse_numbers_as_text(column: pd.Series) -> None:
    """Refuse text that is all numbers, or mostly numbers with many distinct values.

    Such a column was not meant as a category.
    """
    texts = pd.Series(column.dropna().unique(), dtype=object).astype(str)
    texts = texts[~texts.map(is_blank).astype(bool)] if len(texts) > 2 else texts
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
        return _labels(column.cat.remove_unused_categories().cat.categories)
    levels = set(_labels(column.unique()))
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def factorized(column: pd.Series) -> tuple[NDArray[np.intp], list[Label]]:
    """Each row's code, and the labels that the codes stand for. Missing values are refused."""
    refuse_missing(column, column.isna())
    codes, found = column.factorize()
    return codes, _labels(found)


def level_codes(column: pd.Series, levels: list[Label]) -> NDArray[np.intp]:
    """The position of each row's label among the levels."""
    return recoded(*factorized(column), levels, column.name, f"Column {column.name!r}")


def recoded(
    codes: NDArray[np.intp], labels: list[Label], levels: list[Label], name: object, source: str
) -> NDArray[np.intp]:
    """Turn codes into `labels` into codes into `levels`. `source` opens an unseen one's error."""
    position = {level: index for index, level in enumerate(levels)}
    labels = as_known(labels, levels)
    if unseen := [label for label in labels if label not in position]:
        hint = ""
        if alike := look_alikes(unseen[:5], levels):
            label, level = next(iter(alike.items()))
            hint = f" If {label!a} is {level!a}, give the column the type and spelling that it had."
        raise BadRows(
            f"{source} has levels that the fit never saw: {listed(unseen)}. "
            f"It knows {listed(levels, 12)}.{hint}",
            f"{name!r} has an unseen level",
            np.array([label not in position for label in labels])[codes],
        )
    return np.array([position[label] for label in labels], dtype=np.intp)[codes]


def refuse_new_forms(
    name: str, codes: NDArray[np.intp], labels: list[Label], levels: list[Label]
) -> None:
    """Refuse labels that would pass for new groups, but are blank or known ones in another form."""
    known = set(levels)
    if blanks := [k for k, label in enumerate(labels) if label not in known and is_blank(label)]:
        raise BadRows(
            f"Column {name!r} has the blank label {labels[blanks[0]]!a}, which is how some files "
            "mark a missing value. Fill it in, or for a new group give it a name.",
            f"{name!r} is missing",
            np.isin(codes, blanks),
        )
    if alike := look_alikes(labels, levels):
        positions = [k for k, label in enumerate(labels) if label in alike]
        label = labels[positions[0]]
        raise BadRows(
            f"Column {name!r} has the label {label!a} where the fit had {alike[label]!a}, and it "
            "would be taken for a new group. Give the column the type and the spelling that it "
            "had: read_csv keeps leading zeros with dtype=str, and pd.to_datetime restores dates.",
            f"{name!r} has a known label in another type",
            np.isin(codes, positions),
        )


def as_categorical(codes: NDArray[np.intp], levels: list[Any]) -> Any:
    """The pandas Categorical with these codes and levels."""
    return pd.Categorical.from_codes(codes, pd.Index(levels))


def _labels(distinct: Any) -> list[Label]:
    """A column's distinct values as Python's own numbers and text."""
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(distinct.dtype.categories.dtype)
    if distinct.dtype.kind == "f":
        return list(numbers(pd.Series(distinct)).tolist())
    return [_label(value) for value in distinct]


def _label(value: Hashable) -> Label:
    plain = value.item() if isinstance(value, np.generic) else value
    return plain if isinstance(plain, Label) else str(plain)


def non_negative(column: pd.Series) -> Array:
    """Read a column as finite numbers, and refuse negative ones."""
    values = finite_numbers(column)
    refuse_rows(column, values < 0, "is negative")
    return values
