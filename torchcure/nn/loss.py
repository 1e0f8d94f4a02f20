"""What a head is trained on: each row's share of the negative penalized log-likelihood."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchcure.model.baselines import Baseline
from torchcure.model.priors import Penalty
from torchcure.nn.distribution import CureDistribution, curve_behind
from torchcure.nn.log_prob import checked, log_prob

# With δ free too, the joint mode has τ = ∞ and a polynomial log hazard whatever the data say.
TRAINING_DELTA = 0.1
# A thin tail belongs at the mean log risk, which no row knows. Taken at 0, a network sheds it by
# lowering every log risk and raising φ. Taken at each row's own, it shrinks the latency effects.
# So it is taken as near to 0 as lies within this distance of the row's own.
LEEWAY = 0.5


class Batch(NamedTuple):
    """The arguments of `CureHead.loss`, with the head's φ and baseline."""

    law: CureDistribution
    columns: dict[str, Tensor]
    rules: dict[str, Tensor]
    phi: Tensor
    baseline: Baseline
    dataset_size: float
    tau: Tensor | float | None = None

    def costs(self) -> Tensor:
        """Each row's."""
        law, tail, curve = self.law, self.baseline.tail, curve_behind(self.law)
        rows: Any = _Outcomes(**self.columns)
        rows = tail.seen(rows, self.baseline.horizon)
        outcomes = rows.time, rows.event, rows.entry, rows.upper, rows.background
        gains = log_prob(curve, law.log_theta, law.log_risk, *outcomes)
        events = rows.event.to(gains.dtype)
        if rows.weights is not None:
            gains, events = (x * rows.weights.to(gains.dtype) for x in (gains, events))
        if (share := tail.weight(events, 1 / self.dataset_size)) is not None:
            gains = gains + share * curve.log_spent(softshrink(law.log_risk, LEEWAY))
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
    nu = prior.law[0]
    return (nu + prior.rank) * torch.log1p(roughness / (nu * TRAINING_DELTA))
