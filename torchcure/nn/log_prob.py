"""The log-likelihood of a row. Every fit, score and training loss comes from here."""

import math

import torch
from torch import Tensor

from torchcure.model.baselines import Curve
from torchcure.model.data import demand
from torchcure.model.families import FAMILIES
from torchcure.model.numerics import LARGEST, finite_exp, log_any

# exp of this is 0 in any dtype, and unlike −∞ it can be subtracted from itself.
_CERTAIN_CURE = -800.0


def log_prob(
    curve: Curve,
    log_theta: Tensor,
    log_risk: Tensor,
    time: Tensor,
    event: Tensor,
    entry: Tensor | None = None,
    upper: Tensor | None = None,
    background: Tensor | None = None,
) -> Tensor:
    """Each row's log-likelihood, (..., n), for outcomes (n,) that have been checked."""
    family, exhausted = FAMILIES[curve.baseline.spec.family], curve.baseline.exhausted
    curve, log_risk = curve.proportional(log_risk)
    log_baseline, cumulative = curve.hazards(time)
    start, accrued = log_theta, cumulative
    if entry is not None:
        start, before = event_free_at(curve, start, log_risk, entry)
        accrued = (cumulative - before).clamp(min=0)
    capped, capped_risk = family.balanced(start, log_risk)
    latent = finite_exp(capped_risk) * accrued
    y = start - latent
    # Times are finite, so only a tail with an end has rows that come too late for every cause.
    late, has_end = exhausted(time), curve.baseline.end < math.inf

    log_hazard = family.log_slope(y) + log_risk + log_baseline
    log_event, cured = log_hazard, late
    if has_end:
        log_event, cured = torch.where(late, family.log_event(y), log_hazard), late & ~event
    if background is not None:
        exposed = background > 0
        log_background = torch.where(exposed, background, 1.0).log().to(y.dtype)
        total = torch.where(late, log_background, torch.logaddexp(log_hazard, log_background))
        log_event = torch.where(exposed, total, log_event)
        cured = cured | (late & exposed)
    if upper is not None:
        upper = torch.where(event, upper, time)
        gain = curve.cumulative_hazard(upper) - cumulative
        log_gain = log_risk + gain.clamp(min=torch.finfo(gain.dtype).tiny).log()
        log_share = torch.where(exhausted(upper), 0.0, log_any(log_gain))
        log_within = family.log_event(y, log_share)
        if background is not None:
            # 1 − (1 − p) e^−c, for the background's cumulative hazard c over the interval.
            expected = (background * (upper - time)).to(y.dtype)
            log_other = log_any(torch.where(expected > 0, expected, 1.0).log())
            either = torch.where(late, log_other, log_other.logaddexp(log_within - expected))
            log_within = torch.where(exposed, either, log_within)
        log_event = torch.where(upper > time, log_within, log_event)

    if has_end:
        latent = torch.where(cured, math.inf, latent)
    return family.log_survival(capped, latent) + torch.where(event, log_event, 0.0)


def event_free_at(
    curve: Curve, eta: Tensor, log_risk: Tensor, time: Tensor
) -> tuple[Tensor, Tensor]:
    """The predictor y of those who are event-free at a time, and H0 up to then."""
    before = curve.cumulative_hazard(time)
    y = (eta - finite_exp(log_risk) * before).clamp(min=-LARGEST)
    return torch.where(curve.baseline.exhausted(time), _CERTAIN_CURE, y), before


def checked(rows: Tensor, rules: dict[str, Tensor]) -> Tensor:
    """The rows' values, or an error that names a rule which some of them break.

    Compiled code cannot raise on a value, and to read one would stall an accelerator that is
    training. There a bad row's value and gradient are NaN.
    """
    may_read = rows.is_cpu or not rows.requires_grad
    unread = [valid for rule, valid in rules.items() if not (may_read and demand(valid, rule))]
    if not unread:
        return rows
    return rows * torch.where(torch.stack(unread).all(0), 1.0, math.nan).to(rows.dtype)
