"""s(x, k=10, by=g): a penalized curve, or one for each level of g."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchcure._records import LARGEST, expect, expect_number, expect_tensor, saved
from torchcure.columns.reading import Array, find_column, kind_of
from torchcure.formulas.design import Design, Variables, read_rows
from torchcure.formulas.learning import Sample
from torchcure.formulas.parsing import Atom, Product
from torchcure.model.splines import cubic_basis, dense_basis, difference_matrix
from torchcure.model.terms import Part, Term
from torchcure.terms.base import (
    MOST_LEVELS,
    Asked,
    Band,
    Call,
    FormulaTerm,
    TermDraws,
    columns_of,
    design_of,
    expect_one_column,
    one_number,
    operand,
    require,
    setting,
    wrapped,
)

LEAST_K, DEFAULT_K, MOST_K = 4, 10, 100

_Warp = tuple[float, float] | None
_POINTS = 101
_QUANTILES = 200
# The share of a column's variance that its normal scores leave. A uniform one has 0.04.
_ODD = 0.15
# In prior variance.
_LINE_OVER_BENDS = 4.0


@saved("smooth")
@dataclass(frozen=True, eq=False)
class SmoothColumns(FormulaTerm):
    """The term s(x). Its k − 2 columns are the curve's departure from a straight line.

    The straight part is the fixed effect x.

    With `by`, each level has a copy of those columns, which is 0 in the other levels' rows, and a
    straight part of its own. All the curves share their knots and their σ, and each averages 0 over
    all the fitted values of x. So the fixed effect of `by` is the curves' mean difference.

    Attributes:
        low, mean, high: Of x in the fitted rows.
        mixing: (k, k − 2), from the B-splines over that range to the columns.
        warp: The c and w of a skewed column, whose knots are even in asinh((x − c) / w).
        trend: (k − 2,), the slope on x that is taken out of each column. A spline on a warped axis
            holds a line of its own, and without this the fixed effect would be only part of the
            curve's least-squares slope. It is None where there is no warp, and in older fits.
        by: The column or expression whose levels have their own curves.
        slopes: The design of by:center(x), whose columns are the levels' straight parts.
    """

    x: Design
    low: float
    mean: float
    high: float
    mixing: Array
    warp: _Warp = None
    trend: Array | None = None
    by: str | None = None
    slopes: Design | None = None
    function, settings = "s", ("k", "by")

    @classmethod
    def read(cls, call: Call, part: str, sample: Sample) -> Iterator[Asked]:
        require(len(call.operands) == 1, "A smooth is of one column: s(x), or s(x, k=10, by=g).")
        (x,), k = call.operands, setting(call, "k", sample, DEFAULT_K)
        is_whole = isinstance(k, int | np.integer) and LEAST_K <= k <= MOST_K
        require(is_whole, f"k must be a whole number from {LEAST_K} to {MOST_K}; got {k!r}.")
        by = operand(call.settings["by"], sample.labels) if "by" in call.settings else None
        straight: Product = (x,) if by is None else (_as_levels(by, sample), wrapped("center", x))
        asked = Asked(
            x.text,
            lambda: cls._learn(x, int(k), by, straight, sample),
            size=k - 2,
            fixed=[straight],
            conflict=f"It is also there with k={k}{f', by={by.text}' if by else ''}. Keep one: "
            "each holds the whole effect of its column.",
        )
        if by is not None:
            lines, levels = (x.text, straight[1].text), (by.text, wrapped("C", by).text)
            spanned = [{line} for line in lines] + [{a, b} for a in lines for b in levels]
            asked = asked._replace(replaces=spanned, main_effect=by)
        yield asked

    @classmethod
    def _learn(
        cls, atom: Atom, k: int, by: Atom | None, straight: Product, sample: Sample
    ) -> "SmoothColumns":
        """Columns with the identity as their penalty, no regression on [1, x], and unit size."""
        (x, values), weights = one_number(atom, f"s({atom.text})", sample), sample.weights
        _check_values(x.columns[0], len(np.unique(values)), k)
        low, high = float(values.min()), float(values.max())
        warp = _evening_warp(values, weights)
        basis = _basis(_position(values, low, high, warp), k)
        gram = basis.T @ (basis if weights is None else basis * weights[:, None])
        gram /= gram.sum()  # The B-splines add up to 1, so this is the total weight.
        # Coefficients that lie on a line give a line, so the regression stays among B-splines.
        lines = np.vander(np.arange(k, dtype=float), 2)
        bends = np.linalg.pinv(difference_matrix(k, 2))
        bends -= lines @ np.linalg.solve(lines.T @ gram @ lines, lines.T @ gram @ bends)
        if warp is not None:
            bends = _with_line(bends, lines[:, 0], gram)
        mixing = bends / np.sqrt(np.trace(bends.T @ gram @ bends))
        mean = float(np.average(values, weights=weights))
        weighted = (values - mean) * (1 if weights is None else weights)
        trend = None if warp is None else weighted @ basis @ mixing / (weighted @ (values - mean))
        if by is None:
            return cls(x, low, mean, high, mixing, warp, trend)
        slopes, _ = design_of([straight], sample)
        _check_levels(by.text, len(slopes.columns))
        return cls(x, low, mean, high, mixing, warp, trend, by.text, slopes)

    @property
    def name(self) -> str:
        return f"s({self.x.columns[0]}{f', by={self.by}' if self.by else ''})"

    @property
    def variables(self) -> Variables:
        return (self.slopes or self.x).variables

    @property
    def fixed_columns(self) -> list[str]:
        return (self.slopes or self.x).columns

    def term(self, part: Part) -> Term:
        return Term(self.name, part, self.mixing.shape[1] * len(self.fixed_columns))

    def matrix(self, frame: pd.DataFrame) -> Array:
        columns = self.at(self.x.matrix(frame)[:, 0])
        if self.slopes is None:
            return columns
        indicators = self.slopes.factors[0].table(read_rows(frame, self.variables), len(frame))
        return np.hstack([is_level[:, None] * columns for is_level in indicators.T])

    def effects(self, draws: TermDraws, band: Band) -> pd.DataFrame:
        """The whole curve, straight part included, and with `by` that of each level."""
        grid, u = self.grid(_POINTS), draws.coefficients.unflatten(1, (len(self.fixed_columns), -1))
        line, bends = u.new_tensor(grid - self.mean), u.new_tensor(self.at(grid))
        curves = (draws.fixed[..., None] * line + u @ bends.T).flatten(1)
        index = pd.Index(grid, name=self.x.columns[0])
        if self.slopes is not None:
            levels = pd.Index(self.slopes.factors[0].levels or [], name=self.by)
            index = pd.MultiIndex.from_product([levels, index])
        return band(curves, index)

    def at(self, values: Array) -> Array:
        """The smooth's k − 2 columns at some values of x."""
        position = _position(values, self.low, self.high, self.warp)
        columns = _basis(position, len(self.mixing)) @ self.mixing
        return columns if self.trend is None else columns - np.outer(values - self.mean, self.trend)

    def grid(self, points: int) -> Array:
        """Values over the fitted range of x, evenly spaced on the scale of the knots."""
        if self.warp is None:
            return np.linspace(self.low, self.high, points)
        (centre, width), ends = self.warp, _warped(np.array([self.low, self.high]), self.warp)
        values = centre + width * np.sinh(np.linspace(ends[0], ends[1], points))
        return values.clip(self.low, self.high)

    def check_saved(self) -> None:
        expect_one_column(self.x)
        ends, k = (self.low, self.mean, self.high), len(self.mixing)
        is_ordered = (
            -LARGEST <= self.low <= self.mean <= self.high <= LARGEST and self.low < self.high
        )
        expect(is_ordered, "A smooth's low, mean and high", "in order", ends)
        expect_tensor("A smooth's mixing", self.mixing, (max(k, 4), k - 2))
        if self.trend is not None:
            expect_tensor("A smooth's trend", self.trend, [k - 2])
        if self.warp is not None:
            expect_number("A warp's width", self.warp[1], 1 / LARGEST)
            first, last = _warped(np.array([self.low, self.high]), self.warp)
            expect(
                first < last, "A smooth's warp", "one that keeps its range's ends apart", self.warp
            )
        if self.slopes is not None:
            levels = self.slopes.factors[0].levels if self.slopes.factors else None
            is_sound = self.by and levels and len(levels) == len(self.slopes.columns)
            expect(is_sound, "A smooth's slopes", "one for each level of by", self.slopes.columns)


