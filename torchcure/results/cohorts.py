"""Predictions averaged over a cohort, and the contrast between two versions of it."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_choice
from torchcure.exceptions import DataWarning, warn
from torchcure.frames.columns import find_column
from torchcure.frames.outcomes import non_negative
from torchcure.model.distribution import Among, CureDistribution
from torchcure.results.chunks import Quantity
from torchcure.results.predictions import Formula, Prediction, Predictions


class CohortPredictions(Predictions):
    """The average is taken within each draw, so its interval allows for shared parameters."""

    def average_cure(
        self, cohort: Any = None, *, versus: Any = None, level: float = 0.95, draws: bool = False
    ) -> Prediction:
        """The cured fraction: a frame of one row, or its draws (chain, draw).

        Args:
            cohort: One row for each subject, weighted if it has the fit's weights column.
            versus: Another cohort, whose average is subtracted within each draw.
        """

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
        """The survival curve of the cohort, or of its susceptible members. Indexed by time.

        `cohort` and `versus` are as in `average_cure`.
        """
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
        frame = self._rows(cohort, "cohort")
        values = average(frame)
        if versus is not None:
            other = self._rows(versus, "versus")
            self._warn_if_weighted_unlike(frame, other)
            values = values - average(other)
        return Quantity(lambda _: lambda at: values[:, None, at], len(values), 1, values.shape[1])

    def _has_weights(self, frame: pd.DataFrame) -> bool:
        return self._schema.outcomes.weights in list(map(str, frame.columns))

    def _warn_if_weighted_unlike(self, cohort: pd.DataFrame, versus: pd.DataFrame) -> None:
        are_groups = min(len(cohort), len(versus)) > 1
        if are_groups and self._has_weights(cohort) != self._has_weights(versus):
            warn(
                DataWarning(
                    f"Only one of cohort and versus has column {self._schema.outcomes.weights!r}, "
                    "so a weighted average is set against an unweighted one. Give the column to "
                    "both, or to neither."
                )
            )

    def _mean(self, frame: pd.DataFrame, formula: Formula, columns: int) -> Tensor:
        """The weighted mean over rows, (draws, columns)."""
        quantity, name = self._quantity(frame, formula, columns), self._schema.outcomes.weights
        weights = self._w.new_ones(len(frame))
        if name is not None and self._has_weights(frame):
            weights = weights.new_tensor(non_negative(find_column(frame, name)))
            if not weights.any():
                raise ValueError(f"Column {name!r} gives every row of the cohort a weight of 0.")
        total = weights.new_zeros((quantity.draws, columns))
        for rows, at, block in quantity.blocks():
            total[:, at] += torch.einsum("drc,r->dc", block, weights[rows])
        return total / weights.sum()
