"""What each kind of term provides, and the readers of arguments that several kinds share."""

import ast
import keyword
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import pandas as pd
from torch import Tensor

from torchcure._records import expect
from torchcure.columns.reading import Array, find_column, find_columns, kind_of, listed
from torchcure.formulas.design import Design, Variables
from torchcure.formulas.evaluation import blaming, evaluate
from torchcure.formulas.expressions import tree_of
from torchcure.formulas.learning import Sample, learn_design
from torchcure.formulas.parsing import Atom, Code, Formula, Product, parse
from torchcure.formulas.user_code import Scope
from torchcure.model.terms import Part, Term

MOST_LEVELS = 30  # that get a baseline or a curve of their own
CROSSING = "To cross two columns, make one that joins their labels."

# From effects, (draws, n), and their n labels, to a table of medians and intervals.
Band = Callable[[Tensor, pd.Index], pd.DataFrame]


class Call(NamedTuple):
    """A term as it was written, such as s(age, k=5). A group is a call of "|" on its own text."""

    function: str
    operands: list[Atom]
    settings: Mapping[str, Code] = {}


class Asked(NamedTuple):
    """A term that has been read from a formula, and is still to be learnt from the rows.

    Attributes:
        key: What it shares with the other terms of its kind that a part holds only once.
        learn: Makes the term from the rows.
        size: About how many coefficients it will have, not counting a group's.
        taken: The columns that it keeps out of a ".".
        fixed: The fixed effects that it brings along, such as a smooth's straight part.
        replaces: The fixed effects that those make redundant, each as its factors' texts.
        main_effect: A factor that needs a fixed effect, unless the formula gives it one.
        conflict: The error for another term of this key. It is raised only if theirs differ.
        of_baseline: Whether it varies the baseline, and not a predictor.
    """

    key: Hashable
    learn: Callable[[], "FormulaTerm"]
    size: int = 0
    taken: Sequence[str] = ()
    fixed: Sequence[Product] = ()
    replaces: Collection[set[str]] = ()
    main_effect: Atom | None = None
    conflict: str = ""
    is_penalized: bool = True
    of_baseline: bool = False


class TermDraws(NamedTuple):
    """The posterior draws from which a term's effects are computed."""

    coefficients: Tensor  # (draws, size)
    sd: Tensor  # (draws, 1)
    fixed: Tensor  # (draws, len(fixed_columns))
    stream: int  # seeds any effects that were not sampled


class FormulaTerm(ABC):
    """A term of a formula, frozen at the fit. Each kind is a dataclass of plain data.

    A kind must say how it is written (`function`, `read`), what columns it makes (`variables`,
    `matrix`), what their prior is (`term`) and what a file must satisfy (`check_saved`). The other
    members have defaults. `@saved("tag")` on the class lets files and pickles hold its fields.
    """

    function: ClassVar[str]
    settings: ClassVar[tuple[str, ...]] = ()

    if TYPE_CHECKING:  # A kind may hold it as a field.

        @property
        def name(self) -> str:
            """How the summary, the draws and `effects` call it."""

    @classmethod
    @abstractmethod
    def read(cls, call: Call, part: str, sample: Sample) -> Iterator[Asked]:
        """The terms that a call asks for. A ValueError says what to write instead."""

    @property
    @abstractmethod
    def variables(self) -> Variables:
        """The frame's columns that it reads."""

    @abstractmethod
    def matrix(self, frame: pd.DataFrame) -> Array:
        """Its columns, (rows, the width of its `term`)."""

    @abstractmethod
    def term(self, part: Part) -> Term:
        """The tensor-level term, which holds the prior of its coefficients."""

    @abstractmethod
    def check_saved(self) -> None:
        """Raise a ValueError unless its fields, which may come from a file, are sound."""

    def among(self, others: Sequence[Self]) -> Self:
        """The term, checked or renamed in view of all of its kind in the part, itself included."""
        return self

    def doubts(self, sample: Sample) -> Iterator[str]:
        """Warnings that it may not do what was meant for these rows."""
        return iter(())

    @property
    def covariates(self) -> dict[str, str]:
        """Each column whose effect it learns, and what advice calls that column."""
        return {name: name for name in self.variables}

    @property
    def fixed_columns(self) -> list[str]:
        """The part's fixed effects that count towards its effects."""
        return []

    @property
    def index(self) -> pd.Index | None:
        """The names of its `reported` coefficients, if they have any."""
        return None

    def reported(self, key: str, sampled: Tensor, sd: Tensor, stream: int) -> dict[str, Tensor]:
        """Its entries in `fit.draws`, from the sampled (chain, draw, size) and σ, (draws, 1)."""
        return {key: sampled}

    def effects(self, draws: TermDraws, band: Band) -> pd.DataFrame:
        """The table that `fit.effects` returns."""
        index = self.index
        return band(
            draws.coefficients,
            pd.RangeIndex(draws.coefficients.shape[1]) if index is None else index,
        )


def require(holds: object, remedy: str) -> None:
    """Raise a ValueError with the remedy unless the condition holds."""
    if not holds:
        raise ValueError(remedy)


