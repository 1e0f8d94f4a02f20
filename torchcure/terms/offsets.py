"""offset(x): a column that enters with a coefficient of 1."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchcure._records import saved
from torchcure.columns.reading import Array
from torchcure.formulas.design import Design, Variables
from torchcure.formulas.learning import Sample
from torchcure.model.spec import Spec
from torchcure.model.terms import Columns, Part, Term
from torchcure.terms.base import (
    Asked,
    Call,
    FormulaTerm,
    columns_of,
    expect_one_column,
    one_number,
    require,
)


@saved("offset_term")
class Offset(Term):
    """The tensor-level offset: one column with a coefficient of 1, and no parameter."""

    is_penalized = False

    @property
    def width(self) -> int:
        return 1

    def scaling(self, mean: Tensor, sd: Tensor, spec: Spec) -> tuple[Tensor, Tensor]:
        return mean, torch.ones_like(sd)

    def expand(self, scaled: Tensor) -> Columns:
        return Columns.of(scaled[:, :0])._replace(offsets=scaled)

    def as_given(self, values: Tensor, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        return values, centre


@saved("offset")
@dataclass(frozen=True, eq=False)
class OffsetColumn(FormulaTerm):
    """The term offset(x). Its one column is x as it is."""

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
