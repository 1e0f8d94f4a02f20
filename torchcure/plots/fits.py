"""What the plots read from a fit, whether it is of one kind of event or of competing ones."""

from typing import Any

import numpy as np
import pandas as pd

from torchcure.columns.reading import listed
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.state import FitState
from torchcure.model.data import CureData
from torchcure.predictions.query import Query
from torchcure.results.causes_fit import CausesFit, joint_query
from torchcure.results.fit import Fit, state_of

AnyFit = Fit | CausesFit

_POINTS = 101
# More would not be seen one by one.
_MOST_JUMPS = 500
_ROLES = {"upper": "intervals", "background": "a background hazard"}


def by_cause(fit: AnyFit) -> dict[Any, Fit]:
    """Each cause's fit. A `Fit` is the only one, under None."""
    return fit.fits if isinstance(fit, CausesFit) else {None: fit}


def states(fit: AnyFit) -> list[FitState]:
    return [state_of(own) for own in by_cause(fit).values()]


def query_of(fit: AnyFit, **options: Any) -> Query:
    """A query whose survival is from every cause that was fitted."""
    if isinstance(fit, CausesFit):
        return joint_query(fit, **options)[0]
    return Query(state_of(fit), **options)


def columns_of(fit: AnyFit) -> OutcomeColumns:
    """The causes differ only in which events are their own."""
    return states(fit)[0].schema.outcomes


def outcomes(fit: AnyFit, frame: pd.DataFrame) -> CureData:
    return CureData(**columns_of(fit).read(frame))


def for_curves(columns: OutcomeColumns, frame: pd.DataFrame, of_any_cause: bool) -> CureData:
    """The rows as the estimators of survival take them. Some may be split in two, as in a fit."""
    read = columns.of_any_cause if of_any_cause else columns.read
    rows = columns.to_fit(frame, CureData(**read(frame)))
    if not columns.is_discrete:
        return rows
    return CureData(rows.upper, rows.event, entry=rows.entry, weights=rows.weights)


def rows_with(fit: AnyFit, data: Any, column: str | None) -> pd.DataFrame:
    frame = query_of(fit).state.rows(data)
    if data is None and isinstance(column, str) and column not in map(str, frame.columns):
        raise ValueError(
            f"The fit keeps only the columns that it read, {listed(frame.columns, 12)}. "
            f"For {column!r}, pass your frame as data=."
        )
    return frame


def refuse_outcomes(fit: AnyFit, plot: str, *roles: str) -> None:
    columns = columns_of(fit)
    used = [f"column {name!r}" for role in roles if (name := getattr(columns, role))]
    if used := used + ["a life table"] * (columns.link is not None):
        raise ValueError(
            f"{plot} cannot allow for {' or '.join(_ROLES[role] for role in roles)}, and this "
            f"fit uses {' and '.join(used)}. Plot martingale residuals against a column instead."
        )


def last_exit(rows: CureData) -> float:
    return float((rows.time if rows.upper is None else rows.upper).max())


def data_ends(fit: AnyFit) -> dict[str, float]:
    """Where the rows end, and then any outside counts that go further, each under its label."""
    state, end = states(fit)[0], max(x.follow_up.last_time for x in states(fit))
    if (counts := state.schema.external) is None or last_exit(counts) < end:
        return {"data end": end}
    if state.frame is None:  # The report of follow-up covers the counts too.
        return {"counts end": end}
    rows = float(outcomes(fit, state.frame).time.max())
    return {"data end": rows} | ({"counts end": end} if end > rows else {})


def time_grid(fit: AnyFit, end: float) -> np.ndarray:
    """Times that are densest early, where curves bend most, and on both sides of each jump."""
    baselines = [state.run.model.head.baseline for state in states(fit)]
    jumps = np.concatenate([np.append(x.breaks, x.end) for x in baselines])
    if (columns := columns_of(fit)).is_discrete and columns.step:
        jumps = columns.step * np.arange(end // columns.step + 2)
    jumps = jumps if len(jumps) <= _MOST_JUMPS else np.empty(0)
    times = np.append(end * np.linspace(0, 1, _POINTS) ** 2, np.outer(jumps, [0.999, 1, 1.001]))
    return np.unique(times[times <= end])
