"""Converting a Polars frame, an Arrow table, a dict or one subject to a pandas frame.

Neither Polars nor Arrow is imported: whoever has one of their objects has imported it already.
"""

import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchcure._settings import refuse_reordered
from torchcure.columns.file_formats import is_narrow


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Convert a table, a dict of columns, or one subject as a dict or Series, to a frame."""
    if isinstance(data, pd.Series):
        row = dict(zip(data.index, data.array, strict=True))  # to_dict would cast float32.
        data = pd.DataFrame([row], index=[0 if data.name is None else data.name])
    elif isinstance(data, Mapping):
        data = _from_columns({key: as_values(values) for key, values in data.items()})
    data = to_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{name} must be a pandas DataFrame, a Polars frame, an Arrow table or a dict; "
            f"got {type(data).__name__}."
        )
    if isinstance(data.columns, pd.MultiIndex):
        raise ValueError(
            f"The columns of {name} are a MultiIndex, and each needs one name. Keep one level, as "
            f"in {name}.columns = {name}.columns.get_level_values(0), or join them: "
            f'{name}.columns = ["_".join(map(str, x)).strip("_") for x in {name}.columns].'
        )
    return _without_arrow_types(data)


def _without_arrow_types(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with Arrow's dictionaries as categoricals, and its timestamps as pandas' own."""
    positions = [
        position
        for position, dtype in enumerate(frame.dtypes)
        if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(("dictionary", "timestamp"))
    ]
    frame = frame.copy(deep=False) if positions else frame
    for position in positions:
        column = sys.modules["pyarrow"].array(frame.iloc[:, position].array)
        frame.isetitem(position, _from_arrow(column))
    return frame


def plainly_cast(frame: pd.DataFrame) -> pd.DataFrame:
    """Cast float32 columns to float64 bit for bit, so that they are not read as decimals."""
    return frame.astype({name: "float64" for name, x in frame.dtypes.items() if is_narrow(x)})


def is_table(data: Any) -> bool:
    """Whether the data are a pandas, Polars or Arrow table."""
    return (
        isinstance(data, pd.DataFrame)
        or _is(data, "polars", "DataFrame", "LazyFrame")
        or _is(data, "pyarrow", "Table", "RecordBatch")
    )


def to_pandas(data: Any) -> Any:
    """A Polars or Arrow table as a frame, and anything else as it is."""
    if isinstance(data, pd.DataFrame) or not is_table(data):
        return data
    data = data.collect() if _is(data, "polars", "LazyFrame") else data
    is_arrow = _is(data, "pyarrow", "Table", "RecordBatch")
    names, columns = (data.column_names, data.columns) if is_arrow else (data.columns, list(data))
    frame = pd.DataFrame(dict(enumerate(map(as_values, columns))), pd.RangeIndex(len(data)))
    frame.columns = pd.Index(names)
    # pandas stores its unnamed row labels in such columns, and they are no covariates.
    labels = [name for name in names if re.fullmatch(r"__index_level_\d+__", name)]
    return frame.set_index(labels).rename_axis([None] * len(labels)) if labels else frame


def as_values(column: Any) -> Any:
    """A Polars or Arrow column as an array with no labels, and anything else as it is."""
    if _is(column, "pyarrow", "Array", "ChunkedArray"):
        return _from_arrow(column)
    return _from_polars(column) if _is(column, "polars", "Series") else column


def _from_arrow(column: Any) -> Any:
    arrow, kind = sys.modules["pyarrow"], column.type
    if arrow.types.is_dictionary(kind):  # pyarrow 17 cannot convert Polars' unsigned indices.
        column = column.cast(arrow.dictionary(arrow.int32(), kind.value_type, kind.ordered))
    try:
        return column.to_pandas().array
    except NotImplementedError:  # A type that pandas lacks, perhaps in a column that is not used.
        return pd.Series(column.to_pylist(), dtype=object).array


def _from_polars(column: Any) -> Any:
    """A Polars column as an array. Polars' own `to_pandas` would need pyarrow."""
    polars, kind = sys.modules["polars"], column.dtype
    if kind == polars.Enum:
        return pd.Categorical(column.to_list(), kind.categories.to_list(), ordered=True)
    if kind == polars.Categorical:
        # Polars sorts these by their text. Their codes depend on what else the process has read.
        return pd.Categorical(column.to_list())
    if kind == polars.Datetime and kind.time_zone:  # NumPy gets the instants in UTC.
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(kind.time_zone).array
    if kind.is_nested() or str(kind).endswith("Int128"):
        return pd.Series(column.to_list(), dtype=object).array
    return column.to_numpy()


def _from_columns(columns: dict[Any, Any]) -> pd.DataFrame:
    # DataFrame.to_dict and to_json give each column as a dict by row label.
    columns = {key: pd.Series(x) if isinstance(x, Mapping) else x for key, x in columns.items()}
    flat = [values for values in columns.values() if np.ndim(values)]
    if not all(isinstance(values, pd.Series) for values in flat):
        # pandas pairs Series by label, and would then guess the order of the plain arrays.
        refuse_reordered({str(key): values for key, values in columns.items()})
    return pd.DataFrame(columns if flat else [columns])


def _is(value: Any, package: str, *kinds: str) -> bool:
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, kind) for kind in kinds))
