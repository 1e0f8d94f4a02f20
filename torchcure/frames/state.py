"""All that a fit holds: what results are computed from, and what a file stores."""

import math
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from torchcure._records import expect, saved
from torchcure.columns.tables import as_frame
from torchcure.empirical.follow_up import FollowUp
from torchcure.frames.priors import Priors, fixed_effects, priors_of
from torchcure.frames.request import Recipe
from torchcure.frames.schema import Schema
from torchcure.model.layout import PARTS
from torchcure.posterior.run import Run


@saved("census")
@dataclass(frozen=True)
class Census:
    rows: int
    events: int


@saved("tally")
@dataclass(frozen=True)
class Tally:
    """What the table and the printed fit need from the rows, so that a file need not hold those.

    Attributes:
        counts: Subjects and events, under "part:term" for a row of the table and "" for all.
        values: A numeric covariate's rounded quartiles, or two values if it has too few for those.
        cure: The median and interval of the fit's "own" cure fraction, and any causes' "joint" one.
    """

    counts: dict[str, tuple[float, float]]
    values: dict[str, list[float]]
    cure: dict[str, tuple[float, float, float]]

    def check_saved(self) -> None:
        for values in self.values.values():
            is_sound = len(values) in (2, 3) and all(abs(x) < math.inf for x in values)
            expect(is_sound, "A covariate's quartiles", "two or three numbers", values)


@saved("fit_state")
@dataclass(frozen=True, eq=False, repr=False)
class FitState:
    run: Run
    schema: Schema
    census: Census
    data_warnings: list[Warning]
    follow_up: FollowUp
    frame: pd.DataFrame | None  # the columns that were read, unless the fit was saved without
    recipe: Recipe | None = None  # how to fit other rows alike; earlier releases kept none
    tally: Tally | None = field(default=None, kw_only=True)  # set when the fit is saved

    def check_saved(self) -> None:
        schema, layout, census = self.schema, self.run.model.layout, self.census
        columns = [len(design.columns) for design in schema.designs.values()]
        terms = [term.under(layout.spec) for term in schema.others]
        stated = columns, [(x.key, x.size, x.width) for x in terms]
        found = [x.width for x in layout.fixed], [(x.key, x.size, x.width) for x in layout.others]
        expect(found == stated, "The model's terms", "those of its formulas", found)
        if schema.external is not None:
            widths = [schema.external.incidence.shape[1], schema.external.latency.shape[1]]
            expect(widths == list(layout.widths), "Outside rows", "as wide as the model", widths)
        expect(0 < census.events <= census.rows, "census", "of no more events than rows", census)
        if self.frame is not None:
            missing = [name for name in schema.names if name not in self.frame]
            expect(not missing, "The rows", "whole, with no column missing", missing)
            events = schema.outcomes.read(self.frame)["event"]
            counts = len(events), events.sum()
            expect(counts == (census.rows, census.events), "The rows", "the census's", counts)

    @property
    def terms(self) -> list[tuple[str, str]]:
        """The (part, term) of each row of a summary."""
        layout, keys = self.run.model.layout, fixed_effects(self.schema, self.run.model.spec)
        names = [[name for own, name in keys if own == part] for part in PARTS]
        strata: list[Any] = [x for term, x in self.schema.others.items() if term.is_variant]
        return layout.row_names(names, strata[0].x.factors[0].levels if strata else None)

    @property
    def priors(self) -> Priors:
        """The priors that the user gave."""
        return priors_of(self.schema, self.run.model)

    def rows(self, data: Any, name: str = "data") -> pd.DataFrame:
        """The rows given, or else the fitted ones."""
        if data is not None:
            return as_frame(data, name)
        if self.frame is None:
            raise ValueError(
                f"This needs rows, and the fit was saved without its data. Pass them as {name}."
            )
        return self.frame
