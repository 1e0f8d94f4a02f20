"""offset(x): a column that enters with a coefficient of 1."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from torchcure._records import saved
from torchcure.columns.reading import Array
from torchcure.formulas.design import Design, Variables
from torchcure.formulas.learning import Sample
from torchcure.formulas.terms.base import (
    Asked,
    Call,
    FormulaTerm,
    columns_of,
    expect_one_column,
    one_number,
    require,
)
from torchcure.model.terms import Offset, Part, Term


@saved("offset")
@dataclass(frozen=True, eq=False)
class OffsetColumn(FormulaTerm):
    """x as it is, with nothing to learn."""

    x: Design
    function = "offset"

    @classmethod
    def read(cls, call: Call, part: str, sample: Sample) -> Iterator[Asked]:
        require(len(call.operands) == 1, "An offset is of one column: offset(x).")
        (x,) = call.operands
        yield Asked(
            x.text,
            lambda: cls(one_number(x, f"offset({x.text})", sample)[0]),
            taken=columns_of(x, sample),
            is_penalized=False,
        )

    @property
    def name(self) -> str:
        return f"offset({self.x.columns[0]})"

    @property
    def variables(self) -> Variables:
        return self.x.variables

    @property
    def covariates(self) -> dict[str, str]:
        return {}

    def term(self, part: Part) -> Term:
        return Offset(self.name, part, 0)

    def matrix(self, frame: pd.DataFrame) -> Array:
        return self.x.matrix(frame)

    def check_saved(self) -> None:
        expect_one_column(self.x)
