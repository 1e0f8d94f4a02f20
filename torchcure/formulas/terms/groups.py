"""(1 | g) and (0 + x | g)"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure.columns.labels import as_known
from torchcure.columns.reading import (
    Array,
    Label,
    factorized,
    find_column,
    find_levels,
    level_codes,
    refuse_new_forms,
)
from torchcure.formulas.design import Design, Extra, Variables
from torchcure.model.terms import Group, GroupSlope, Part, Term

Level = tuple[Label, ...]


@dataclass(frozen=True, eq=False)
class GroupColumns:
    """Each row's level as a code, and then x if the effect is a slope.

    A level that the fit never saw gets a negative code, which depends on its labels alone.

    Attributes:
        labels: Those of each column that the rows are grouped by: two for a:b.
        cells: (levels, columns), each level's positions among those labels.
    """

    labels: dict[str, list[Label]]
    cells: NDArray[np.int64]
    slope: Design | None

    @classmethod
    def learn(
        cls, by: tuple[str, ...], slope: Design | None, rows: pd.DataFrame, whole: pd.DataFrame
    ) -> "GroupColumns":
        """The levels are those of `rows`. The `whole` frame also has the rows of no weight."""
        labels = {name: find_levels(find_column(whole, name)) for name in by}
        codes = [level_codes(find_column(rows, name), labels[name]) for name in by]
        group = cls(labels, _distinct(codes)[1], slope)
        if len(group.cells) == 1:
            raise ValueError(
                f"The term '({group.name})' needs at least two groups, and {':'.join(by)!r} has "
                f"one level, {':'.join(map(str, group.levels[0]))!r}. Leave it out."
            )
        return group

    @property
    def name(self) -> str:
        return f"{self.slope.columns[0] if self.slope else 1} | {':'.join(self.labels)}"

    @property
    def variables(self) -> Variables:
        return {**(self.slope.variables if self.slope else {}), **self.labels}

    @property
    def levels(self) -> list[Level]:
        return _levels(list(self.labels.values()), self.cells)

    def term(self, part: Part) -> Term:
        return (GroupSlope if self.slope else Group)(self.name, part, len(self.cells))

    def matrix(self, frame: pd.DataFrame) -> Array:
        advice = "For a new group, or none in particular, give a label that the fit never saw."
        columns = (find_column(frame, name, advice) for name in self.labels)
        codes, read = zip(*map(factorized, columns), strict=True)
        labels = list(map(as_known, read, self.labels.values()))
        which, cells = _distinct(list(codes))
        levels = _levels(labels, cells)
        found = np.array([self._codes[x] if x in self._codes else _new_code(x) for x in levels])
        if (found < 0).any():
            for name, own, given in zip(self.labels, codes, labels, strict=True):
                refuse_new_forms(name, own, given, self.labels[name])
        column = found.astype(np.float64)[which, None]
        return np.hstack([column, self.slope.matrix(frame)]) if self.slope else column

    @cached_property
    def _codes(self) -> dict[Level, int]:
        return {level: code for code, level in enumerate(self.levels)}


def refuse_lone_contrasts(extras: Sequence[Extra]) -> None:
    """A category's slope is a contrast, so alone it would give the first label no effects."""
    groups = [extra for extra in extras if isinstance(extra, GroupColumns)]
    have_intercepts = [set(group.labels) for group in groups if group.slope is None]
    for group in (group for group in groups if set(group.labels) not in have_intercepts):
        for factor in (x for x in (group.slope.factors if group.slope else ()) if x.levels):
            by = ":".join(group.labels)
            raise ValueError(
                f"The term '(0 + {factor.name} | {by})' would give the first label of "
                f"{factor.name!r} no effect in any group. Write (1 + {factor.name} || {by}) for "
                f"each group's own level and contrast, or (1 | {by}:{factor.name}) for an effect "
                "of each label within each group."
            )


def _distinct(codes: list[NDArray[np.intp]]) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """Each row's position among the distinct rows of some columns of codes, and those, in order."""
    which = np.zeros_like(codes[0])
    for column in codes:
        which = pd.factorize(which * (column.max(initial=0) + 1) + column, sort=True)[0]
    cells = np.empty((which.max(initial=-1) + 1, len(codes)), np.int64)
    cells[which] = np.column_stack(codes)
    return which, cells


def _levels(labels: list[list[Label]], cells: NDArray[np.int64]) -> list[Level]:
    columns = ([own[k] for k in codes] for own, codes in zip(labels, cells.T.tolist(), strict=True))
    return list(zip(*columns, strict=True))


def _plain(label: Label) -> Label:
    """One spelling for labels that are equal, as 1, 1.0 and True are."""
    return int(label) if not isinstance(label, str) and label % 1 == 0 else label


def _new_code(level: Level) -> int:
    """A hash of 48 bits, which float64 holds exactly. Python's own differs between processes."""
    text = ascii([_plain(label) for label in level]).encode()
    return -1 - int.from_bytes(hashlib.blake2b(text, digest_size=6).digest())
