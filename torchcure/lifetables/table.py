"""A population's death rates, read from a long frame."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from torchcure._settings import check_choice
from torchcure.columns.reading import Array, column_name, find_column, non_negative, refuse_rows
from torchcure.columns.tables import as_frame
from torchcure.exceptions import DataWarning, warn
from torchcure.lifetables.bands import Bands, read_bands
from torchcure.lifetables.hazard import Rates
from torchcure.lifetables.link import OLDEST, PER_YEAR, Link, Population, Unit, described, strata_of

_MOST_CELLS = 10**8
# So few live to this age that the rate beyond it hardly matters.
_RARELY_REACHED = 100


class LifeTable:
    """Death rates by age, and perhaps by calendar year and stratum. Beyond them, the edge holds.

    Args:
        frame: One row for each cell, with none missing.
        age, year: Columns of numbers, or of labels such as "1-4", "110+" and "1990-1994".
        rate: The column of yearly hazards, such as the Human Mortality Database's mx.
        death, survival: In place of `rate`, a column of probabilities, such as qx or px. Where
            death is certain at the oldest age, the rate of the age before holds.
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
        if len(frame := as_frame(frame, "frame")) == 0:
            raise ValueError("The life table has no rows.")
        listing = by if isinstance(by, list | tuple) else [] if by is None else [by]
        names = tuple(dict.fromkeys(column_name("by", name) for name in listing))
        ages = read_bands(find_column(frame, column_name("age", age)))
        if ages.starts[-1] > OLDEST:
            raise ValueError(
                f"Column {age!r} of the life table runs to {ages.starts[-1]:,g}, which looks like "
                "days or months. Ages are in years."
            )
        years = Bands(np.zeros(1), math.inf, np.zeros(len(frame), np.intp))
        if year is not None:
            years = read_bands(find_column(frame, column_name("year", year)))
        codes, strata = strata_of(frame, names)
        order = _cells(codes, strata, names, None if year is None else years, ages)
        column = find_column(frame, column_name(kinds[0], given[kinds[0]]))
        hazards = _hazards(column, kinds[0], per, ages)[order].reshape(
            len(strata), -1, len(ages[0])
        )
        if (is_certain := np.isinf(hazards[..., -1])).any():
            hazards[..., -1] = np.where(is_certain, hazards[..., -2], hazards[..., -1])
        _check_scale(column, kinds[0], np.median(hazards, (0, 1)), ages.starts)
        if is_certain.any() and (oldest := ages.starts[-1]) < _RARELY_REACHED:
            warn(
                DataWarning(
                    f"Column {column.name!r} makes death certain from age {oldest:g}, and so gives "
                    f"no rate there. That of age {ages.starts[-2]:g} stands in, which makes the "
                    "old live too long and overstates years lost. Pass the table's mx as rate=."
                )
            )
        rates = Rates(*(torch.from_numpy(x.copy()) for x in (hazards, years.starts, ages.starts)))
        end = None if year is None else min(years.end, 1e4)
        self._population = Population(rates, names, tuple(strata), end)

    def link(self, *, age: str, year: str | None = None, unit: Unit | None = None) -> Link:
        """The table as `fit`'s `background`, which follows each subject through age and year.

        Both are taken as exact: an age of 70 is the 70th birthday, and 1990 is its first of
        January. For completed years, add 0.5 to the column.

        Args:
            age: The data's column of age in years at time 0, even for a row that enters later.
            year: Its column of the date or decimal year at time 0, if the table has years.
            unit: That of its times: "days", "weeks", "months" or "years". Timedeltas need none.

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
        return Link(self._population, column_name("age", age), year, unit)

    def __repr__(self) -> str:
        return f"LifeTable({self._population})"


def _cells(codes: Any, strata: Any, by: Sequence[str], years: Bands | None, ages: Bands) -> Any:
    """The row of each cell, in the order of (stratum, year, age)."""
    shape = len(strata), 1 if years is None else len(years.starts), len(ages.starts)
    if math.prod(shape) > _MOST_CELLS:
        raise ValueError("The life table has gaps: its strata, years and ages are not crossed.")
    cells = np.ravel_multi_index((codes, 0 if years is None else years.codes, ages.codes), shape)
    counts = np.bincount(cells, minlength=math.prod(shape))
    hint = "Name in by= each column that tells them apart" + ", and year=" * (years is None)
    faults = {
        "repeats": (counts > 1, f"{hint}, or keep one."),
        "has gaps: it lacks": (counts == 0, "It needs each age in each year and stratum."),
    }
    for fault, (found, remedy) in faults.items():
        if found.any():
            stratum, year, age = np.unravel_index(found.argmax(), shape)
            place = [f"age {ages.starts[age]:g}"]
            place += [] if years is None else [f"year {years.starts[year]:g}"]
            place += [described(by, strata[stratum])] if by else []
            raise ValueError(
                f"The life table {fault} {found.sum():,} of its {len(found):,} cells, first that "
                f"of {', '.join(place)}. {remedy}"
            )
    return cells.argsort()


def _hazards(column: pd.Series, kind: str, per: str | None, ages: Bands) -> Array:
    values = non_negative(column)
    if kind == "rate":
        if per == "band":
            raise ValueError('per="band" is for probabilities. A rate is always yearly.')
        return values
    if kind == "survival" and values.min() < values[ages.codes == 0].min() == values.max() >= 1:
        raise ValueError(
            f"Column {column.name!r} falls from {values.max():,g} at the first age, like lx, the "
            "survivors since birth. survival= needs px, the chance of outliving each age once it "
            "is reached. Pass that, or qx as death=, or mx as rate=."
        )
    remedy = "If they are percentages or per 100,000, divide them."
    refuse_rows(column, values > 1, "is above 1, and so no probability,", remedy)
    with np.errstate(divide="ignore"):
        hazards = -np.log1p(-values) if kind == "death" else np.abs(np.log(values))
    is_oldest = (ages.codes == len(ages.starts) - 1) & (len(ages.starts) > 1)
    remedy = "Only the oldest age may. Drop the ages after the first that does."
    refuse_rows(column, np.isinf(hazards) & ~is_oldest, "makes death certain", remedy)
    widths = ages.widths
    if math.isinf(widths[-1]):
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    if per is None and (widths != 1).any():
        raise ValueError(
            f"The ages are in bands, so say what column {column.name!r} is the probability for: "
            'per="band" for the whole band, as in an abridged table\'s qx, or per="year".'
        )
    return hazards / widths[ages.codes] if per == "band" else hazards


def _check_scale(column: pd.Series, kind: str, typical: Array, ages: Array) -> None:
    """`typical` is each age's median hazard."""
    limits = np.where(ages < 80, 1, 10)
    is_reversed = kind == "rate" and np.median(typical) > 0.5 and typical[0] > typical[-1]
    if is_reversed and typical.max() <= 1:
        at, cause = 0, "It falls with age, like a probability of survival: pass it as survival=."
    elif (typical > limits).any():
        at, cause = int((typical / limits).argmax()), "Are death and survival swapped?"
        if kind == "rate":
            cause = "If the rates are percentages, per 1,000 or per 100,000, divide them."
    elif ages[-1] >= 85 and 10 * typical.min() < typical[-1] < 0.005:
        at, cause = -1, "If the rates are daily, multiply them by 365.25."
    else:
        return
    raise ValueError(
        f"Column {column.name!r} gives a yearly hazard of {typical[at]:,.3g} at age {ages[at]:g}, "
        f"which is no population's. {cause}"
    )
