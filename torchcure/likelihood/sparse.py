"""A sparse matrix whose product is one `embedding_bag`.

That is quicker than torch's own sparse product. The transpose is stored as a matrix of its own, so
it needs no atomic additions and is deterministic on CUDA.
"""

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
    def of(cls, columns: Tensor, values: Tensor) -> "SparseMatrix":
        """From the same number of entries in each row. Both inputs are (rows, entries in a row)."""
        rows, width = columns.shape
        starts = width * torch.arange(rows, dtype=torch.int32, device=columns.device)
        return cls(columns.flatten().int(), values.flatten(), starts)

    def transposed(self, width: int) -> "SparseMatrix":
        """The transpose of this matrix of so many columns."""
        ordered, order = self.columns.sort(stable=True)
        rows = torch.searchsorted(self.starts, order.int(), right=True, out_int32=True) - 1
        every = torch.arange(width, dtype=torch.int32, device=order.device)
        starts = torch.searchsorted(ordered, every, out_int32=True)
        return SparseMatrix(rows, self.values[order], starts)

    def to(self, dtype: torch.dtype) -> "SparseMatrix":
        return self._replace(values=self.values.to(dtype))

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
