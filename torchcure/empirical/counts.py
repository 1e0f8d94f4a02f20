"""Effective numbers of subjects in sets of weighted rows."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcure.empirical.curves import weight_from
from torchcure.model.data import CureData, case_weights

# Sums of weights are inexact, and a count of 10 must not be read as just under 10.
ROUNDING = 1e-6


def effective_number(data: CureData, total: Callable[[Tensor], Tensor]) -> Tensor:
    """The number of subjects in each of some sets. `total` sums rows' values by set.

    With sampling weights w it is Kish's effective number, (Σ w)² / Σ w², which does not depend on
    their scale: one sampled subject counts once, however many others it stands for.
    """
    weights = case_weights(data).double()
    if data.importance is None or not (weights > 0).any():
        return total(weights)
    sums, squares = total(weights), total(weights * data.importance)
    # Where a set is empty both sums are rounding error, and their ratio could be anything.
    return sums / (squares / sums).nan_to_num(0.0).clamp(min=data.importance[weights > 0].min())


def subjects_among(data: CureData, chosen: Tensor) -> float:
    """The effective number of subjects in the rows of a mask."""
    return float(effective_number(data, lambda values: values[chosen].sum()))


def subjects_at_risk(data: CureData, times: Tensor, until: Tensor) -> Tensor:
    """The effective number at risk at each increasing time, if each row stays `until` its own."""

    def total(values: Tensor) -> Tensor:
        left = weight_from(times, until, values)
        if data.entry is None:
            return left
        return left - weight_from(times, data.entry.to(times), values * (data.entry > 0))

    return effective_number(data, total)


def scaled_by_events(data: CureData) -> CureData:
    """The rows, with sampling weights scaled so that the events sum to their effective number.

    The events hold a survival model's information. At a mean of 1 over all rows, the cases of a
    case-cohort sample would count for next to nothing, and the priors would take over.
    """
    weights = case_weights(data)
    if data.importance is None or not (events := weights * data.event).any():
        return data
    scale = events.sum() / (events * data.importance).sum()
    return replace(data, weights=weights * scale, importance=data.importance * scale)


def exit_times(data: CureData) -> Tensor:
    """When each row was last seen: its time, or the upper end of its event's interval."""
    return data.time if data.upper is None else torch.where(data.event, data.upper, data.time)


def subjects_straddling(data: CureData, times: Tensor) -> Tensor:
    """The effective number of events whose interval has each increasing time strictly inside."""
    lower, upper = data.time.to(times), exit_times(data).to(times)

    def total(values: Tensor) -> Tensor:
        values = values * (upper > lower)
        ending_later = weight_from(times, upper.nextafter(lower), values)
        return ending_later - weight_from(times, lower, values)

    return effective_number(data, total)
