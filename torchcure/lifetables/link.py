"""A life table tied to the data's columns, by which each row finds its place in it."""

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
from torchcure.exceptions import DataWarning
from torchcure.lifetables.hazard import Lives, Rates
from torchcure.model.data import CureData, case_weights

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
    rates: Rates
    by: tuple[str, ...]
    strata: tuple[Stratum, ...]
    end: float | None  # of the last year, if there are years

    def levels(self, name: str) -> list[Label]:
        return list(dict.fromkeys(stratum[self.by.index(name)] for stratum in self.strata))

    @property
    def is_cut_short(self) -> bool:
        return len(self.rates.ages) > 2 and float(self.rates.ages[-1]) < _OLD

    @property
    def prolongs_life(self) -> bool:
        """Whether the last rate is that of one age, and too low to be that of all from there on."""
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
    """What `LifeTable.link` returns."""

    population: Population
    age: str
    year: str | None
    unit: Unit | None

    @property
    def names(self) -> list[str]:
        return [name for name in (self.age, self.year, *self.population.by) if name is not None]

    @property
    def per_year(self) -> float:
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
        """The columns that place a row. They need not be covariates, so an error says why."""
        names = list(dict.fromkeys(self.names))
        try:
            return find_columns(frame, names)
        except ValueError as error:
            raise ValueError(f"{error} The life table needs {listed(names, 12)}.") from None

    def lives(self, frame: pd.DataFrame) -> Lives:
        frame = self.columns(frame)
        places = np.column_stack([self._strata(frame), self._years(frame), self._ages(frame)])
        return Lives(self.population.rates, torch.from_numpy(places), self.per_year)

    def __repr__(self) -> str:
        return f"Link({self.population}; from {listed(self.names)})"

    def rates(self, frame: pd.DataFrame, rows: CureData, time: pd.Series) -> Array:
        """The one rate that the likelihood takes of a row: at its event, or the mean over that
        event's interval. A censored row's only guides the start, and is its mean while at risk."""
        lives, end = self.lives(frame), _exits(rows)
        is_too_old = (lives.places[:, 2] + end / self.per_year > OLDEST).numpy()
        remedy = f"Are the times in {self.unit}, and is {self.age!r} the age at time 0?"
        refuse_rows(time, is_too_old, f"takes a subject past the age of {OLDEST}", remedy)
        return lives.mean_rate(torch.where(rows.event, rows.time, _entries(rows)), end).numpy()

    def cautions(self, lives: Lives, rows: CureData) -> list[DataWarning]:
        texts = self._outside(lives, rows), self._too_old(lives, rows), self._too_few(lives, rows)
        return [DataWarning(text) for text in texts if text]

    def _strata(self, frame: pd.DataFrame) -> NDArray[np.intp]:
        by, known = self.population.by, self.population.strata
        position = {stratum: k for k, stratum in enumerate(known)}
        codes, found = strata_of(frame, by)
        if unseen := [stratum for stratum in found if stratum not in position]:
            ours, theirs = ([x[0] if len(by) == 1 else x for x in own] for own in (found, known))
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

    def _outside(self, lives: Lives, rows: CureData) -> str | None:
        if (end := self.population.end) is None:
            return None
        first, year = float(lives.table.years[0]), lives.places[:, 1]
        start, stop = (year + x / self.per_year for x in (_entries(rows), _exits(rows)))
        early, late = int((start < first).sum()), int((stop > end + 1e-9).sum())
        faults = [f"{early:,} rows start before its first year, from {start.min():.1f}"] * (
            early > 0
        )
        faults += [f"{late:,} rows run past its last year, to {stop.max():.1f}"] * (late > 0)
        text = (
            f"The life table covers {first:g} to {end - 1:g}, and {' and '.join(faults)}. The "
            "nearest year's rates stand in. If mortality has changed since, extend the table."
        )
        return text if faults else None

    def _too_old(self, lives: Lives, rows: CureData) -> str | None:
        ages, oldest = lives.table.ages, (lives.places[:, 2] + _exits(rows) / self.per_year).max()
        if not self.population.is_cut_short or oldest <= 2 * ages[-1] - ages[-2]:
            return None
        return (
            f"The life table's oldest age is {ages[-1]:g}, and subjects reach {oldest:.0f}. Its "
            "last rate stands in, which understates their other deaths. Extend the table."
        )

    def _too_few(self, lives: Lives, rows: CureData) -> str | None:
        weights, spans = case_weights(rows), torch.stack([_entries(rows), rows.time], 1)
        expected = float(weights @ lives.accrued(spans).diff()[:, 0])
        seen = float(weights[rows.event].sum())
        text = (
            f"The life table expects {expected:,.0f} deaths, and the data hold only {seen:,.0f}. "
            f"Check that the times are in {self.unit}, that {self.age!r} is the age at time 0, and "
            "that the events are deaths of any cause."
        )
        return text if seen < expected - 4 * expected**0.5 else None


def strata_of(frame: pd.DataFrame, by: Sequence[str]) -> tuple[NDArray[np.intp], list[Stratum]]:
    """The strata that occur, and before them the position of each row's."""
    codes: Any = np.zeros(len(frame), np.intp)
    strata: list[Stratum] = [()]
    for name in by:
        own, labels = factorized(find_column(frame, name))
        codes, pairs = pd.factorize(codes * len(labels) + own)
        strata = [(*strata[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
    return codes, strata


def described(by: Sequence[str], stratum: Stratum) -> str:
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
    days = index.dayofyear - 1 + (index - index.normalize()) / pd.Timedelta(days=1)
    return np.where(is_year, plain, index.year + days / (365 + index.is_leap_year))


def _entries(rows: CureData) -> torch.Tensor:
    return torch.zeros_like(rows.time) if rows.entry is None else rows.entry


def _exits(rows: CureData) -> torch.Tensor:
    return rows.time if rows.upper is None else rows.upper
