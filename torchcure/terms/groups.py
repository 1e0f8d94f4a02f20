"""(1 | g) and (0 + x | g): a random effect, or a random slope, for each level."""

import hashlib
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchcure._records import expect, expect_tensor, saved
from torchcure.columns.file_formats import as_known
from torchcure.columns.reading import (
    Array,
    Label,
    factorized,
    find_column,
    find_levels,
    level_codes,
    listed,
    refuse_new_forms,
)
from torchcure.formulas.coding import coded_column
from torchcure.formulas.design import Design, Variables, are_levels
from torchcure.formulas.expressions import tree_of
from torchcure.formulas.learning import Sample
from torchcure.formulas.parsing import Atom, Product, parse_group, spelt
from torchcure.model.data import demand
from torchcure.model.spec import Spec
from torchcure.model.terms import Columns, Part, Term
from torchcure.terms.base import (
    Asked,
    Call,
    FormulaTerm,
    design_of,
    expect_one_column,
    require,
)

Level = tuple[Label, ...]

_NO_GROUP = -1.0
_FAR = 3  # sds
_MOST_LABELS = 10**7


@saved("group_term")
class Group(Term):
    """An effect for each level. Its column holds the level's code, from 0 to size − 1.

    A negative whole number names a level that the fit never saw. Its effect is 0, or is drawn from
    the prior by `unseen`. The code −1 is a row in no group at all, whose effect is always 0.
    """

    is_sparse = True

    @property
    def width(self) -> int:
        return 1

    @property
    def blank(self) -> list[float]:
        return [_NO_GROUP] + [0.0] * (self.width - 1)

    def expand(self, scaled: Tensor) -> Columns:
        codes, nothing = scaled[:, :1], scaled[:, :0]
        demand((codes < self.size) & (codes == codes.round()), f"{self.name} needs level codes")
        return Columns(
            nothing, codes.clamp(min=0).long(), self._slopes(scaled) * (codes >= 0), nothing
        )

    def _slopes(self, scaled: Tensor) -> Tensor:
        return torch.ones_like(scaled)

    def as_given(self, values: Tensor, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        return values / spread[-1], values.new_zeros(1)

    def sd_as_given(self, sd: Tensor, spread: Tensor) -> Tensor:
        return sd / spread[-1]

    def unseen(self, scaled: Tensor, sd: Tensor, stream: int) -> Tensor | float:
        codes, which = scaled[:, 0].clamp(max=_NO_GROUP).unique(return_inverse=True)
        if (codes == _NO_GROUP).all():
            return 0.0
        normals = torch.zeros(len(codes), len(sd), dtype=torch.float32, device="cpu")
        for row, code in zip(normals, codes.tolist(), strict=True):
            if code < _NO_GROUP:  # The label, the term and the fit alone decide the draws.
                seed = zlib.crc32(f"{self.key}{code}".encode(), stream)
                row.normal_(generator=torch.Generator().manual_seed(seed))
        return (normals.to(sd)[which] * self._slopes(scaled) * sd).T


@saved("group_slope_term")
class GroupSlope(Group):
    """A slope for each level. Its second column holds x, which enters as x / sd(x)."""

    @property
    def width(self) -> int:
        return 2

    def scaling(self, mean: Tensor, sd: Tensor, spec: Spec) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(mean), pad(sd[1:], (1, 0), value=1.0)

    def _slopes(self, scaled: Tensor) -> Tensor:
        return scaled[:, 1:]


@saved("group")
@dataclass(frozen=True, eq=False)
class GroupColumns(FormulaTerm):
    """The term (1 | g) or (0 + x | g). Its columns are the level's code, and any x.

    A level that the fit never saw gets a negative code, which depends on its labels alone.

    Attributes:
        labels: Those of each column that the rows are grouped by: two for a:b.
        cells: (levels, columns), each level's positions among those labels.
    """

    labels: dict[str, list[Label]]
    cells: NDArray[np.int64]
    slope: Design | None
    function = "|"

    @classmethod
    def read(cls, call: Call, part: str, sample: Sample) -> Iterator[Asked]:
        text = call.operands[0].text
        effects, are_independent, groups = parse_group(text)
        slopes = [()] * effects.has_intercept + effects.terms
        require(
            slopes and groups.terms and not (effects.absent or groups.absent or groups.numbers),
            "Write (1 | g), (0 + x | g) or (1 + x || g), where g is a column.",
        )
        require(
            are_independent or len(slopes) == 1,
            f"A group's effects cannot be correlated. Write ({text.replace('|', '||', 1)}) for "
            "independent ones, or (0 + x | g) for a slope alone.",
        )
        for crossing in groups.terms:
            by = tuple(dict.fromkeys(_column(atom, sample) for atom in crossing))
            for slope in slopes:
                key = frozenset(by), frozenset(atom.text for atom in slope)
                yield Asked(key, partial(cls._learn, by, slope, sample), taken=by)

    @classmethod
    def _learn(cls, by: tuple[str, ...], x: Product, sample: Sample) -> "GroupColumns":
        """Learn the levels from the rows with weight, and the labels from all rows."""
        slope = _slope(x, f"(0 + {spelt(x)} | {':'.join(by)})", sample) if x else None
        rows, whole = sample.frame, sample.frame if sample.whole is None else sample.whole
        labels = {name: find_levels(find_column(whole, name)) for name in by}
        codes = [level_codes(find_column(rows, name), labels[name]) for name in by]
        group = cls(labels, _distinct(codes)[1], slope)
        if len(group.cells) == 1:
            raise ValueError(
                f"The term '({group.name})' needs at least two groups, and {':'.join(by)!r} has "
                f"one level, {':'.join(map(str, group.levels[0]))!r}. Leave it out."
            )
        return group

    def among(self, others: Sequence["GroupColumns"]) -> "GroupColumns":
        """Refuse a slope on a category unless its groups also have intercepts.

        The slope is a contrast, so alone it would give the first label no effects.
        """
        if self.slope is None or any(
            set(x.labels) == set(self.labels) and not x.slope for x in others
        ):
            return self
        for factor in (x for x in self.slope.factors if x.levels):
            by = ":".join(self.labels)
            raise ValueError(
                f"The term '(0 + {factor.name} | {by})' would give the first label of "
                f"{factor.name!r} no effect in any group. Write (1 + {factor.name} || {by}) for "
                f"each group's own level and contrast, or (1 | {by}:{factor.name}) for an effect "
                "of each label within each group."
            )
        return self

    def doubts(self, sample: Sample) -> Iterator[str]:
        if self.slope is not None:
            x, name = self.slope.matrix(sample.frame), self.slope.columns[0]
            if abs(x.mean()) > _FAR * x.std() and x.min() * x.max() > 0:
                yield (
                    f"The slopes of '({self.name})' pivot about 0, but {name!r} runs from "
                    f"{x.min():g} to {x.max():g}. So they act as intercepts, and their sd is "
                    f"too small. Write center({name}) in the group's term."
                )
        are_single = sample.weights is None or sample.weights.max() <= 1
        if are_single and len(self.cells) == len(sample.frame):
            yield (
                f"The term '({self.name})' has one row for each level, so the data can hardly "
                "tell its sd from the shape of the baseline, and the result leans on the prior. "
                "If the column is an identifier, leave it out."
            )

    @property
    def name(self) -> str:
        return f"{self.slope.columns[0] if self.slope else 1} | {':'.join(self.labels)}"

    @property
    def variables(self) -> Variables:
        return {**(self.slope.variables if self.slope else {}), **self.labels}

    @property
    def levels(self) -> list[Level]:
        """Each level's labels, in the order of its code."""
        return _levels(list(self.labels.values()), self.cells)

    @property
    def index(self) -> pd.Index:
        index = pd.MultiIndex.from_tuples(self.levels, names=list(self.labels))
        return index if index.nlevels > 1 else index.get_level_values(0)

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
            for name, row_codes, given in zip(self.labels, codes, labels, strict=True):
                refuse_new_forms(name, row_codes, given, self.labels[name])
        column = found.astype(np.float64)[which, None]
        return np.hstack([column, self.slope.matrix(frame)]) if self.slope else column

    @cached_property
    def _codes(self) -> dict[Level, int]:
        return {level: code for code, level in enumerate(self.levels)}

    def check_saved(self) -> None:
        expect(self.labels, "A group's labels", "listed by column", self.labels)
        for name, labels in self.labels.items():
            expect(are_levels(labels, _MOST_LABELS), f"The labels of {name!r}", "distinct", labels)
        expect_tensor("A group's cells", self.cells, (None, len(self.labels)), 0, dtype="int64")
        is_known = (self.cells < [len(labels) for labels in self.labels.values()]).all()
        is_sound = is_known and len(np.unique(self.cells, axis=0)) == len(self.cells)
        expect(is_sound, "A group's cells", "distinct, and among its labels", self.cells)
        if self.slope is not None:
            expect_one_column(self.slope)


def _column(atom: Atom, sample: Sample) -> str:
    """The column that a factor on the right of the bar names."""
    is_read = atom.kind == "name" or atom.text.startswith(("C(", "Q("))
    tree = tree_of(atom, sample.labels, sample.scope) if is_read else None
    if not (name := tree and (tree.column or coded_column(tree))):
        raise ValueError(
            f"A group is a column, of labels or numbers, and {atom.text!r} is none. Name the "
            "column as it is, or compute it beforehand."
        )
    return name


def _slope(x: Product, term: str, sample: Sample) -> Design:
    """The design of a slope's one column. Two labels, such as a trial's arms, count as 0 and 1."""
    design, matrix = design_of([x], sample)
    if len(design.columns) > 1:
        raise ValueError(
            f"The term {term!r} needs one column for its slope, and gets {listed(design.columns)}. "
            "For an effect of each label within each group, write (1 | g:label)."
        )
    if np.ptp(matrix) <= 1e-14 * np.abs(matrix).max():
        raise ValueError(f"In the term {term!r}, {design.columns[0]!r} is constant. Leave it out.")
    return design


def _distinct(codes: list[NDArray[np.intp]]) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """Each row's position among the distinct rows of some columns of codes, and those, in order."""
    which = np.zeros_like(codes[0])
    for column in codes:
        which = pd.factorize(which * (column.max(initial=0) + 1) + column, sort=True)[0]
    cells = np.empty((which.max(initial=-1) + 1, len(codes)), np.int64)
    cells[which] = np.column_stack(codes)
    return which, cells


def _levels(labels: list[list[Label]], cells: NDArray[np.int64]) -> list[Level]:
    columns = ([xs[k] for k in codes] for xs, codes in zip(labels, cells.T.tolist(), strict=True))
    return list(zip(*columns, strict=True))


def _plain(label: Label) -> Label:
    """One spelling for labels that are equal, as 1, 1.0 and True are."""
    return int(label) if not isinstance(label, str) and label % 1 == 0 else label


def _new_code(level: Level) -> int:
    """The negative code of an unseen level: a hash of 48 bits, which float64 holds exactly.

    Python's own hash would differ between processes.
    """
    text = ascii([_plain(label) for label in level]).encode()
    return -1 - int.from_bytes(hashlib.blake2b(text, digest_size=6).digest())
