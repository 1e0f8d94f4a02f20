"""A sparse matrix whose product is one `embedding_bag`.

That is quicker than torch's own sparse product. The transpose is stored as a matrix of its own, so
it needs no atomic additions and is deterministic on CUDA.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

_WIDEST = {"cpu": 24, "cuda": 256}


class SparseMatrix(NamedTuple):
    """The entries, row after row."""

    columns: Tensor  # (entries,)
    values: Tensor  # (entries,)
    starts: Tensor  # (rows,): each row's first entry

    @classmethod
    def of(cls, columns: Tensor, values: Tensor, width: int) -> "SparseMatrix":
        """D matrices of so many columns along a diagonal, from (D, rows, entries in a row)."""
        sets, rows, count = columns.shape
        offsets = width * torch.arange(sets, device=columns.device)[:, None, None]
        starts = count * torch.arange(sets * rows, dtype=torch.int32, device=columns.device)
        return cls((columns + offsets).flatten().int(), values.flatten(), starts)

    @classmethod
    def of_blocks(cls, dense: Tensor) -> "SparseMatrix":
        """The same, from the non-zero entries of (D, rows, columns)."""
        sets, _, columns = where = dense.nonzero(as_tuple=True)
        counts = dense.count_nonzero(-1).flatten()
        starts = counts.cumsum(0) - counts
        return cls((columns + dense.shape[-1] * sets).int(), dense[where], starts.int())

    @classmethod
    def stack(cls, matrices: Sequence["SparseMatrix"]) -> "SparseMatrix":
        """One below another."""
        columns, values, starts = zip(*matrices, strict=True)
        firsts = accumulate(map(len, columns[:-1]), initial=0)
        moved = [own + first for own, first in zip(starts, firsts, strict=True)]
        return cls(torch.cat(columns), torch.cat(values), torch.cat(moved))

    def transposed(self, width: int) -> "SparseMatrix":
        """The transpose of this matrix of so many columns."""
        ordered, order = self.columns.sort(stable=True)
        rows = torch.searchsorted(self.starts, order.int(), right=True, out_int32=True) - 1
        every = torch.arange(width, dtype=torch.int32, device=order.device)
        starts = torch.searchsorted(ordered, every, out_int32=True)
        return SparseMatrix(rows, self.values[order], starts)

    def times(self, table: Tensor) -> Tensor:
        """The product with D stacked tables: (D, columns / D, C) gives (D, rows / D, C)."""
        sums = embedding_bag(
            self.columns,
            table.flatten(0, 1),
            self.starts,
            mode="sum",
            per_sample_weights=self.values,
        )
        return sums.view(len(table), -1, table.shape[-1])


class Window(NamedTuple):
    """A matrix whose entries lie in a few neighbouring columns, held densely."""

    dense: Tensor  # (D, rows, columns in the window)
    first: int
    width: int  # of the whole matrix

    @classmethod
    def of(cls, columns: Tensor, values: Tensor, width: int) -> "Window":
        """From (D, rows, entries in a row)."""
        first, last = (int(x) for x in columns.aminmax())
        dense = values.new_zeros((*values.shape[:2], last + 1 - first))
        return cls(dense.scatter_add_(-1, columns - first, values), first, width)

    def times(self, table: Tensor, by_chain: bool) -> Tensor:
        return tall_product(self.dense, table.narrow(1, self.first, self.dense.shape[-1]), by_chain)

    def transposed_times(self, rows: Tensor) -> Tensor:
        after = self.width - self.first - self.dense.shape[-1]
        return pad(self.dense.mT.bmm(rows), (0, 0, self.first, after))


class Bags(NamedTuple):
    """A sparse matrix with its transpose."""

    forward: SparseMatrix
    backward: SparseMatrix

    def times(self, table: Tensor, by_chain: bool) -> Tensor:
        return self.forward.times(table)

    def transposed_times(self, rows: Tensor) -> Tensor:
        return self.backward.times(rows)


def tall_product(rows: Tensor, table: Tensor, by_chain: bool) -> Tensor:
    """(D, n, k) times (D, k, C). With `by_chain`, each chain's values lie together in memory.

    In float64 that product takes half the time. It pays only if all that meets it is laid out so.
    """
    return table.mT.bmm(rows.mT).mT if by_chain else rows.bmm(table)


def few_columns(columns: Tensor, values: Tensor, width: int) -> Window | Bags:
    """The quicker form of D tall matrices, from (D, rows, entries in a row).

    Their transposes have a few very long bags, which CUDA would sum serially.
    """
    if columns.numel() and columns.max() - columns.min() < _WIDEST.get(columns.device.type, 0):
        return Window.of(columns, values, width)
    matrix = SparseMatrix.of(columns, values, width)
    return Bags(matrix, matrix.transposed(len(columns) * width))
