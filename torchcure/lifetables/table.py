"""`LifeTable`: a long frame of death rates, checked and turned into a grid of yearly hazards."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from torchcure._pickling import pickle_as_contents
from torchcure._records import saved
from torchcure._settings import check_choice, check_number
from torchcure.columns.reading import (
    Array,
    column_name,
    find_column,
    find_columns,
    listed,
    refuse_rows,
)
from torchcure.columns.tables import as_frame
from torchcure.exceptions import DataWarning, warn
from torchcure.lifetables.link import (
    OLDEST,
    PER_YEAR,
    Link,
    Population,
    Rates,
    Stratum,
    Unit,
    described,
    strata_of,
)
from torchcure.lifetables.publishers import (
    Bands,
    by_calendar,
    kind_by_name,
    read_ages,
    read_periods,
    values_of,
)

_MOST_CELLS = 10**8
# From this age a small population may have no death, or nobody alive, in a year.
_SPARSE = 90
# So few live to this age that the rate beyond it hardly matters.
_RARELY_REACHED = 95

# By age: about half of the lowest yearly hazards of any country, and above most monthly ones.
_LOWEST = {40: 0.00025, 50: 0.0006, 60: 0.0015, 70: 0.0033, 80: 0.009, 90: 0.035, 100: 0.1}


class LifeTable:
    """A population's death rates by age, and optionally by calendar year and stratum.

    Beyond the table's first or last year and its oldest age, the nearest rate applies.

    Args:
        frame: One row for each cell. From age 90, one with no value, a 0 or certain death takes
            the rate of the age before.
        age: The column of numbers, or of labels such as "1-4", "110+" and "Y_LT1".
        year: The column of years, or of periods such as "1990-1994". Those that overlap or are
            spaced stand for their middles, and the years between are interpolated.
        rate: The column of yearly hazards, such as the Human Mortality Database's mx.
        death, survival: In place of `rate`, a column of probabilities, such as qx or px.
        per: Whether those are for one "year" or a whole "band" of ages. Wide bands need it.
        by: The columns of strata, such as sex. They have the same names in the data.

    Example:
        >>> rates = {"age": ["0-64", "65+"], "mx": [0.003, 0.05]}
        >>> LifeTable(rates, age="age", rate="mx")
        LifeTable(ages 0 to 65+)
    """

    def __init__(
        self,
        frame: Any,
        *,
        age: str,
        year: str | None = None,
        rate: str | None = None,
        by: str | Sequence[str] | None = None,
        death: str | None = None,
        survival: str | None = None,
        per: Literal["year", "band"] | None = None,
    ) -> None:
        check_choice("per", per, (None, "year", "band"))
        given = {"rate": rate, "death": death, "survival": survival}
        if len(kinds := [kind for kind, name in given.items() if name is not None]) != 1:
            raise ValueError(
                "Name one column: rate= for yearly hazards, or death= or survival= for "
                "probabilities."
            )
        listing = by if isinstance(by, list | tuple) else [] if by is None else [by]
        self._population = _read(
            as_frame(frame, "frame"),
            column_name("age", age),
            None if year is None else column_name("year", year),
            tuple(dict.fromkeys(column_name("by", name) for name in listing)),
            column_name(kinds[0], given[kinds[0]]),
            kinds[0],
            per,
        )

    def link(
        self,
        *,
        age: str,
        year: str | None = None,
        unit: Unit | None = None,
        multiplier: float = 1.0,
    ) -> Link:
        """The table as `fit`'s `background`, which follows each subject through age and year.

        Both are taken as exact: an age of 70 is the 70th birthday, and 1990 is its first of
        January. For completed years, add 0.5 to the column.

        Args:
            age: The data's column of age in years at time 0, even for a row that enters later.
            year: Its column of the date or decimal year at time 0, if the table has years.
            unit: That of its times: "days", "weeks", "months" or "years". Timedeltas need none.
            multiplier: Scales every rate, for a cohort whose cured die faster than the population:
                their standardised mortality ratio. Years lost still count from the table itself.

        Example:
            >>> import torchcure as tc
            >>> table = tc.LifeTable({"age": [0, 65], "mx": [0.003, 0.05]}, age="age", rate="mx")
            >>> data = tc.simulation.simulate(300, seed=0).assign(age=50)
            >>> model = {"time": "time", "event": "event", "method": "laplace", "seed": 0}
            >>> fit = tc.fit(data, background=table.link(age="age", unit="months"), **model)
            >>> lost = fit.life_years_lost({"age": [50, 70]}, point=True)["estimate"]
            >>> bool(lost[0] > lost[1])
            True
        """
        check_choice("unit", unit, (*PER_YEAR, None))
        if year is None and self._population.end is not None:
            raise ValueError("The life table has years, so name the data's column of dates, year=.")
        if year is not None and self._population.end is None:
            raise ValueError("The life table has no years. Give it year=, or leave year out here.")
        year = None if year is None else column_name("year", year)
        multiplier = check_number("multiplier", multiplier, 1e-6, 1e6)
        return Link(self._population, column_name("age", age), year, unit, multiplier)

    def __repr__(self) -> str:
        return f"LifeTable({self._population})"


def _read(
    frame: pd.DataFrame,
    age: str,
    year: str | None,
    by: tuple[str, ...],
    value: str,
    kind: str,
    per: str | None,
) -> Population:
    named = list(dict.fromkeys(x for x in (age, year, *by, value) if x is not None))
    frame = frame[find_columns(frame, named).notna().any(axis=1).to_numpy()]  # Not blank rows.
    values = values_of(find_column(frame, value))
    if np.isnan(values).all():
        raise ValueError(f"The life table has no rows with a value in column {value!r}.")
    if year is not None:  # A file of many countries has years for which one has no table.
        years = find_column(frame, year)
        has_table = years.isin(years[~np.isnan(values)]).to_numpy()
        frame, values = frame[has_table], values[has_table]
    column, (ages, is_open) = find_column(frame, value), read_ages(find_column(frame, age))
    if ages.starts[-1] > OLDEST:
        raise ValueError(
            f"Column {age!r} of the life table runs to {ages.starts[-1]:,g}, which looks like "
            "days or months. Ages are in years."
        )
    periods = None if year is None else read_periods(find_column(frame, year))
    cells = Cells(by, *strata_of(frame, by), periods, ages, is_open)
    cells.refuse_repeats(frame.loc[:, [str(name) not in named for name in frame.columns]])
    hazards = cells.filled(column, yearly_hazards(column, values, kind, per, ages))
    check_scale(column, kind, hazards, ages.starts)
    check_kind(column, kind, hazards)
    starts, end = np.zeros(1), None
    if periods is not None:
        hazards, starts, end = by_calendar(hazards, periods)
    rates = Rates(*(torch.from_numpy(x.copy()) for x in (hazards, starts, ages.starts)))
    return Population(rates, by, tuple(cells.strata), end)


def _restored(population: Population) -> LifeTable:
    table = object.__new__(LifeTable)
    table._population = population
    return table


saved("life_table", build=_restored, in_files=False)(LifeTable)
pickle_as_contents(LifeTable, by_value=True)


@dataclass(frozen=True, eq=False)
class Cells:
    """Each row's stratum, period and age band. `is_open` marks ages such as "85+"."""

    by: tuple[str, ...]
    stratum: NDArray[np.intp]
    strata: list[Stratum]
    periods: Bands | None
    ages: Bands
    is_open: NDArray[np.bool_]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of strata, periods and age bands."""
        periods = 1 if self.periods is None else len(self.periods.starts)
        return len(self.strata), periods, len(self.ages.starts)

    @property
    def places(self) -> Any:
        """Each row's flat index in the grid."""
        if math.prod(self.shape) > _MOST_CELLS:
            raise ValueError("The life table has gaps: its strata, years and ages are not crossed.")
        period = 0 if self.periods is None else self.periods.codes
        return np.ravel_multi_index((self.stratum, period, self.ages.codes), self.shape)

    def refuse_repeats(self, others: pd.DataFrame) -> None:
        """Refuse two rows in one cell. `others` are unnamed columns that may explain it."""
        keys = pd.Series(2 * self.places + self.is_open)
        if not (repeats := keys.duplicated()).any():
            return
        first = others[(keys == keys[repeats].min()).to_numpy()].astype(str)
        words = {x: text for x, text in first.items() if text.str.match("[A-Za-z]").all()}
        apart = [name for name, text in words.items() if text.nunique() > 1]
        years = ", and year=" if self.periods is None else ""
        remedy = f"Name in by= each column that tells them apart{years}, or keep one."
        remedy += f" They differ in {listed(apart)}." if apart else ""
        found = np.zeros(self.shape, bool)
        found.flat[self.places[repeats.to_numpy()]] = True
        self._refuse(found, "repeats", remedy)

    def filled(self, column: pd.Series, hazards: Array) -> Array:
        """The grid of hazards, (strata, periods, ages), with the oldest ages filled in.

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


def yearly_hazards(
    column: pd.Series, values: Array, kind: str, per: str | None, ages: Bands
) -> Array:
    """Convert each row's value to a yearly hazard, which is infinite for certain death."""
    if kind == "rate":
        if per == "band":
            raise ValueError('per="band" is for probabilities. A rate is always yearly.')
        return values
    most = np.nanmax(values)
    if kind == "survival" and np.nanmin(values) < values[ages.codes == 0].min() == most >= 1:
        raise ValueError(
            f"Column {column.name!r} falls from {most:,g} at the first age, like lx, the "
            "survivors since birth. survival= needs px, the chance of outliving each age once it "
            "is reached. Pass that, or qx as death=, or mx as rate=."
        )
    remedy = "If they are percentages or per 100,000, divide them."
    refuse_rows(column, values > 1, "is above 1, and so no probability,", remedy)
    with np.errstate(divide="ignore"):
        hazards = -np.log1p(-values) if kind == "death" else np.abs(np.log(values))
    widths = ages.ends - ages.starts
    if math.isinf(widths[-1]):
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    if per is None and (widths != 1).any():
        raise ValueError(
            f"The ages are in bands, so say what column {column.name!r} is the probability for: "
            'per="band" for the whole band, as in an abridged table\'s qx, or per="year".'
        )
    return hazards / widths[ages.codes] if per == "band" else hazards


