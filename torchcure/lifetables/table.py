"""A population's death rates, read from a long frame."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from torchcure._pickling import pickle_as_contents
from torchcure._records import saved
from torchcure._settings import check_choice, check_number
from torchcure.columns.reading import column_name, find_column, find_columns
from torchcure.columns.tables import as_frame
from torchcure.lifetables.bands import by_calendar, read_ages, read_periods
from torchcure.lifetables.cells import Cells
from torchcure.lifetables.hazard import Rates
from torchcure.lifetables.link import OLDEST, PER_YEAR, Link, Population, Unit, strata_of
from torchcure.lifetables.publishers import values_of
from torchcure.lifetables.units import check_kind, check_scale, yearly_hazards


class LifeTable:
    """Death rates by age, and perhaps by calendar year and stratum. Beyond them, the edge holds.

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
