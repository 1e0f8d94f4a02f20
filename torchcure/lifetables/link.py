"""Linking a life table to the data's columns of age, year and stratum."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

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
from torchcure.model.data import CureData, entry_times

# In years. Rounding must not decide whether 70 years and 12 months is an age of 71.
_SLACK = 1e-9
_ELEMENTS = 2**20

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


class Rates(NamedTuple):
    """Yearly hazards, (strata, years, ages), in cells that start at `years` and `ages`.

    Beyond the table, its edge holds.
    """

    hazards: Tensor
    years: Tensor
    ages: Tensor


@dataclass(frozen=True, eq=False)
class Background:
    """The hazard b(t) of n subjects, which is constant in each of k pieces.

    Methods take a grid (m,), or each row's own times (n, m), and return (n, m).
    """

    starts: Tensor  # (n, k), from 0
    rates: Tensor  # (n, k), per unit of time
    totals: Tensor  # (n, k): the cumulative hazard at each start
    slack: float
    multiplier: float = 1.0  # of the table's rates, which the above already hold

    @property
    def unscaled(self) -> "Background":
        """The general population's hazard, without the multiplier."""
        rates, totals = self.rates / self.multiplier, self.totals / self.multiplier
        return Background(self.starts, rates, totals, self.slack)

    def hazard(self, times: Tensor) -> Tensor:
        """The background hazard b(t)."""
        return self.rates.gather(1, self._piece(times + self.slack))

    def cumulative_hazard(self, times: Tensor) -> Tensor:
        """The integral of b from 0 to t."""
        piece = self._piece(times)
        rate, since = self.rates.gather(1, piece), times - self.starts.gather(1, piece)
        return self.totals.gather(1, piece) + torch.where(rate > 0, rate * since, 0.0)

    def survival(self, times: Tensor, *, survived: Tensor | None = None) -> Tensor:
        """S_b(t) = exp(−∫b). With `survived` = s it is S_b(t) / S_b(s), and 1 up to s."""
        accrued = self.cumulative_hazard(times)
        if survived is not None:
            start = survived.reshape(-1, 1)
            accrued = torch.where(times > start, accrued - self.cumulative_hazard(start), 0.0)
        return accrued.neg().exp()

    def time_at(self, levels: Tensor, survived: Tensor | None = None) -> Tensor:
        """The time at which the cumulative hazard since `survived` reaches each level.

        It is infinite if the level is never reached.
        """
        if survived is not None:
            levels = levels + self.cumulative_hazard(survived.reshape(-1, 1))
        levels = levels.expand(len(self.starts), -1).contiguous()
        piece = (torch.searchsorted(self.totals, levels) - 1).clamp(min=0)
        left = levels - self.totals.gather(1, piece)
        return self.starts.gather(1, piece) + left / self.rates.gather(1, piece)

    def _piece(self, times: Tensor) -> Tensor:
        times = times.expand(len(self.starts), -1).contiguous()
        return torch.searchsorted(self.starts, times, right=True) - 1


@dataclass(frozen=True, eq=False)
class Lives:
    """Subjects placed in a life table. `places` is (n, 3): stratum, year and age at time 0."""

    table: Rates
    places: Tensor
    per_year: float  # units of time
    multiplier: float = 1.0

    def __getitem__(self, rows: Any) -> "Lives":
        return replace(self, places=self.places[rows])

    def background(self, until: float = math.inf) -> Background:
        """Each subject's piecewise-constant background hazard, up to a time."""
        hazards, years, ages = (x.to(self.places) for x in self.table)
        stratum, year, age = self.places.unsqueeze(-1).unbind(1)
        span = until / self.per_year + _SLACK
        ahead = [_crossings(edges[1:], at, span) for edges, at in ((years, year), (ages, age))]
        starts = pad(torch.cat(ahead, 1), (1, 0)).sort().values
        cells = (
            torch.searchsorted(edges[1:], at + starts + _SLACK, right=True)
            for edges, at in ((years, year), (ages, age))
        )
        rates = self.multiplier * hazards[stratum.long(), *cells]
        totals = pad((rates[:, :-1] * starts.diff()).cumsum(1), (1, 0))
        unit = self.per_year
        return Background(starts * unit, rates / unit, totals, _SLACK * unit, self.multiplier)

    def batches(self, until: float, width: int = 1) -> Iterator[tuple[slice, Background]]:
        """Yield `background` for a few rows at a time, with room for `width` times in each."""
        size = max(_ELEMENTS // (len(self.table.years) + len(self.table.ages) + width), 1)
        for start in range(0, len(self.places), size):
            rows = slice(start, start + size)
            yield rows, self[rows].background(until)

    def accrued(self, times: Tensor) -> Tensor:
        """The cumulative hazard at each row's own times, (n, m)."""
        batches = self.batches(float(times.max()), times.shape[1])
        return torch.cat([batch.cumulative_hazard(times[rows]) for rows, batch in batches])

    def mean_rate(self, start: Tensor, end: Tensor) -> Tensor:
        """Each row's mean hazard from one time to another, or its hazard there if they are one."""
        parts = []
        for rows, batch in self.batches(float(end.max())):
            ends = torch.stack([start[rows], end[rows]], 1)
            mean = batch.cumulative_hazard(ends).diff().clamp(min=0) / ends.diff()
            parts.append(torch.where(ends.diff() > batch.slack, mean, batch.hazard(ends[:, 1:])))
        return torch.cat(parts)[:, 0]


def _crossings(edges: Tensor, at: Tensor, span: float) -> Tensor:
    """The years from `at`, (n, 1), to each later edge within a span. Some rows get a few more."""
    first, stop = (torch.searchsorted(edges, at + x, right=True) for x in (0.0, span))
    steps = torch.arange(int((stop - first).max()), device=at.device)
    return (edges[(first + steps).clamp(max=len(edges) - 1)] - at).clamp(min=0)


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
