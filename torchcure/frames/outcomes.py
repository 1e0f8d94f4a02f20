"""The outcome columns: times, events, entry times, weights and background hazards."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchcure.exceptions import DataWarning
from torchcure.frames.columns import (
    Array,
    find_column,
    finite_numbers,
    kind_of,
    listed,
    numbers,
    refuse_missing,
    refuse_rows,
)
from torchcure.frames.tables import as_values
from torchcure.model.data import CureData

_FEWEST_EVENTS = 5
_MOST_CODES = 8


@dataclass(frozen=True)
class OutcomeColumns:
    """The names of the columns. With `upper`, `time` is the lower end of an interval."""

    time: str
    event: str | None
    upper: str | None
    entry: str | None
    weights: str | None
    background: str | None
    in_days: bool  # whether the fitted times were timedeltas

    @classmethod
    def named(
        cls, frame: pd.DataFrame, time: Any, event: Any, entry: Any, weights: Any, background: Any
    ) -> "OutcomeColumns":
        upper = None
        if isinstance(time, tuple | list) and len(time) == 2:
            if event is not None:
                raise ValueError(
                    "event cannot be combined with time=(lower, upper): an infinite or missing "
                    "upper end already marks censoring."
                )
            time, upper = time
        elif event is None:
            raise ValueError("Name the event column, or give time=(lower, upper) for intervals.")
        time = _name("time", time)
        given = dict(event=event, upper=upper, entry=entry, weights=weights, background=background)  # noqa: C408
        names = {role: None if name is None else _name(role, name) for role, name in given.items()}
        if time == names["event"]:
            raise ValueError(f"Column {time!r} cannot be both the time and the event.")
        return cls(time, **names, in_days=kind_of(find_column(frame, time)) == "duration")

    @property
    def names(self) -> list[str]:
        roles = (self.time, self.event, self.upper, self.entry, self.weights, self.background)
        return [name for name in roles if name is not None]

    @property
    def responses(self) -> list[str]:
        """The columns that can never be covariates."""
        return [name for name in (self.time, self.event, self.upper) if name is not None]

    def read(self, frame: pd.DataFrame) -> dict[str, Array]:
        """The outcome arguments of `CureData`."""
        column = find_column(frame, self.time)
        if len(frame) == 0:
            raise ValueError(f"Column {self.time!r} is empty: the data have no rows.")
        for other in (find_column(frame, name) for name in (self.upper, self.entry) if name):
            _refuse_plain_beside_timedeltas(column, other)
        if self.upper is None:
            time = self._times(column)
            outcomes = {"time": time, "event": _events(find_column(frame, str(self.event)))}
        else:
            outcomes = self._intervals(column, find_column(frame, self.upper))
        if self.entry is not None:
            column = find_column(frame, self.entry)
            entry = outcomes["entry"] = self._times(column)
            refuse_rows(column, entry > outcomes["time"], f"is later than {self.time!r}")
            end = outcomes.get("upper", outcomes["time"])
            never_at_risk = (entry > 0) & (entry == end) & (outcomes["event"] == 1)
            remedy = "A row is at risk only after its entry: enter it a little earlier."
            refuse_rows(column, never_at_risk, "equals the time of the event", remedy)
        for role, name in (("weights", self.weights), ("background", self.background)):
            if name is not None:
                outcomes[role] = non_negative(find_column(frame, name))
        return outcomes

    def _times(self, column: pd.Series) -> Array:
        self._check_unit(column)
        return non_negative(column)

    def _check_unit(self, column: pd.Series) -> None:
        if kind_of(column) == "duration" and not self.in_days:
            raise ValueError(
                f"Column {column.name!r} holds timedeltas, but the fit's times are plain numbers "
                f"in the unit of {self.time!r}. Use one kind for all."
            )

    def _intervals(self, lower: pd.Series, upper: pd.Series) -> dict[str, Array]:
        self._check_unit(upper)
        remedy = "For an event before the first visit, set the lower end to 0."
        refuse_rows(lower, lower.isna(), "is missing", remedy)
        start, end = self._times(lower), numbers(upper)
        refuse_rows(upper, end < start, f"is earlier than {self.time!r}")
        event = np.isfinite(end)
        return {"time": start, "event": event * 1.0, "upper": np.where(event, end, start)}

    def read_times(self, values: Any, name: str) -> Array:
        """Times at which to predict, in the fit's unit. They may be infinite."""
        values = as_values(values)
        if hasattr(values, "detach"):
            values = values.detach().cpu().numpy()
        if np.ndim(values) > 1 or np.size(values) == 0:
            raise ValueError(f"{name} must be one time or a flat list of times.")
        is_scalar = isinstance(values, datetime.timedelta) or np.ndim(values) == 0
        column = pd.Series(np.atleast_1d(values) if is_scalar else values, name=name)
        self._check_unit(column)
        times = numbers(column)
        if len(bad := times[~(times >= 0)]):
            raise ValueError(f"{name} must not be negative or missing; got {listed(bad)}.")
        return times

    def check_fittable(self, data: CureData) -> None:
        counted = data.event if data.weights is None else data.event & (data.weights > 0)
        if not counted.any():
            weighted = " whose weight is above zero" if data.event.any() else ""
            raise ValueError(
                f"Column {self.event or self.upper!r} holds no event{weighted}, so there is "
                "nothing to fit."
            )
        if not ((data.time if data.upper is None else data.upper)[counted] > 0).any():
            raise ValueError(f"Every event in column {self.time!r} is at time 0.")

    def cautions(self, data: CureData, knots: int) -> list[DataWarning]:
        """Warnings about outcomes that can be fitted, but say little."""
        weights = data.event.double() if data.weights is None else data.weights * data.event
        rows, events = int((weights > 0).sum()), float(weights.sum())
        coefficients = 1 + data.incidence.shape[1] + data.latency.shape[1]
        if events < max(_FEWEST_EVENTS, 2 * coefficients):
            return [
                DataWarning(
                    f"Column {self.event or self.upper!r} holds only {events:g} events for "
                    f"{coefficients} coefficients and the baseline, so the fit will lean on its "
                    "priors. Use fewer covariates, or choose the priors in the Spec with care."
                )
            ]
        times = data.time[weights > 0]
        if data.upper is not None:
            times = times.new_tensor(np.union1d(times, data.upper[weights > 0]))
        distinct = len(times.unique())
        if distinct < knots and 2 * distinct < max(rows, events):
            return [
                DataWarning(
                    f"Column {self.time!r} has only {distinct} distinct event times, too few for "
                    f"{knots} knots: the hazard may spike at each. Use fewer knots in the Spec, "
                    "or give rounded times as intervals, time=(lower, upper)."
                )
            ]
        return []


