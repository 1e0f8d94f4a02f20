"""Noticing events that the spline does not reach."""

from dataclasses import dataclass

from torch import Tensor

from torchcure.exceptions import DataWarning, warn

# A thin tail's own horizon leaves up to about ten untied events past it.
_MANY, _LARGE_SHARE = 20, 0.1


def are_many(late: float, events: float, *, is_all: bool) -> bool:
    """Whether too many events lie past a horizon. A share of only some rows says less."""
    is_most = is_all and late > max(_MANY / 2, events / 2)
    return is_most or late > max(_MANY, _LARGE_SHARE * events)


@dataclass
class LateEvents:
    """Counts over one epoch at a time, so that the size of a batch does not matter."""

    rows: int = 0
    events: float = 0.0
    late: float = 0.0
    has_warned: bool = False

    def count(self, events: Tensor, is_late: Tensor, dataset_size: float, horizon: float) -> None:
        """Add a batch, in which `events` holds each event's weight and 0 for the other rows."""
        try:
            total, late = events.sum().item(), (events * is_late).sum().item()
        except RuntimeError:  # Under vmap, and on fake or meta tensors, there is no value to read.
            return
        self.rows, self.events = self.rows + events.numel(), self.events + total
        self.late += late
        is_epoch = self.rows >= dataset_size
        if are_many(self.late, self.events, is_all=is_epoch):
            self.has_warned = True
            warn(
                DataWarning(
                    f"{self.late:,.0f} of the last {self.events:,.0f} training events lie past the "
                    f"head's horizon, {horizon:g}, where it cannot learn the hazard's shape. Build "
                    "it with CureHead.from_outcomes(time, event), on times in the same unit."
                )
            )
        if is_epoch:
            self.rows, self.events, self.late = 0, 0.0, 0.0
