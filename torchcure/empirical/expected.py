"""What the estimators need to know of deaths from other causes. A life table supplies it."""

from collections.abc import Iterator
from typing import Any, Protocol, Self

from torch import Tensor


class Expected(Protocol):
    """The known background hazard of n rows."""

    def __getitem__(self, rows: Any) -> Self: ...

    def accrued(self, times: Tensor) -> Tensor:
        """The cumulative hazard at each row's own times, (n, m)."""

    def batches(self, until: float, width: int = 1) -> Iterator[tuple[slice, Any]]:
        """A few rows at a time, each with what gives their `survival`."""
