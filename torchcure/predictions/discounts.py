"""Reading `discount=`, and catching a yearly rate that was given with times in a shorter unit."""

import math
import re
from numbers import Real
from typing import Any

from torchcure.columns.reading import listed
from torchcure.exceptions import DataWarning, warn
from torchcure.frames.state import FitState
from torchcure.lifetables.link import PER_YEAR

# A rate, or a rate and the length of time that it is for.
Discount = float | tuple[float, Any]

# Nobody means a higher yearly rate without saying so. It is just below 1.5% a month.
_HIGHEST_YEARLY = 0.19
# Times that run past this are seldom years.
_MOST_YEARS = 30
# A discount that leaves less than this by the horizon was meant for a longer unit of time.
_LEAST_LEFT = 1e-3


def force_of(state: FitState, discount: Any) -> float:
    """log(1 + d), per unit of the data's time."""
    outcomes, is_pair = state.schema.outcomes, isinstance(discount, tuple | list)
    rate, period = discount if is_pair and len(discount) == 2 else (discount, None)
    if isinstance(rate, bool) or not (isinstance(rate, Real) and 0 <= float(rate) < 1):
        raise ValueError(
            "discount must be a rate from 0 to below 1, such as 0.035 for 3.5%, or (rate, period); "
            f"got {listed([discount])}."
        )
    force = math.log1p(rate)
    if is_pair:
        return force / _length(state, period)
    if outcomes.link is not None:
        return force / outcomes.link.per_year
    unit, horizon = _likely_unit(state), state.run.model.head.horizon
    is_steep = unit != "years" and force * PER_YEAR[unit] > math.log1p(_HIGHEST_YEARLY)
    if is_steep or math.exp(-force * horizon) < _LEAST_LEFT:
        unit = "months" if unit == "years" else unit
        warn(
            DataWarning(
                f"discount={rate:g} is per unit of {outcomes.time!r}, and leaves "
                f"{math.exp(-force * horizon):.0%} by the horizon, {horizon:g}. Give its period in "
                f"that unit: discount=({rate:g}, {PER_YEAR[unit]:.5g}) for a yearly rate with "
                f"times in {unit}, or discount=({rate:g}, 1) if it is meant as it is."
            )
        )
    return force


def _length(state: FitState, period: Any) -> float:
    if period is not None and not isinstance(period, str | bool):
        lengths = state.schema.outcomes.read_times(period, "discount's period")
        if len(lengths) == 1 and 0 < lengths[0] < math.inf:
            return float(lengths[0])
    raise ValueError(
        "discount's period must be a length of time in the data's unit, as in (0.035, 12) for a "
        f"yearly rate with times in months; got {period!r}."
    )


def _likely_unit(state: FitState) -> str:
    outcomes = state.schema.outcomes
    if outcomes.in_days:
        return "days"
    if named := re.search("day|week|month|year", outcomes.time.lower()):
        return f"{named[0]}s"
    return "months" if state.run.model.head.horizon > _MOST_YEARS else "years"
