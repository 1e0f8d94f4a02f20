"""Areas under survival curves: restricted means, perhaps discounted, and years of life lost."""

import math
from numbers import Real
from typing import Any

import pandas as pd
from torch import Tensor

from torchcure.columns.reading import listed
from torchcure.exceptions import DataWarning, warn
from torchcure.frames.state import FitState
from torchcure.model.baselines import Baseline
from torchcure.nn.distribution import Among, CureDistribution
from torchcure.predictions.cases import FINITE, Axis, Limit
from torchcure.predictions.integrals import FOLDS, Integrand, Weight, integrate, side_by_side
from torchcure.predictions.query import Block, Formula, Query

# A discount that leaves less than this by the horizon was meant for a longer unit of time.
_LEAST_LEFT = 1e-3


def restricted_mean(query: Query, times: Any, among: Among, discount: Any) -> tuple[Formula, Axis]:
    """∫ S(u) / S(s) · (1 + d)^−(u − s) du, from s = `survived` or else 0."""
    baseline, force = query.state.run.model.head.baseline, _force(query.state, discount)
    limit = Limit(FINITE, "finite, unless there is a discount: the cured stay event-free for ever")

    def formula(d: CureDistribution, at: Block) -> Tensor:
        return _area(lambda u: d.survival(u, among, survived=at.survived), baseline, at, force)

    axis = query.times(times, None if force or query.others else limit)
    _warn_if_cut_short(query, axis)
    return formula, axis


def life_years_lost(query: Query, times: Any) -> tuple[Formula, Axis]:
    """∫ S_b · (1 − S_p), in years. With no times it is over the whole of life."""
    baseline, per_year = query.state.run.model.head.baseline, _per_year(query.state)

    def formula(d: CureDistribution, at: Block) -> Tensor:
        at = at._replace(grid=at.grid + math.inf) if times is None else at
        return _area(lambda u: 1 - d.survival(u, survived=at.survived), baseline, at) / per_year

    axis = None if times is None else query.times(times)
    _warn_if_cut_short(query, axis)
    return formula, axis


def _warn_if_cut_short(query: Query, axis: Axis) -> None:
    """A table that covers a young cohort's follow-up may not cover the rest of its life."""
    link = query.state.schema.outcomes.link
    is_lifelong = axis is None or (isinstance(axis, pd.Index) and math.inf in axis)
    if is_lifelong and query.others and link is not None and link.population.prolongs_life:
        warn(
            DataWarning(
                f"The life table's oldest age is {link.population.rates.ages[-1]:g}, and its last "
                "rate stands in for the rest of life, which makes that too long. Extend "
                "the table, or give finite times."
            )
        )


def _area(curve: Integrand, baseline: Baseline, at: Block, force: float = 0.0) -> Tensor:
    """∫ curve(u) · S_b(u) · e^(−force · (u − s)) du, with S_b = 1 if there is no life table."""
    if not (force or at.others):
        return integrate(curve, baseline, at.grid, at.survived)
    start = at.grid.new_zeros(1, 1) if at.survived is None else at.survived.reshape(-1, 1)
    folds = at.grid.new_tensor(FOLDS)
    fading = [table.time_at(folds, start) for table in at.others]
    fading += [start + folds / force] if force else []
    # Nothing comes after an infinite `survived`.
    ends = at.grid.minimum(min(x[:, -1:].where(start.isfinite(), 0.0).max() for x in fading))
    if ends.isinf().any():
        raise ValueError(
            "The life table's last rate is 0, so a life has no end. Give finite times."
        )

    def weight(u: Tensor) -> Tensor:
        values = (-force * (u - start).clamp(min=0)).exp()
        for table in at.others:
            values = values * table.survival(u, survived=start)
        return values

    breaks = side_by_side(*fading, *(table.starts for table in at.others))
    return integrate(curve, baseline, ends, at.survived, weight=Weight(weight, breaks))


def _per_year(state: FitState) -> float:
    link = state.schema.outcomes.link
    return 1.0 if link is None else link.per_year


def _force(state: FitState, discount: Any) -> float:
    """log(1 + d), per unit of the data's time."""
    is_number = isinstance(discount, Real) and not isinstance(discount, bool)
    if not (is_number and 0 <= discount < 1):
        raise ValueError(
            f"discount must be a rate from 0 to below 1, such as 0.035 for 3.5%; got "
            f"{listed([discount])}."
        )
    force, horizon = math.log1p(discount) / _per_year(state), state.run.model.head.horizon
    if state.schema.outcomes.link is None and math.exp(-force * horizon) < _LEAST_LEFT:
        warn(
            DataWarning(
                f"discount={discount:g} is per unit of {state.schema.outcomes.time!r}, and leaves "
                f"almost nothing by the horizon, {horizon:g}. If it is a yearly rate d and a year "
                "has k units, pass (1 + d) ** (1 / k) - 1."
            )
        )
    return force
