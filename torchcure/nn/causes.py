"""Competing risks on tensors."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from torchcure._torch_internals import pytree
from torchcure.model.data import as_rows
from torchcure.nn.distribution import CureDistribution, curve_behind, time_grid
from torchcure.nn.log_prob import checked
from torchcure.nn.panels import accumulated, incidence_rule, panel_edges


@dataclass(frozen=True, eq=False)
class CausesDistribution:
    """The first of several events, each with the cause-specific hazard of a `CureDistribution`.

    Times, `survived`, `len` and indexing are as in that class.

    Attributes:
        laws: Each cause's distribution, for the same rows. The k-th name is cause k, from 1.

    Example:
        The examples of the methods go on from this one.

        >>> import torch
        >>> import torchcure as tc
        >>> frozen = tc.CureHead(horizon=10.0).requires_grad_(False)
        >>> default, prepay = frozen(torch.tensor([-1.0, 1.0])), frozen(torch.zeros(2))
        >>> loans = tc.CausesDistribution({"default": default, "prepay": prepay})
        >>> len(loans)
        2
    """

    laws: Mapping[Hashable, CureDistribution]

    def __post_init__(self) -> None:
        laws = list(self.laws.values()) if isinstance(self.laws, Mapping) else []
        if not laws or not all(isinstance(law, CureDistribution) for law in laws):
            raise TypeError("laws must be a dict from each cause's name to its CureDistribution.")
        # Tools put other things in a tree's leaves too.
        shapes = [x.log_theta.shape for x in laws if isinstance(x.log_theta, Tensor)]
        if any(shape != shapes[0] for shape in shapes):
            raise ValueError(
                f"Every cause needs the same draws and rows; got {[tuple(x) for x in shapes]}."
            )

    def __len__(self) -> int:
        return len(next(iter(self.laws.values())))

    def __getitem__(self, rows: Any) -> "CausesDistribution":
        return self._map(lambda law: law[rows])

    def log_prob(self, time: Tensor, cause: Tensor, *, entry: Tensor | None = None) -> Tensor:
        """Each row's log-likelihood, (..., n). A `cause` of 0 is a censoring.

        Example:
            >>> loans.log_prob(torch.tensor([2.0, 9.0]), torch.tensor([1, 0])).tolist()
            [-3.75, -2.21]
        """
        cause, laws = as_rows("cause", cause), enumerate(self.laws.values(), 1)
        each = [law.log_prob(time, cause == k, entry=entry) for k, law in laws]
        known = reduce(torch.logical_or, [cause == k for k in range(len(each) + 1)])
        rule = f"cause must be 0 (censored), or a cause's place from 1 to {len(each)}"
        return checked(reduce(torch.add, each), {rule: known.to(each[0].device)})

    def survival(self, times: Any, *, survived: Any = None) -> Tensor:
        """The probability of no event of any cause, (..., n) or (..., n, m).

        Example:
            >>> loans.survival(5.0).tolist()
            [0.58, 0.23]
        """
        return reduce(torch.mul, [x.survival(times, survived=survived) for x in self.laws.values()])

    def cumulative_incidence(self, times: Any, *, survived: Any = None) -> Tensor:
        """The probability that each cause comes first and by each time, (..., n, causes, m).

        One time gives (..., n, causes). With `survival` they add up to 1.

        Example:
            >>> loans.cumulative_incidence([5.0]).flatten(1).tolist()
            [[0.11, 0.30], [0.56, 0.21]]
        """
        causes = list(self.laws.values())
        grid, squeeze = time_grid(causes[0], times)
        baselines = [curve_behind(cause).baseline for cause in causes]
        edges = panel_edges(baselines, 1e4 * baselines[0].horizon).to(grid)
        rule = incidence_rule([partial(x.cumulative_hazard, survived=survived) for x in causes])
        total = accumulated(rule, edges, grid).movedim((0, 2, 1), (-3, -2, -1))
        total = total.reshape(*causes[0].log_theta.shape, *total.shape[-2:])
        return total.squeeze(-1) if squeeze else total

    def to(self, device: torch.device | str) -> "CausesDistribution":
        """The same distribution on another device.

        Example:
            >>> loans.to("cpu").survival(5.0).device.type
            'cpu'
        """
        return self._map(lambda law: law.to(device))

    def detach(self) -> "CausesDistribution":
        """The same distribution, cut off from autograd.

        Example:
            >>> loans.detach().survival(5.0).requires_grad
            False
        """
        return self._map(CureDistribution.detach)

    def _map(self, change: Callable[[CureDistribution], CureDistribution]) -> "CausesDistribution":
        return CausesDistribution({name: change(law) for name, law in self.laws.items()})


def _unflatten(leaves: Any, _: None) -> CausesDistribution:
    return CausesDistribution(*leaves)


pytree.register_pytree_node(
    CausesDistribution,
    lambda causes: ([dict(causes.laws)], None),
    _unflatten,
    flatten_with_keys_fn=lambda causes: ([(pytree.GetAttrKey("laws"), dict(causes.laws))], None),
    serialized_type_name="torchcure.CausesDistribution",
)
