"""strata(g): a baseline for each level."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchcure._records import expect, saved
from torchcure.columns.reading import Array, find_column
from torchcure.formulas.design import Design, Variables
from torchcure.formulas.learning import Sample
from torchcure.formulas.parsing import Atom
from torchcure.model.priors import WALK_STEPS
from torchcure.model.terms import Part, Strata, Term
from torchcure.terms.base import (
    CROSSING,
    MOST_LEVELS,
    Asked,
    Band,
    Call,
    FormulaTerm,
    TermDraws,
    columns_of,
    design_of,
    require,
    wrapped,
)

MOST_STRATA = MOST_LEVELS


@saved("strata")
@dataclass(frozen=True, eq=False)
class StrataColumn(FormulaTerm):
    """The term strata(g). Its one column is the code of each row's level.

    Attributes:
        x: The indicators of each level but the first.
    """

    name: str
    x: Design
    function = "strata"

    @classmethod
    def read(cls, call: Call, part: str, sample: Sample) -> Iterator[Asked]:
        require(len(call.operands) == 1, f"Strata are of one column or expression. {CROSSING}")
        (x,) = call.operands
        if x.code is None:
            _check_count(x.text, find_column(sample.frame, x.text).nunique())
        require(
            part == "latency",
            "strata(...) gives each level a baseline of its own, so it belongs in latency. Write "
            f'incidence="{x.text}", latency="strata({x.text})".',
        )
        yield Asked(
            None,
            lambda: cls._learn(x, sample),
            taken=columns_of(x, sample),
            main_effect=x,
            of_baseline=True,
            conflict=f"A model takes one strata(...), and has strata({x.text}). {CROSSING}",
        )

    @classmethod
    def _learn(cls, x: Atom, sample: Sample) -> "StrataColumn":
        design, matrix = design_of([(wrapped("C", x),)], sample)
        _check_count(x.text, len(design.columns) + 1)
        if not (np.isin(matrix, (0, 1)).all() and matrix.sum(1).max() == 1):
            raise ValueError(f"The term 'strata({x.text})' needs plain levels, with no contrasts.")
        return cls(f"strata({x.text})", design)

    @property
    def variables(self) -> Variables:
        return self.x.variables

    def term(self, part: Part) -> Term:
        return Strata(self.name, part, WALK_STEPS * len(self.x.columns))

    def matrix(self, frame: pd.DataFrame) -> Array:
        return self.x.matrix(frame) @ np.arange(1.0, 1 + len(self.x.columns))[:, None]

    def effects(self, draws: TermDraws, band: Band) -> pd.DataFrame:
        raise ValueError(
            f"The term {self.name!r} gives each level a whole baseline, and so no one effect. "
            "Compare its levels over time with hazard_ratio(...) or survival(...)."
        )

    def check_saved(self) -> None:
        levels = self.x.factors[0].levels if len(self.x.factors) == 1 else None
        is_sound = levels and 1 < len(levels) == len(self.x.columns) + 1
        expect(is_sound, "The x of strata", "one factor's levels but the first", self.x.columns)


def _check_count(x: str, count: int) -> None:
    require(
        count <= MOST_STRATA,
        f"{x!r} has {count:,} levels, and the limit is {MOST_STRATA} strata. Merge levels, cut a "
        "number into bands with pd.cut, or write (1 | g) for many groups with one shape of hazard.",
    )
