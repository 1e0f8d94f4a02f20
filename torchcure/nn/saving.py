"""The saved forms of the modules and of a distribution."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure._pickling import pickle_as_contents
from torchcure._records import LARGEST, expect, expect_tensor, saved
from torchcure.model.baselines import curve_of
from torchcure.model.baselines.forecast import ForecastCurve
from torchcure.model.spec import Spec
from torchcure.model.terms import Term
from torchcure.nn.distribution import CureDistribution, curve_behind
from torchcure.nn.head import CureHead
from torchcure.nn.record import Record, from_text
from torchcure.nn.recorded import record_of
from torchcure.nn.regression import PromotionTimeCure, blank_model

_POSITIVE_BUFFERS = ("spread", "prior_sd")


def _head_parts(head: CureHead) -> dict[str, Any]:
    return {"record": record_of(head)[0].text(), "spec": vars(head)["_asked"]}


def _head(record: str, spec: Spec | None, initial_log_theta: float) -> CureHead:
    """A head with this record, in which `spec` is the one that its constructor was given."""
    known = from_text(record)
    head = CureHead((spec and spec.horizon) or known.horizon, spec, device="cpu")
    head.load_state_dict({"record": known.digits()}, strict=False)
    head.initial_log_theta = initial_log_theta
    return head


def _read_record(module: CureHead | PromotionTimeCure) -> None:
    """Bring up to date what follows from the head's record, which traced code could not do."""
    with suppress(ValueError):  # A blank record raises when it is used.
        _ = module.horizon if isinstance(module, CureHead) else module.layout


def _regression_parts(model: PromotionTimeCure) -> dict[str, Any]:
    layout = model.layout
    return {"horizon": model.head.horizon, "widths": layout.widths, "terms": layout.others}


def _regression(
    horizon: float,
    spec: Spec,
    widths: tuple[int, int],
    terms: Sequence[Term],
    state_dict: dict[str, Tensor] | None = None,
) -> PromotionTimeCure:
    """A model of these terms. With a `state_dict` it is frozen, in float64."""
    if state_dict is not None:  # No size is allocated before a tensor is seen to have it.
        sizes = [*widths, *(term.size for term in terms)]
        most = sum(values.numel() for values in state_dict.values())
        expect(min(sizes) >= 0 and sum(sizes) <= 2 * most, "A model's sizes", "its tensors'", sizes)
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    model = blank_model(spec.horizon or horizon, widths, spec, terms, like)
    if state_dict is None:
        return model
    for name, values in state_dict.items():
        if getattr(model, name, False) is None:  # An optional buffer.
            model.register_buffer(name, torch.empty_like(values))
    model.load_state_dict(state_dict)
    expect(model.head.horizon == horizon, "A model's horizon", "that of its head", horizon)
    return model.requires_grad_(False)


def _check_regression(model: PromotionTimeCure) -> None:
    expect(not any(x.requires_grad for x in model.parameters()), "A model", "whole", model)
    expect_tensor("the model's parameters", model.vector(), [None])
    for name, values in model.named_buffers(recurse=False):
        if name in ("centre", "prior_mean", *_POSITIVE_BUFFERS):
            least = 1 / LARGEST if name in _POSITIVE_BUFFERS else -LARGEST
            expect_tensor(name, values, [None], least)


def _distribution_parts(distribution: CureDistribution) -> dict[str, Any]:
    curve = curve_behind(distribution)
    base = curve.baseline

    def by_stratum(table: Tensor) -> Tensor:
        if curve.stratum is None:
            return table
        return table.unflatten(-1, (curve.strata, -1))

    beyond = None
    if isinstance(curve, ForecastCurve):
        beyond = by_stratum(curve.increments)[..., -1:], by_stratum(curve.power)
    record = Record(base.horizon, base.spec, base.cuts, None, base.clock).text()
    phi = by_stratum(curve.phi)
    return {"record": record, "phi": phi, "stratum": curve.stratum, "beyond": beyond}


def _distribution(
    log_theta: Tensor,
    log_risk: Tensor,
    record: str,
    phi: Tensor,
    stratum: Tensor | None = None,
    beyond: tuple[Tensor, Tensor] | None = None,
) -> CureDistribution:
    """A distribution from its predictors and its baseline.

    Args:
        record: The text of a head's `Record`.
        phi: The baseline's coefficients, pinned ones included: (..., K), or (..., strata, K).
        stratum: Each row's, (n,).
        beyond: A forecast's last increment and its power κ, each shaped as φ but for K = 1.
    """
    curve = curve_of(from_text(record).baseline(phi), phi)
    if beyond is not None and isinstance(curve, ForecastCurve):
        increments = torch.cat([curve.increments[..., :-1], beyond[0]], -1)
        totals = pad(increments, (1, 0)).cumsum(-1)
        curve = ForecastCurve(curve.baseline, phi, increments, totals, beyond[1])
    curve = curve if stratum is None else curve.stratified().of_rows(stratum)
    return CureDistribution(log_theta, log_risk, curve)


saved("head", build=_head, parts=_head_parts, in_files=False)(CureHead)
saved("regression", build=_regression, parts=_regression_parts, check=_check_regression)(
    PromotionTimeCure
)
saved("distribution", build=_distribution, parts=_distribution_parts, in_files=False)(
    CureDistribution
)
pickle_as_contents(CureHead, settle=_read_record)
pickle_as_contents(PromotionTimeCure, settle=_read_record)
pickle_as_contents(CureDistribution)
