"""The fitted rows and their labels, as tensors and plain values."""

import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from torchcure._records import expect, expect_names, expect_tensor, saved
from torchcure._settings import check_choice, check_count
from torchcure.columns.reading import Label, as_categorical, find_column, level_codes, numbers
from torchcure.formulas.design import Variables
from torchcure.frames.schema import Schema
from torchcure.lifetables.link import decimal_years

_NUMBERS = [f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)]
_NUMBERS += ["float32", "float64"]
_NULLABLE = [name.capitalize().replace("Ui", "UI") for name in _NUMBERS]
_DTYPES = (*_NUMBERS, *_NULLABLE, "bool", "boolean", "string", "object")
_FIELDS = {
    "range": ("start", "stop", "step"),
    "values": ("values", "dtype"),
    "dates": ("ticks", "unit", "zone"),
    "durations": ("ticks", "unit"),
    "periods": ("ticks", "unit"),
    "intervals": ("left", "right", "closed"),
    "categories": ("codes", "categories", "ordered"),
    "levels": ("levels",),
}
_MOST_LEVELS = 100

_MOST_LABELS = 10**7


def index_record(index: pd.Index) -> dict[str, Any]:
    """An index's kind, its name, and the fields of that kind."""
    kind, *values = _parts(index)
    values = [_labels(x) if isinstance(x, np.ndarray | pd.Index) else x for x in values]
    own = dict(zip(_FIELDS[kind], values, strict=True))
    return {"kind": kind, "name": _plain(index.name), **own}


def _labels(array: Any) -> list[Any]:
    labels = array.tolist()
    return labels if set(map(type, labels)) <= {int, str} else list(map(_plain, labels))


def _listed(index: pd.Index) -> dict[str, Any]:
    is_range = isinstance(index, pd.RangeIndex)
    return index_record(pd.Index(index.to_numpy(), name=index.name) if is_range else index)


def _parts(index: Any) -> tuple[Any, ...]:
    match index:
        case pd.RangeIndex():
            return "range", int(index.start), int(index.stop), int(index.step)
        case pd.MultiIndex():
            # A level that is named 0 would be taken for the first.
            level = index.set_names([None] * index.nlevels).get_level_values
            return "levels", [_listed(level(k).set_names([x])) for k, x in enumerate(index.names)]
        case pd.CategoricalIndex():
            return "categories", index.codes, _listed(index.categories), index.ordered
        case pd.IntervalIndex():
            return "intervals", _listed(index.left), _listed(index.right), index.closed
        case pd.DatetimeIndex():
            return "dates", index.asi8, index.unit, _zone_record(index.tz)
        case pd.TimedeltaIndex():
            return "durations", index.asi8, index.unit
        case pd.PeriodIndex():
            return "periods", index.asi8, index.freqstr
    dtype = str(index.dtype) if str(index.dtype) in _DTYPES else None
    return "values", index, dtype


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    if type(label) is datetime.date:
        return {"date": label.toordinal()}
    if label is None or label is pd.NA:
        return None
    return label if isinstance(label, str | int | float) else str(label)


def _zone_record(zone: Any) -> str | int | None:
    """A zone's name, or else its seconds east of UTC. One with neither becomes UTC."""
    if zone is None or str(zone) in zoneinfo.available_timezones():
        return zone and str(zone)
    return int((zone.utcoffset(None) or datetime.timedelta()).total_seconds())


def index_from(name: str, record: Any) -> pd.Index:
    expect(isinstance(record, dict), name, "an object", record)
    check_choice(f"{name}.kind", kind := record.get("kind"), list(_FIELDS))
    expect_names(name, record, ("kind", "name", *_FIELDS[kind]))
    index = _index(name, kind, [record[key] for key in _FIELDS[kind]])
    if kind != "levels":
        index.name = _label(record["name"])
    return index


def _index(name: str, kind: str, parts: list[Any]) -> Any:
    match kind, *parts:
        case "range", *ends:
            start, stop, step = (check_count(name, end, -(2**63), 2**63 - 1) for end in ends)
            return pd.RangeIndex(start, stop, step)
        case "values", list(values), dtype:
            check_choice(f"{name}.dtype", dtype, (None, *_DTYPES))
            labels: Any = [_label(value) for value in values]
            return pd.Index(labels, dtype=dtype, tupleize_cols=False)
        case "dates", ticks, unit, zone:
            dates = pd.DatetimeIndex(_ticks(name, ticks).view(f"M8[{_unit(name, unit)}]"))
            return dates if zone is None else dates.tz_localize("UTC").tz_convert(_zone(zone))
        case "durations", ticks, unit:
            return pd.TimedeltaIndex(_ticks(name, ticks).view(f"m8[{_unit(name, unit)}]"))
        case "periods", ticks, str(unit) if re.fullmatch(r"\d{0,6}[A-Za-z]{1,3}(-[A-Z]{3})?", unit):
            return pd.Index(pd.arrays.PeriodArray(_ticks(name, ticks), pd.PeriodDtype(unit)))
        case "intervals", left, right, ("left" | "right" | "both" | "neither") as closed:
            return pd.IntervalIndex.from_arrays(_inner(name, left), _inner(name, right), closed)
        case "categories", codes, categories, bool(ordered):
            dtype = pd.CategoricalDtype(_inner(name, categories), ordered)
            return pd.CategoricalIndex(pd.Categorical.from_codes(_ticks(name, codes), dtype=dtype))
        case "levels", list(levels) if 0 < len(levels) <= _MOST_LEVELS:
            return pd.MultiIndex.from_arrays([_inner(name, level) for level in levels])
    raise ValueError(f"{name} do not describe an index of {kind}.")


