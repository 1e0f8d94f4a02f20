"""All that a fit holds: what results are computed from, and what a file stores."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchcure.columns.tables import as_frame
from torchcure.empirical.follow_up import FollowUp
from torchcure.frames.schema import Schema
from torchcure.posterior.run import Run


@dataclass(frozen=True)
class Census:
    rows: int
    events: int


@dataclass(frozen=True, eq=False, repr=False)
class FitState:
    run: Run
    schema: Schema
    census: Census
    data_warnings: list[Warning]
    follow_up: FollowUp
    frame: pd.DataFrame | None  # the columns that were read, unless the fit was saved without

    def rows(self, data: Any, name: str = "data") -> pd.DataFrame:
        """The rows given, or else the fitted ones."""
        if data is not None:
            return as_frame(data, name)
        if self.frame is None:
            raise ValueError(
                f"This needs rows, and the fit was saved without its data. Pass them as {name}."
            )
        return self.frame
