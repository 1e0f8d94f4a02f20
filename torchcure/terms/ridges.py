"""ridge(a, b, ...): many columns whose effects are shrunk together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._records import LARGEST, expect, expect_tensor, saved
from torchcure.columns.reading import Array, finite_table, listed
from torchcure.formulas.design import Design, Variables
from torchcure.formulas.learning import Sample
from torchcure.formulas.parsing import Atom
from torchcure.model.terms import Part, Term
from torchcure.terms.base import (
    Asked,
    Band,
    Call,
    FormulaTerm,
    TermDraws,
    columns_of,
    design_of,
    many_inputs,
    refuse_labels,
)

MAX_RIDGE_COLUMNS = 20_000
# So many directions stand for all those that the fitted rows do not span.
SKETCH = 64
# A scaled row has a length of about 1. A shorter part of it than this is rounding.
_NOTHING = 1e-7
_BLOCK = 128
# Past this, `fit.draws` leaves a ridge in the few directions that were sampled.
_MOST_BYTES = 10**9


def ridge_size(columns: int, rows: int) -> int:
    """The most coefficients that a ridge can have."""
    return min(columns, rows + SKETCH)


@saved("ridge")
@dataclass(frozen=True, eq=False)
class RidgeColumns(FormulaTerm):
    """The term ridge(...). Its columns are standardised and divided by √p.

    σ is then the sd of their combined effect.

    Very wide ones are turned into their coordinates in the fitted rows' span, which leaves the
    posterior as it was. What a new row has outside that span keeps its prior variance: its exact
    length goes into `SKETCH` further columns, along a fixed projection of its direction.

    Attributes:
        plain: The frame's columns that enter as they are. The `computed` ones follow them.
        centre, scale: (p,), what to subtract and to multiply by. A constant column's scale is 0.
        rotation: (p, rank + SKETCH), orthonormal, or (p, 0) if the columns are not turned.
        unseen: How many of its last columns lie outside the span: `SKETCH`, when it was fitted.
    """

    name: str
    plain: list[str]
    computed: Design
    centre: Array
    scale: Array
    rotation: Array
    unseen: int = 64  # Files that do not say had so many.
    function, settings = "ridge", ("prefix",)

    @classmethod
    def read(cls, call: Call, part: str, sample: Sample) -> Iterator[Asked]:
        plain, expressions = many_inputs(call, sample)
        _check_width(width := len(plain) + len(expressions))
        yield Asked(
            frozenset([*plain, *(x.text for x in expressions)]),
            lambda: cls._learn(plain, expressions, sample),
            size=ridge_size(width, len(sample.frame)),
            taken=plain + [name for x in expressions for name in columns_of(x, sample)],
        )

    @classmethod
    def _learn(cls, plain: list[str], expressions: list[Atom], sample: Sample) -> "RidgeColumns":
        refuse_labels(plain, "ridge", sample)
        computed, _ = design_of([(atom,) for atom in expressions], sample)
        if coded := [factor.name for factor in computed.factors if factor.levels]:
            raise ValueError(
                f"The term 'ridge' needs numbers, and {coded[0]!r} gives labels. Write (1 | g) to "
                "shrink the effects of a column's labels."
            )
        _check_width(len(plain) + len(computed.columns))
        x, weights = _read(sample.frame, plain, computed), sample.weights
        size = np.abs(x).max(0)
        if not (varies := np.ptp(x, axis=0) > 1e-14 * size).any():
            raise ValueError(
                f"Every column of the ridge of {listed(plain + computed.columns)} is constant. "
                "Leave it out."
            )
        centre, scale = np.average(x, 0, weights), np.zeros_like(size)
        x -= centre
        variance = np.average((x[:, varies] / size[varies]) ** 2, 0, weights)
        scale[varies] = 1 / (size[varies] * np.sqrt(variance * varies.sum()))
        is_turned = ridge_size(len(scale), len(x)) < len(scale)
        rotation = _rotation(x * scale) if is_turned else np.empty((len(scale), 0))
        return cls("ridge", plain, computed, centre, scale, rotation, SKETCH)

    def among(self, others: Sequence["RidgeColumns"]) -> "RidgeColumns":
        return replace(self, name=f"ridge{others.index(self) + 1}") if others[1:] else self

    @property
    def columns(self) -> list[str]:
        """The names of its p columns, before any rotation."""
        return self.plain + self.computed.columns

    @property
    def variables(self) -> Variables:
        return dict.fromkeys(self.plain) | self.computed.variables

    @property
    def covariates(self) -> dict[str, str]:
        return dict.fromkeys(self.variables, self.name)

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.columns, name="column")

    @property
    def span(self) -> Array:
        """(p, rank), the directions in which the fitted rows vary, if the columns are turned."""
        return self.rotation[:, : -self.unseen]

    def term(self, part: Part) -> Term:
        return Term(self.name, part, self.rotation.shape[1] or len(self.scale))

    def matrix(self, frame: pd.DataFrame) -> Array:
        x = _read(frame, self.plain, self.computed)
        x -= self.centre
        x *= self.scale
        if not self.rotation.size:
            return x
        turned = x @ self.rotation
        x -= turned[:, : -self.unseen] @ self.span.T
        outside, sketched = (
            np.linalg.norm(part, axis=1) for part in (x, turned[:, -self.unseen :])
        )
        is_new = (outside > _NOTHING) & (sketched > 0)
        turned[is_new, -self.unseen :] *= (outside[is_new] / sketched[is_new])[:, None]
        turned[~is_new, -self.unseen :] = 0
        return turned

    def effects(self, draws: TermDraws, band: Band) -> pd.DataFrame:
        index, blocks = self.index, self._by_column(draws.coefficients, draws.sd, draws.stream)
        return pd.concat(band(x, index[block]) for block, x in blocks)

    def reported(self, key: str, sampled: Tensor, sd: Tensor, stream: int) -> dict[str, Tensor]:
        u = sampled.flatten(0, 1)
        if self.rotation.size and 8 * len(u) * len(self.scale) > _MOST_BYTES:
            return {f"{key} (rotated)": sampled}
        values = u.new_empty(len(u), len(self.scale))
        for columns, block in self._by_column(u, sd.to(u), stream):
            values[:, columns] = block
        return {key: values.unflatten(0, sampled.shape[:2])}

    def _by_column(self, u: Tensor, sd: Tensor, stream: int) -> Iterator[tuple[slice, Tensor]]:
        """Blocks of columns, each with its draws of the coefficients per unit of the column.

        Turned columns have V u + σ (I − VV') ε for a standard normal ε, since the data say nothing
        outside their span V. Each block of ε is drawn twice, so that the whole is never held.
        """
        scale = u.new_tensor(self.scale)
        blocks = [slice(first, first + _BLOCK) for first in range(0, len(scale), _BLOCK)]
        if not self.rotation.size:
            yield from ((block, u[:, block] * scale[block]) for block in blocks)
            return

        def noise(block: slice) -> Tensor:
            generator = torch.Generator().manual_seed(stream + block.start)
            shape = len(u), len(scale[block])
            normals = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
            return sd * normals.to(u)

        span = torch.from_numpy(self.span).to(u)
        inside = u[:, : span.shape[1]] - sum(noise(block) @ span[block] for block in blocks)
        yield from (
            (block, (inside @ span[block].T + noise(block)) * scale[block]) for block in blocks
        )

    def check_saved(self) -> None:
        plain, width = self.plain, len(self.plain) + len(self.computed.columns)
        expect(
            width and len(set(plain)) == len(plain), "A ridge's columns", "distinct names", plain
        )
        expect_tensor("A ridge's centre", self.centre, [width])
        expect_tensor("A ridge's scale", self.scale, [width], 0)
        expect_tensor("A ridge's rotation", self.rotation, (width, None), -2, 2)
        is_fewer = 0 < self.unseen < (self.rotation.shape[1] or LARGEST)
        expect(is_fewer, "A ridge's unseen columns", "fewer than its rotation's", self.unseen)
        # R'Rv = v for a random v, which costs far less than R'R.
        probe = np.random.default_rng(0).standard_normal(self.rotation.shape[1])
        is_rigid = np.allclose(self.rotation @ probe @ self.rotation, probe, 0, 1e-6)
        expect(is_rigid, "A ridge's rotation", "orthonormal", self.rotation)


def _check_width(columns: int) -> None:
    if columns > MAX_RIDGE_COLUMNS:
        raise ValueError(f"A ridge has {columns:,} columns. The limit is {MAX_RIDGE_COLUMNS:,}.")


def _read(frame: pd.DataFrame, plain: list[str], computed: Design) -> Array:
    return np.concatenate([finite_table(frame, plain), computed.matrix(frame)], axis=1)


def _rotation(x: Array) -> Array:
    directions, lengths, _ = np.linalg.svd(x.T, full_matrices=False)
    span = directions[:, lengths > _NOTHING / 10]
    others = np.random.default_rng(0).standard_normal((len(span), SKETCH))
    return np.concatenate([span, np.linalg.qr(others - span @ (span.T @ others))[0]], axis=1)
