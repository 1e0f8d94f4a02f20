"""The metrics. To add one, write a function of a `Status` and the risks, and list it in `METRICS`.

Write it in torch, as a smooth function of the weights. Autograd then gives its influence function,
and so its interval, alone or paired with another model's. It should compare no pairs of rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcure.columns.reading import Array
from torchcure.validation.outcomes import Status

Ranks = NDArray[np.intp]

# Risks that differ by less than this share are tied: equal rows may round differently in a batch.
_TIED = 1e-12
# The complementary log-log of a risk of 0 or 1 would be infinite.
_LEAST_RISK = 1e-8
_NEWTON_STEPS, _SETTLED = 50, 1e-8


def concordance(status: Status, risk: Tensor) -> Tensor:
    """Uno's C-index: how often a case has a higher risk than someone who outlasts it.

    With competing risks, anyone who had another event first also outlasts it (Wolbers' index).
    """

    def pairs(ranks: Ranks) -> Tensor:
        total = _ordered_pairs(status.case / status.uncensored, status.weight, status.order, ranks)
        if status.competing.any():
            total = total + _pairs(status.case, status.competing, ranks)
            total = total - _ordered_pairs(status.case, status.competing, status.order, ranks)
        return total

    ranks = ranks_of(risk.numpy())
    return pairs(ranks) / (2 * pairs(np.zeros_like(ranks)))  # If all tie, every pair counts half.


def auc(status: Status, risk: Tensor) -> Tensor:
    """How often a case has a higher risk than a control."""
    pairs = _pairs(status.case, status.control, ranks_of(risk.numpy()))
    return pairs / (status.case.sum() * status.control.sum())


def brier(status: Status, risk: Tensor) -> Tensor:
    """Graf's mean squared error."""
    return status.case @ (1 - risk) ** 2 + status.control @ risk**2


def scaled_brier(status: Status, risk: Tensor) -> Tensor:
    """The share of the Brier score of a model with no covariate that the risks remove."""
    return 1 - brier(status, risk) / (status.case.sum() * status.control.sum())


def observed_over_expected(status: Status, risk: Tensor) -> Tensor:
    """The cases' weight, which is Kaplan-Meier's or Aalen-Johansen's risk, over the mean risk."""
    return status.case.sum() / (status.weight @ risk)


def calibration_slope(status: Status, risk: Tensor) -> Tensor:
    """The slope of being a case on the risk, both on the complementary log-log scale."""
    x = cloglog(risk)
    return regression(status, torch.stack([torch.ones_like(x), x - x.mean()], 1))[1]


class Metric(NamedTuple):
    """How a metric is computed and reported.

    Attributes:
        least, most: Its range. The interval is symmetric on a scale that has no bounds.
        uses_ranks: Whether only the risks' order matters. Such a metric is also given for cure.
        is_integrated: Whether its mean over the times so far is reported, as integrated_<name>.
    """

    function: Callable[[Status, Tensor], Tensor]
    least: float = -math.inf
    most: float = math.inf
    uses_ranks: bool = False
    is_integrated: bool = False


METRICS = {
    "concordance": Metric(concordance, 0, 1, uses_ranks=True),
    "auc": Metric(auc, 0, 1, uses_ranks=True),
    "brier": Metric(brier, 0, 1, is_integrated=True),
    "scaled_brier": Metric(scaled_brier, most=1),
    "observed_over_expected": Metric(observed_over_expected, least=0),
    "calibration_slope": Metric(calibration_slope),
}


def cloglog(risk: Tensor) -> Tensor:
    return (-(-risk.clamp(_LEAST_RISK, 1 - _LEAST_RISK)).log1p()).log()


def regression(status: Status, x: Tensor) -> Tensor:
    """The coefficients of a complementary log-log regression of being a case on x, (n, p).

    The first column is the intercept's. They are NaN if they have no finite estimate: if the
    columns are constant, or if they separate the cases from the controls.
    """
    case, control = status.case.detach(), status.control.detach()

    def hazards(coefficients: Tensor) -> Tensor:
        return (x @ coefficients).clamp(-300, 5).exp()

    def log_likelihood(coefficients: Tensor) -> Tensor:
        hazard = hazards(coefficients)
        return case @ (-(-hazard).expm1()).log() - control @ hazard

    coefficients = x.new_zeros(x.shape[1])
    coefficients[0] = cloglog(case.sum())
    for _ in range(_NEWTON_STEPS):
        hazard = hazards(coefficients)
        ratio = hazard / hazard.expm1()
        curvature = case * ratio * (ratio + hazard - 1) + control * hazard
        information = x.T @ (x * curvature[:, None])
        if not torch.linalg.cond(information) < 1 / _TIED:
            break
        score = x.T @ (status.case * ratio - status.control * hazard)
        step = torch.linalg.solve(information, score)
        if step.abs().max() < _SETTLED * (1 + coefficients.abs().max()):
            return coefficients + step  # At the maximum, this step has the estimate's derivatives.
        step, before = step.detach(), log_likelihood(coefficients)
        while log_likelihood(coefficients + step) < before - _TIED:
            step = step / 2
        coefficients = coefficients + step
    return coefficients * status.weight.sum() * math.nan


def ranks_of(risk: NDArray[np.float64]) -> Ranks:
    """Each risk's place among the distinct ones."""
    values, places = np.unique(risk, return_inverse=True)
    return np.append(0, np.cumsum(np.diff(values) > _TIED * values[1:]))[places]


def _pairs(first: Tensor, second: Tensor, ranks: Ranks) -> Tensor:
    """Σ first_i second_j over the pairs in which i has the higher rank. A tie counts half."""
    index = torch.from_numpy(ranks)
    totals = second.new_zeros(int(ranks.max()) + 1).index_add(0, index, second)
    return first @ (totals.cumsum(0) - totals / 2)[index]


def _ordered_pairs(first: Tensor, second: Tensor, order: Ranks, ranks: Ranks) -> Tensor:
    """`_pairs`, among those in which j is later in `order`, which is sorted.

    The sum is linear in each argument, so its value and its gradient follow from one pass in each
    direction. Autograd need not keep the steps of either.
    """
    a, b = first.detach().numpy(), second.detach().numpy()
    by_first = _later_and_lower(b, order, ranks)
    by_second = _later_and_lower(a[::-1], -order[::-1], ranks.max() - ranks[::-1])[::-1].copy()
    return first @ torch.from_numpy(by_first) + (second - second.detach()) @ torch.from_numpy(
        by_second
    )


def _later_and_lower(weights: Array, order: Ranks, ranks: Ranks) -> Array:
    """For each row, the weight of later rows of a lower rank, plus half of those of its own.

    This is a wavelet matrix, in O(n log n) time and O(n) memory. The rows are sorted stably by each
    bit of their ranks, from the highest. Each row follows the span of the later rows that have
    shared its bits so far, and collects the weight of those that have a 0 where it has a 1.
    """
    count, own = len(order), ranks
    start, stop = np.searchsorted(order, order, "right"), np.full(count, count)
    total, zeros, sums = np.zeros(count), np.zeros(count + 1, np.intp), np.zeros(count + 1)
    for bit in reversed(range(int(ranks.max()).bit_length())):
        is_zero, has_one = (ranks & (1 << bit)) == 0, (own & (1 << bit)) != 0
        np.cumsum(is_zero, out=zeros[1:])
        np.cumsum(weights * is_zero, out=sums[1:])
        total += has_one * (sums[stop] - sums[start])
        start, stop = (
            np.where(has_one, zeros[-1] + end - (before := zeros[end]), before)
            for end in (start, stop)
        )
        moved = np.argsort(~is_zero, kind="stable")
        ranks, weights = ranks[moved], weights[moved]
    np.cumsum(weights, out=sums[1:])
    return total + (sums[stop] - sums[start]) / 2
