"""A table's rows as a grid of strata, periods and ages, with the oldest ages filled in."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.reading import Array, listed, refuse_rows
from torchcure.exceptions import DataWarning, warn
from torchcure.lifetables.bands import Bands
from torchcure.lifetables.link import Stratum, described

_MOST_CELLS = 10**8
# From this age a small population may have no death, or nobody alive, in a year.
_SPARSE = 90
# So few live to this age that the rate beyond it hardly matters.
_RARELY_REACHED = 95


@dataclass(frozen=True, eq=False)
class Cells:
    """Where each row belongs. `is_open` marks those of an age such as "85+"."""

    by: tuple[str, ...]
    stratum: NDArray[np.intp]
    strata: list[Stratum]
    periods: Bands | None
    ages: Bands
    is_open: NDArray[np.bool_]

    @property
    def shape(self) -> tuple[int, int, int]:
        periods = 1 if self.periods is None else len(self.periods.starts)
        return len(self.strata), periods, len(self.ages.starts)

    @property
    def places(self) -> Any:
        if math.prod(self.shape) > _MOST_CELLS:
            raise ValueError("The life table has gaps: its strata, years and ages are not crossed.")
        period = 0 if self.periods is None else self.periods.codes
        return np.ravel_multi_index((self.stratum, period, self.ages.codes), self.shape)

    def refuse_repeats(self, others: pd.DataFrame) -> None:
        """`others` are the columns that were not named, among which the cause may be."""
        keys = pd.Series(2 * self.places + self.is_open)
        if not (repeats := keys.duplicated()).any():
            return
        first = others[(keys == keys[repeats].min()).to_numpy()].astype(str)
        words = {x: own for x, own in first.items() if own.str.match("[A-Za-z]").all()}
        apart = [name for name, own in words.items() if own.nunique() > 1]
        years = ", and year=" if self.periods is None else ""
        remedy = f"Name in by= each column that tells them apart{years}, or keep one."
        remedy += f" They differ in {listed(apart)}." if apart else ""
        found = np.zeros(self.shape, bool)
        found.flat[self.places[repeats.to_numpy()]] = True
        self._refuse(found, "repeats", remedy)

    def filled(self, column: pd.Series, hazards: Array) -> Array:
        """The rows' hazards, (strata, periods, ages).

        The last rate holds through an open band, and through the oldest ages that have none.
        Certain death is no rate, and nor is 0 at an age where few are alive.
        """
        grid, is_open = self._grid(hazards)
        ages, position = self.ages.starts, np.arange(self.shape[-1])
        is_sparse = ages >= _SPARSE
        may_lack = (is_sparse | (is_open.cumsum(-1) > 0)) & (position > 0)
        may_be_certain = may_lack | (position == max(position[-1], 1))
        is_early = (np.isinf(grid) & ~may_be_certain).flat[self.places]
        remedy = "Only the oldest age may. Drop the ages after the first that does."
        refuse_rows(column, is_early, "makes death certain", remedy)
        self._refuse_gaps(np.isnan(grid) & ~may_lack)
        is_rate = np.isfinite(grid) & ~(is_sparse & (grid == 0))
        source = np.maximum.accumulate(np.where(is_rate, position, 0), -1)
        last = source[..., -1:]
        stops = last[~np.take_along_axis(is_open, last, -1) & (last < position[-1])]
        if len(stops) and ages[(k := stops.min()) + 1] < _RARELY_REACHED and grid.any():
            warn(_stops_early(column, ages[k], ages[k + 1], np.isinf(grid[..., k + 1]).any()))
        return np.take_along_axis(grid, source, -1)

    def _grid(self, hazards: Array) -> tuple[Array, NDArray[np.bool_]]:
        """The rows' hazards in their cells, with NaN for none, and the cells of open bands."""
        grid, is_open, places = np.full(self.shape, np.nan), np.zeros(self.shape, bool), self.places
        for kind in (True, False):  # A single age comes before an open band that starts with it.
            rows = (self.is_open == kind) & ~np.isnan(hazards)
            grid.flat[places[rows]], is_open.flat[places[rows]] = hazards[rows], kind
        return grid, is_open

    def _refuse_gaps(self, found: NDArray[np.bool_]) -> None:
        remedy = "It needs a value for each age, in each year and stratum that it keeps."
        if 2 * (sizes := np.bincount(self.stratum)).min() <= sizes.max():
            rarest = described(self.by, self.strata[sizes.argmin()])
            remedy += f" Is {rarest}, with only {sizes.min():,} of the rows, a misspelling?"
        self._refuse(found, "has gaps: it lacks", remedy)

    def _refuse(self, found: NDArray[np.bool_], fault: str, remedy: str) -> None:
        if found.any():
            stratum, period, age = np.unravel_index(found.argmax(), self.shape)
            place = [f"age {self.ages.starts[age]:g}"]
            place += [] if self.periods is None else [f"year {self.periods.starts[period]:g}"]
            place += [described(self.by, self.strata[stratum])] if self.by else []
            raise ValueError(
                f"The life table {fault} {found.sum():,} of its {found.size:,} cells, first that "
                f"of {', '.join(place)}. {remedy}"
            )


def _stops_early(column: pd.Series, last: float, age: float, is_certain: Any) -> DataWarning:
    fault = "makes death certain, and so gives no rate," if is_certain else "gives no rate"
    remedy = " Pass the table's mx as rate=." if is_certain else ""
    return DataWarning(
        f"Column {column.name!r} {fault} from age {age:g}. That of age {last:g} stands in, which "
        f"makes the old live too long and overstates years lost.{remedy}"
    )
