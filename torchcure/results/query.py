"""The one way from a fit's draws and a frame's rows to values, and from values to an answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchcure._settings import check_choice, check_number
from torchcure.frames.columns import find_column
from torchcure.frames.state import FitState
from torchcure.model.distribution import CureDistribution
from torchcure.model.regression import distributions
from torchcure.posterior.options import DTYPES
from torchcure.results.chunks import BAND, Quantity


class Block(NamedTuple):
    """Where a formula is evaluated: some of the rows, at some of the times or probabilities."""

    rows: slice
    grid: Tensor
    survived: Tensor | None


# From a block's distribution to (draws, rows, grid), or to (draws, rows) if there is no axis.
Formula = Callable[[CureDistribution, Block], Tensor]
# A frame by default, and a tensor with draws=True.
Prediction = Any


class Query(NamedTuple):
    """A fit, and how it is to answer. An `axis` holds the times or probabilities, if any."""

    state: FitState
    level: float = 0.95
    draws: bool = False
    step: int = 1  # between the draws that are used

    def predict(
        self, new: Any, formula: Formula, axis: pd.Index | None = None, survived: Any = None
    ) -> Prediction:
        frame = self.state.rows(new, "new")
        return self.present(self.evaluate(frame, formula, axis, survived), frame.index, axis)

    def evaluate(
        self,
        frame: pd.DataFrame | None,
        formula: Formula,
        axis: pd.Index | None = None,
        survived: Any = None,
    ) -> Quantity:
        """The formula for each draw and row. No frame means one row whose columns are all 0."""
        run, schema = self.state.run, self.state.schema
        w = run.w.flatten(0, 1)[:: self.step]
        if frame is None:
            x, z = run.model.layout.blank_rows(w)
        else:
            x, z = (matrix.to(w.device) for matrix in schema.covariates(frame))
        grid = w.new_tensor([0.0] if axis is None else axis.to_numpy())
        start = None if survived is None else w.new_tensor(self._survived(frame, survived))
        distribution_of = distributions(run.model, w, run.trace.log_tau.flatten(0, 1)[:: self.step])

        def at(rows: slice) -> Callable[[slice], Tensor]:
            distribution = distribution_of(x[rows], z[rows])
            since = None if start is None else start[0 if len(start) == 1 else rows]
            shape = (len(w), rows.stop - rows.start, -1)
            return lambda part: formula(distribution, Block(rows, grid[part], since)).reshape(shape)

        return Quantity(at, len(w), len(x), len(grid))

    def present(
        self, quantity: Quantity, labels: pd.Index | None, axis: pd.Index | None = None
    ) -> Prediction:
        """The band as a frame, or the draws. An index of None marks an axis that is not there."""
        check_choice("draws", self.draws, (True, False))
        if self.draws:
            run, sizes = self.state.run, [len(x) for x in (labels, axis) if x is not None]
            like = run.w.new_empty(0, dtype=DTYPES[run.plan.dtype])
            return quantity.whole(like).reshape(*run.w.shape[:2], *sizes)
        band = quantity.band(self.level).reshape(-1, len(BAND))
        if labels is None or axis is None:
            return pd.DataFrame(band, axis if labels is None else labels, BAND, copy=False)
        return pd.DataFrame(band, _crossed(labels, axis), BAND, copy=False)

    def times(self, times: Any) -> pd.Index:
        return pd.Index(self.state.schema.outcomes.read_times(times, "times"), name="time")

    def _survived(self, frame: Any, survived: Any) -> np.ndarray:
        if isinstance(survived, str):
            survived = find_column(frame, survived)
        elif isinstance(survived, pd.Series) and not survived.index.equals(frame.index):
            raise ValueError("survived is a Series whose index differs from new's. Align them.")
        times = self.state.schema.outcomes.read_times(survived, "survived")
        if len(times) not in (1, len(frame)):
            raise ValueError(
                f"survived must be one time, or one for each of the {len(frame):,} rows; "
                f"got {len(times):,}."
            )
        return times


def probability_axis(probabilities: Any) -> pd.Index:
    values = [check_number("probabilities", p, 0, 1) for p in np.ravel(probabilities).tolist()]
    if not values:
        raise ValueError("probabilities must not be empty.")
    return pd.Index(values, name="probability")


def _crossed(labels: pd.Index, axis: pd.Index) -> pd.MultiIndex:
    """Each label with each value of the axis, in their own order, repeats included."""
    outer: Any = labels if labels.nlevels > 1 else pd.MultiIndex.from_arrays([labels])
    inner: Any = pd.MultiIndex.from_arrays([axis])
    codes: Any = [np.repeat(code, len(axis)) for code in outer.codes]
    codes.append(np.tile(inner.codes[0], len(labels)))
    levels, names = [*outer.levels, *inner.levels], [*outer.names, axis.name]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
