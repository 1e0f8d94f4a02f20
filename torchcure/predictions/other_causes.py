"""The other ways to leave that a prediction allows for: a life table, or competing causes' fits.

They are independent of the fit's own cause, so survivals multiply and hazards add.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure._settings import check_choice
from torchcure.frames.state import FitState
from torchcure.lifetables.link import Background, Link
from torchcure.nn.distribution import Among
from torchcure.posterior.representative import spread_draws
from torchcure.predictions import discrete
from torchcure.predictions.bad_rows import Faults
from torchcure.predictions.imputed import fitted_cause
from torchcure.predictions.query import Block, Formula, Query

TABLE_CAUSES = ("excess", "background")


@dataclass(frozen=True)
class TableCause:
    """Death at a life table's rates, from the time at which the fit's own hazard starts."""

    link: Link
    origin: float
    width = 3

    @property
    def reads(self) -> list[str]:
        return list(dict.fromkeys(self.link.names))

    def screened(self, frame: pd.DataFrame, faults: Faults) -> pd.DataFrame:
        table = self.link.columns(frame).copy()
        table[self.link.age] = faults.numbers(table[self.link.age]).array
        faults.survive(lambda rows: self.link.lives(table.iloc[rows]), slice(0, len(table)))
        return table

    def columns(self, frame: pd.DataFrame) -> Tensor:
        return self.link.lives(frame).places

    def distribution(self, columns: Tensor) -> Background:
        table = self.link.at(columns).background()
        if not self.origin:
            return table
        before = table.cumulative_hazard(columns.new_tensor([self.origin]))
        pieces = table.starts.clamp(min=self.origin), table.rates, (table.totals - before).relu()
        starts, rates, totals = (pad(x, (1, 0)) for x in pieces)
        return replace(table, starts=starts, rates=rates, totals=totals)


def with_table(query: Query, all_causes: bool, asker: str = "all_causes=True") -> Query:
    """The query with the fit's life table as another cause, if that is asked for."""
    check_choice("all_causes", all_causes, (True, False))
    outcomes = query.state.schema.outcomes
    if not all_causes:
        return query
    if outcomes.link is not None:
        return replace(query, others=(TableCause(outcomes.link, query.baseline.start),))
    remedy = "Fit with background=tc.LifeTable(...).link(...)"
    if outcomes.status is not None:
        remedy = "This is one cause's fit: ask the object that fit_causes returned"
    elif outcomes.background is not None:
        remedy += f", as column {outcomes.background!r} has a rate only at each row's own time"
    else:
        remedy += ", or for competing risks use tc.fit_causes"
    raise ValueError(f"{asker} needs a life table. {remedy}.")


def with_rivals(query: Query, rivals: Sequence[FitState]) -> Query:
    """The query with other causes' fits, none of which may have fewer draws than its own."""

    def kept(state: FitState, shift: int) -> Tensor | None:
        total = math.prod(state.run.shape)
        own = torch.arange(total, device="cpu")[spread_draws(total, query.draw_count)]
        # A new group's effect goes by the draw's position, and must differ from cause to cause.
        return None if query.point else (own + shift) % total

    others = (fitted_cause(state, kept(state, k)) for k, state in enumerate(rivals, 1))
    return replace(query, others=tuple(others))


def cure(d: Any, at: Block) -> Tensor:
    return reduce(torch.mul, (cause.cure_given(at.survived) for cause in (d, *at.others)))


def survival(among: Among = "population") -> Formula:
    def formula(d: Any, at: Block) -> Tensor:
        others = (other.survival(at.grid, survived=at.survived) for other in at.others)
        return reduce(torch.mul, others, d.survival(at.grid, among, survived=at.survived))

    return formula


def hazard(among: Among = "population") -> Formula:
    def formula(d: Any, at: Block) -> Tensor:
        def total(times: Tensor) -> Tensor:
            return sum((other.hazard(times) for other in at.others), d.hazard(times, among))

        def left(times: Tensor) -> Tensor:
            return survival(among)(d, at._replace(grid=times, survived=None))

        if at.step is None:
            return total(at.grid)
        return discrete.step_hazard(left, total, at.asked, at.step)

    return formula
