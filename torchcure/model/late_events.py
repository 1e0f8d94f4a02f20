"""Noticing that a head is being trained on events that its spline does not reach."""

from dataclasses import dataclass

from torch import Tensor

from torchcure.exceptions import DataWarning, warn

# A thin tail's own horizon leaves up to about ten untied events past it.
_MANY, _LARGE_SHARE = 20, 0.1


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
        is_many = self.late > max(_MANY, _LARGE_SHARE * self.events)
        if is_many or (is_epoch and self.late > max(_MANY / 2, self.events / 2)):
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
