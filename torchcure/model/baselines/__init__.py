"""The baseline hazard: that of one latent cause, for a row whose latency predictor is 0.

To add one, subclass `Parametric` with its log hazard and its cumulative hazard.
"""

from collections.abc import Sequence

from torch import Tensor

from torchcure.model.baselines import distributions as distributions
from torchcure.model.baselines.base import Baseline as Baseline
from torchcure.model.baselines.base import Curve as Curve
from torchcure.model.baselines.forecast import ForecastCurve
from torchcure.model.baselines.parametric import Parametric as Parametric
from torchcure.model.baselines.quadrature import Clock as Clock
from torchcure.model.baselines.splines import Monotone
from torchcure.model.spec import Spec, baseline_class
from torchcure.model.tails import Forecast


def baseline_for(
    horizon: float,
    spec: Spec,
    like: Tensor,
    cuts: Sequence[float] | None = None,
    clock: Clock | None = None,
) -> Baseline:
    """Build the baseline that a Spec names. The arguments are those of `Baseline`."""
    return (Monotone if spec.monotone else baseline_class(spec))(horizon, spec, like, cuts, clock)


def curve_class(baseline: Baseline) -> type[Curve]:
    """The class that evaluates a baseline under its tail."""
    return ForecastCurve if isinstance(baseline.tail, Forecast) else baseline.curve_class


def curve_of(baseline: Baseline, phi: Tensor, noise: Tensor | None = None) -> Curve:
    """The baseline at coefficients φ, (..., K). A forecast takes a normal `noise`, (...)."""
    return curve_class(baseline).of(baseline, phi, noise)
