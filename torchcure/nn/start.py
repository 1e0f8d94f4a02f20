"""What a model takes from its data before fitting: horizon, cuts, scaling and starting values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import torch.distributed as dist
from torch import Tensor

from torchcure.empirical.curves import expected_hazard, nelson_aalen
from torchcure.empirical.horizons import (
    WITNESSES,
    horizon_candidates,
    quantile_cuts,
    refuse_split_intervals,
    step_cuts,
)
from torchcure.model.baselines import Clock
from torchcure.model.data import (
    OUTCOMES,
    ROWS_AT_ONCE,
    CureData,
    case_weights,
    outcomes_of,
    taken,
    time_order,
)
from torchcure.model.families import FAMILIES
from torchcure.model.spec import Spec, is_parametric, step_count, tail_of
from torchcure.model.tails import Forecast, Reach

# Chance can leave fewer deaths than the background alone would bring.
_LEAST_EXCESS = 0.05
# The spline can reach back to 0 from a first entry before this share of the horizon.
_LATE_START = 0.15
# With more events in a first step, its total is known so well that a knot within it stalls chains.
_CROWDED = 500

# A column of which less is left than this, in sds, only repeats the others.
_LEAST_RESIDUAL = 1e-11


@dataclass(frozen=True)
class Start:
    horizon: float
    cuts: list[float] | None
    log_hazard: float
    log_theta: float
    clock: Clock | None = None


def choose_start(data: CureData, spec: Spec, external: CureData | None = None) -> Start:
    """Read the horizon and a constant-hazard model off the outcomes."""
    data = taken(outcomes_of(data), time_order(data))
    time = data.time.double()
    last = time if data.upper is None else torch.where(data.event, data.upper.double(), time)
    if not (last[data.event] > 0).any():
        raise ValueError("The outcomes must hold at least one event after time 0.")
    tail, has_steps = tail_of(spec), step_count(spec, None) > 0
    reach = horizon_candidates(data, has_steps)
    if external is not None:
        stop = float((external.time if external.upper is None else external.upper).max())
        reach = Reach._make(max(x, stop) for x in reach)
    horizon = spec.horizon or tail.default_horizon(reach)
    if isinstance(tail, Forecast):
        refuse_split_intervals(data, horizon)

    clock = _clock(data, last, spec, horizon, external)
    first = clock.start if clock else 0.0
    typical, span = (time + last) / 2, horizon - first
    weights = case_weights(data).double()
    event_time, event_weight = typical[data.event].clamp(max=horizon) - first, weights[data.event]
    mean_time = float((event_time * event_weight).sum() / event_weight.sum())
    unit = horizon if spec.time_scale == "horizon" else 1.0
    entry = None if data.entry is None else data.entry.double()
    _, cumulative = nelson_aalen(typical, data.event, entry, weights)
    cuts = None
    if spec.spacing == "quantile":
        # A thin tail's horizon leaves some events past it, which would all tie there.
        kept = (typical[data.event] <= horizon) | (spec.horizon is not None)
        try:
            cuts = quantile_cuts(event_time[kept] / span, event_weight[kept], spec.knots - 1)
        except ValueError:
            if kept.all():
                raise
            return choose_start(data, replace(spec, horizon=float(last[data.event].max())))
    if has_steps:
        lower, upper = ((x[data.event] - first) / span for x in (time, last))
        cuts = step_cuts(lower, upper, event_weight)
    total = cumulative[-1]
    if data.background is not None:
        expected, _ = expected_hazard(time, data.background.double(), entry, weights)
        total = torch.maximum(total - expected, _LEAST_EXCESS * total)
    if isinstance(tail, Forecast) or spec.family == "none":  # The baseline is everybody's hazard.
        return Start(horizon, cuts, math.log(float(total) * unit / span), 0.0, clock)
    log_theta = float(FAMILIES[spec.family].inverse(total))
    return Start(horizon, cuts, math.log(unit / mean_time), log_theta, clock)


def _clock(
    data: CureData, last: Tensor, spec: Spec, horizon: float, external: CureData | None
) -> Clock | None:
    """Move the knots out of a stretch in which no row is at risk, or of a crowded first step."""
    if spec.bins is not None or is_parametric(spec):
        return None
    slope, start = float(spec.spacing == "linear"), _first_entry(data)
    if external is not None:
        start = min(start, 0.0 if external.entry is None else float(external.entry.min()))
    if _LATE_START * horizon < start < horizon:
        return Clock(start, slope)
    is_first = data.event & (data.time == 0) & (last > 0)
    if slope or spec.knots < 3 or case_weights(data)[is_first].sum() <= _CROWDED:
        return None
    # The first knot goes just past that step. Earlier, chains stall; later, the curve is stiff.
    intervals = spec.knots - 1
    slope = (1.25 * float(last[is_first].min()) / horizon * intervals**2 - 1) / (intervals - 1)
    return Clock(0.0, min(slope, 1.0)) if slope > 0 else None


def _first_entry(data: CureData) -> float:
    """A few rows may enter earlier, unless one of them has its event by then."""
    if data.entry is None:
        return 0.0
    start = data.entry.kthvalue(max(min(WITNESSES, len(data) // 10), 1)).values
    while (is_early := data.event & (data.time <= start) & (data.entry < start)).any():
        start = data.entry[is_early].min()
    return float(start)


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
