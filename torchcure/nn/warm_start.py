"""A new head's first φ and log θ: those that suit its outcomes, with no covariates.

Adam moves a parameter by about its learning rate a step. From a constant hazard φ would have
several units to go, and so thousands of steps at a rate that suits an encoder.
"""

import torch
from torch import Tensor

from torchcure._torch_settings import with_default_settings
from torchcure.model.baselines import Baseline, curve_of
from torchcure.model.data import OUTCOMES, CureData, case_weights, time_order
from torchcure.nn.distribution import CureDistribution
from torchcure.nn.loss import Batch

# Of the events, and of the censored rows.
_MOST_OF_A_KIND = 500
_STEPS = 40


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
        law = CureDistribution(*curve.predictors(zeros + eta, zeros), curve)
        # With an open tail only a prior holds log θ.
        cost = Batch(law, columns, {}, free, baseline, len(zeros)).costs().sum()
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
