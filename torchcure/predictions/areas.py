"""Areas under survival curves: restricted means, perhaps discounted, and years of life lost."""

import math
import re
from functools import partial
from numbers import Real
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure.columns.reading import listed
from torchcure.exceptions import DataWarning, warn
from torchcure.frames.state import FitState
from torchcure.lifetables.link import PER_YEAR, Background
from torchcure.nn import panels
from torchcure.nn.distribution import Among
from torchcure.predictions import discrete, integrals
from torchcure.predictions.cases import FINITE, Axis, Limit
from torchcure.predictions.other_causes import survival
from torchcure.predictions.query import Block, Formula, Query

# A rate, or a rate and the length of time that it is for.
Discount = float | tuple[float, Any]

# Nobody means a higher yearly rate without saying so. It is just below 1.5% a month.
_HIGHEST_YEARLY = 0.19
# Times that run past this are seldom years.
_MOST_YEARS = 30
# A discount that leaves less than this by the horizon was meant for a longer unit of time.
_LEAST_LEFT = 1e-3


def restricted_mean(
    query: Query, times: Any, among: Among = "population", discount: Discount = 0.0
) -> tuple[Formula, Axis]:
    """∫ S(u) / S(s) · (1 + d)^−(u − s) du, from s = `survived` or else 0."""
    force, curve = _force_of(query.state, discount), survival(among)
    fades = bool(force) or query.has_table
    has_no_cure = any(state.run.baseline.spec.family == "none" for state in query.states)
    limit = Limit(FINITE, "finite, unless there is a discount: the cured stay event-free for ever")
    axis = query.times(times, None if fades or has_no_cure else limit)
    _warn_if_cut_short(query, axis)

    def formula(d: Any, at: Block) -> Tensor:
        if fades or not (is_mean := at.asked.isinf()).any():
            return _area(curve, d, at, among, force)
        # So far out, survival falls at least as a power of time, whose area has a closed form.
        far = integrals.FAR * query.baseline.horizon
        ends = at._replace(grid=at.grid.new_tensor([far / math.e, far]))
        before, left = curve(d, ends).split(1, -1)
        rest = torch.where(left > 0, far * left / ((before / left).log() - 1).relu(), 0.0)
        within = _area(curve, d, at._replace(asked=at.asked.where(~is_mean, far)), among)
        return within + rest.where(is_mean & at.start.isfinite(), 0.0)

    return formula, axis


def life_years_lost(query: Query, times: Any) -> tuple[Formula, Axis]:
    """∫ S_table − S_b · S_p, in years. With no times it is over the whole of life.

    S_b has the link's multiplier and S_table has not, or a higher one would mean fewer years lost.
    """
    link: Any = query.state.schema.outcomes.link

    def formula(d: Any, at: Block) -> Tensor:
        def alive(_: Any, nodes: Block) -> Tensor:
            return at.grid.new_ones(1, at.shape[1], nodes.grid.shape[-1])

        at = at._replace(asked=at.asked + math.inf) if times is None else at
        general = at._replace(others=tuple(table.unscaled for table in at.others))
        lived = _area(survival(), d, at)
        lost = (_area(alive, d, general) - lived) / link.per_year
        return lost.clamp(min=0) if link.multiplier >= 1 else lost

    axis = None if times is None else query.times(times)
    _warn_if_cut_short(query, axis)
    return formula, axis


def _warn_if_cut_short(query: Query, axis: Axis) -> None:
    """A table that covers a young cohort's follow-up may not cover the rest of its life."""
    link = query.state.schema.outcomes.link
    is_lifelong = axis is None or (isinstance(axis, pd.Index) and math.inf in axis)
    if is_lifelong and query.has_table and link is not None and link.population.prolongs_life:
        warn(
            DataWarning(
                f"The life table's oldest age is {link.population.rates.ages[-1]:g}, and its last "
                "rate stands in for the rest of life, which makes that too long. Extend "
                "the table, or give finite times."
            )
        )


def _area(
    curve: Formula, d: Any, at: Block, among: Among = "population", force: float = 0.0
) -> Tensor:
    """∫ curve(u) · S_b(u) · e^(−force · (u − s)) du, with S_b = 1 if there is no life table."""
    tables = [x for x in at.others if isinstance(x, Background)]
    rivals = tuple(x for x in at.others if not isinstance(x, Background))
    start, ends, nodes = at.start, at.asked, panels.gauss_nodes

    def fading(u: Tensor) -> Tensor:
        u = discrete.held(u, at.step)
        values = (-force * (u - start).clamp(min=0)).exp()
        for table in tables:
            values = values * table.survival(u, survived=at.survived)
        return values

    if force or tables:
        folds = ends.new_tensor(integrals.FOLDS)
        falls = [table.time_at(folds, start) for table in tables]
        falls += [start + folds / force] if force else []
        # Nothing comes after an infinite `survived`.
        ends = ends.minimum(min(x[..., -1:].where(start.isfinite(), 0.0).max() for x in falls))
        if ends.isinf().any():
            raise ValueError(
                "The life table's last rate is 0, so a life has no end. Give finite times."
            )
        bends = integrals.side_by_side(*falls, *(table.starts for table in tables))
        nodes = partial(integrals.weighted_nodes, fading, bends)
    at = at._replace(asked=ends, others=rivals)
    rule = panels.area_rule(lambda u: curve(d, at._replace(grid=discrete.held(u, at.step))))
    jumps = [discrete.jumps(ends, at.step)]
    return panels.rows_last(integrals.integrate(rule._replace(nodes=nodes), d, at, among, jumps))


def _force_of(state: FitState, discount: Any) -> float:
    """Read `discount` as log(1 + d) per unit of time, and warn of a rate meant for another unit."""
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
    unit, horizon = _likely_unit(state), state.run.baseline.horizon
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
    return "months" if state.run.baseline.horizon > _MOST_YEARS else "years"
