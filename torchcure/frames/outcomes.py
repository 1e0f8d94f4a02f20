"""Reading the outcome columns: times, events, entry, spells, weights and background hazards."""

import datetime
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from torchcure.columns.file_formats import is_blank
from torchcure.columns.reading import (
    Array,
    Label,
    column_name,
    factorized,
    find_column,
    find_levels,
    kind_of,
    listed,
    non_negative,
    numbers,
    refuse_rows,
)
from torchcure.columns.tables import as_values
from torchcure.empirical.curves import scaled_by_events
from torchcure.empirical.grids import Direction, Grid
from torchcure.frames.rounding import (
    Rounding,
    check_rounding,
    choose_grid,
    parts_of,
    split_other_exits,
)
from torchcure.frames.status import Status, names_censoring
from torchcure.lifetables.link import Link
from torchcure.model.data import CureData

# Of a time. Ends that were computed in two ways may differ by so much.
_FLOAT_ERROR = 1e-9

ROLES = ("time", "event", "entry", "weights", "background", "subject", "sampling_weights")
_MOST_CODES = 8
_INSTANT = 1e-9


class Spells(NamedTuple):
    """How each row joins the other spells of its subject. Each field has a value per row."""

    is_empty: NDArray[np.bool_]  # It has no length, and no event or one that it has handed back.
    is_continued: NDArray[np.bool_]  # The subject's next spell starts where it stops.
    ending: NDArray[np.intp]  # the row that says how it ended: itself, or an empty one after it


