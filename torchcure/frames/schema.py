"""All that a fit remembers about how to read a frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure.exceptions import DataWarning
from torchcure.frames.cautions import formula_cautions, label_cautions, sum_cautions
from torchcure.frames.columns import listed
from torchcure.frames.design import Design
from torchcure.frames.groups import group_cautions
from torchcure.frames.learning import Sample, Terms, check_rank, learn_design, read_terms
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.model.data import CureData


@dataclass(frozen=True)
class Schema:
    outcomes: OutcomeColumns
    incidence: Design
    latency: Design

    @property
    def terms(self) -> list[tuple[str, str]]:
        """The (part, term) of each coefficient."""
        incidence = [("incidence", term) for term in ("Intercept", *self.incidence.columns)]
        return incidence + [("latency", term) for term in self.latency.columns]

    @property
    def shared(self) -> list[str]:
        """The covariates that are in both parts."""
        return [name for name in self.incidence.variables if name in self.latency.variables]

    @property
    def names(self) -> list[str]:
        """Every column that the fit reads."""
        names = [*self.outcomes.names, *self.incidence.variables, *self.latency.variables]
        return list(dict.fromkeys(names))

    def covariates(self, frame: pd.DataFrame) -> tuple[Tensor, Tensor]:
        """The two design matrices, (n, p) and (n, q)."""
        if len(frame) == 0:
            raise ValueError("The data have no rows.")
        x = self.incidence.matrix(frame)
        z = x if self.latency is self.incidence else self.latency.matrix(frame)
        return torch.from_numpy(x), torch.from_numpy(z)

    def read(self, frame: pd.DataFrame) -> CureData:
        outcomes = self.outcomes.read(frame)
        x, z = self.covariates(frame)
        return CureData(incidence=x, latency=z, **outcomes)


def learn_schema(
    frame: pd.DataFrame,
    columns: OutcomeColumns,
    incidence: Terms,
    latency: Terms,
    scope: Mapping[str, Any],
    is_mixture: bool = False,
) -> tuple[Schema, CureData, list[DataWarning]]:
    """Read the rows to be fitted, with any warnings about their covariates."""
    outcomes = columns.read(frame)
    columns.check_fittable(CureData(**outcomes))
    weights = np.asarray(outcomes.get("weights", np.ones(len(frame))))
    # A row of no weight must not move a transform's centre or knots, any more than a dropped one.
    counted = slice(None) if weights.all() else weights > 0
    repeats = None if (weights[counted] == 1).all() else weights[counted]
    sample = Sample(frame.iloc[counted], columns.names, scope, repeats)
    event = np.asarray(outcomes["event"])[counted]
    cautions: list[DataWarning] = []

    def learn(terms: Terms, part: str) -> tuple[Design, Any]:
        formula = read_terms(terms, part, sample)
        design, matrix = learn_design(formula, sample)
        if used := [name for name in columns.responses if name in design.variables]:
            raise ValueError(f"Column {listed(used)} is the outcome, and cannot be in {part}.")
        if "Intercept" in design.columns:
            raise ValueError(f"Leave column 'Intercept' out of {part}, or rename it.")
        check_rank(matrix, design.columns, part)
        cautions.extend(formula_cautions(formula, sample.labels))
        cautions.extend(sum_cautions(design))
        cautions.extend(label_cautions(design.variables))
        needs_censored = is_mixture and part == "incidence"
        cautions.extend(group_cautions(design, sample.frame, matrix, event, needs_censored))
        return design, matrix if weights.all() else design.matrix(frame)

    first, x = learn(incidence, "incidence")
    is_same = isinstance(latency, str) and isinstance(incidence, str) and latency == incidence
    second, z = (first, x) if is_same or latency is incidence else learn(latency, "latency")
    distinct = list({str(caution): caution for caution in cautions}.values())
    return Schema(columns, first, second), CureData(incidence=x, latency=z, **outcomes), distinct
