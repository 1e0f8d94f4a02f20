"""Any model's log-likelihood, from its distribution, with the gradient by autograd."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchcure.model.data import CureData, case_weights
from torchcure.nn.log_prob import log_prob
from torchcure.nn.regression import PromotionTimeCure, TailPrior, expanded, predictors_at

# Rows × chains in one pass. Autograd keeps some dozens of temporaries of that size.
_BLOCK_ROWS, _BLOCK_VALUES = 2_048, 2**17


class AutogradLikelihood:
    """The likelihoods of D data sets, each with its thin tail's term if it has one.

    It works in float64 whatever is asked, since nothing is known of the baseline's formulas.
    """

    def __init__(
        self,
        models: Sequence[PromotionTimeCure],
        datasets: Sequence[CureData],
        tails: Sequence[TailPrior | None],
    ) -> None:
        self.sets = [_DataSet(*own) for own in zip(models, datasets, tails, strict=True)]

    def to(self, dtype: torch.dtype) -> "AutogradLikelihood":
        return self

    def value(self, w: Tensor) -> Tensor:
        """The log-likelihood (D, C) at parameters (D, C, dimension)."""
        return torch.stack([x.value(own) for x, own in zip(self.sets, w.double(), strict=True)])

    def gradient(self, w: Tensor) -> Tensor:
        """The gradient of `value`, (D, C, dimension), in the dtype of w."""
        with torch.inference_mode(False), torch.enable_grad():
            points = w.to(torch.float64, copy=True)
            slopes = [x.gradient(own) for x, own in zip(self.sets, points, strict=True)]
        return torch.stack(slopes).to(w.dtype)


class _DataSet:
    def __init__(self, model: PromotionTimeCure, data: CureData, tail: TailPrior | None) -> None:
        baseline = model.head.baseline
        data = baseline.tail.seen(data, baseline.horizon)
        if data.weights is not None:
            data = data[data.weights > 0]
        blocks = [data[k : k + _BLOCK_ROWS] for k in range(0, max(len(data), 1), _BLOCK_ROWS)]
        self.model, self.tail = model, tail
        self.blocks = [
            (x, expanded(model, x.incidence.detach(), x.latency.detach())) for x in blocks
        ]
        self.chains_at_once = _BLOCK_VALUES // max(len(blocks[0]), 1)

    def value(self, w: Tensor) -> Tensor:
        chunks = w.split(self.chains_at_once)
        return torch.cat([torch.stack(list(self._terms(some))).sum(0) for some in chunks])

    def gradient(self, w: Tensor) -> Tensor:
        chunks = [some.detach().requires_grad_() for some in w.split(self.chains_at_once)]
        for some in chunks:
            for term in self._terms(some):
                term.sum().backward(inputs=[some])
        return torch.cat([some.grad for some in chunks if some.grad is not None])

    def _terms(self, w: Tensor) -> Iterator[Tensor]:
        """Each block's sum, (C,). They share no graph, so each is freed before the next is made."""
        for index, (rows, columns) in enumerate(self.blocks):
            curve, of_rows = predictors_at(self.model, w)
            log_theta, log_risk, own = of_rows(*columns)
            outcomes = rows.time, rows.event, rows.entry, rows.upper, rows.background
            total = log_prob(own, log_theta, log_risk, *outcomes) @ case_weights(rows).double()
            if self.tail is not None and index == 0:
                total = total + self.tail.log_density(curve, self.model.layout.split(w).latency)
            yield total
