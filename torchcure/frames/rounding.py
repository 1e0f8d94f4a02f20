"""The `rounding` argument: checking it, choosing the grid, and reading exits within a step."""

import datetime
from dataclasses import fields
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_number
from torchcure.columns.reading import listed
from torchcure.empirical.curves import risk_table
from torchcure.empirical.grids import Direction, Grid, find_grid, grid_of
from torchcure.model.data import CureData, case_weights

Step = float | datetime.timedelta
Rounding = Literal["auto"] | Direction | Step | tuple[Direction, Step] | None

_DIRECTIONS = get_args(Direction)

# A step that nobody outlasts has an infinite hazard, and this one stands in.
_MOST_LEAVING = 0.999


def parts_of(rounding: Any) -> tuple[Any, Any]:
    """Split `rounding` into its direction and its step. None leaves one to the data."""
    if isinstance(rounding, tuple | list) and len(rounding) == 2:
        return rounding[0], rounding[1]
    if isinstance(rounding, str):
        return None if rounding == "auto" else rounding, None
    return None, rounding


def check_rounding(rounding: Any, time: Any, bins: int | None = None) -> Rounding:
    """Check `rounding`, and return it in standard form. Intervals and `bins` allow none."""
    direction, step = parts_of(rounding)
    if direction is None and step is None:
        return "auto" if rounding is not None and bins is None else None
    if direction is not None and direction not in _DIRECTIONS:
        raise ValueError(
            f"rounding must be 'auto', one of {listed(_DIRECTIONS)}, a step in the unit of the "
            f"times, a pair such as ('down', 1), or None for exact times; got {rounding!r}."
        )
    if isinstance(step, datetime.timedelta | np.timedelta64):
        step = pd.Timedelta(step)
        check_number("rounding, in days,", step / pd.Timedelta(days=1), 0)
    elif step is not None:
        step = check_number("rounding", step, 0)
    if isinstance(time, tuple | list):
        raise ValueError("rounding cannot be given with time=(lower, upper), already intervals.")
    if bins is not None:
        raise ValueError(
            "rounding cannot be given with Spec(bins=...), as in Spec.paper(), which reads exact "
            "times. Set bins=None in the Spec."
        )
    return (direction, step) if direction and step else direction or step


def choose_grid(
    rows: CureData, direction: Direction | None, step: float | None, are_tied: bool
) -> Grid | None:
    """The grid with the given direction and step. What is not given comes from the rows.

    Args:
        are_tied: Whether it is known which rows are spells of one subject.
    """
    if step is not None:
        grid = grid_of(step, rows.time, rows.event, rows.weights)
    elif found := find_grid(rows.time, rows.event, rows.weights, is_down=direction == "down"):
        grid = found
    elif direction is None:
        return None
    elif ((2 if direction == "middle" else 1) * rows.time[rows.event]).frac().any():
        raise ValueError(
            f"rounding is {direction!r}, but the times show no grid. Give its step, in the unit "
            f"of the times: rounding=({direction!r}, step)."
        )
    else:
        grid = Grid(1.0, direction)
    if direction is None and grid.direction == "up":  # as Kaplan-Meier reads them
        return grid
    grid = grid._replace(direction=direction or grid.direction)
    return grid if grid.direction == "discrete" else with_censorings(grid, rows, are_tied)


def with_censorings(grid: Grid, rows: CureData, are_tied: bool) -> Grid:
    """The grid that rounds the censorings too, unless most are exact times or spells' ends."""
    weights = case_weights(rows)
    time, counts = rows.time[~rows.event], weights[~rows.event]
    rounded = counts[grid.holds(time)].sum()
    if rows.entry is not None and not are_tied:
        _, which = torch.cat([time, rows.entry]).unique(return_inverse=True)
        leaving, entering = (
            x.bincount(y, len(which))
            for x, y in zip(which.split([len(time), len(rows)]), (counts, weights), strict=True)
        )
        rounded = rounded - leaving.minimum(entering)[int(rows.entry.min() == 0) :].sum()
    if rounded <= counts.sum() / 2:
        return grid
    # Those who are left when a study closes did outlast its last step.
    last = float(rows.time[weights > 0].max())
    has_events = bool((weights * rows.event)[rows.time > last - grid.step / 2].any())
    is_closed = grid.direction == "up" or (grid.direction == "down" and not has_events)
    return grid._replace(rounds_censorings=True, study_end=last if is_closed else None)


def split_other_exits(rows: CureData, exits: CureData) -> CureData:
    """The rows, with each other exit censored at both ends of its step. The second parts come last.

    Another exit is a rounded censoring, or an event of another cause. Censoring it at either end
    of its step would bias the event's hazard by half of the other's in a step. Censoring it in the
    middle would let a large sample move the hazard into each step's second half, where it costs
    less. So its weight is split between the two ends.

    `exits` has the same rows, with every exit that lies within a step as an event in an interval.
    """
    assert exits.upper is not None
    other, weights = exits.event & ~rows.event, case_weights(rows)
    later = weights[other] * _share_at_risk(exits, rows.event, exits.upper)[other]
    order = torch.cat([torch.arange(len(rows), device=other.device), other.nonzero()[:, 0]])
    both = rows[order]
    columns = {field.name: getattr(both, field.name) for field in fields(both)}
    time = torch.cat([exits.time, exits.upper[other]])
    earlier = weights.masked_scatter(other, weights[other] - later)
    columns |= {"time": time, "upper": torch.where(both.event, columns["upper"], time)}
    return CureData(**columns | {"weights": torch.cat([earlier, later])})


def _share_at_risk(exits: CureData, is_own: Tensor, ends: Tensor) -> Tensor:
    """The share p of each row's step for which another exit counts as at risk.

    Let H be the step's hazard of any exit among all rows, and h the event's part of it. If they
    are constant there, an exit comes after g(H) / H of the step, with g(x) = 1 − x / (e^x − 1).
    The fit puts the event at g(h) / h, so p = (g(H) − g(h)) / (H − h) makes the time at
    risk right. It is about 1/2 − (H + h) / 12.
    """
    weights = case_weights(exits)
    times, events, at_risk = risk_table(ends, exits.event, exits.entry, weights)
    step = torch.searchsorted(times, ends.contiguous()).clamp(max=len(times) - 1)
    total = -torch.log1p(-(events / at_risk).clamp(max=_MOST_LEAVING))
    event_part = total * step.bincount(weights * is_own, len(times)) / events

    def lost(x: Tensor) -> Tensor:
        return torch.where(x > 0, x / x.expm1(), 1.0)

    gap = total - event_part
    return torch.where(gap > 1e-8, (lost(event_part) - lost(total)) / gap, 0.5)[step]
