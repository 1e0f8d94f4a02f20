"""How long the excess hazard lasts. The last event cannot say, since other deaths go on."""

import math

import torch
from torch import Tensor

from torchcure.model.data import CureData, case_weights

# Twice a log likelihood ratio that background deaths alone reach in 1 window of 160.
_CLEAR = 2.5**2
# What is left once the excess is lost in the noise takes this much longer to fade.
_MARGIN = 3.0
_WINDOWS_PER_DOUBLING, _DOUBLINGS = 4, 8
_NEWTON_STEPS = 12


def end_of_excess(data: CureData) -> float:
    """3 t for the latest t with a clear excess of deaths in (t, 2 t], or infinity if there is none.

    An event in an interval counts at its middle.
    """
    if data.background is None:
        return math.inf
    time, rates, weights = (x.double() for x in (data.time, data.background, case_weights(data)))
    if data.upper is not None:
        time = torch.where(data.event, (time + data.upper) / 2, time)
    entry = torch.zeros_like(time) if data.entry is None else data.entry.double()
    counted = data.event & (weights > 0)
    last = float(time[counted].max())
    for k in range(1, _WINDOWS_PER_DOUBLING * _DOUBLINGS + 1):
        t = last / 2 ** (k / _WINDOWS_PER_DOUBLING)
        exposure = weights @ (time.clamp(t, 2 * t) - entry.clamp(t, 2 * t))
        dies = counted & (time > t) & (time <= 2 * t)
        if _evidence(weights[dies], rates[dies] * exposure) > _CLEAR:
            return _MARGIN * t
    return math.inf


def _evidence(counts: Tensor, rates: Tensor) -> float:
    """Twice the log likelihood ratio of a constant excess hazard λ >= 0, max Σ log(1 + λ / b) − λ.

    Hazards are per the whole time at risk. Only the events' own background rates b enter.
    """
    rates = rates.clamp(min=1e-12)
    excess = rates.new_zeros(())
    if (counts / rates).sum() <= 1:
        return 0.0
    # 1 / Σ 1 / (λ + b) is concave and nearly straight, so the steps rise quickly to where it is 1.
    for _ in range(_NEWTON_STEPS):
        score, curvature = counts @ (1 / (excess + rates)), counts @ (excess + rates) ** -2
        excess = excess + score * (score - 1) / curvature
    return 2 * float(counts @ (excess / rates).log1p() - excess)