def non_negative(column: pd.Series) -> Array:
    values = finite_numbers(column)
    refuse_rows(column, values < 0, "is negative")
    return values


def _refuse_plain_beside_timedeltas(time: pd.Series, other: pd.Series) -> None:
    if kind_of(time) == "duration" and kind_of(other) == "number":
        values = numbers(other)
        problem = f"holds a plain number, of no known unit, beside the timedeltas of {time.name!r}"
        refuse_rows(other, np.isfinite(values) & (values != 0), problem, "Use one kind for both.")


def _name(role: str, name: Any) -> str:
    if not isinstance(name, str | int | np.integer):
        raise TypeError(f"{role} must be the name of a column; got {type(name).__name__}.")
    return str(name)


def _events(column: pd.Series) -> Array:
    refuse_missing(column, column.isna())
    seen = sorted(column.unique().tolist(), key=str)
    if all(value in (0, 1) for value in seen):
        return numbers(column)
    # Only R's coding of 1 and 2 is safe to guess: a wrong guess would reverse the outcome.
    value, meaning = (2, "if 2 is") if seen == [1, 2] else ("value", "with the value that marks")
    name = repr(column.name)
    remedy = f"Recode it, {meaning} the event: data[{name}] = data[{name}] == {value}."
    if len(seen) > _MOST_CODES and kind_of(column) == "number":
        remedy = "Are the time and event columns swapped?"
    raise ValueError(
        f"Column {name} must hold 1 or True for an event and 0 or False for censoring, "
        f"but it holds {listed(seen, _MOST_CODES)}. {remedy}"
    )
