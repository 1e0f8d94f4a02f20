"""Noticing events that the spline does not reach."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcure.exceptions import DataWarning, warn
from torchcure.model.data import is_traced
from torchcure.nn.record import Record

# A thin tail's own horizon leaves up to about ten untied events past it.
_MANY, _LARGE_SHARE = 20, 0.1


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
        with suppress(RuntimeError):  # Under vmap there is nothing that could be kept.
            rows: Any = {name: x.detach() for name, x in batch.items()}
            if time.is_cpu:  # NumPy's small operations cost a quarter of torch's.
                rows = {name: x.numpy() for name, x in rows.items()}
            events = rows["event"] * rows["weights"] if "weights" in rows else rows["event"]
            is_late = rows["time"] > max(record.horizon, record.last_event or 0)
            self.events = self.events + events.sum()
            self.late = self.late + (events * is_late).sum()
        self.rows += time.numel()
        self.is_epoch = self.rows >= dataset_size
        if time.is_cpu:
            self.report(record.horizon)

    def report(self, horizon: float) -> None:
        """Warn, once, if the counts so far call for it."""
        is_epoch, (events, late) = self.is_epoch, (0.0, 0.0)
        with suppress(RuntimeError):  # Under vmap, and on fake or meta tensors, there is no value.
            events, late = float(self.events), float(self.late)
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
