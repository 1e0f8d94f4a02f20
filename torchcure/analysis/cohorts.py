"""Predictions averaged over a cohort, and the contrast between two versions of it."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_choice
from torchcure.analysis.chunks import Quantity
from torchcure.analysis.predictions import Formula, Prediction, Predictions
from torchcure.analysis.reading.columns import find_column
from torchcure.analysis.reading.outcomes import non_negative
from torchcure.model.distribution import Among, CureDistribution


class CohortPredictions(Predictions):
    """The average is taken within each draw, with the fit's weights column if the cohort has it.

    With `versus`, the result is the cohort's average less that of `versus`.
    """

    def average_cure(
        self, cohort: Any = None, *, versus: Any = None, level: float = 0.95, draws: bool = False
    ) -> Prediction:
        """The cured fraction: a frame of one row, or its draws (chain, draw)."""

        def average(frame: pd.DataFrame) -> Tensor:
            return self._mean(frame, lambda d, *_: d.cure_probability[..., None], 1)

        quantity = self._contrast(average, cohort, versus)
        result = self._present(quantity, None, None, level, draws)
        return result if draws else result.set_axis(["cure" if versus is None else "difference"])

    def average_survival(
        self,
        cohort: Any,
        times: Any,
        among: Among = "population",
        *,
        versus: Any = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Prediction:
        """The survival curve of the cohort, or of its susceptible members. Indexed by time."""
        check_choice("among", among, ("population", "susceptible"))
        grid, axis = self._times(times)

        def share(distribution: CureDistribution, *_: slice) -> Tensor:
            return distribution._family.log_event(distribution.log_theta).exp()[..., None]

        def average(frame: pd.DataFrame) -> Tensor:
            if among == "population":
                return self._mean(frame, lambda d, _, at: d.survival(grid[at]), len(grid))
            joint = self._mean(
                frame, lambda d, _, at: share(d) * d.survival(grid[at], among), len(grid)
            )
            return joint / self._mean(frame, share, 1)

        return self._present(self._contrast(average, cohort, versus), None, axis, level, draws)

    def _contrast(
        self, average: Callable[[pd.DataFrame], Tensor], cohort: Any, versus: Any
    ) -> Quantity:
        if cohort is None and self._schema.outcomes.entry is not None:
            raise ValueError(
                "With entry times, the fitted rows may be spells or a sample of survivors, and "
                "their average is no cohort's. Pass a cohort with one row for each subject."
            )
        values = average(self._rows(cohort, "cohort"))
        if versus is not None:
            values = values - average(self._rows(versus, "versus"))
        return Quantity(lambda _: lambda at: values[:, None, at], len(values), 1, values.shape[1])

    def _mean(self, frame: pd.DataFrame, formula: Formula, columns: int) -> Tensor:
        """The weighted mean over rows, (draws, columns)."""
        quantity, name = self._quantity(frame, formula, columns), self._schema.outcomes.weights
        weights = self._w.new_ones(len(frame))
        if name is not None and name in map(str, frame.columns):
            weights = weights.new_tensor(non_negative(find_column(frame, name)))
            if not weights.any():
                raise ValueError(f"Column {name!r} gives every row of the cohort a weight of 0.")
        total = weights.new_zeros((quantity.draws, columns))
        for rows, at, block in quantity.blocks():
            total[:, at] += torch.einsum("drc,r->dc", block, weights[rows])
        return total / weights.sum()
