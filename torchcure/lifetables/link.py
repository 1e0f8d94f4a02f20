"""Linking a life table to the data's columns of age, year and stratum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from torchcure.columns.reading import (
    Array,
    BadRows,
    Label,
    factorized,
    find_column,
    find_columns,
    finite_numbers,
    kind_of,
    listed,
    numbers,
    refuse_missing,
    refuse_rows,
)
from torchcure.lifetables.hazard import Lives, Rates
from torchcure.model.data import CureData, entry_times

Unit = Literal["days", "weeks", "months", "years"]
Stratum = tuple[Label, ...]

PER_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}
OLDEST = 150
# So many years outside a table, a number is not a calendar year.
_FARTHEST = 100
# A table that stops before this age was cut short.
_OLD = 80
# In no population do those who reach such an age die, on average, later than this.
_LATEST_MEAN_DEATH = 95


@dataclass(frozen=True, eq=False)
class Population:
    """A life table's grid of rates, with the labels of its strata."""

    rates: Rates
    by: tuple[str, ...]
    strata: tuple[Stratum, ...]
    end: float | None  # of the last year, if there are years

    def levels(self, name: str) -> list[Label]:
        """The labels that one of the `by` columns takes in the table."""
        return list(dict.fromkeys(stratum[self.by.index(name)] for stratum in self.strata))

    @property
    def is_cut_short(self) -> bool:
        """Whether the table stops before old age."""
        return len(self.rates.ages) > 2 and float(self.rates.ages[-1]) < _OLD

    @property
    def prolongs_life(self) -> bool:
        """Whether a table that stops early has a last rate too low for all later ages."""
        hazards, _, ages = self.rates
        mean_death = ages[-1] + 1 / hazards[..., -1].median()
        return self.is_cut_short and bool(mean_death > _LATEST_MEAN_DEATH)

    def __str__(self) -> str:
        _, years, ages = self.rates
        parts = [f"ages {ages[0]:g} to {ages[-1]:g}+"]
        parts += [] if self.end is None else [f"years {years[0]:g} to {self.end - 1:g}"]
        return ", ".join(parts + [f"by {listed(self.by)}"] * bool(self.by))


@dataclass(frozen=True, eq=False)
class Link:
    """A life table tied to the data's columns. `LifeTable.link` makes one."""

    population: Population
    age: str
    year: str | None
    unit: Unit | None
    multiplier: float = 1.0

    @property
    def names(self) -> list[str]:
        """The data's columns that it reads."""
        return [name for name in (self.age, self.year, *self.population.by) if name is not None]

    @property
    def per_year(self) -> float:
        """How many of the data's units of time make a year."""
        return PER_YEAR[str(self.unit)]

    def for_times(self, name: str, in_days: bool) -> "Link":
        """The link with its unit settled, for a column of times."""
        if in_days and self.unit not in (None, "days"):
            raise ValueError(
                f"Column {name!r} holds timedeltas, which are read in days; got "
                f"unit={self.unit!r}. Leave unit out."
            )
        if not in_days and self.unit is None:
            raise ValueError(f"Give link the unit of column {name!r}: {listed(PER_YEAR)}.")
        return replace(self, unit=self.unit or "days")

    def columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame's columns of age, year and stratum. An error says that the table needs them."""
        names = list(dict.fromkeys(self.names))
        try:
            return find_columns(frame, names)
        except ValueError as error:
            raise ValueError(f"{error} The life table needs {listed(names, 12)}.") from None

    def lives(self, frame: pd.DataFrame) -> Lives:
        """Place a frame's rows in the table."""
        frame = self.columns(frame)
        places = np.column_stack([self._strata(frame), self._years(frame), self._ages(frame)])
        return self.at(torch.from_numpy(places))

    def at(self, places: torch.Tensor) -> Lives:
        """Subjects whose stratum, year and age, (n, 3), have been read already."""
        return Lives(self.population.rates, places, self.per_year, self.multiplier)

    @property
    def description(self) -> str:
        """The table's ranges and any multiplier, for a summary."""
        scaled = f"; its rates times {self.multiplier:g}" * (self.multiplier != 1)
        return f"{self.population}{scaled}"

    def __repr__(self) -> str:
        return f"Link({self.description}; from {listed(self.names)})"

    def rates(self, frame: pd.DataFrame, rows: CureData, time: pd.Series) -> Array:
        """The one background rate that the likelihood needs for each row.

        It is the rate at the event, or the mean over the event's interval. A censored row gets its
        mean rate while at risk, which only guides the starting values.
        """
        lives, (start, end) = self.lives(frame), at_risk(rows).unbind(1)
        is_too_old = (lives.places[:, 2] + end / self.per_year > OLDEST).numpy()
        remedy = f"Are the times in {self.unit}, and is {self.age!r} the age at time 0?"
        refuse_rows(time, is_too_old, f"takes a subject past the age of {OLDEST}", remedy)
        return lives.mean_rate(torch.where(rows.event, rows.time, start), end).numpy()

    def _strata(self, frame: pd.DataFrame) -> NDArray[np.intp]:
        by, known = self.population.by, self.population.strata
        position = {stratum: k for k, stratum in enumerate(known)}
        codes, found = strata_of(frame, by)
        if unseen := [stratum for stratum in found if stratum not in position]:
            ours, theirs = ([x[0] if len(by) == 1 else x for x in xs] for xs in (found, known))
            raise BadRows(
                f"The life table lacks {described(by, unseen[0])}. For {listed(by)} the data have "
                f"{listed(ours, 12)}, and the table has {listed(theirs, 12)}. Code them alike.",
                f"the life table lacks the level of {listed(by)}",
                np.array([stratum not in position for stratum in found])[codes],
            )
        return np.array([position[stratum] for stratum in found], np.intp)[codes]

    def _ages(self, frame: pd.DataFrame) -> Array:
        column, youngest = find_column(frame, self.age), float(self.population.rates.ages[0])
        if kind_of(column) == "duration":
            raise ValueError(
                f"Column {self.age!r} holds timedeltas, and the life table needs years. Divide it "
                "by pd.Timedelta(days=365.25)."
            )
        ages = finite_numbers(column)
        remedy = "It looks like days or months, and the life table needs years."
        refuse_rows(column, ages > OLDEST, f"is above {OLDEST}", remedy)
        remedy = "The life table needs the age in years, neither centred nor scaled."
        refuse_rows(
            column, ages < youngest, f"is below the table's first age, {youngest:g},", remedy
        )
        return ages

    def _years(self, frame: pd.DataFrame) -> Array:
        if self.year is None or (end := self.population.end) is None:
            return np.zeros(len(frame))
        column, first = find_column(frame, self.year), float(self.population.rates.years[0])
        years = decimal_years(column)
        is_far = (years < first - _FARTHEST) | (years > end + _FARTHEST)
        remedy = f"It needs dates or decimal years, such as {first + 0.5:g}."
        refuse_rows(column, is_far, "is far from the life table's years", remedy)
        return years


