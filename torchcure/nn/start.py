"""What a model takes from its data before fitting: horizon, cuts, scaling and starting values."""

import math
from dataclasses import dataclass, replace

import torch
import torch.distributed as dist
from torch import Tensor

from torchcure.empirical.curves import expected_hazard, nelson_aalen, weight_from
from torchcure.model.data import OUTCOMES, CureData, case_weights, outcomes_of, time_order
from torchcure.model.families import FAMILIES
from torchcure.model.spec import Spec, tail_of
from torchcure.model.tails import Reach

# Chance can leave fewer deaths than the background alone would bring.
_LEAST_EXCESS = 0.05
# So many subjects must outlast a thin tail's horizon, so that no one of them decides the cure.
_WITNESSES = 10


@dataclass(frozen=True)
class Start:
    horizon: float
    cuts: list[float] | None
    log_hazard: float
    log_theta: float


def choose_start(data: CureData, spec: Spec) -> Start:
    """Read the horizon and a constant-hazard model off the outcomes."""
    data = outcomes_of(data)[time_order(data)]
    time = data.time.double()
    last = time if data.upper is None else torch.where(data.event, data.upper.double(), time)
    if not (last[data.event] > 0).any():
        raise ValueError("The outcomes must hold at least one event after time 0.")
    horizon = spec.horizon or tail_of(spec).default_horizon(_reach(data, last))

    typical = (time + last) / 2
    weights = case_weights(data).double()
    event_time, event_weight = typical[data.event].clamp(max=horizon), weights[data.event]
    mean_time = float((event_time * event_weight).sum() / event_weight.sum())
    unit = horizon if spec.time_scale == "horizon" else 1.0
    entry = None if data.entry is None else data.entry.double()
    _, cumulative = nelson_aalen(typical, data.event, entry, weights)
    cuts = None
    if spec.spacing == "quantile":
        # A thin tail's horizon leaves some events past it, which would all tie there.
        kept = (typical[data.event] <= horizon) | (spec.horizon is not None)
        try:
            cuts = _quantile_cuts(event_time[kept] / horizon, event_weight[kept], spec.knots - 1)
        except ValueError:
            if kept.all():
                raise
            return choose_start(data, replace(spec, horizon=float(last[data.event].max())))
    total = cumulative[-1]
    if data.background is not None:
        expected, _ = expected_hazard(time, data.background.double(), entry, weights)
        total = torch.maximum(total - expected, _LEAST_EXCESS * total)
    log_theta = float(FAMILIES[spec.family].inverse(total))
    return Start(horizon, cuts, math.log(unit / mean_time), log_theta)


def _reach(data: CureData, last: Tensor) -> Reach:
    """`last` is each row's time, or its interval's upper end."""
    ends = last[data.event & (last > 0)].unique()
    time, weights = data.time.double(), case_weights(data).double()
    # A row is known to outlast its own time, unless that is its event's exact time.
    is_exact = data.event & (last == time)
    outlasting = weight_from(ends, torch.where(is_exact, time.nextafter(0 * time), time), weights)
    if data.entry is not None:
        outlasting -= weight_from(ends, data.entry.double(), weights)
    witnessed = ends[outlasting > _WITNESSES - 1e-6]
    return Reach(
        float(last.max()), float(ends[-1]), float((witnessed if len(witnessed) else ends)[-1])
    )


def _quantile_cuts(s: Tensor, weights: Tensor, intervals: int) -> list[float]:
    s, order = s.sort()
    reached = weights[order].cumsum(0) / weights.sum()
    levels = torch.arange(1, intervals, dtype=s.dtype, device=s.device) / intervals
    cuts = [0.0, *s[torch.searchsorted(reached, levels - 1e-12)].tolist(), 1.0]
    if len(set(cuts)) < len(cuts):
        raise ValueError(
            f"The event times are too few or too tied for {intervals} intervals with equal "
            "numbers of events. Ask for fewer intervals."
        )
    return cuts


def covariate_moments(data: CureData, group: dist.ProcessGroup | None) -> tuple[Tensor, Tensor]:
    """The mean and sd over subjects of the incidence columns, then the latency columns."""
    columns = torch.cat([data.incidence.detach(), data.latency.detach()], 1).double()
    weights = case_weights(data).double()
    if data.entry is not None:
        columns, weights = _count_subjects_once(data, data.entry, columns, weights)
    total = pooled(weights.sum(), group)
    mean = pooled(weights @ columns, group) / total
    # A second pass removes the first one's rounding, which grows with the number of rows.
    remainder = pooled(weights @ columns.sub_(mean), group) / total
    variance = pooled(weights @ columns.sub_(remainder).square_(), group) / total
    mean = mean + remainder
    # A constant column, such as a dead unit of an encoder, keeps its scale and so its prior.
    varies = variance > (1e-14 * mean) ** 2
    return mean, torch.where(varies, variance.sqrt(), 1.0)


def _count_subjects_once(
    data: CureData, entry: Tensor, columns: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Discount each row that continues a censored row with the same covariates.

    Otherwise splitting a row's follow-up in two would move the scaling, and so the prior.
    """
    ends = ~data.event & (data.time > entry)
    moments = torch.cat([entry, data.time[ends]]).double().unsqueeze(-1)
    keys = torch.cat([moments, torch.cat([columns, columns[ends]])], 1)
    keys, which = keys.unique(dim=0, return_inverse=True)
    net = keys.new_zeros(len(keys)).index_add_(0, which, torch.cat([weights, -weights[ends]]))
    return keys[:, 1:], net.clamp(min=0)


def pooled(values: Tensor, group: dist.ProcessGroup | None) -> Tensor:
    """The sum over the ranks that share the rows."""
    if group is not None:
        values = values.contiguous()
        dist.all_reduce(values, group=group)
    return values


def pooled_outcomes(data: CureData, group: dist.ProcessGroup | None) -> CureData:
    """Every rank's outcomes, without the covariates."""
    if group is None:
        return data
    sizes = torch.zeros(group.size(), dtype=torch.long, device=data.time.device)
    sizes[group.rank()] = len(data)
    *_, total = ends = pooled(sizes, group).cumsum(0).tolist()
    stop = ends[group.rank()]
    columns = {}
    for name in OUTCOMES:
        if (values := getattr(data, name)) is not None:
            column = data.time.new_zeros(total)
            column[stop - len(data) : stop] = values
            columns[name] = pooled(column, group)
    return CureData(**columns)
