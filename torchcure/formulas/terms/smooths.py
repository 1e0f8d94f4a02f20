"""s(x, k=10)"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchcure.columns.reading import Array
from torchcure.formulas.design import Design, Variables
from torchcure.formulas.terms.syntax import LEAST_K
from torchcure.model.splines import cubic_basis, dense_basis, difference_matrix
from torchcure.model.terms import Part, Term


@dataclass(frozen=True, eq=False)
class SmoothColumns:
    """The k − 2 columns by which a curve bends. Its straight part is the fixed effect x.

    Attributes:
        low, mean, high: Of x in the fitted rows.
        mixing: (k, k − 2), from the B-splines over that range to the columns.
    """

    x: Design
    low: float
    mean: float
    high: float
    mixing: Array

    @classmethod
    def learn(cls, x: Design, values: Array, k: int, weights: Array | None) -> "SmoothColumns":
        """Columns with the identity as their penalty, no regression on [1, x], and unit size."""
        _check_values(x.columns[0], len(np.unique(values)), k)
        low, high = float(values.min()), float(values.max())
        basis = _basis((values - low) / (high - low), k)
        gram = basis.T @ (basis if weights is None else basis * weights[:, None])
        gram /= gram.sum()  # The B-splines add up to 1, so this is the total weight.
        # Coefficients that lie on a line give a line, so the regression stays among B-splines.
        lines, bends = np.vander(np.arange(k), 2), np.linalg.pinv(difference_matrix(k, 2))
        bends -= lines @ np.linalg.solve(lines.T @ gram @ lines, lines.T @ gram @ bends)
        mixing = bends / np.sqrt(np.trace(bends.T @ gram @ bends))
        return cls(x, low, float(np.average(values, weights=weights)), high, mixing)

    @property
    def name(self) -> str:
        return f"s({self.x.columns[0]})"

    @property
    def variables(self) -> Variables:
        return self.x.variables

    def term(self, part: Part) -> Term:
        return Term(self.name, part, self.mixing.shape[1])

    def matrix(self, frame: pd.DataFrame) -> Array:
        return self.at(self.x.matrix(frame)[:, 0])

    def at(self, values: Array) -> Array:
        return _basis((values - self.low) / (self.high - self.low), len(self.mixing)) @ self.mixing


def _basis(x: Array, k: int) -> Array:
    """k cubic B-splines on [0, 1], which go on as lines past its ends."""
    basis = dense_basis(*cubic_basis(torch.from_numpy(x.clip(0, 1)), k - 2), k).numpy()
    slopes = (k - 3) * np.array([-0.5, 0.0, 0.5])
    basis[:, :3] += np.outer(np.minimum(x, 0), slopes)
    basis[:, -3:] += np.outer(np.maximum(x - 1, 0), slopes)
    return basis


def _check_values(x: str, count: int, k: int) -> None:
    if count < k:
        remedy = f"Write s({x}, k={count})" if count >= LEAST_K else f"Enter {x} as it is"
        raise ValueError(
            f"The term 's({x})' needs at least k={k} distinct values, and {x!r} has too few: "
            f"{count}. {remedy}, or C({x}) for an effect of each value."
        )