def _as_levels(by: Atom, sample: Sample) -> Atom:
    """The factor whose levels are the values of `by`, be they labels or numbers."""
    require(columns_of(by, sample), "by= takes a column, with no quotes: s(x, by=arm).")
    if by.code is None:
        _check_levels(by.text, (column := find_column(sample.frame, by.text)).nunique())
        if kind_of(column) == "label":
            return by
    return wrapped("C", by)


def _check_levels(by: str, count: int) -> None:
    require(count > 1, f"by= needs at least two levels, and {by!r} is constant. Leave it out.")
    require(
        count <= MOST_LEVELS,
        f"by= gives each level a curve, and {by!r} has {count:,}. The limit is {MOST_LEVELS}: "
        "merge levels, cut a number into bands with pd.cut, or write (0 + x | g) for many slopes.",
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

    def non_normality(warp: _Warp) -> float:
        warped = _warped(sample, warp)
        return 1 - np.corrcoef((warped - warped[0]) / np.ptp(warped), scores)[0, 1] ** 2

    if (plain := non_normality(None)) < _ODD:
        return None
    # No narrower than the gaps near its centre, or a heap of equal values would stand far apart.
    distinct, warps = np.unique(sample), []
    for centre in (distinct[0], float(np.median(sample)), distinct[-1]):
        nearest = np.sort(np.abs(distinct - centre))[min(2, len(distinct) - 1)]
        warps += [(float(centre), float(w)) for w in np.geomspace(nearest, np.ptp(sample), 16)]
    best = min(warps, key=non_normality)
    return best if non_normality(best) < plain - _ODD / 2 else None


def _with_line(bends: Array, line: Array, gram: Array) -> Array:
    """Replace the least variable column with a line on the warped axis.

    The fixed effect x is not a straight line on that axis, so it cannot supply one.
    """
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
