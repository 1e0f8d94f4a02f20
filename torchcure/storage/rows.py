"""The fitted columns as tensors: numbers, or the codes of a column's levels."""

import math
import sys

import pandas as pd
import torch
from torch import Tensor

from torchcure.columns.reading import Label, as_categorical, find_columns, level_codes, numbers
from torchcure.formulas.design import Variables
from torchcure.frames.schema import Schema
from torchcure.lifetables.link import decimal_years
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


def pack(frame: pd.DataFrame, schema: Schema) -> dict[str, Tensor]:
    table = find_columns(frame, schema.names)

    def values(name: str, levels: list[Label] | None) -> Tensor:
        column, link = table[name], schema.outcomes.link
        if link is not None and levels is None and name == link.year:
            return torch.from_numpy(decimal_years(column))
        return torch.from_numpy(numbers(column) if levels is None else level_codes(column, levels))

    return {f"data/{name}": values(name, levels) for name, levels in _levels(schema).items()}


def take(unread: dict[str, Tensor], index: pd.Index, schema: Schema) -> pd.DataFrame:
    """The frame, whose tensors are removed from `unread`."""
    columns = {}
    for name, levels in _levels(schema).items():
        key, slot = f"data/{name}", Slot(name, "row", -sys.float_info.max, sys.float_info.max)
        values = unread.pop(key, None)
        if levels is not None:
            slot = Slot(name, "row", 0, len(levels) - 1, torch.int64)
        elif name == schema.outcomes.upper and values is not None and values.is_floating_point():
            # An upper end that is missing or infinite marks censoring.
            values = values.double().nan_to_num(math.inf, math.inf, -math.inf)
            slot = Slot(name, "row", 0, math.inf)
        array = slot.read(key, values, {"row": len(index)}).numpy()
        columns[name] = array if levels is None else as_categorical(array, levels)
    return pd.DataFrame(columns, index)
