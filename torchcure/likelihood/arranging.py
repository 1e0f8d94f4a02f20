"""Rows in the number and order that the sums are quickest for. No result by row passes here."""

from dataclasses import fields

import torch
from torch import Tensor

from torchcure.model.data import CureData, case_weights, time_bits

# With fewer rows, the cost of an operation is in its dispatch.
_MANY_ROWS = 4096


def block_order(data: CureData) -> Tensor:
    """The positions of the censored rows and then of the events, each in order of time.

    A block of such rows is of one kind, and lies within a few of the baseline's panels.
    """
    if len(data) <= _MANY_ROWS:
        return torch.arange(len(data), device=data.time.device)
    return time_bits(data).add_(~data.event, alpha=1 - 2**63).argsort(stable=True)


def merged(data: CureData) -> CureData:
    """Equal rows as one with their weight, if there are enough rows and ties for that to pay."""
    some = data.time[:: max(len(data) // _MANY_ROWS, 1)]
    if len(data) <= _MANY_ROWS or len(some.unique()) == len(some):
        return data
    given = {field.name: getattr(data, field.name) for field in fields(data)}
    given = {name: x.detach() for name, x in given.items() if x is not None and name != "weights"}
    columns = [x for values in given.values() for x in values.reshape(len(data), -1).T]
    # A hash sorts far faster than whole rows do, and the check below makes it safe.
    key = torch.zeros(len(data), dtype=torch.int64, device=data.time.device)
    for column in columns:
        key.bitwise_xor_(key >> 29).mul_(0x5851F42D4C957F2D).add_(column.double().view(torch.int64))
    ordered, order = key.sort(stable=True)
    _, counts = ordered.unique_consecutive(return_counts=True)
    first = order[counts.cumsum(0) - counts]
    same = first.repeat_interleave(counts)
    if len(first) == len(data) or not all(x[order].equal(x[same]) for x in columns):
        return data
    weights = torch.segment_reduce(case_weights(data)[order].double(), "sum", lengths=counts)
    return CureData(**{name: x[first] for name, x in given.items()}, weights=weights)