def strata_of(frame: pd.DataFrame, by: Sequence[str]) -> tuple[NDArray[np.intp], list[Stratum]]:
    """Each row's stratum as a code, and the strata that occur."""
    codes: Any = np.zeros(len(frame), np.intp)
    strata: list[Stratum] = [()]
    for name in by:
        label_codes, labels = factorized(find_column(frame, name))
        codes, pairs = pd.factorize(codes * len(labels) + label_codes)
        strata = [(*strata[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
    return codes, strata


def described(by: Sequence[str], stratum: Stratum) -> str:
    """A stratum for a message, as in "sex = 'f' and region = 3"."""
    return " and ".join(f"{name} = {label!r}" for name, label in zip(by, stratum, strict=True))


def decimal_years(column: pd.Series) -> Array:
    """Numbers as they are, and dates or ISO text as the year and the share of it that has gone."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if kind_of(column) in ("number", "duration"):
        return finite_numbers(column)
    refuse_missing(column, column.isna())
    is_period = isinstance(column.dtype, pd.PeriodDtype)
    dates: Any = column.dt.to_timestamp() if is_period else column
    plain = np.full(len(column), np.nan)
    if dates.dtype.kind != "M":
        # As a date, the text "1990.5" would be the first of May.
        plain = numbers(pd.to_numeric(dates.astype(str), errors="coerce"))
        dates = pd.to_datetime(dates.astype(str), errors="coerce", format="ISO8601", utc=True)
    remedy = (
        "Write dates as 1990-12-31, or convert the column with pd.to_datetime or pd.to_numeric."
    )
    is_year = np.abs(plain) < 1e4
    refuse_rows(column, dates.isna() & ~is_year, "is not a date", remedy)
    index = pd.DatetimeIndex(dates).tz_localize(None)
    days = index.day_of_year - 1 + (index - index.normalize()) / pd.Timedelta(days=1)
    return np.where(is_year, plain, index.year + days / (365 + index.is_leap_year))


def at_risk(rows: CureData) -> torch.Tensor:
    """Each row's entry time and its latest possible exit time, (n, 2)."""
    return torch.stack([entry_times(rows), rows.time if rows.upper is None else rows.upper], 1)