def check_kind(column: pd.Series, kind: str, hazards: Array) -> None:
    """Warn of probabilities given as rates, or the reverse. They differ most in old age."""
    seems, sign = kind_by_name(column), "its name"
    ends_at_one = (hazards[..., -1] == 1).all() and (hazards[..., :-1] < 1).all()
    if seems is None and kind == "rate" and hazards.shape[-1] > 1 and ends_at_one:
        seems, sign = "death", "its last value, 1"
    if {seems, kind} == {"rate", "death"}:
        meant = "probabilities (qx)" if seems == "death" else "hazards (mx)"
        warn(
            DataWarning(
                f"By {sign}, column {column.name!r} holds {meant}, which {kind}= misreads at old "
                f"ages. If so, pass it as {seems}=."
            )
        )


def check_scale(column: pd.Series, kind: str, hazards: Array, ages: Array) -> None:
    """Refuse hazards that no population has, and warn of those that are doubtfully low."""
    typical, limits = np.median(hazards, (0, 1)), np.where(ages < 80, 1, 10)

    def fault(at: int, cause: str) -> str:
        return (
            f"Column {column.name!r} gives a yearly hazard of {typical[at]:,.3g} at age "
            f"{ages[at]:g}, which is no population's. {cause}"
        )

    is_reversed = kind == "rate" and np.median(typical) > 0.5 and typical[0] > typical[-1]
    if is_reversed and typical.max() <= 1:
        cause = "It falls with age, like a probability of survival: pass it as survival=."
        raise ValueError(fault(0, cause))
    if (typical > limits).any():
        cause = "Are death and survival swapped?"
        if kind == "rate":
            cause = "If the rates are percentages, per 1,000 or per 100,000, divide them."
        raise ValueError(fault(int((typical / limits).argmax()), cause))
    cause = "If the rates are daily, weekly or monthly, make them yearly: times 365.25, 52 or 12."
    if ages[-1] >= 85 and 10 * typical.min() < typical[-1] < 0.005:
        raise ValueError(fault(-1, cause))
    # The few deaths past 100 say little.
    at = max(int(np.searchsorted(ages, max(_LOWEST), side="right")) - 1, 0)
    lowest = np.exp(np.interp(ages[at], list(_LOWEST), np.log(list(_LOWEST.values())), -np.inf))
    if 2 * typical.min() < typical[at] < lowest:  # A table that is flat is not one of people.
        warn(DataWarning(fault(at, cause)))
