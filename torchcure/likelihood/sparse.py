"""A sparse matrix whose product is one `embedding_bag`.

That is quicker than torch's own sparse product. The transpose is stored as a matrix of its own, so
it needs no atomic additions and is deterministic on CUDA.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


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
