"""Who is a case and who a control at a time, with the weights that allow for censoring."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcure.columns.reading import Array
from torchcure.exceptions import DataWarning

# Censoring weights dominate if one is this large, and gives its subject this share of all weight.
_LARGE_WEIGHT, _LARGE_SHARE = 5.0, 0.02


class Status(NamedTuple):
    """The subjects' weights at one time, each (n,), in the order in which they leave.

    All but `order` are differentiable functions of `weight`.

    Attributes:
        weight: Each subject's own weight, scaled to a sum of 1.
        case: That weight over the chance of being uncensored if the event came by then, or else 0.
        control: The same for those known not to have had it, by a competing event or by none.
        competing: The part of `control` that is of competing risks.
        uncensored: The chance of being uncensored until just before the subject's own time.
        order: Integers that rise with the time of exit. An event precedes a censoring at its time.
    """

    weight: Tensor
    case: Tensor
    control: Tensor
    competing: Tensor
    uncensored: Tensor
    order: NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The evaluated subjects, one value for each, in the order in which they leave.

    Attributes:
        rows: Their positions among the caller's rows.
        cause: 0 for a censoring, and otherwise the event's cause, from 1.
        counts: How many subjects each stands for.
        sampling: Their sampling weights.
    """

    rows: NDArray[np.intp]
    time: Array
    cause: NDArray[np.intp]
    counts: Array
    sampling: Array

    @classmethod
    def of(cls, time: Array, cause: Any, counts: Array, sampling: Array, kept: Any) -> "Outcomes":
        """The rows in the mask `kept` that have any weight."""
        rows = np.flatnonzero(kept & (counts * sampling > 0))
        rows = rows[np.lexsort((cause[rows] == 0, time[rows]))]
        return cls(rows, time[rows], cause[rows].astype(np.intp), counts[rows], sampling[rows])

    def where(self, kept: NDArray[np.bool_]) -> "Outcomes":
        """The subjects in a mask over the caller's rows."""
        own = kept[self.rows]
        columns: Any = self.rows, self.time, self.cause, self.counts, self.sampling
        return Outcomes(*(x[own] for x in columns))

    def for_causes(self, causes: Iterable[int]) -> "Outcomes":
        """The outcomes with these causes merged as cause 1, and the others as cause 2."""
        return replace(
            self, cause=np.where(np.isin(self.cause, list(causes)), 1, 2 * (self.cause > 0))
        )

    def can_judge(self, time: float) -> bool:
        """Whether there is a case of cause 1 by a time, and someone who is event-free then."""
        has_ended = (self.time <= time) & (self.cause > 0)
        return bool((self.cause[has_ended] == 1).any() and (self.time[~has_ended] >= time).any())

    @cached_property
    def weights(self) -> Tensor:
        """The leaf by which an estimate is differentiated, to give its influence function."""
        return torch.from_numpy(self.counts * self.sampling).requires_grad_()

    def influence(self, estimate: Tensor) -> Array:
        """Each row's term in an estimate's error. Their sum of squares is its variance.

        This is the infinitesimal jackknife. It allows for the censoring weights being estimates.
        """
        (gradient,) = torch.autograd.grad(estimate, self.weights, retain_graph=True)
        return gradient.numpy() * self.sampling * np.sqrt(self.counts)

    @cached_property
    def _steps(self) -> NDArray[np.intp]:
        """Each subject's place among the distinct times."""
        return np.append(0, np.cumsum(np.diff(self.time) > 0))

    @cached_property
    def _uncensored(self) -> Tensor:
        """Kaplan-Meier's chance of no censoring before each subject's time."""
        steps, weights = torch.from_numpy(self._steps), self.weights
        totals = weights.new_zeros(int(steps[-1]) + 1)
        censored = totals.index_add(0, steps, weights * torch.from_numpy(self.cause == 0))[:-1]
        later = totals.index_add(0, steps, weights)[1:].flip(0).cumsum(0).flip(0)
        hazards = torch.cat([totals[:1], (censored / later).log1p()])
        return (-hazards.cumsum(0)).exp()[steps]

    def at(self, time: float, cause: int = 1) -> Status:
        """The cases of one cause, and their controls. A ValueError says if either are lacking."""
        if not len(self.time):
            raise ValueError("No row is at risk, with a weight above 0.")
        if time > self.time[-1]:
            raise ValueError(
                f"Time {time:g} is past the rows' follow-up, which ends at {self.time[-1]:g}. "
                "Choose an earlier one."
            )
        has_ended = (self.time <= time) & (self.cause > 0)
        is_case, is_free = has_ended & (self.cause == cause), (self.time >= time) & ~has_ended
        if not is_case.any():
            raise ValueError(
                f"There is no case: no event came by time {time:g}. Choose a later one."
            )
        if not (is_free | (has_ended & ~is_case)).any():
            raise ValueError(
                f"There is no control: no row is known to be event-free at time {time:g}. Choose "
                "an earlier one."
            )
        weight, uncensored = self.weights / self.weights.sum(), self._uncensored
        case, competing = (
            weight / uncensored * torch.from_numpy(x) for x in (is_case, has_ended & ~is_case)
        )
        free = weight * torch.from_numpy(is_free) / uncensored[np.searchsorted(self.time, time)]
        order = 2 * self._steps + (self.cause == 0)
        return Status(weight, case, free + competing, competing, uncensored, order)

    def doubts(self, time: float, status: Status) -> list[Warning]:
        """A warning if a few subjects stand for many who were censored."""
        weights = (status.case + status.control).detach().numpy()
        factors, shares = weights / status.weight.detach().numpy(), weights / self.counts.clip(1)
        if not (is_large := (factors >= _LARGE_WEIGHT) & (shares >= _LARGE_SHARE)).any():
            return []
        count = math.ceil(self.counts @ is_large)
        message = (
            f"At time {time:g} a few censoring weights dominate: {count} "
            f"of the subjects carry {weights @ is_large:.0%} of the weight, and one stands for "
            f"{factors.max():,.0f}. The metrics are unstable, and their intervals may be too "
            "narrow. Choose an earlier time."
        )
        return [DataWarning(message)]
