"""A frame's index as JSON. Labels of a kind that is not listed here are kept as text."""

import datetime
import json
import re
import secrets
import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchcure.storage.rules import count, expect, fields, flag, one_of, text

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
_AT_ONCE = 4_096
_DAY = 86_400


def json_parts(record: dict[str, Any]) -> Iterator[str]:
    """A record's JSON, in parts. As Python's objects, labels would take five times their text."""
    mark, arrays = secrets.token_hex(), list[Any]()

    def set_aside(array: Any) -> str:
        arrays.append(array)
        return mark

    first, *rest = json.dumps(record, default=set_aside).split(f'"{mark}"')
    yield first
    for array, after in zip(arrays, rest, strict=True):
        yield "["
        for k in range(0, len(array), _AT_ONCE):
            labels = array[k : k + _AT_ONCE].tolist()
            if not set(map(type, labels)) <= {int, str}:
                labels = list(map(_plain, labels))
            yield "," * (k > 0) + json.dumps(labels, separators=(",", ":"))[1:-1]
        yield "]" + after


def index_record(index: pd.Index) -> dict[str, Any]:
    """Its lists are left as arrays, for `json_parts`."""
    kind, *values = _parts(index)
    own = dict(zip(_FIELDS[kind], values, strict=True))
    return {"kind": kind, "name": _plain(index.name), **own}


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
    kind = one_of(*_FIELDS)(f"{name}.kind", record.get("kind"))
    _, own_name, *parts = fields(name, record, ("kind", "name", *_FIELDS[kind]))
    index = _index(name, kind, parts)
    if kind != "levels":
        index.name = _label(own_name)
    return index


def _index(name: str, kind: str, parts: list[Any]) -> Any:
    match kind, *parts:
        case "range", *ends:
            return pd.RangeIndex(*(count(-(2**63))(name, end) for end in ends))
        case "values", list(values), dtype:
            one_of(None, *_DTYPES)(f"{name}.dtype", dtype)
            labels: Any = [_label(value) for value in values]
            return pd.Index(labels, dtype=dtype, tupleize_cols=False)
        case "dates", ticks, unit, zone:
            dates = pd.DatetimeIndex(_ticks(name, ticks).view(f"M8[{_unit(name, unit)}]"))
            return dates if zone is None else dates.tz_localize("UTC").tz_convert(_zone(name, zone))
        case "durations", ticks, unit:
            return pd.TimedeltaIndex(_ticks(name, ticks).view(f"m8[{_unit(name, unit)}]"))
        case "periods", ticks, str(unit) if re.fullmatch(r"\d{0,6}[A-Za-z]{1,3}(-[A-Z]{3})?", unit):
            return pd.Index(pd.arrays.PeriodArray(_ticks(name, ticks), pd.PeriodDtype(unit)))
        case "intervals", left, right, ("left" | "right" | "both" | "neither") as closed:
            return pd.IntervalIndex.from_arrays(_inner(name, left), _inner(name, right), closed)
        case "categories", codes, categories, ordered:
            dtype = pd.CategoricalDtype(_inner(name, categories), flag(f"{name}.ordered", ordered))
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
        return datetime.date.fromordinal(*fields("a label", value, ("date",)))
    return tuple(map(_label, value)) if isinstance(value, list) else value


def _ticks(name: str, values: Any) -> Any:
    is_whole = isinstance(values, list) and set(map(type, values)) <= {int}
    expect(is_whole, name, "whole numbers", values)
    return np.array(values, np.int64)


def _unit(name: str, unit: Any) -> Any:
    return one_of("s", "ms", "us", "ns")(f"{name}.unit", unit)


def _zone(name: str, zone: Any) -> Any:
    if type(zone) is int:
        return datetime.timezone(datetime.timedelta(seconds=count(1 - _DAY, _DAY - 1)(name, zone)))
    # pandas would take some other names for the paths of files. The instants are right in any zone.
    return zone if text(f"{name}.zone", zone) in zoneinfo.available_timezones() else "UTC"
