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

_Warp = tuple[float, float] | None
_QUANTILES = 200
# The share of a column's variance that its normal scores leave. A uniform one has 0.04.
_ODD = 0.15
# In prior variance.
_LINE_OVER_BENDS = 4.0


@dataclass(frozen=True, eq=False)
class SmoothColumns:
    """The k − 2 columns by which a curve bends. Its straight part is the fixed effect x.

    Attributes:
        low, mean, high: Of x in the fitted rows.
        mixing: (k, k − 2), from the B-splines over that range to the columns.
        warp: The c and w of a skewed column, whose knots are even in asinh((x − c) / w).
        trend: (k − 2,), the slope on x that is taken out of each column. A spline on a warped axis
            holds a line of its own, and without this the fixed effect would be only part of the
            curve's least-squares slope. It is None where there is no warp, and in older fits.
    """

    x: Design
    low: float
    mean: float
    high: float
    mixing: Array
    warp: _Warp = None
    trend: Array | None = None

    @classmethod
    def learn(cls, x: Design, values: Array, k: int, weights: Array | None) -> "SmoothColumns":
        """Columns with the identity as their penalty, no regression on [1, x], and unit size."""
        _check_values(x.columns[0], len(np.unique(values)), k)
        low, high = float(values.min()), float(values.max())
        warp = _evening_warp(values, weights)
        basis = _basis(_position(values, low, high, warp), k)
        gram = basis.T @ (basis if weights is None else basis * weights[:, None])
        gram /= gram.sum()  # The B-splines add up to 1, so this is the total weight.
        # Coefficients that lie on a line give a line, so the regression stays among B-splines.
        lines, bends = (
            np.vander(np.arange(k, dtype=float), 2),
            np.linalg.pinv(difference_matrix(k, 2)),
        )
        bends -= lines @ np.linalg.solve(lines.T @ gram @ lines, lines.T @ gram @ bends)
        if warp is not None:
            bends = _with_line(bends, lines[:, 0], gram)
        mixing = bends / np.sqrt(np.trace(bends.T @ gram @ bends))
        mean = float(np.average(values, weights=weights))
        weighted = (values - mean) * (1 if weights is None else weights)
        trend = None if warp is None else weighted @ basis @ mixing / (weighted @ (values - mean))
        return cls(x, low, mean, high, mixing, warp, trend)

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
        position = _position(values, self.low, self.high, self.warp)
        columns = _basis(position, len(self.mixing)) @ self.mixing
        return columns if self.trend is None else columns - np.outer(values - self.mean, self.trend)

    def grid(self, points: int) -> Array:
        """Values over the fitted range, as close together as the knots are."""
        if self.warp is None:
            return np.linspace(self.low, self.high, points)
        (centre, width), ends = self.warp, _warped(np.array([self.low, self.high]), self.warp)
        return (centre + width * np.sinh(np.linspace(ends[0], ends[1], points))).clip(
            self.low, self.high
        )


def _warped(values: Array, warp: _Warp) -> Array:
    return values if warp is None else np.arcsinh((values - warp[0]) / warp[1])


def _position(values: Array, low: float, high: float, warp: _Warp) -> Array:
    first, last = _warped(np.array([low, high]), warp)
    return (_warped(values, warp) - first) / (last - first)


def _evening_warp(values: Array, weights: Array | None) -> _Warp:
    """The warp that makes the column look most normal, unless it is nearly as good without one.

    Centred at the least value it is a logarithm, and in the middle it draws in both tails.
    """
    order = values.argsort()
    reached = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    sample = values[order[np.searchsorted(reached, levels * reached[-1])]]
    sample[[0, -1]] = values[order[[0, -1]]]  # One outlier can stretch the knots.
    scores = torch.special.ndtri(torch.from_numpy(levels)).numpy()

    def oddness(warp: _Warp) -> float:
        warped = _warped(sample, warp)
        return 1 - np.corrcoef((warped - warped[0]) / np.ptp(warped), scores)[0, 1] ** 2

    if (plain := oddness(None)) < _ODD:
        return None
    # No narrower than the gaps near its centre, or a heap of equal values would stand far apart.
    distinct, warps = np.unique(sample), []
    for centre in (distinct[0], float(np.median(sample)), distinct[-1]):
        nearest = np.sort(np.abs(distinct - centre))[min(2, len(distinct) - 1)]
        warps += [(float(centre), float(w)) for w in np.geomspace(nearest, np.ptp(sample), 16)]
    best = min(warps, key=oddness)
    return best if oddness(best) < plain - _ODD / 2 else None


def _with_line(bends: Array, line: Array, gram: Array) -> Array:
    """The fixed effect x is no line on a warped axis, so that takes the place of the least bend."""
    sizes, directions = np.linalg.eigh(bends.T @ gram @ bends)
    line = line - gram.sum(0) @ line
    line = line * np.sqrt(_LINE_OVER_BENDS * sizes.sum() / (line @ gram @ line))
    return np.column_stack([line, bends @ directions[:, 1:]])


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
