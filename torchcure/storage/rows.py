"""The saved form of a frame: each column as numbers, or as codes and their labels."""

from typing import Any

import numpy as np
import pandas as pd

from torchcure._records import expect, expect_tensor, saved
from torchcure.columns.reading import Label, as_categorical, find_column, level_codes, numbers
from torchcure.formulas.design import Variables
from torchcure.frames.schema import Schema
from torchcure.lifetables.link import decimal_years
from torchcure.storage.labels import index_from, index_record

_MOST_LABELS = 10**7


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
