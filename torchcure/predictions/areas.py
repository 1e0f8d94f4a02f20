"""Areas under survival curves: restricted means, perhaps discounted, and years of life lost."""

import math
from typing import Any

import pandas as pd
from torch import Tensor

from torchcure.exceptions import DataWarning, warn
from torchcure.lifetables.hazard import Background
from torchcure.model.baselines import Baseline
from torchcure.nn.distribution import Among
from torchcure.predictions import discrete, other_causes
from torchcure.predictions.cases import FINITE, Axis, Limit
from torchcure.predictions.discounts import Discount, force_of
from torchcure.predictions.integrals import FOLDS, Weight, breaks_of, integrate, side_by_side
from torchcure.predictions.query import Block, Formula, Query


def restricted_mean(
    query: Query, times: Any, among: Among = "population", discount: Discount = 0.0
) -> tuple[Formula, Axis]:
    """∫ S(u) / S(s) · (1 + d)^−(u − s) du, from s = `survived` or else 0."""
    baseline, force = query.state.run.model.head.baseline, force_of(query.state, discount)
    limit = Limit(FINITE, "finite, unless there is a discount: the cured stay event-free for ever")
    has_table = any(isinstance(other, other_causes.TableCause) for other in query.others)
    axis = query.times(times, None if force or has_table else limit)
    _warn_if_cut_short(query, axis)
    return lambda d, at: _area(other_causes.survival(among), d, at, baseline, force), axis


def life_years_lost(query: Query, times: Any) -> tuple[Formula, Axis]:
    """∫ S_table − S_b · S_p, in years. With no times it is over the whole of life.

    S_b has the link's multiplier and S_table has not, or a higher one would mean fewer years lost.
    """
    baseline = query.state.run.model.head.baseline
    link: Any = query.state.schema.outcomes.link

    def formula(d: Any, at: Block) -> Tensor:
        def alive(_: Any, nodes: Block) -> Tensor:
            return at.grid.new_ones(1, at.shape[1], nodes.grid.shape[-1])

        at = at._replace(asked=at.asked + math.inf) if times is None else at
        general = at._replace(others=tuple(table.unscaled for table in at.others))
        lived = _area(other_causes.survival(), d, at, baseline)
        lost = (_area(alive, d, general, baseline) - lived) / link.per_year
        return lost.clamp(min=0) if link.multiplier >= 1 else lost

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


def _area(curve: Formula, d: Any, at: Block, baseline: Baseline, force: float = 0.0) -> Tensor:
    """∫ curve(u) · S_b(u) · e^(−force · (u − s)) du, with S_b = 1 if there is no life table."""
    tables = [x for x in at.others if isinstance(x, Background)]
    rivals = tuple(x for x in at.others if not isinstance(x, Background))
    start, ends, weight = at.start, at.asked, None

    def fading(u: Tensor) -> Tensor:
        u = discrete.held(u, at.step)
        values = (-force * (u - start).clamp(min=0)).exp()
        for table in tables:
            values = values * table.survival(u, survived=at.survived)
        return values

    if force or tables:
        folds = ends.new_tensor(FOLDS)
        falls = [table.time_at(folds, start) for table in tables]
        falls += [start + folds / force] if force else []
        # Nothing comes after an infinite `survived`.
        ends = ends.minimum(min(x[:, -1:].where(start.isfinite(), 0.0).max() for x in falls))
        if ends.isinf().any():
            raise ValueError(
                "The life table's last rate is 0, so a life has no end. Give finite times."
            )
        weight = Weight(fading, side_by_side(*falls, *(table.starts for table in tables)))

    def integrand(u: Tensor) -> Tensor:
        return curve(d, at._replace(grid=discrete.held(u, at.step), others=rivals))

    breaks = [breaks_of(law, float(ends.max()), start) for law in (d, *rivals)]
    bends = side_by_side(*breaks, discrete.jumps(ends, at.step))
    return integrate(integrand, baseline, ends, at.since, bends, weight)
