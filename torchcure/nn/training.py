"""Training a head: its loss, its starting values, and a watch for events past its horizon."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchcure._torch_internals import value_of
from torchcure._torch_settings import with_default_settings
from torchcure.exceptions import DataWarning, warn
from torchcure.model.baselines import Baseline, curve_of
from torchcure.model.data import OUTCOMES, CureData, case_weights, is_traced, time_order
from torchcure.model.priors import Penalty
from torchcure.nn.distribution import CureDistribution, curve_behind
from torchcure.nn.log_prob import checked, log_prob
from torchcure.nn.record import Record

# With δ free too, the joint mode has τ = ∞ and a polynomial log hazard whatever the data say.
TRAINING_DELTA = 0.1
# A thin tail belongs at the mean log risk, which no row knows. Taken at 0, a network sheds it by
# lowering every log risk and raising φ. Taken at each row's own, it shrinks the latency effects.
# So it is taken as near to 0 as lies within this distance of the row's own.
LEEWAY = 0.5

# Of the events, and of the censored rows.
_MOST_OF_A_KIND = 500
_STEPS = 40

# A thin tail's own horizon leaves up to about ten untied events past it.
_MANY, _LARGE_SHARE = 20, 0.1


class Batch(NamedTuple):
    """The arguments of `CureHead.loss`, with the head's φ and baseline."""

    distribution: CureDistribution
    columns: dict[str, Tensor]
    rules: dict[str, Tensor]
    phi: Tensor
    baseline: Baseline
    dataset_size: float
    tau: Tensor | float | None = None

    def costs(self) -> Tensor:
        """Each row's."""
        distribution, tail, curve = (
            self.distribution,
            self.baseline.tail,
            curve_behind(self.distribution),
        )
        rows: Any = _Outcomes(**self.columns)
        rows = tail.seen(rows, self.baseline.horizon)
        outcomes = rows.time, rows.event, rows.entry, rows.upper, rows.background
        gains = log_prob(curve, distribution.log_theta, distribution.log_risk, *outcomes)
        events = rows.event.to(gains.dtype)
        if rows.weights is not None:
            gains, events = (x * rows.weights.to(gains.dtype) for x in (gains, events))
        if (share := tail.weight(events, 1 / self.dataset_size)) is not None:
            gains = gains + share * curve.log_spent(softshrink(distribution.log_risk, LEEWAY))
        roughness = penalty(self.baseline, self.phi, self.tau) / self.dataset_size
        return checked(roughness - gains, self.rules)


@dataclass
class _Outcomes:
    """Stands in for a `CureData`, which would check its rows and so read them."""

    time: Tensor
    event: Tensor
    entry: Tensor | None = None
    upper: Tensor | None = None
    weights: Tensor | None = None
    background: Tensor | None = None


def penalty(baseline: Baseline, phi: Tensor, tau: Tensor | float | None) -> Tensor:
    """See `CureHead.penalty`."""
    prior = baseline.prior
    roughness, level = (each.roughness(phi) for each in prior)
    if len(jumps := phi[prior.level.span.stop :]):
        own = Penalty(slice(None), torch.zeros_like(jumps, dtype=level.dtype))
        level = level + _integrated(own, own.roughness(jumps))
    smoothness = _integrated(prior.smoothness, roughness) if tau is None else tau * roughness
    return (level + smoothness) / 2


def _integrated(prior: Penalty, roughness: Tensor) -> Tensor:
    """Twice −log p, with τ integrated out at a fixed δ."""
    nu = prior.hyperprior[0]
    return (nu + prior.rank) * torch.log1p(roughness / (nu * TRAINING_DELTA))


