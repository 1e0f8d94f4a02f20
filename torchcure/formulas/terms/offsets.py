"""offset(x)"""

from dataclasses import dataclass

import pandas as pd

from torchcure.columns.reading import Array
from torchcure.formulas.design import Design, Variables
from torchcure.model.terms import Offset, Part, Term


@dataclass(frozen=True, eq=False)
class OffsetColumn:
    """x as it is, which enters with a coefficient of 1."""

    x: Design

    @property
    def name(self) -> str:
        return f"offset({self.x.columns[0]})"

    @property
    def variables(self) -> Variables:
        return self.x.variables

    def term(self, part: Part) -> Term:
        return Offset(self.name, part, 0)

    def matrix(self, frame: pd.DataFrame) -> Array:
        return self.x.matrix(frame)