def _inner(name: str, record: Any) -> pd.Index:
    """An index that is about to be spelt out, which a range of any length must not be."""
    index = index_from(name, record)
    expect(record["kind"] not in ("range", "levels"), name, "listed one by one", record["kind"])
    return index


def _label(value: Any) -> Any:
    if isinstance(value, dict):
        return datetime.date.fromordinal(value["date"])
    return tuple(map(_label, value)) if isinstance(value, list) else value


def _ticks(name: str, values: Any) -> Any:
    is_whole = isinstance(values, list) and set(map(type, values)) <= {int}
    expect(is_whole, name, "whole numbers", values)
    return np.array(values, np.int64)


def _unit(name: str, unit: Any) -> Any:
    check_choice(f"{name}.unit", unit, ("s", "ms", "us", "ns"))
    return unit


def _zone(zone: Any) -> Any:
    if type(zone) is int:
        return datetime.timezone(datetime.timedelta(seconds=zone))
    # pandas would take some other names for the paths of files. The instants are right in any zone.
    return zone if zone in zoneinfo.available_timezones() else "UTC"


def as_read(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The columns that a fit reads, as float64 or as categories of its own levels."""
    columns, link = dict[str, Any](), schema.outcomes.link
    covariates = {*schema.incidence.reads, *schema.latency.reads}
    for name, levels in _levels(schema).items():
        # Without the index, of which pandas would build a hash table.
        column = pd.Series(find_column(frame, name).array, name=name, copy=False)
        if name == schema.outcomes.subject and name not in covariates:
            columns[name] = column.array
        elif levels is not None:
            codes, is_known = np.full(len(column), -1), column.notna().to_numpy()
            codes[is_known] = level_codes(column[is_known], levels)
            columns[name] = as_categorical(codes, levels)
        else:
            columns[name] = (decimal_years if link and name == link.year else numbers)(column)
    return pd.DataFrame(columns, frame.index, copy=False)


def _levels(schema: Schema) -> Variables:
    """A column that is read both as numbers and as a group's labels is kept as labels."""
    sources = [x.variables for x in schema.designs.values()]
    sources += [x.variables for x in schema.others.values()]
    labelled = {name: levels for own in sources for name, levels in own.items() if levels}
    link, status = schema.outcomes.link, schema.outcomes.status
    others: Variables = {status.column: status.levels} if status else {}
    if link is not None:
        reads = {name for own in sources for name in own}
        others |= {x: link.population.levels(x) for x in link.population.by if x not in reads}
    return dict.fromkeys(schema.names) | others | labelled


def _frame_parts(frame: pd.DataFrame) -> dict[str, Any]:
    columns, categories, labels = {}, {}, {}
    for name, column in frame.items():
        if column.dtype == np.float64:
            columns[name] = column.to_numpy()
        elif isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = column.cat.codes.to_numpy(np.int64)
            categories[name] = index_record(column.cat.categories)
        else:
            columns[name], distinct = column.factorize()
            labels[name] = index_record(pd.Index(distinct))
    index = index_record(frame.index)
    return {"index": index, "columns": columns, "categories": categories, "labels": labels}


def _frame(
    index: Any,
    columns: dict[Label, np.ndarray],
    categories: dict[Label, Any],
    labels: dict[Label, Any],
) -> pd.DataFrame:
    """A frame from its columns. One that has categories or labels holds codes, or −1 if missing."""
    rows, found = index_from("index", index), dict[Label, Any]()
    for name, values in columns.items():
        called = f"The column {name!r}"
        expect(values.shape == (len(rows),), called, f"of shape {(len(rows),)}", values.shape)
        if name not in categories and name not in labels:
            expect(values.dtype == np.float64, called, "of float64", values.dtype)
            found[name] = values
            continue
        known = index_from(called, (categories | labels)[name])
        expect(len(known) <= _MOST_LABELS + len(rows), called, "of fewer labels", len(known))
        expect_tensor(called, values, [None], -1, len(known) - 1, "int64")
        if name in categories:
            found[name] = pd.Categorical.from_codes(values, known)
        else:
            found[name] = known.array.take(values, allow_fill=bool((values < 0).any()))
    expect(columns, "A frame's columns", "one or more", columns)
    return pd.DataFrame(found, rows, copy=False)


saved("frame", build=_frame, parts=_frame_parts, pickles_itself=True)(pd.DataFrame)