@with_default_settings
@torch.enable_grad()
def warm_start(
    baseline: Baseline, phi: Tensor, log_theta: float, data: CureData
) -> tuple[Tensor, float]:
    """From a first guess to near the mode, in float64 on the CPU."""
    guess = torch.cat([phi.detach().cpu().double(), torch.tensor([log_theta], dtype=torch.float64)])
    columns, baseline = _thinned(data), baseline.like(guess)
    zeros, point = torch.zeros_like(columns["time"]), guess.clone().requires_grad_()
    best, least = guess, float("inf")

    def closure() -> float:
        nonlocal best, least
        free, eta = point[:-1], point[-1]
        curve = curve_of(baseline, baseline.constrain(free))
        distribution = CureDistribution(*curve.predictors(zeros + eta, zeros), curve)
        # With an open tail only a prior holds log θ.
        cost = Batch(distribution, columns, {}, free, baseline, len(zeros)).costs().sum()
        cost = cost + (eta - log_theta) ** 2 / 2
        point.grad = torch.autograd.grad(cost, point)[0].nan_to_num(0.0, 0.0, 0.0)
        if (value := cost.nan_to_num(1e100, 1e100).item()) < least:
            best, least = point.detach().clone(), value
        return value

    torch.optim.LBFGS([point], max_iter=_STEPS, line_search_fn="strong_wolfe").step(closure)
    curve = curve_of(baseline, baseline.constrain(best[:-1]))
    return best[:-1], curve.predictors(best[-1:], zeros[:1])[0].item()


def _thinned(data: CureData) -> dict[str, Tensor]:
    """Rows that are evenly spaced in time's order, weighted to keep the share of events."""
    order = time_order(data)
    kinds = order[data.event[order]], order[~data.event[order]]
    kept = [rows[:: len(rows) // _MOST_OF_A_KIND + 1] for rows in kinds]
    weights = case_weights(data).detach().double()
    scales = [
        weights[rows].sum() / weights[few].sum() for rows, few in zip(kinds, kept, strict=True)
    ]
    some = data[torch.cat(kept)]
    columns = {
        name: x.detach().double() for name in OUTCOMES if (x := getattr(some, name)) is not None
    }
    own = [weights[few] * scale / scales[0] for few, scale in zip(kept, scales, strict=True)]
    return columns | {"event": some.event, "weights": torch.cat(own)}


def are_many(late: float, events: float, *, is_all: bool) -> bool:
    """Whether too many events lie past a horizon. A share of only some rows says less."""
    is_most = is_all and late > max(_MANY / 2, events / 2)
    return is_most or late > max(_MANY, _LARGE_SHARE * events)


@dataclass
class LateEvents:
    """Counts over one epoch at a time, so that the size of a batch does not matter.

    An accelerator keeps its counts, of the first epoch, until `report` is called between steps.
    """

    rows: int = 0
    events: Tensor | float = 0.0
    late: Tensor | float = 0.0
    has_warned: bool = False
    is_epoch: bool = False

    def count(self, batch: Mapping[str, Tensor], record: Record, dataset_size: float) -> None:
        if is_traced() or self.has_warned or self.is_epoch:
            return
        time = batch["time"]
        events = (
            batch["event"] * batch["weights"] if "weights" in batch else batch["event"]
        ).detach()
        is_late = time > max(record.horizon, record.last_event or 0)
        self.events, self.late = self.events + events.sum(), self.late + (events * is_late).sum()
        self.rows += time.numel()
        self.is_epoch = self.rows >= dataset_size
        if time.is_cpu:
            self.report(record.horizon)

    def report(self, horizon: float) -> None:
        """Warn, once, if the counts so far call for it."""
        # Under vmap, and on fake tensors, there is no count to keep.
        counts = (value_of(x) if isinstance(x, Tensor) else x for x in (self.events, self.late))
        is_epoch, (events, late) = self.is_epoch, (count or 0.0 for count in counts)
        self.events, self.late, self.is_epoch = events, late, False
        if is_epoch:
            self.rows, self.events, self.late = 0, 0.0, 0.0
        if are_many(late, events, is_all=is_epoch) and not self.has_warned:
            self.has_warned = True
            warn(
                DataWarning(
                    f"{late:,.0f} of the last {events:,.0f} training events lie past the head's "
                    f"horizon, {horizon:g}, where it cannot learn the hazard's shape. Build it "
                    "with CureHead.from_outcomes(time, event), on times in the same unit."
                )
            )
