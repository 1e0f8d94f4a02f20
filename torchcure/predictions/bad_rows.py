"""Which rows of a frame cannot be scored, and why."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.reading import BadRows, find_columns, kind_of, listed, numbers
from torchcure.exceptions import DataWarning
from torchcure.frames.schema import Schema

Mask = NDArray[np.bool_]


def joined(tables: Iterable[Any], index: pd.Index) -> pd.DataFrame:
    """The tables' columns by position, since labels may repeat. The later of a name stays."""
    columns = {name: x.array for table in tables for name, x in table.items()}
    return pd.DataFrame(columns, index, copy=False)


class Faults:
    """The rows that have been set aside, each under the first cause that was found."""

    def __init__(self, labels: pd.Index) -> None:
        self.labels, self.good = labels, np.ones(len(labels), bool)
        self._counts: dict[str, int] = {}

    def add(self, cause: str, rows: Any) -> None:
        """Set some rows aside, by position or by a mask."""
        if count := int(self.good[rows].sum()):
            self._counts[cause] = self._counts.get(cause, 0) + count
            self.good[rows] = False

    def numbers(self, column: pd.Series, finite: bool = True, may_miss: bool = False) -> pd.Series:
        """A column with any text read as numbers. Rows that hold none are set aside."""
        gaps = column.isna().to_numpy()
        self.add(f"{column.name!r} is missing", gaps & (not may_miss))
        if kind_of(column) == "label" and kind_of(column := column.astype(object)) == "label":
            column = pd.to_numeric(column, errors="coerce")
            self.add(f"{column.name!r} holds text", column.isna().to_numpy() & ~gaps)
        values = numbers(column)
        # Arrow's NaN is no null.
        self.add(f"{column.name!r} is missing", np.isnan(values) & (not may_miss))
        self.add(f"{column.name!r} is infinite", np.isinf(values) & finite)
        return column

    def covariates(
        self, frame: pd.DataFrame, schema: Schema, may_miss: Collection[str] = ()
    ) -> pd.DataFrame:
        """The columns that the designs read, after `numbers`: one pass finds the common faults."""
        sources: list[Any] = [
            x for design in schema.designs.values() for x in (design, *design.extras)
        ]
        variables = [pair for source in sources for pair in source.variables.items()]
        labelled = {name for name, levels in variables if levels is not None}
        columns = {str(name): x for name, x in find_columns(frame, list(dict(variables))).items()}
        for name, column in columns.items():
            self.add(f"{name!r} is missing", column.isna().to_numpy() & (name not in may_miss))
            if name not in labelled:
                columns[name] = self.numbers(column, may_miss=name in may_miss)
        return joined([columns], frame.index)

    def survive(self, job: Callable[[NDArray[np.intp]], object], span: slice) -> None:
        """Try a job on a span's good rows, and set aside those that it refuses until it runs.

        A check refuses all of its rows at once, so there is at most one try for each check.
        """
        while len(rows := span.start + np.flatnonzero(self.good[span])):
            try:
                job(rows)
                return
            except ValueError as error:
                found = error if isinstance(error, BadRows) else error.__cause__
                if not isinstance(found, BadRows) or np.shape(found.rows) != rows.shape:
                    raise
                self.add(found.cause, rows[found.rows])

    def warnings(self, fate: str) -> list[Warning]:
        if not (total := sum(self._counts.values())):
            return []
        causes = sorted(self._counts.items(), key=lambda pair: -pair[1])
        counts = "; ".join(f"{cause} in {count:,}" for cause, count in causes[:20])
        if rest := causes[20:]:
            counts += f"; {len(rest):,} other causes in {sum(count for _, count in rest):,}"
        message = (
            f"{total:,} of {len(self.good):,} rows cannot be scored, and {fate}: {counts}. "
            f"The first labels are {listed(self.labels[~self.good][:5])}."
        )
        return [DataWarning(message)]
