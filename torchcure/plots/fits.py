"""What the plots read from fits, whether of one kind of event or of competing risks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchcure._settings import check_choice, check_number
from torchcure.columns.reading import listed
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.state import FitState
from torchcure.imputation.pool import first_member
from torchcure.model.data import CureData
from torchcure.results.causes_fit import CausesFit
from torchcure.results.fit import Fit, state_of

AnyFit = Fit | CausesFit
Fits = AnyFit | Mapping[Any, AnyFit]

_POINTS = 101
# More would not be seen one by one.
_MOST_JUMPS = 500
_ROLES = {"upper": "intervals", "background": "a background hazard"}


def by_cause(fit: AnyFit) -> dict[Any, Fit]:
    """Each cause's fit. A `Fit` is the only one, under None."""
    return fit.fits if isinstance(fit, CausesFit) else {None: fit}


def by_name(fits: Fits) -> dict[Any, AnyFit]:
    """Each fit of a dict. A lone fit is the only one, under None."""
    if not isinstance(fits, Mapping):
        return {None: fits}
    if not fits:
        raise ValueError("The dict of fits is empty.")
    return dict(fits)


def states(fit: AnyFit) -> list[FitState]:
    return [state_of(own) for own in by_cause(fit).values()]


def columns_of(fit: AnyFit) -> OutcomeColumns:
    """The fit's outcome columns. Competing causes differ only in which events are their own."""
    return states(fit)[0].schema.outcomes


def outcomes(fit: AnyFit, frame: pd.DataFrame) -> CureData:
    return CureData(**columns_of(fit).read(frame))


def rows_with(fits: Fits, data: Any, column: str | None = None) -> pd.DataFrame:
    """The rows given, or else the fitted ones, with every column that any of the fits kept.

    Of an imputed fit they are the first imputation's.
    """
    every = [state for fit in by_name(fits).values() for state in states(fit)]
    frames = [first_member(state).rows(None) for state in every if state.frame is not None]
    if data is not None or not frames:
        return every[0].rows(data)
    columns: dict[Any, pd.Series] = {}
    for name, values in (x for frame in frames for x in frame.reset_index(drop=True).items()):
        first = columns.setdefault(name, values)
        if not (first.equals(values) or first.astype(object).equals(values.astype(object))):
            raise ValueError(
                f"The fits are not of the same rows: they differ in column {name!r}. Pass the rows "
                "to draw as data=, or plot each fit by itself."
            )
    if isinstance(column, str) and column not in map(str, columns):
        raise ValueError(
            f"The fit keeps only the columns that it read, {listed(columns, 12)}. "
            f"For {column!r}, pass your frame as data=."
        )
    return pd.DataFrame(columns).set_axis(frames[0].index)


def is_net(fit: AnyFit, all_causes: bool = False) -> bool:
    """Whether the predictions leave out other causes: a background hazard, or competing risks."""
    columns = columns_of(fit)
    has_rivals = columns.status is not None and isinstance(fit, Fit)
    return (columns.has_background or has_rivals) and not all_causes


def named(quantity: str, fit: AnyFit, all_causes: bool = False) -> str:
    """The name of "survival", "hazard" or "hazard ratio", with the causes that it counts."""
    if is_net(fit, all_causes):
        kind = "(excess) " if columns_of(fit).has_background else "(cause-specific) "
        return f"Net {kind * (quantity != 'survival')}{quantity}"
    return f"All-cause {quantity}" if all_causes else quantity.capitalize()


def causes_option(fit: AnyFit, all_causes: bool) -> dict[str, Any]:
    """`all_causes` as a prediction's keyword. A `CausesFit` always predicts for all its causes."""
    check_choice("all_causes", all_causes, (True, False))
    return {"all_causes": True} if all_causes and isinstance(fit, Fit) else {}


def time_name(columns: OutcomeColumns) -> str:
    """The user's own name for time."""
    name = columns.time if columns.upper is None else f"Time ({columns.time}, {columns.upper})"
    return name + " (days)" * columns.in_days


def one_time(fit: AnyFit, value: Any, name: str) -> float:
    times = columns_of(fit).read_times(value, name)
    if len(times) > 1:
        raise ValueError(f"{name} must be one time; got {len(times):,}.")
    if not 0 < times[0] < np.inf:
        raise ValueError(f"{name} must be positive and finite; got {times[0]:g}.")
    return float(times[0])


def summarized(draws: np.ndarray, index: Any, level: float | None) -> pd.DataFrame:
    """Draws (draws, points) as a prediction: a band, or with no `level` the only draw."""
    if level is None:
        return pd.DataFrame({"estimate": draws[0]}, index)
    tail = (1 - check_number("level", level, 0, 1)) / 2
    band = np.quantile(draws, [0.5, tail, 1 - tail], 0)
    return pd.DataFrame(band.T, index, ["median", "lower", "upper"])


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
    state, end = states(fit)[0], max(own.follow_up.last_time for own in by_cause(fit).values())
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
