"""One data set's rows, sorted into the kinds of term that a block evaluates.

Every row is a point: a term log S_p + event · log G' at one time. An event in an interval or with a
background hazard is a censored point, with one more term.
"""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.baselines.splines import Spline, Tabulated
from torchcure.model.data import CureData, case_weights
from torchcure.model.splines import dense_basis, window
from torchcure.model.tails import Forecast
from torchcure.model.terms import Columns
from torchcure.nn.regression import PromotionTimeCure, expanded


class Points(NamedTuple):
    x: Columns
    z: Columns
    event: Tensor  # (n,)
    weight: Tensor  # (n,)
    cells: Tensor  # (n, m + 1): the entries of the baseline's running total that give H0
    shares: Tensor  # (n, m + 1): their weights


class SortedRows(NamedTuple):
    """The log-likelihood is the points' terms + the events' + linear'w + constant."""

    interval: Points  # at each interval's lower end
    gain: Tensor  # (interval, nodes): from the baseline's increments to H0's gain over it
    expected: Tensor  # (interval,): the background's cumulative hazard over it
    excess: Points  # exact events with a background hazard
    basis: Tensor  # (excess, K): from φ to log h0, per the baseline's unit of time
    log_background: Tensor  # (excess,), in the same unit
    plain: Points
    linear: Tensor  # over the first four `Tables`
    constant: Tensor  # (1,)


def sort_rows(model: PromotionTimeCure, data: CureData) -> SortedRows:
    baseline, layout = cast(Tabulated, model.head.baseline), model.layout
    data = baseline.tail.seen(data, baseline.horizon)
    if data.weights is not None:
        data = data[data.weights > 0]
    time, weight = data.time, case_weights(data).double()
    end = time if data.upper is None else torch.where(data.event, data.upper, time)
    rate = torch.zeros_like(weight) if data.background is None else data.background.double()
    # Past a zero tail's horizon, an event that is not the background's lies anywhere from there on.
    is_late = data.event & (rate == 0) & baseline.exhausted(time)
    is_interval = is_late | (end > time)
    is_excess = data.event & (rate > 0) & ~is_interval
    is_plain = ~(is_excess | is_interval)
    columns, stratum = expanded(model, data.incidence.detach(), data.latency.detach())
    if isinstance(baseline.tail, Forecast):
        columns.reverse()  # The incidence part scales the hazard itself, and the other is empty.

    every = torch.arange(len(data), device=time.device)

    def placed(rows: Tensor, values: Tensor) -> Tensor:
        """(rows, k) among the columns of each row's own stratum, (rows, strata · k)."""
        if stratum is None:
            return values
        return dense_basis(stratum[rows] * values.shape[1], values, layout.curves * values.shape[1])

    def points(rows: Tensor, at: Tensor, event: Tensor, weight: Tensor) -> Points:
        x, z = columns
        if not rows.equal(every):
            x, z = (Columns._make(field.index_select(0, rows) for field in own) for own in columns)
        first, shares = _reach(baseline, at)
        if stratum is not None:
            first = first + stratum[rows] * (len(baseline.node_basis) + 1)
        on_totals = pad(shares, (1, 0), value=1.0) - pad(shares, (0, 1))
        return Points(x, z, event, weight[rows], window(first, on_totals.shape[1]), on_totals)

    def censored(mask: Tensor, at: Tensor) -> Points:
        rows = mask.nonzero()[:, 0]
        return points(rows, at[rows], torch.zeros_like(weight[rows]), weight)

    def basis(rows: Tensor) -> Tensor:
        local = baseline.basis(time[rows].double())
        return placed(rows, dense_basis(*local, baseline.node_basis.shape[1]))

    # Dividing by S_p(entry) is a censored row of negative weight.
    entry = torch.zeros_like(time) if data.entry is None else data.entry
    exits, entries = is_plain.nonzero()[:, 0], (entry > 0).nonzero()[:, 0]
    counted = pad(data.event[exits].double(), (0, len(entries)))
    plain = points(
        torch.cat([exits, entries]), torch.cat([time[exits], entry[entries]]), counted, weight
    )
    plain.weight[len(exits) :].neg_()

    # A plain event's log(risk · h0) is linear in the parameters, so all are summed beforehand.
    events, z = plain.event * plain.weight, plain.z
    beta, effects = weight.new_zeros(plain.x.dense.shape[1]), weight.new_zeros(layout.sizes[-1])
    effects = effects.index_add(0, z.levels.flatten(), (events[:, None] * z.slopes).flatten())
    ended = exits[data.event[exits]]
    linear = torch.cat([weight[ended] @ basis(ended), beta, events @ z.dense, effects])
    log_rate, log_unit = rate[is_excess].log(), math.log(baseline.unit)
    constant = weight[is_excess] @ log_rate + events @ (z.offsets.sum(1) - log_unit)

    start = torch.where(is_late, baseline.horizon, time)
    return SortedRows(
        censored(is_interval, start),
        placed(
            is_interval, _passed(baseline, end[is_interval]) - _passed(baseline, start[is_interval])
        ),
        (rate * (end - time))[is_interval],
        censored(is_excess, time),
        basis(is_excess),
        log_rate + log_unit,
        plain,
        linear,
        constant[None],
    )


def _reach(baseline: Tabulated, time: Tensor) -> tuple[Tensor, Tensor]:
    """How many nodes lie wholly before each time, and the shares of the next m."""
    late, time = time > baseline.horizon, time.double()
    if not len(time):  # Most blocks lack most kinds of row.
        return late.long(), time.new_zeros(0, baseline.shares.shape[1])
    first, shares = baseline.locate(time)
    if isinstance(baseline, Spline) and baseline.blend is not None:
        shares = shares.unsqueeze(1).bmm(baseline.blend[first // shares.shape[1]]).squeeze(1)
    # Past the horizon the window slides on by one, to take in the tail's node.
    tail = torch.ones_like(time) if baseline.tail.drops else baseline.overshoot(time)
    slid = pad(tail[:, None], (shares.shape[-1] - 1, 0), value=1.0)
    return first + late, torch.where(late[:, None], slid, shares)


def _passed(baseline: Tabulated, time: Tensor) -> Tensor:
    """Every node's share in H0 at each time, after the empty node that starts the total."""
    return pad(baseline.spread(*_reach(baseline, time)), (1, 0))
