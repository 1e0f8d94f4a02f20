"""The fitted columns as tensors: numbers, or the codes of a column's levels."""

import math
import sys
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure.columns.reading import Array, as_categorical, level_codes, numbers
from torchcure.formulas.design import Variables
from torchcure.frames.schema import Schema
from torchcure.lifetables.link import decimal_years
from torchcure.storage.labels import index_record
from torchcure.storage.rules import Slot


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


def _subject(schema: Schema) -> str | None:
    """The column of subjects, unless it is read otherwise too. The schema lacks its labels."""
    name = schema.outcomes.subject
    return None if name in (*schema.incidence.reads, *schema.latency.reads) else name


def pack(frame: pd.DataFrame, schema: Schema) -> tuple[dict[str, Tensor], dict[str, Any]]:
    # Without the labels, of which pandas would build a hash table.
    table = {str(name): pd.Series(x.array, name=name, copy=False) for name, x in frame.items()}
    tensors, link = {}, schema.outcomes.link
    labels: dict[str, Any] = {"labels": frame.index}
    for name, levels in _levels(schema).items():
        if name == _subject(schema):
            values, labels["subjects"] = table[name].factorize()
        elif levels is not None:
            values = level_codes(table[name], levels)
        else:
            values = (decimal_years if link and name == link.year else _numbers)(table[name])
        tensors[f"data/{name}"] = torch.from_numpy(values)
    take(dict(tensors), labels, schema)  # What would not load is not saved.
    return tensors, {key: index_record(index) for key, index in labels.items()}


def _numbers(column: pd.Series) -> Array:
    """The column's own memory, where that will do."""
    if column.dtype == np.float64:
        own = np.asarray(column.array)
        if own.flags.writeable and own.strides[0] > 0:  # as torch asks
            return own
    return numbers(column)


def take(unread: dict[str, Tensor], saved: dict[str, Any], schema: Schema) -> pd.DataFrame:
    """The frame, whose tensors are removed from `unread`."""
    columns, index = {}, saved["labels"]

    def read(name: str, least: float, most: float, dtype: torch.dtype = torch.float64) -> Any:
        key, slot = f"data/{name}", Slot(name, "row", least, most, dtype)
        return slot.read(key, unread.pop(key, None), {"row": len(index)}).numpy()

    for name, levels in _levels(schema).items():
        if name == _subject(schema):
            subjects = saved["subjects"]
            columns[name] = subjects.take(read(name, 0, len(subjects) - 1, torch.int64)).array
        elif levels is not None:
            columns[name] = as_categorical(read(name, 0, len(levels) - 1, torch.int64), levels)
        elif name == schema.outcomes.upper and (ends := unread.get(f"data/{name}")) is not None:
            # An upper end that is missing or infinite marks censoring.
            unread[f"data/{name}"] = ends.nan_to_num(math.inf, math.inf, -math.inf)
            columns[name] = read(name, 0, math.inf)
        else:
            columns[name] = read(name, -sys.float_info.max, sys.float_info.max)
    return pd.DataFrame(columns, index, copy=False)