def tie_spells(subject: pd.Series, outcomes: dict[str, Array], has_width: bool) -> Spells:
    """Join each subject's spells in order, and refuse those that cannot be one subject's.

    Args:
        has_width: Whether a spell from t to t lasts part of a step, as in times rounded down.
    """
    codes, labels = factorized(subject)
    blanks = [k for k, label in enumerate(labels) if isinstance(label, str) and is_blank(label)]
    refuse_rows(subject, np.isin(codes, blanks), "is blank", "Say whose spells these are.")
    stop, event = outcomes.get("upper", outcomes["time"]), outcomes["event"] > 0
    start = outcomes.get("entry", np.zeros_like(stop))
    is_instant = start == stop
    stop = np.maximum(start, stop)  # A stop may have been rounded down to before an exact start.

    def neighbours(rows: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
        is_same = codes[rows[:-1]] == codes[rows[1:]]
        earlier, later = rows[:-1][is_same], rows[1:][is_same]
        gap = start[later] - stop[earlier]
        return earlier, later, np.where(np.abs(gap) > _FLOAT_ERROR * stop[earlier], gap, 0.0)

    def refuse(rows: NDArray[np.intp], problem: str, remedy: str) -> None:
        if len(rows):
            named = f"The subjects are {listed(subject.iloc[rows].unique())}. {remedy}"
            refuse_rows(subject, np.isin(np.arange(len(codes)), rows), problem, named)

    order = np.lexsort((event, stop, start, codes))
    is_empty = is_instant & ~event & (not has_width)
    earlier, later, gap = neighbours(order[~is_empty[order]])
    remedy = "A spell starts no earlier than the last one stops. Are rows repeated?"
    if "entry" not in outcomes:
        remedy = "Name the column of their starts as entry=. For a cluster, write (1 | g)."
    refuse(later[gap < 0], "has spells that overlap", remedy)
    remedy = "Only a last spell can end in the event: drop the later ones."
    refuse(later[event[earlier]], "has a spell after the event", remedy)

    ending, is_continued = np.arange(len(codes)), np.zeros_like(event)
    hands_back = is_instant[later] & (gap == 0) & (not has_width)
    ending[earlier[hands_back]], is_empty[later[hands_back]] = later[hands_back], True
    is_continued[earlier[(gap == 0) & ~hands_back]] = True
    return Spells(is_empty, is_continued, ending)


class Exits(NamedTuple):
    """How and when each row ended."""

    outcomes: dict[str, Array]  # with every event, and every exit within a step, as an event
    is_any: NDArray[np.bool_]  # an event of any cause
    is_own: NDArray[np.bool_]


@dataclass(frozen=True)
class OutcomeColumns:
    """The names of the outcome columns, and how to read them.

    With `upper`, `time` is the lower end of an interval.
    """

    time: str
    event: str | None
    upper: str | None
    entry: str | None
    weights: str | None
    background: str | None
    in_days: bool  # whether the fitted times were timedeltas
    step: float | None = None  # of the grid to which `time` was rounded
    direction: Direction = "up"
    link: Link | None = None  # a life table, in place of the column `background`
    status: Status | None = None  # how to read `event`, if it holds several causes
    rounds_censorings: bool = False  # whether a censoring, like an event, lies within a step
    subject: str | None = None
    sampling_weights: str | None = None
    study_end: float | None = None  # from which on no censoring is rounded
    # Fits of earlier releases took their sampling weights at a mean of 1, and must go on doing so.
    scales_by_events: bool = False

    @classmethod
    def named(
        cls,
        frame: pd.DataFrame,
        time: Any,
        event: Any,
        entry: Any = None,
        weights: Any = None,
        background: Any = None,
        subject: Any = None,
        sampling_weights: Any = None,
    ) -> "OutcomeColumns":
        """Build the columns from `fit`'s arguments, and refuse ones that conflict."""
        upper = None
        if isinstance(time, tuple | list) and len(time) == 2:
            if event is not None:
                raise ValueError(
                    "event cannot be combined with time=(lower, upper): an infinite or missing "
                    "upper end already marks censoring. If these are the start and stop of a "
                    f"spell, pass entry={time[0]!r}, time={time[1]!r}."
                )
            time, upper = time
        elif event is None:
            raise ValueError("Name the event column, or give time=(lower, upper) for intervals.")
        time = column_name("time", time)
        status, link = None, None
        if isinstance(event, Status):
            status, event = event, event.column
        if isinstance(background, Link):
            link, background = background, None
        elif hasattr(background, "link"):
            raise TypeError("Tie the table to the data: background=table.link(age=..., unit=...).")
        given = dict(event=event, upper=upper, entry=entry, weights=weights, background=background)  # noqa: C408
        given |= {"subject": subject, "sampling_weights": sampling_weights}
        names: dict[str, Any] = {
            role: None if name is None else column_name(role, name) for role, name in given.items()
        }
        if time == names["event"]:
            raise ValueError(f"Column {time!r} cannot be both the time and the event.")
        if weights is not None and names["weights"] == names["sampling_weights"]:
            raise ValueError(f"Column {weights!r} cannot be both weights and sampling_weights.")
        in_days = kind_of(find_column(frame, time)) == "duration"
        link = link and link.for_times(time, in_days)
        return cls(time, **names, in_days=in_days, link=link, status=status, scales_by_events=True)

    @property
    def has_background(self) -> bool:
        """Whether a column or a life table gives a background hazard."""
        return self.background is not None or self.link is not None

    @property
    def names(self) -> list[str]:
        """All of the outcome columns that are in use."""
        roles = (self.time, self.event, self.upper, self.entry, self.weights, self.background)
        return [name for name in (*roles, self.subject, self.sampling_weights) if name is not None]

    @property
    def responses(self) -> list[str]:
        """The columns that can never be covariates."""
        return [name for name in (self.time, self.event, self.upper) if name is not None]

    @property
    def grid(self) -> Grid | None:
        """The grid to which the times were rounded, or None if they are exact."""
        if self.step is None:
            return None
        return Grid(self.step, self.direction, self.rounds_censorings, self.study_end)

    @property
    def is_discrete(self) -> bool:
        """Whether events happen only at multiples of `step`, so that survival is flat between."""
        return self.direction == "discrete"

    def subjects(self, frame: pd.DataFrame) -> tuple[NDArray[np.intp], list[Label]] | None:
        """Each row's subject as a code, and the subjects' labels in order of appearance."""
        return None if self.subject is None else factorized(find_column(frame, self.subject))

    def importance(self, frame: pd.DataFrame) -> Array | None:
        """The sampling weights, scaled to a mean of 1 over the subjects that have any.

        Scores use this scale. The likelihood has its own, which `to_fit` gives.
        """
        if self.sampling_weights is None:
            return None
        given = non_negative(find_column(frame, self.sampling_weights))
        counts = (given > 0) * (
            non_negative(find_column(frame, self.weights)) if self.weights else 1.0
        )
        if not counts.any():
            raise ValueError(f"Column {self.sampling_weights!r} gives every row a weight of 0.")
        if subjects := self.subjects(frame):
            counts /= np.bincount(subjects[0], counts > 0).clip(min=1)[subjects[0]]
        given /= given.max()  # Equal weights then come to exactly 1.
        return given / np.average(given, weights=counts)

    def rounded(
        self, frame: pd.DataFrame, rounding: Rounding, recorded: dict[str, Array] | None = None
    ) -> "OutcomeColumns":
        """The same columns, to be read on the grid that `rounding` gives or that the rows show."""
        if self.upper is not None or (rounding := check_rounding(rounding, self.time)) is None:
            return self
        direction, step = parts_of(rounding)
        step = step and float(self.read_times(step, "rounding")[0])
        rows = CureData(**recorded or self.recorded(frame))
        grid = choose_grid(rows, direction, step, are_tied=self.subject is not None)
        return self if grid is None else replace(self, **grid._asdict())

    def read(self, frame: pd.DataFrame, exits: Exits | None = None) -> dict[str, Array]:
        """Read the outcome arguments of `CureData`, with a value for each row.

        A rounded event is an interval, and any other exit within a step is at its middle.
        """
        exits = exits or self.exits(frame)
        outcomes = _censored(exits.outcomes, ~exits.is_own)
        if self.link is not None:
            time = find_column(frame, self.time)
            outcomes["background"] = self.link.rates(frame, CureData(**outcomes), time)
        return outcomes

    def of_any_cause(self, frame: pd.DataFrame) -> dict[str, Array]:
        """`read`, with an event of any cause as an event, and with no life table."""
        exits = self.exits(frame)
        return _censored(exits.outcomes, ~exits.is_any)

    def to_fit(self, frame: pd.DataFrame, rows: CureData, exits: Exits | None = None) -> CureData:
        """Prepare rows that have been read for the sampler.

        Some may be split in two, and sampling weights are scaled so that the events sum to their
        effective number.
        """
        rows = scaled_by_events(rows) if self.scales_by_events else rows
        if self.grid is None or not (self.status or self.rounds_censorings):
            return rows
        return split_other_exits(rows, CureData(**(exits or self.exits(frame)).outcomes))

    def exits(self, frame: pd.DataFrame, recorded: dict[str, Array] | None = None) -> Exits:
        """Read how rows ended, with spells joined and rounded times as intervals."""
        outcomes = dict(recorded or self.recorded(frame))
        if (importance := self.importance(frame)) is not None:
            outcomes["weights"] = outcomes.get("weights", 1.0) * importance
            outcomes["importance"] = importance
        if self.entry is not None:
            outcomes["entry"] = self._entries(frame, outcomes["time"])
        is_any = outcomes["event"] > 0
        is_own = is_any if self.status is None else self.status.is_own(frame)
        if spells := self.spells(frame, outcomes):
            is_any, is_own = (x[spells.ending] & ~spells.is_empty for x in (is_any, is_own))
            outcomes["event"] = is_any.astype(float)
            outcomes |= {x: outcomes[x][spells.ending] for x in outcomes.keys() & {"background"}}
            if spells.is_empty.any():
                outcomes["weights"] = np.where(spells.is_empty, 0.0, outcomes.get("weights", 1.0))
        # An event that was rounded in another way may be later than its record.
        if self.entry is not None and self.direction in ("up", "discrete"):
            outcomes["entry"] = self._entries_before_events(frame, outcomes)
        if (grid := self.grid) is None:
            return Exits(outcomes, is_any, is_own)
        if self.is_discrete:
            remedy = (
                "The first discrete event is at one step. Add a step, if 0 is the first period."
            )
            is_early = is_any & (outcomes["time"] == 0)
            refuse_rows(find_column(frame, self.time), is_early, "has an event at 0", remedy)
        time = torch.tensor(outcomes["time"])
        entry = None if self.entry is None else torch.tensor(outcomes["entry"])
        is_rounded = grid.is_rounded(time, entry).numpy()
        within = is_any | (is_rounded & ~spells.is_continued if spells else is_rounded)
        ends = grid.intervals(time, torch.from_numpy(within), entry)
        read = zip(("time", "upper", "entry"), ends, strict=True)
        outcomes |= {name: values.numpy() for name, values in read if values is not None}
        return Exits(outcomes | {"event": within.astype(float)}, is_any, is_own)

    def spells(self, frame: pd.DataFrame, recorded: dict[str, Array]) -> Spells | None:
        """Join each subject's spells, or return None if no column names the subjects."""
        if self.subject is None:
            return None
        if self.entry is not None:
            recorded = recorded | {"entry": self._entries(frame, recorded["time"])}
        return tie_spells(find_column(frame, self.subject), recorded, self.direction == "down")

    def _entries(self, frame: pd.DataFrame, time: Array) -> Array:
        """The entry times. One may be later than its row's time only within that time's step."""
        column = find_column(frame, str(self.entry))
        entry = self.times(column)
        if (is_late := entry > time).any() and self.grid is not None:
            is_late &= ~self.grid.may_follow(torch.tensor(time), torch.tensor(entry)).numpy()
        remedy = "If the times were rounded down and the entries were not, pass rounding='down'."
        may_be_rounded = self.upper is None and self.direction != "down"
        refuse_rows(column, is_late, f"is later than {self.time!r}", remedy * may_be_rounded)
        return entry

    def _entries_before_events(self, frame: pd.DataFrame, outcomes: dict[str, Array]) -> Array:
        """Move an entry that equals its event's time a step or an instant earlier."""
        entry, end = outcomes["entry"], outcomes.get("upper", outcomes["time"])
        never_at_risk = (entry > 0) & (entry == end) & (outcomes["event"] == 1)
        if self.subject is None:
            remedy = (
                "A row is at risk only after its entry: enter it a little earlier. If it is the "
                "last of a subject's spells, name the subject's column as subject=."
            )
            column = find_column(frame, str(self.entry))
            refuse_rows(column, never_at_risk, "equals the time of the event", remedy)
        earlier = (entry - self.step).clip(0) if self.step else entry * (1 - _INSTANT)
        return np.where(never_at_risk, earlier, entry)

    def recorded(self, frame: pd.DataFrame) -> dict[str, Array]:
        """The outcomes as they stand in the frame. Any cause counts, so all share one grid.

        The weights are counts: a sampling weight says only whether a row counts at all.
        """
        column = find_column(frame, self.time)
        if len(frame) == 0:
            raise ValueError(f"Column {self.time!r} is empty: the data have no rows.")
        for other in (find_column(frame, name) for name in (self.upper, self.entry) if name):
            _refuse_plain_beside_timedeltas(column, other)
        if self.upper is None:
            time = self.times(column)
            outcomes = {"time": time, "event": self._ended(frame)}
        else:
            outcomes = self._intervals(column, find_column(frame, self.upper))
        if self.entry is not None:
            # Whether a later entry is a fault depends on the grid, so `exits` judges it.
            entry = self.times(find_column(frame, self.entry))
            outcomes["entry"] = np.minimum(entry, outcomes["time"])
        for role, name in (("weights", self.weights), ("background", self.background)):
            if name is not None:
                outcomes[role] = non_negative(find_column(frame, name))
        if self.sampling_weights is not None:
            is_counted = non_negative(find_column(frame, self.sampling_weights)) > 0
            outcomes["weights"] = outcomes.get("weights", 1.0) * is_counted.astype(float)
        return outcomes

    def _ended(self, frame: pd.DataFrame) -> Array:
        if self.status is not None:
            return (self.status.codes(frame) >= 0).astype(float)
        return _events(find_column(frame, str(self.event)))

    def times(self, column: pd.Series) -> Array:
        """Read a column of non-negative times, in the fit's unit."""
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
        start, end = self.times(lower), numbers(upper)
        refuse_rows(upper, end < start, f"is earlier than {self.time!r}")
        event = np.isfinite(end)
        return {"time": start, "event": event * 1.0, "upper": np.where(event, end, start)}

    def read_times(self, values: Any, name: str) -> Array:
        """Read the times at which to predict, in the fit's unit. They may be infinite."""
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
        """Refuse rows with no event, or with every event at time 0."""
        counted = data.event if data.weights is None else data.event & (data.weights > 0)
        if not counted.any():
            weighted = " whose weight is above zero" if data.event.any() else ""
            raise ValueError(
                f"Column {self.event or self.upper!r} holds no event{weighted}, so there is "
                "nothing to fit."
            )
        if not ((data.time if data.upper is None else data.upper)[counted] > 0).any():
            raise ValueError(f"Every event in column {self.time!r} is at time 0.")


def _censored(outcomes: dict[str, Array], which: NDArray[np.bool_]) -> dict[str, Array]:
    """The outcomes with some rows' events as censorings, each at its interval's middle."""
    changed = {"event": (~which).astype(float)}
    if "upper" in outcomes:
        middle = (outcomes["time"] + outcomes["upper"]) / 2
        changed |= {x: np.where(which, middle, outcomes[x]) for x in ("time", "upper")}
    return outcomes | changed


def _refuse_plain_beside_timedeltas(time: pd.Series, other: pd.Series) -> None:
    if kind_of(time) == "duration" and kind_of(other) == "number":
        values = numbers(other)
        problem = f"holds a plain number, of no known unit, beside the timedeltas of {time.name!r}"
        refuse_rows(other, np.isfinite(values) & (values != 0), problem, "Use one kind for both.")


def _events(column: pd.Series) -> Array:
    seen = sorted(find_levels(column), key=str)
    if all(value in (0, 1) for value in seen):
        return numbers(column)
    # Only R's coding of 1 and 2 is safe to guess: a wrong guess would reverse the outcome.
    value, meaning = (2, "if 2 is") if seen == [1, 2] else ("value", "with the value that marks")
    name = repr(column.name)
    remedy = f"Recode it, {meaning} the event: data[{name}] = data[{name}] == {value}."
    if len(seen) > _MOST_CODES and kind_of(column) == "number":
        remedy = "Are the time and event columns swapped?"
    elif 0 in seen and names_censoring(str(column.name)):
        remedy = (
            "If 0 is the event and the others are reasons for censoring, as in CDISC's CNSR, "
            f"recode it: data['event'] = data[{name}] == 0."
        )
    elif len(seen) > 2:
        remedy += f" If they are competing risks, use tc.fit_causes(cause={name}, censored=...)."
    raise ValueError(
        f"Column {name} must hold 1 or True for an event and 0 or False for censoring, "
        f"but it holds {listed(seen, _MOST_CODES)}. {remedy}"
    )
