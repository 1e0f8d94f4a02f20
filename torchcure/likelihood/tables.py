"""The parameters as the sums over rows need them."""

from typing import NamedTuple

from torch import Tensor


class Tables(NamedTuple):
    """Each is (data set, size, chain). The strata's baselines lie one after another."""

    phi: Tensor
    beta: Tensor
    gamma: Tensor
    effects: Tensor
    increments: Tensor  # what each quadrature node holds
    totals: Tensor  # their running total


class Slopes(dict[str, Tensor]):
    """The gradient of minus some terms, by the name of the table that they read directly."""

    def add(self, name: str, slope: Tensor) -> None:
        self[name] = self[name].add_(slope) if name in self else slope
