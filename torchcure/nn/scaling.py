"""The scale on which a model's coefficients have their priors: standardised, orthogonal columns."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from torchcure.model.data import ROWS_AT_ONCE, CureData, case_weights
from torchcure.nn.start import pooled

# A column of which less is left than this, in sds, only repeats the others.
_LEAST_RESIDUAL = 1e-11


def subject_columns(data: CureData) -> tuple[list[Tensor], Tensor]:
    """The incidence and latency columns, and weights under which each subject counts once.

    A row that continues a censored row with the same covariates is discounted. Otherwise splitting
    a row's follow-up in two would move the scaling, and so the prior.
    """
    parts, weights = [data.incidence.detach(), data.latency.detach()], case_weights(data).double()
    if data.entry is None:
        return parts, weights
    columns, ends = torch.cat(parts, 1), ~data.event & (data.time > data.entry)
    moments = torch.cat([data.entry, data.time[ends]]).double().unsqueeze(-1)
    keys = torch.cat([moments, torch.cat([columns, columns[ends]]).double()], 1)
    keys, which = keys.unique(dim=0, return_inverse=True)
    net = keys.new_zeros(len(keys)).index_add_(0, which, torch.cat([weights, -weights[ends]]))
    return list(keys[:, 1:].tensor_split([parts[0].shape[1]], 1)), net.clamp(min=0)


def moments(
    parts: Sequence[Tensor], weights: Tensor, group: dist.ProcessGroup | None
) -> tuple[Tensor, Tensor]:
    """The weighted mean and sd of each column of the matrices, side by side."""
    total = pooled(weights.sum(), group)

    def about(centre: Tensor | float) -> Tensor:
        """The means of the columns' deviations, and of their squares."""
        sums = []
        for own, *block in zip(*(x.split(ROWS_AT_ONCE) for x in (weights, *parts)), strict=True):
            deviations = torch.cat(block, 1).double().sub_(centre)
            sums.append(torch.stack([own @ deviations, own @ deviations.square_()]))
        return pooled(torch.stack(sums).sum(0), group) / total

    # The second pass also removes the first one's rounding, which grows with the number of rows.
    remainder, square = about(mean := about(0.0)[0])
    mean, variance = mean + remainder, square - remainder.square()
    # A constant column, such as a dead unit of an encoder, keeps its scale and so its prior.
    varies = variance > (1e-14 * mean) ** 2
    return mean, torch.where(varies, variance.sqrt(), 1.0)


def residualizer(standard: Tensor, weights: Tensor, lower: Sequence[Sequence[int]]) -> Tensor:
    """The matrix that takes standardised columns to what is left of them, standardised again.

    What is left of a column is its residual from the regression on those of lower order, as `arm`
    and `year` are for `arm:year`. It does not depend on where a covariate's zero is.

    Args:
        standard: (n, k), with weighted means of 0 and sds of 1.
        lower: For each column, those of lower order. The relation is transitive.
    """
    columns = standard * (weights / weights.sum()).sqrt().unsqueeze(-1)
    matrix = torch.eye(len(lower), dtype=columns.dtype, device=columns.device)
    for k in sorted((k for k, own in enumerate(lower) if own), key=lambda k: len(lower[k])):
        # The lower columns are residuals already, so the regression is well conditioned.
        others = columns[:, list(lower[k])]
        inverse = torch.linalg.pinv(others.T @ others, hermitian=True)
        residual, combination = columns[:, k], matrix[:, k]
        for _ in range(2):  # The second pass removes the first one's rounding.
            slopes = inverse @ (residual @ others)
            residual = residual - others @ slopes
            combination = combination - matrix[:, list(lower[k])] @ slopes
        if (size := residual.norm()) > _LEAST_RESIDUAL:
            columns[:, k], matrix[:, k] = residual / size, combination / size
    return matrix