def operand(code: Code, labels: Collection[str]) -> Atom:
    """A call's argument, as the factor that it would be if it stood alone."""
    if isinstance(code.body, ast.Name):
        return Atom("name", code.quoted.get(code.body.id, code.body.id))
    if isinstance(code.body, ast.Attribute) and code.text() in labels:
        return Atom("name", code.text())
    return Atom("code", code.text(), code)


def setting(call: Call, name: str, sample: Sample, default: Any = None) -> Any:
    """The value of a keyword argument, which may name the caller's variables."""
    if (code := call.settings.get(name)) is None:
        return default
    tree = tree_of(Atom("code", code.text(), code), (), sample.scope)
    require(not tree.columns, f"There is no variable {listed(tree.columns)}. Text needs quotes.")
    with blaming(code.text()):
        return evaluate(tree, {})


def columns_of(atom: Atom, sample: Sample) -> list[str]:
    """The frame's columns that a factor reads."""
    with blaming(atom.text):
        return tree_of(atom, sample.labels, sample.scope).columns


def is_left_out(atom: Atom, sample: Sample) -> bool:
    """Whether a factor reads only columns that are constant in the rows of a refit."""
    if not (left_out := Scope.of(sample.scope).left_out):
        return False
    return bool(columns := columns_of(atom, sample)) and left_out.issuperset(columns)


def wrapped(function: str, x: Atom) -> Atom:
    """The factor function(x), or x if it is a call of that function already."""
    match x.code and x.code.body:
        case ast.Call(func=ast.Name(id=name)) if name == function:
            return x
    is_bare = x.code or (x.text.isidentifier() and not keyword.iskeyword(x.text))
    (atom,) = parse(f"{function}({x.text if is_bare else f'`{x.text}`'})").factors
    return atom


def main_effect(x: Atom, sample: Sample) -> Atom:
    """The factor that gives each level of x a fixed effect: x if it can, or else C(x)."""
    column = None if x.code else find_column(sample.frame, x.text)
    if column is None or (kind := kind_of(column)) == "date":  # A formula refuses a bare date.
        return wrapped("C", x)
    return x if kind == "label" or column.nunique() <= 2 else wrapped("C", x)


def many_inputs(call: Call, sample: Sample) -> tuple[list[str], list[Atom]]:
    """The plain columns and the expressions of a term with many inputs, or a `prefix`."""
    columns = [atom.text for atom in call.operands if atom.code is None]
    if (prefix := setting(call, "prefix", sample)) is not None:
        require(isinstance(prefix, str), f"prefix must be text; got {prefix!r}.")
        columns += _with_prefix(prefix, sample)
    expressions = {atom.text: atom for atom in call.operands if atom.code}
    for atom in expressions.values():
        match atom.code and atom.code.body:
            case ast.BinOp(op=ast.Add()):
                raise ValueError(f"Put commas between columns. A sum is I({atom.text}).")
    name = call.function
    require(columns or expressions, f"Write {name}(a, b, ...), or {name}(prefix='emb_').")
    left_out = Scope.of(sample.scope).left_out
    computed = [atom for atom in expressions.values() if not is_left_out(atom, sample)]
    return [name for name in dict.fromkeys(columns) if name not in left_out], computed


def _with_prefix(prefix: str, sample: Sample) -> list[str]:
    columns = [label for label in sample.labels if label.startswith(prefix)]
    require(columns, f"No column begins with {prefix!r}. They are {listed(sample.labels, 12)}.")
    outcomes = [name for name in columns if name in sample.reserved]
    require(
        not outcomes,
        f"The prefix {prefix!r} also matches {listed(outcomes)}, which describes the outcome. "
        "Use a longer prefix, or rename the column.",
    )
    return columns


def design_of(terms: list[Product], sample: Sample) -> tuple[Design, Array]:
    """The design and the matrix of a term's own inputs."""
    return learn_design(Formula("", [], terms), sample)


def one_number(x: Atom, term: str, sample: Sample) -> tuple[Design, Array]:
    """The design and the values of an input that must be one column of numbers."""
    refuse_labels([x.text] if x.kind == "name" else [], term, sample)
    design, matrix = design_of([(x,)], sample)
    if len(design.columns) > 1 or any(factor.levels for factor in design.factors):
        raise ValueError(
            f"The term {term!r} needs one column of numbers, and gets {listed(design.columns)}."
        )
    return design, matrix[:, 0]


def expect_one_column(x: Design) -> None:
    """Check a saved input that `one_number` made."""
    expect(len(x.columns) == 1 and not x.extras, "A term's x", "one column", x.columns)


def refuse_labels(names: list[str], term: str, sample: Sample) -> None:
    """Refuse any of these columns that holds labels, for a term that needs numbers."""
    table = find_columns(sample.frame, names)
    for name, dtype in zip(names, table.dtypes, strict=True):
        if dtype.kind not in "biuf" and kind_of(table[name]) == "label":
            raise ValueError(
                f"The term {term!r} needs numbers, and column {name!r} holds text or categories, "
                f"such as {listed(table[name].dropna().unique()[:3])}. Convert it with "
                f"pd.to_numeric, or write (1 | {name}) to shrink the effects of its labels."
            )
