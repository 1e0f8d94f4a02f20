"""Tangent features: the leading directions of each row's gradient in a network's weights."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure._console import progress_bar
from torchcure._torch_internals import pytree
from torchcure.model.terms import Part

PREDICTORS: dict[Part, str] = {"incidence": "log_theta", "latency": "log_risk"}
MOST_FEATURES = 300
# A longer gradient is folded to this length. It is a prime, so that no layer's width divides it.
MOST_WIDTH = 4_093

# The directions are learnt from a sample, so that their cost stops growing with the rows.
_MOST_SAMPLED = 4_096
_BLOCK_ROWS, _BLOCK_VALUES = 256, 4_000_000
_SPARE_DIRECTIONS = 20
# The share of the gradients' variance that may be left out.
_NEGLIGIBLE = 1e-3
# A direction of variance λ keeps λ^0.7. The networks have seen these very rows, so what they have
# not learnt is likelier than their gradients make it, and at λ itself the intervals are too narrow.
_TEMPERING = 0.7


class Network(NamedTuple):
    """A predictor f(weights, inputs) of shape (rows,), and the weights to expand it about.

    The inputs are a tensor, or any nest of tensors, with the rows first. The sum of an ensemble
    has its members' gradients side by side.

    Attributes:
        is_recurrent: Whether it has recurrent layers, for which vmap has no rule.
        may_refuse_vmap: Whether it is a user's code, which may do what vmap cannot trace.
    """

    predictor: Callable[[Sequence[Tensor], Any], Tensor]
    weights: Sequence[Tensor]
    is_recurrent: bool = False
    may_refuse_vmap: bool = False

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(weight.numel() for weight in self.weights)


@dataclass(frozen=True, eq=False)
class Tangents:
    """The linear map from a row's gradient g, (P,), to its k features.

    The features are fold(signs · g) · rotation − x · trend.

    Folding adds up the entries whose places are equal modulo `MOST_WIDTH`. With random signs that
    keeps inner products on average, and needs no matrix of P rows. The features have a mean sum of
    squares of 1, and no regression on the columns x that are fitted beside them.

    Attributes:
        signs: (P,), each ±1.
        rotation: (min(P, MOST_WIDTH), k).
        trend: (columns of x, k).
    """

    signs: Tensor
    rotation: Tensor
    trend: Tensor

    @property
    def size(self) -> int:
        """The number of features, k."""
        return self.rotation.shape[1]

    @classmethod
    def learn(
        cls,
        network: Network,
        inputs: Any,
        x: Tensor,
        counted: Tensor,
        generator: torch.Generator,
        progress: bool | None,
    ) -> "Tangents":
        """Learn the map from the gradients of a sample of the rows.

        `x`, (n, c) in float64, holds a constant column. `counted` is a mask of the rows to learn
        from.

        There are no features if the gradients are linear in x.
        """
        flips = torch.randint(2, (network.size,), generator=generator, dtype=torch.int8)
        signs, rows = (2 * flips - 1).to(x.device), counted.nonzero()[:, 0]
        rows = rows[torch.randperm(len(rows), generator=generator)[:_MOST_SAMPLED].to(x.device)]
        x, g = x[rows], x.new_empty(len(rows), min(network.size, MOST_WIDTH))
        for block, folded in _folded(network, take(inputs, rows), signs, g.shape[1], progress):
            g[block] = folded
        rounding = (100 * torch.finfo(network.weights[0].dtype).eps) ** 2
        floor = min(max(rounding, 1e-14), 1e-6) * g.norm() ** 2
        slopes = torch.linalg.pinv(x) @ g
        variances, directions = _principal(g.addmm_(x, slopes, alpha=-1), generator)
        tails = variances.flip(0).cumsum(0).flip(0)
        kept = min(
            int(((tails > _NEGLIGIBLE * tails[0]) & (variances > floor)).sum()), MOST_FEATURES
        )
        wanted = variances[:kept] ** _TEMPERING
        sizes = (len(rows) * wanted / wanted.sum() / variances[:kept]).sqrt()
        rotation = directions[:, :kept] * sizes
        return cls(signs, rotation, slopes @ rotation)

    def features(
        self, network: Network, inputs: Any, x: Tensor, progress: bool | None = False
    ) -> Tensor:
        """Each row's features, (n, k) in float64. No other memory grows with the rows."""
        features = x @ -self.trend
        for block, folded in _folded(network, inputs, self.signs, len(self.rotation), progress):
            features[block] += folded @ self.rotation
        return features


def row_count(inputs: Any) -> int:
    """The number of rows in a tensor, or in a nest of tensors."""
    return len(pytree.tree_leaves(inputs)[0])


def take(inputs: Any, rows: Tensor | slice | None) -> Any:
    """Some rows of each input, on its own device: a sequence's lengths stay on the CPU."""
    return pytree.tree_map(
        lambda values: values[rows.to(values.device) if isinstance(rows, Tensor) else rows], inputs
    )


def _folded(
    network: Network, inputs: Any, signs: Tensor, width: int, progress: bool | None
) -> Iterator[tuple[slice, Tensor]]:
    """Blocks of rows, each with its gradients folded to this width, in float64."""
    size = len(signs)
    step = min(max(_BLOCK_VALUES // size, 1), _BLOCK_ROWS)
    with progress_bar(row_count(inputs), progress, "row", "Gradients") as bar:
        for first in range(0, row_count(inputs), step):
            block = slice(first, first + step)
            # Autograd refuses tensors that were made in inference mode, but not their copies.
            g = _gradients(network, pytree.tree_map(torch.clone, take(inputs, block))).mul_(signs)
            if size > width:
                g = pad(g, (0, -size % width)).unflatten(1, (-1, width)).sum(1, dtype=torch.float64)
            yield block, g.double()
            bar.update(len(g))


@torch.enable_grad()
def _gradients(network: Network, inputs: Any) -> Tensor:
    """Each row's gradient in the flattened weights, (rows, P)."""

    def of_row(weights: Sequence[Tensor], row: Any) -> Tensor:
        return network.predictor(weights, take(row, None)).sum()

    if not network.is_recurrent:
        try:
            pieces = torch.vmap(torch.func.grad(of_row), (None, 0))(list(network.weights), inputs)
        except RuntimeError:
            # Torch has no error type for code that vmap cannot trace, such as a branch on a value.
            # The loop below runs the same code, so an error with any other cause is raised there.
            if not network.may_refuse_vmap:
                raise
        else:
            return torch.cat([piece.reshape(len(piece), -1) for piece in pieces], 1)
    weights, rows = [weight.detach().requires_grad_() for weight in network.weights], []
    for row in range(row_count(inputs)):
        value = network.predictor(weights, take(inputs, slice(row, row + 1))).sum()
        pieces = torch.autograd.grad(value, weights, allow_unused=True, materialize_grads=True)
        rows.append(torch.cat([piece.to_dense().flatten() for piece in pieces]))
    return torch.stack(rows)


def _principal(g: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The leading eigenvalues and vectors of g'g, within the span of random sums of g's rows."""
    count = min(MOST_FEATURES + _SPARE_DIRECTIONS, *g.shape)
    mixing = torch.randn(len(g), count, generator=generator, dtype=torch.float32).to(g)
    span = torch.linalg.qr(g.T @ mixing).Q
    within = g @ span
    variances, vectors = torch.linalg.eigh(within.T @ within)
    return variances.flip(0).clamp(min=0), span @ vectors.flip(1)
