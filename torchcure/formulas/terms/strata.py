"""strata(g)"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchcure.columns.reading import Array
from torchcure.formulas.design import Design, Variables
from torchcure.model.priors import WALK_STEPS
from torchcure.model.terms import Part, Strata, Term

MOST_STRATA = 30


@dataclass(frozen=True, eq=False)
class StrataColumn:
    """Each row's level as a code.

    Attributes:
        x: The indicators of each level but the first.
    """

    name: str
    x: Design

    @property
    def variables(self) -> Variables:
        return self.x.variables

    def term(self, part: Part) -> Term:
        return Strata(self.name, part, WALK_STEPS * len(self.x.columns))

    def matrix(self, frame: pd.DataFrame) -> Array:
        return self.x.matrix(frame) @ np.arange(1.0, 1 + len(self.x.columns))[:, None]
