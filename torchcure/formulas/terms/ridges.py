"""ridge(a, b, ...)"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchcure.columns.reading import Array, finite_table
from torchcure.formulas.design import Design, Variables
from torchcure.model.terms import Part, Term

# So many directions stand for all those that the fitted rows do not span.
SKETCH = 64
# A scaled row has a length of about 1. A shorter part of it than this is rounding.
_NOTHING = 1e-7


def ridge_size(columns: int, rows: int) -> int:
    """The most coefficients that a ridge can have."""
    return min(columns, rows + SKETCH)


@dataclass(frozen=True, eq=False)
class RidgeColumns:
    """p standardised columns over the root of their number, so that σ is the sd of their sum.

    Very wide ones are turned into their coordinates in the fitted rows' span, which leaves the
    posterior as it was. What a new row has outside that span keeps its prior variance: its exact
    length goes into `SKETCH` further columns, along a fixed projection of its direction.

    Attributes:
        plain: The frame's columns that enter as they are. The `computed` ones follow them.
        centre, scale: (p,), what to subtract and to multiply by. A constant column's scale is 0.
        rotation: (p, rank + SKETCH), orthonormal, or (p, 0) if the columns are not turned.
    """

    name: str
    plain: list[str]
    computed: Design
    centre: Array
    scale: Array
    rotation: Array

    @classmethod
    def learn(
        cls,
        name: str,
        plain: list[str],
        computed: Design,
        rows: pd.DataFrame,
        weights: Array | None,
    ) -> "RidgeColumns":
        x = _read(rows, plain, computed)
        size = np.abs(x).max(0)
        if not (varies := np.ptp(x, axis=0) > 1e-14 * size).any():
            raise ValueError(f"Every column of the term {name!r} is constant. Leave it out.")
        centre, scale = np.average(x, 0, weights), np.zeros_like(size)
        x -= centre
        variance = np.average((x[:, varies] / size[varies]) ** 2, 0, weights)
        scale[varies] = 1 / (size[varies] * np.sqrt(variance * varies.sum()))
        is_turned = ridge_size(len(scale), len(x)) < len(scale)
        rotation = _rotation(x * scale) if is_turned else np.empty((len(scale), 0))
        return cls(name, plain, computed, centre, scale, rotation)

    @property
    def columns(self) -> list[str]:
        return self.plain + self.computed.columns

    @property
    def variables(self) -> Variables:
        return dict.fromkeys(self.plain) | self.computed.variables

    @property
    def span(self) -> Array:
        """(p, rank), the directions in which the fitted rows vary, if the columns are turned."""
        return self.rotation[:, :-SKETCH]

    def term(self, part: Part) -> Term:
        return Term(self.name, part, self.rotation.shape[1] or len(self.scale))

    def matrix(self, frame: pd.DataFrame) -> Array:
        x = _read(frame, self.plain, self.computed)
        x -= self.centre
        x *= self.scale
        if not self.rotation.size:
            return x
        turned = x @ self.rotation
        x -= turned[:, :-SKETCH] @ self.span.T
        outside, sketched = (np.linalg.norm(part, axis=1) for part in (x, turned[:, -SKETCH:]))
        is_new = (outside > _NOTHING) & (sketched > 0)
        turned[is_new, -SKETCH:] *= (outside[is_new] / sketched[is_new])[:, None]
        turned[~is_new, -SKETCH:] = 0
        return turned


def _read(frame: pd.DataFrame, plain: list[str], computed: Design) -> Array:
    return np.concatenate([finite_table(frame, plain), computed.matrix(frame)], axis=1)


def _rotation(x: Array) -> Array:
    directions, lengths, _ = np.linalg.svd(x.T, full_matrices=False)
    span = directions[:, lengths > _NOTHING / 10]
    others = np.random.default_rng(0).standard_normal((len(span), SKETCH))
    return np.concatenate([span, np.linalg.qr(others - span @ (span.T @ others))[0]], axis=1)
