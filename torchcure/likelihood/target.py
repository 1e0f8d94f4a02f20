"""A batch of posteriors, in the form that inference works on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import torch.distributed as dist
from torch import Tensor

from torchcure._torch_settings import exact_dtype
from torchcure.likelihood.accelerator import AcceleratedLikelihood
from torchcure.likelihood.autograd import AutogradLikelihood
from torchcure.likelihood.coreset import Likelihood, block_order, coreset_of, merged
from torchcure.model.baselines.splines import Tabulated
from torchcure.model.data import CureData, case_weights, demand
from torchcure.model.priors import Penalty
from torchcure.nn.regression import PromotionTimeCure, TailPrior, normal_priors, tail_prior
from torchcure.nn.start import pooled

_CORESET_ROWS, _CORESET_ROWS_EACH, _LEAST_SAVING = 4_096, 100, 5


@dataclass(frozen=True)
class CureTarget:
    """The posteriors of D data sets, in float64. `inference.target.Target` gives the shapes."""

    likelihood: Likelihood
    penalties: Sequence[Penalty]
    prior_mean: Tensor
    prior_precision: Tensor
    start: Tensor
    unit: Tensor
    group: dist.ProcessGroup | None = None
    coreset: Likelihood | None = None  # of a few rows, if there are many
    rows: int = 0  # of the longest data set once its equal rows are merged, over all shards

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        models: Sequence[PromotionTimeCure],
        datasets: Sequence[CureData],
        group: dist.ProcessGroup | None = None,
    ) -> "CureTarget":
        """The models are in float64, with one specification and size."""
        for model, data in zip(models, datasets, strict=True):
            check_compatible(model, data)
        start = torch.stack([model.vector() for model in models])
        means, precisions = zip(*map(_fixed_prior, models), strict=True)
        units = [_unit(model, data, group) for model, data in zip(models, datasets, strict=True)]
        datasets = [merged(data) for data in datasets]
        tails = [tail_prior(*pair, group) for pair in zip(models, datasets, strict=True)]
        orders = [block_order(data) for data in datasets]
        is_alone = len(models) == 1 and group is None
        return cls(
            _likelihood(models, datasets, tails, orders),
            models[0].layout.penalties(start),
            torch.stack(means),
            torch.stack(precisions),
            start,
            torch.stack(units),
            group,
            _coreset(models[0], datasets[0], tails[0], orders[0]) if is_alone else None,
            int(pooled(start.new_tensor(max(map(len, datasets))), group)),
        )

    def log_likelihood(self, w: Tensor) -> Tensor:
        return pooled(self.likelihood.value(w), self.group)

    def gradient(self, w: Tensor) -> Tensor:
        return pooled(self.likelihood.gradient(w), self.group)

    def to(self, dtype: torch.dtype) -> "CureTarget":
        return replace(self, likelihood=self.likelihood.to(exact_dtype(dtype, self.start.device)))


def check_compatible(model: PromotionTimeCure, data: CureData) -> None:
    """Refuse rows to which the model gives no probability."""
    if data.upper is not None and model.spec.bins is not None:
        raise ValueError(
            "Interval censoring cannot be combined with the paper's rectangle rule, under which "
            "an interval inside one bin has probability 0. Set bins=None in the Spec."
        )
    for term in (term for term in model.layout.others if term.is_sparse):
        is_known = (
            torch.cat([data.incidence, data.latency], 1)[:, model.layout.columns[term].start] >= 0
        )
        demand(
            is_known | (case_weights(data) == 0),
            f"The model has no effect for some levels of {term.name}",
        )
    baseline = model.head.baseline
    if not baseline.allows_events_at_zero:
        last = data.time if data.upper is None else data.upper
        if count := int((data.event & (last == 0) & (case_weights(data) > 0)).sum()):
            raise ValueError(
                f"{count:,} events are at time 0, where the {model.spec.baseline} distribution has "
                "no density. If the times were rounded, give the step as rounding=. Otherwise move "
                "those events to a small positive time."
            )
    # A zero tail gives a later event the chance of all that is left, unless the row enters later.
    since = data.entry if baseline.tail.drops else data.time
    if since is not None and baseline.end < math.inf:
        impossible = data.event & baseline.exhausted(since)
        for reprieve in (data.background, None if data.weights is None else data.weights == 0):
            if reprieve is not None:
                impossible = impossible & (reprieve == 0)
        if (count := int(impossible.sum())) and baseline.tail.drops:
            raise ValueError(
                f"{count} rows enter after the horizon, when a zero tail says that they are "
                "cured, and then have an event. Use a later horizon or tail='open'."
            )
        if count and model.spec.cure_by is not None:
            raise ValueError(
                f"{count:,} events come after cure_by={baseline.end:g}, when the tail says that "
                "there are none. Give a later cure_by, in the unit of the times."
            )


def is_accelerated(model: PromotionTimeCure) -> bool:
    """Whether the hand-derived gradient covers a model."""
    return isinstance(model.head.baseline, Tabulated)


def _likelihood(
    models: Sequence[PromotionTimeCure],
    datasets: Sequence[CureData],
    tails: Sequence[TailPrior | None],
    orders: Sequence[Tensor],
) -> Likelihood:
    if is_accelerated(models[0]):
        return AcceleratedLikelihood(models, datasets, tails, orders)
    return AutogradLikelihood(models, datasets, tails)


def _coreset(
    model: PromotionTimeCure, data: CureData, tail: TailPrior | None, order: Tensor
) -> Likelihood | None:
    """The likelihood of a few rows. None if it saves little, or if a large group needs them all."""
    count = max(_CORESET_ROWS, _CORESET_ROWS_EACH * model.layout.size)
    if len(data) < _LEAST_SAVING * count or model.layout.core < model.layout.size:
        return None
    rows = coreset_of(data, order, count)
    return _likelihood([model], [rows], [tail], [block_order(rows)])


def _fixed_prior(model: PromotionTimeCure) -> tuple[Tensor, Tensor]:
    """The mean and precision of the prior that holds no τ, over the core of w."""
    core = model.layout.core
    mean, precision = model.centre.new_zeros(core), model.centre.new_zeros(core, core)
    for prior in normal_priors(model):
        mean[prior.span] = prior.centre
        precision[prior.span, prior.span] = prior.matrix().T @ prior.matrix()
    return mean, precision


def _unit(model: PromotionTimeCure, data: CureData, group: dist.ProcessGroup | None) -> Tensor:
    """For each parameter, a change that moves a typical row's predictor by about 1."""
    layout, unit = model.layout, torch.ones_like(model.vector())
    if not model.spec.standardize:
        rows = pooled(unit.new_tensor(len(data)), group)
        for term, matrix in zip(layout.fixed, (data.incidence, data.latency), strict=True):
            columns = term.expand(matrix[:, : term.width].double()).dense
            size = (pooled(columns.square().sum(0), group) / rows).sqrt()
            unit[layout.spans[term]] = torch.where(size > 0, 1 / size, 1.0)
    return unit
