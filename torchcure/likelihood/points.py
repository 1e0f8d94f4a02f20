"""Sorting one data set's rows into the kinds of term that blocks evaluate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.likelihood.rows import Points
from torchcure.model.data import CureData
from torchcure.model.regression import PromotionTimeCure
from torchcure.model.splines import dense_basis


class SortedRows(NamedTuple):
    """The log-likelihood is the points' terms + linear'[φ, β0, β, γ] + constant."""

    plain: Points
    lower: Points  # the two ends of each interval
    upper: Points
    excess: Points  # events with a background hazard
    log_linear: Tensor  # (excess, K + q)
    log_background: Tensor  # (excess, 1)
    linear: Tensor  # (K + 1 + p + q,)
    constant: Tensor  # (1,)


def sort_rows(model: PromotionTimeCure, data: CureData) -> SortedRows:
    baseline = model.head.baseline
    if data.weights is not None:
        data = data[data.weights > 0]
    end = data.time if data.upper is None else data.upper
    rate = torch.zeros_like(end) if data.background is None else data.background
    is_excess = data.event & (rate > 0)
    # An event past a zero tail's horizon is one in the interval from the horizon on.
    is_interval = data.event & ~is_excess & ((end > data.time) | baseline.exhausted(end))
    is_plain = ~(is_excess | is_interval)

    def points(rows: Tensor, time: Tensor) -> Points:
        return Points.of(model, data[rows], time[rows])

    def basis(rows: Tensor) -> Tensor:
        return dense_basis(*baseline.basis(data.time[rows].double()), model.spec.basis_size)

    plain, excess = points(is_plain, data.time), points(is_excess, data.time)
    events = plain.event * plain.weight
    linear = torch.cat(
        [events @ basis(is_plain), torch.zeros_like(model.incidence), events @ plain.z]
    )
    log_rate = rate[is_excess].double().log().unsqueeze(-1)
    constant = excess.weight @ log_rate - math.log(baseline.unit) * events.sum()
    if data.entry is not None:
        # Dividing by S_p(entry) is a censored row of negative weight.
        entries = points(data.entry > 0, data.entry)
        entries = entries._replace(event=0 * entries.event, weight=-entries.weight)
        plain = Points._make(map(torch.cat, zip(plain, entries, strict=True)))
    start = torch.where(baseline.exhausted(data.time), baseline.horizon, data.time)
    return SortedRows(
        plain,
        points(is_interval, start),
        points(is_interval, end),
        excess,
        torch.cat([basis(is_excess), excess.z], 1),
        log_rate + math.log(baseline.unit),
        linear,
        constant,
    )
