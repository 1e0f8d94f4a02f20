"""The sets of rows that a check of fit looks at: all rows, and each covariate's levels."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.reading import Array, Label, factorized, find_column, finite_numbers
from torchcure.frames.schema import Schema

EVERYONE = "all rows"

_MOST_COVARIATES = 32
# A ridge with more columns has too little in each for a cell to show.
_WIDEST_TERM = 12
_MOST_LEVELS = 20
_FEW_VALUES = 6
_ENOUGH_FOR_THIRDS = 30_000


class Split(NamedTuple):
    """A covariate's levels, and each row's position there."""

    covariate: str
    levels: list[Label]
    codes: NDArray[np.uint8]
    values: int  # how many distinct ones it has, or at least has
    cuts: tuple[float, ...] = ()  # between the thirds of a number

    def named(self, level: Label) -> str:
        if self.cuts or self.covariate == EVERYONE:
            return f"{self.covariate} {level}".strip()
        return f"{self.covariate} = " + (f'"{level}"' if isinstance(level, str) else str(level))


def splits(schema: Schema, frame: pd.DataFrame, weights: Array) -> list[Split]:
    found = [Split(EVERYONE, [""], np.zeros(len(frame), np.uint8), 1)]
    for name, is_label in list(_covariates(schema).items())[:_MOST_COVARIATES]:
        found.append((_by_label if is_label else _by_number)(find_column(frame, name), weights))
    return [found[0], *(split for split in found[1:] if len(split.levels) > 1)]


def quantiles(values: Array, weights: Array, parts: int) -> Array:
    """The values that end each of so many parts of equal weight, but for the last."""
    order = values.argsort()
    reached = weights[order].cumsum()
    ends = np.searchsorted(reached, reached[-1] * (np.arange(1, parts) / parts - 1e-12))
    return values[order[ends]]


def _covariates(schema: Schema) -> dict[str, bool]:
    """Each column that the formulas read, and whether it holds labels."""
    designs = schema.designs.values()
    read = [x.variables for own in designs for x in own.extras if len(x.variables) <= _WIDEST_TERM]
    read += [design.variables for design in designs]
    labels = {name for own in read for name, levels in own.items() if levels is not None}
    return {name: name in labels for own in read for name in own}


def _by_label(column: pd.Series, weights: Array) -> Split:
    codes, labels = factorized(column)
    largest = np.argsort(-np.bincount(codes, weights), kind="stable")[:_MOST_LEVELS]
    kept = sorted(largest, key=lambda k: (isinstance(labels[k], str), labels[k]))
    places = np.full(len(labels), len(kept), np.uint8)
    places[kept] = np.arange(len(kept))
    levels = [labels[k] for k in kept] + ["(any other)"] * (len(labels) > len(kept))
    return Split(str(column.name), levels, places[codes], len(labels))


def _by_number(column: pd.Series, weights: Array) -> Split:
    values = finite_numbers(column, copy=False)
    some = np.arange(min(len(values), _ENOUGH_FOR_THIRDS))
    if len(some) < len(values):
        some = np.random.default_rng(0).integers(len(values), size=len(some))
    if (distinct := len(np.unique(values[some]))) <= _FEW_VALUES:
        return _by_label(column, weights)
    cuts = quantiles(values[some], weights[some], 3)
    # Where most rows share the greatest value, the others are one level.
    if cuts[-1] == values[some].max():
        cuts = cuts.clip(max=values[values < values.max()].max())
    cuts = np.unique(cuts)
    ends = [number(cut) for cut in cuts]
    levels = [f"<= {ends[0]}", *[f"in ({ends[0]}, {ends[-1]}]"] * (len(ends) - 1), f"> {ends[-1]}"]
    codes = reduce(np.add, [(values > cut).view(np.uint8) for cut in cuts])
    return Split(str(column.name), [*levels], codes, distinct, tuple(cuts))


def number(value: float) -> str:
    """Four digits, or all that come before the point."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
