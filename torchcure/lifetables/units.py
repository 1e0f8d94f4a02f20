"""From a table's rates or probabilities to yearly hazards, and the signs of a slip of unit."""

import math

import numpy as np
import pandas as pd

from torchcure.columns.reading import Array, refuse_rows
from torchcure.exceptions import DataWarning, warn
from torchcure.lifetables.bands import Bands
from torchcure.lifetables.publishers import kind_by_name

# By age: about half of the lowest yearly hazards of any country, and above most monthly ones.
_LOWEST = {40: 0.00025, 50: 0.0006, 60: 0.0015, 70: 0.0033, 80: 0.009, 90: 0.035, 100: 0.1}


def yearly_hazards(
    column: pd.Series, values: Array, kind: str, per: str | None, ages: Bands
) -> Array:
    """Each row's. It is infinite where death is certain."""
    if kind == "rate":
        if per == "band":
            raise ValueError('per="band" is for probabilities. A rate is always yearly.')
        return values
    most = np.nanmax(values)
    if kind == "survival" and np.nanmin(values) < values[ages.codes == 0].min() == most >= 1:
        raise ValueError(
            f"Column {column.name!r} falls from {most:,g} at the first age, like lx, the "
            "survivors since birth. survival= needs px, the chance of outliving each age once it "
            "is reached. Pass that, or qx as death=, or mx as rate=."
        )
    remedy = "If they are percentages or per 100,000, divide them."
    refuse_rows(column, values > 1, "is above 1, and so no probability,", remedy)
    with np.errstate(divide="ignore"):
        hazards = -np.log1p(-values) if kind == "death" else np.abs(np.log(values))
    widths = ages.ends - ages.starts
    if math.isinf(widths[-1]):
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    if per is None and (widths != 1).any():
        raise ValueError(
            f"The ages are in bands, so say what column {column.name!r} is the probability for: "
            'per="band" for the whole band, as in an abridged table\'s qx, or per="year".'
        )
    return hazards / widths[ages.codes] if per == "band" else hazards


def check_kind(column: pd.Series, kind: str, hazards: Array) -> None:
    """Warn of probabilities given as rates, or the reverse. They differ most in old age."""
    seems, sign = kind_by_name(column), "its name"
    ends_at_one = (hazards[..., -1] == 1).all() and (hazards[..., :-1] < 1).all()
    if seems is None and kind == "rate" and hazards.shape[-1] > 1 and ends_at_one:
        seems, sign = "death", "its last value, 1"
    if {seems, kind} == {"rate", "death"}:
        meant = "probabilities (qx)" if seems == "death" else "hazards (mx)"
        warn(
            DataWarning(
                f"By {sign}, column {column.name!r} holds {meant}, which {kind}= misreads at old "
                f"ages. If so, pass it as {seems}=."
            )
        )


def check_scale(column: pd.Series, kind: str, hazards: Array, ages: Array) -> None:
    """Refuse hazards that no population has, and warn of those that are doubtfully low."""
    typical, limits = np.median(hazards, (0, 1)), np.where(ages < 80, 1, 10)

    def fault(at: int, cause: str) -> str:
        return (
            f"Column {column.name!r} gives a yearly hazard of {typical[at]:,.3g} at age "
            f"{ages[at]:g}, which is no population's. {cause}"
        )

    is_reversed = kind == "rate" and np.median(typical) > 0.5 and typical[0] > typical[-1]
    if is_reversed and typical.max() <= 1:
        cause = "It falls with age, like a probability of survival: pass it as survival=."
        raise ValueError(fault(0, cause))
    if (typical > limits).any():
        cause = "Are death and survival swapped?"
        if kind == "rate":
            cause = "If the rates are percentages, per 1,000 or per 100,000, divide them."
        raise ValueError(fault(int((typical / limits).argmax()), cause))
    cause = "If the rates are daily, weekly or monthly, make them yearly: times 365.25, 52 or 12."
    if ages[-1] >= 85 and 10 * typical.min() < typical[-1] < 0.005:
        raise ValueError(fault(-1, cause))
    # The few deaths past 100 say little.
    at = max(int(np.searchsorted(ages, max(_LOWEST), side="right")) - 1, 0)
    lowest = np.exp(np.interp(ages[at], list(_LOWEST), np.log(list(_LOWEST.values())), -np.inf))
    if 2 * typical.min() < typical[at] < lowest:  # A table that is flat is not one of people.
        warn(DataWarning(fault(at, cause)))
