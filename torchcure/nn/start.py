"""What a model takes from its data before fitting: horizon, cuts and starting values."""

import math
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
