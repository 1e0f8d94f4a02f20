"""The state of a fit, which its predictions, checks and storage all build on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure.frames.columns import as_frame
from torchcure.frames.follow_up import FollowUp
from torchcure.frames.schema import Schema
from torchcure.model.data import CureData
from torchcure.model.distribution import CureDistribution
from torchcure.model.regression import PromotionTimeCure, distributions
from torchcure.model.spec import Spec
from torchcure.posterior.options import DTYPES
from torchcure.posterior.run import Run


@dataclass(frozen=True)
class Census:
    rows: int
    events: int


@dataclass(eq=False, repr=False)
class Fitted:
    _run: Run
    _schema: Schema
    _census: Census
    _data_warnings: list[Warning]
    follow_up: FollowUp
    _frame: pd.DataFrame | None

    @property
    def model(self) -> PromotionTimeCure:
        """The frozen float64 module, with its parameters at the mode."""
        return self._run.model

    @property
    def spec(self) -> Spec:
        return self.model.spec

    @property
    def horizon(self) -> float:
        """T, the end of the baseline's range, in the data's time unit."""
        return self.model.head.horizon

    @property
    def draws(self) -> dict[str, Tensor]:
        """Tensors (chain, draw, ...) under "incidence", "latency", "phi", "tau" and "delta"."""
        return self._run.draws

    @property
    def _w(self) -> Tensor:
        """All chains' draws, (draws, dimension)."""
        return self._run.w.flatten(0, 1)

    @property
    def _dtype(self) -> torch.dtype:
        return DTYPES[self._run.plan.dtype]

    def _rows(self, data: Any, name: str = "data") -> pd.DataFrame:
        """The rows given, or else the fitted ones."""
        if data is not None:
            return as_frame(data, name)
        if self._frame is None:
            raise ValueError(
                f"This needs rows, and the fit was saved without its data. Pass them as {name}."
            )
        return self._frame

    def _read(self, frame: pd.DataFrame) -> CureData:
        return self._schema.read(frame).to(self._w.device)

    def _distributions(self, x: Tensor, z: Tensor) -> Callable[[slice], CureDistribution]:
        """For any block of the rows, their distribution under each draw."""
        of = distributions(self.model, self._w)
        return lambda rows: of(x[rows], z[rows])

    def _covariates(self, frame: pd.DataFrame) -> tuple[Tensor, Tensor]:
        x, z = self._schema.covariates(frame)
        return x.to(self._w.device), z.to(self._w.device)
