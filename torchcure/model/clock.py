"""The axis on which a baseline's knots are even."""

from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Shares = TypeVar("Shares", np.ndarray, Tensor)


class Clock(NamedTuple):
    """A position x from 0 to 1 is the share s = slope · x + (1 − slope) x² of the way to T.

    A knot where the data say nothing puts a thin, bent valley in the posterior. So the data may
    move the knots: past a first step of rounded times, or to where the first row enters.

    Attributes:
        start: The time from which the way is counted. There is no hazard before it.
        slope: 0 for knots that are even in √t, and 1 for those even in t.
    """

    start: float = 0.0
    slope: float = 0.0

    def share(self, x: Shares) -> Shares:
        return self.slope * x + (1 - self.slope) * x**2

    def position(self, s: Tensor) -> Tensor:
        if self.slope == 1:
            return s
        if self.slope == 0:  # The floor keeps the derivative finite at time 0.
            return s.clamp(min=torch.finfo(s.dtype).tiny).sqrt()
        return 2 * s / (self.slope + (self.slope**2 + 4 * (1 - self.slope) * s).sqrt())
