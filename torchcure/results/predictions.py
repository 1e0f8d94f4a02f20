"""Predictions for subjects, each with a credible interval."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._settings import check_choice, check_number
from torchcure.frames.columns import find_column
from torchcure.model.distribution import Among, CureDistribution
from torchcure.posterior.options import choose_seed, make_generator
from torchcure.results.chunks import BAND, Quantity
from torchcure.results.fitted import Fitted
from torchcure.results.integrals import restricted_mean

# From a block of rows' distribution, and the slices of rows and columns, to (draws, rows, columns).
Formula = Callable[[CureDistribution, slice, slice], Tensor]
# A frame by default, and a tensor with draws=True.
Prediction = Any


class Predictions(Fitted):
    """Each method returns a frame with the columns median, lower and upper.

    Its index is the input's labels, and then the time where there is one. The interval is
    equal-tailed, at `level`. With `draws=True` the result is instead the tensor behind the frame,
    (chain, draw, row) or (chain, draw, row, time). `new=None` means the fitted rows.
    """

    def cure_probability(
        self, new: Any = None, *, survived: Any = None, level: float = 0.95, draws: bool = False
    ) -> Prediction:
        """The probability of never having the event.

        Args:
            survived: Given no event by then: one time, one for each row, or a column's name.
        """
        frame = self._rows(new, "new")
        start = self._survived(frame, survived)
        quantity = self._quantity(frame, lambda d, rows, _: d.cure_given(start(rows))[..., None])
        return self._present(quantity, frame.index, None, level, draws)

    def survival(
        self,
        new: Any,
        times: Any,
        among: Among = "population",
        *,
        survived: Any = None,
        level: float = 0.95,
        draws: bool = False,
    ) -> Prediction:
        """S_p(t), or S_u(t) among the susceptible.

        Args:
            survived: Given no event by then. `times` stay on the original clock.
        """
        frame, (grid, axis) = self._rows(new, "new"), self._times(times)
        start = self._survived(frame, survived)
        quantity = self._quantity(
            frame, lambda d, rows, at: d.survival(grid[at], among, survived=start(rows)), len(grid)
        )
        return self._present(quantity, frame.index, axis, level, draws)

    def hazard(
        self,
        new: Any,
        times: Any,
        among: Among = "population",
        *,
        level: float = 0.95,
        draws: bool = False,
    ) -> Prediction:
        """h_p(t) or h_u(t), per unit of time. Past a zero tail's horizon they are 0 and ∞."""
        frame, (grid, axis) = self._rows(new, "new"), self._times(times)
        quantity = self._quantity(frame, lambda d, _, at: d.hazard(grid[at], among), len(grid))
        return self._present(quantity, frame.index, axis, level, draws)

    def hazard_ratio(
        self,
        new: Any,
        reference: Any,
        times: Any,
        among: Among = "population",
        *,
        level: float = 0.95,
        draws: bool = False,
    ) -> Prediction:
        """The hazard of each row of `new` over that of `reference`: one row, or one for each."""
        frame, other = self._rows(new, "new"), self._rows(reference, "reference")
        if len(other) not in (1, len(frame)):
            raise ValueError(
                f"reference must have 1 row, or one for each of new's {len(frame):,}; "
                f"got {len(other):,}."
            )
        grid, axis = self._times(times)
        if self.model.head.baseline.exhausted(grid).any():
            limit = (
                f"at most the horizon, {self.horizon:g}" if self.spec.tail == "zero" else "finite"
            )
            raise ValueError(f"times must be {limit}: later both hazards are 0, and have no ratio.")
        other = other if len(other) == len(frame) else other.iloc[np.zeros(len(frame), int)]
        top, bottom = (
            self._quantity(rows, lambda d, _, at: d.log_hazard(grid[at], among), len(grid))
            for rows in (frame, other)
        )

        def ratio(rows: slice) -> Callable[[slice], Tensor]:
            numerator, denominator = top.at(rows), bottom.at(rows)
            return lambda at: (numerator(at) - denominator(at)).exp()

        return self._present(top._replace(at=ratio), frame.index, axis, level, draws)

    def restricted_mean(
        self,
        new: Any,
        times: Any,
        among: Among = "population",
        *,
        level: float = 0.95,
        draws: bool = False,
    ) -> Prediction:
        """The mean event-free time up to each of the times."""
        frame, (grid, axis) = self._rows(new, "new"), self._times(times)
        check_choice("among", among, ("population", "susceptible"))
        if grid.isinf().any():
            raise ValueError("times must be finite: the cured stay event-free for ever.")
        baseline = self.model.head.baseline
        quantity = self._quantity(
            frame, lambda d, _, at: restricted_mean(d, baseline, grid[at], among), len(grid)
        )
        return self._present(quantity, frame.index, axis, level, draws)

    def quantile(
        self,
        new: Any,
        probabilities: Any = 0.5,
        among: Among = "population",
        *,
        level: float = 0.95,
        draws: bool = False,
    ) -> Prediction:
        """The time by which the event has each probability: infinite where cure prevents that."""
        frame = self._rows(new, "new")
        values = [check_number("probabilities", p, 0, 1) for p in np.ravel(probabilities).tolist()]
        if not values:
            raise ValueError("probabilities must not be empty.")
        quantity = self._quantity(
            frame, lambda d, _, at: d.quantile(values[at], among), len(values)
        )
        return self._present(
            quantity, frame.index, pd.Index(values, name="probability"), level, draws
        )

    def time_to_cure(
        self,
        new: Any = None,
        probability: float = 0.95,
        *,
        level: float = 0.95,
        draws: bool = False,
    ) -> Prediction:
        """The time from which a subject who is still event-free is cured with that probability."""
        frame = self._rows(new, "new")
        quantity = self._quantity(frame, lambda d, *_: d.time_to_cure(probability)[..., None])
        return self._present(quantity, frame.index, None, level, draws)

    def sample_times(self, new: Any = None, *, seed: int | None = None) -> Tensor:
        """A posterior predictive event time for each (chain, draw, row), infinite if cured."""
        generator = make_generator(self._w.device, choose_seed(seed), 2)
        quantity = self._quantity(
            self._rows(new, "new"), lambda d, *_: d.sample(generator)[..., None]
        )
        return self._by_chain(quantity).squeeze(-1)

    def baseline_survival(
        self, times: Any, *, level: float = 0.95, draws: bool = False
    ) -> Prediction:
        """S0(t), one latent cause's survival when all latency columns are 0. Indexed by time."""
        return self._baseline(lambda d, grid: (-d._latent(grid[None])).exp(), times, level, draws)

    def baseline_hazard(
        self, times: Any, *, level: float = 0.95, draws: bool = False
    ) -> Prediction:
        """h0(t), per unit of time, when all latency columns are 0. Indexed by time."""

        def hazard(distribution: CureDistribution, grid: Tensor) -> Tensor:
            log_hazard = distribution.log_risk[..., None] + distribution._curve.log_hazard(
                grid[None]
            )
            is_over = self.model.head.baseline.exhausted(grid) & (self.spec.tail == "zero")
            return torch.where(is_over, torch.inf, log_hazard.exp())

        return self._baseline(hazard, times, level, draws)

    def _baseline(
        self,
        curve: Callable[[CureDistribution, Tensor], Tensor],
        times: Any,
        level: float,
        draws: bool,
    ) -> Prediction:
        (grid, axis), w = self._times(times), self._w
        sizes = (len(self.model.incidence) - 1, len(self.model.latency))
        origin = self.model(w.new_zeros((1, sizes[0])), w.new_zeros((1, sizes[1])), w)
        quantity = Quantity(lambda _: lambda at: curve(origin, grid[at]), len(w), 1, len(grid))
        return self._present(quantity, None, axis, level, draws)

    def _quantity(self, frame: pd.DataFrame, formula: Formula, columns: int = 1) -> Quantity:
        distributions = self._distributions(*self._covariates(frame))

        def at(rows: slice) -> Callable[[slice], Tensor]:
            distribution = distributions(rows)
            return lambda columns: formula(distribution, rows, columns)

        return Quantity(at, len(self._w), len(frame), columns)

    def _times(self, times: Any) -> tuple[Tensor, pd.Index]:
        values = self._schema.outcomes.read_times(times, "times")
        return self._w.new_tensor(values), pd.Index(values, name="time")

    def _survived(self, frame: pd.DataFrame, survived: Any) -> Callable[[slice], Tensor | None]:
        """Each block of rows' times of being event-free."""
        if survived is None:
            return lambda _: None
        if isinstance(survived, str):
            survived = find_column(frame, survived)
        elif isinstance(survived, pd.Series) and not survived.index.equals(frame.index):
            raise ValueError("survived is a Series whose index differs from new's. Align them.")
        times = self._w.new_tensor(self._schema.outcomes.read_times(survived, "survived"))
        if len(times) not in (1, len(frame)):
            raise ValueError(
                f"survived must be one time, or one for each of the {len(frame):,} rows; "
                f"got {len(times):,}."
            )
        return lambda rows: times[0] if len(times) == 1 else times[rows]

    def _by_chain(self, quantity: Quantity) -> Tensor:
        like = self._w.new_empty(0, dtype=self._dtype)
        return quantity.whole(like).unflatten(0, self._run.w.shape[:2])

    def _present(
        self,
        quantity: Quantity,
        labels: pd.Index | None,
        axis: pd.Index | None,
        level: float,
        draws: bool,
    ) -> Prediction:
        """The band as a frame, or the draws. An index of None marks an axis that is not there."""
        check_choice("draws", draws, (True, False))
        if draws:
            sizes = [len(index) for index in (labels, axis) if index is not None]
            return self._by_chain(quantity).reshape(*self._run.w.shape[:2], *sizes)
        band = quantity.band(level).reshape(-1, len(BAND))
        if labels is None or axis is None:
            return pd.DataFrame(band, axis if labels is None else labels, BAND, copy=False)
        return pd.DataFrame(band, _crossed(labels, axis), BAND, copy=False)


def _crossed(labels: pd.Index, axis: pd.Index) -> pd.MultiIndex:
    """Each label with each value of the axis, in their own order, repeats included."""
    outer: Any = labels if labels.nlevels > 1 else pd.MultiIndex.from_arrays([labels])
    inner: Any = pd.MultiIndex.from_arrays([axis])
    codes: Any = [np.repeat(code, len(axis)) for code in outer.codes]
    codes.append(np.tile(inner.codes[0], len(labels)))
    levels, names = [*outer.levels, *inner.levels], [*outer.names, axis.name]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)
