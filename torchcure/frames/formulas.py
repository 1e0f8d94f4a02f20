"""What a formula asks for, found without evaluating any of it.

Formulaic runs a formula's factors as Python. A formula that comes from a file is therefore
evaluated only if `beyond_listed` finds nothing in it but columns, arithmetic and the transforms
listed here.
"""

import ast
import builtins
import re
from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

MAX_COLUMNS = 500

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum", "clip")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly")
_CODINGS = {"Treatment", "Sum"} | {f"contr.{name}" for name in _CONTRASTS}
LISTED_TRANSFORMS = frozenset(
    {"C", "I", "scale", "center", "standardize", "poly", "bs", "cr", "cc"}
    | {"log", "log2", "log10", "exp"}
    | {f"np.{name}" for name in _ELEMENTWISE}
    | _CODINGS
)
_HARMLESS = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple),
    *(ast.operator, ast.unaryop, ast.expr_context),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
# Formulaic pastes a transform's text into more code, where quotes and backslashes could escape.
_UNSAFE_IN_TEXT = re.compile(r"""['"`\\]""")


class Factor(NamedTuple):
    text: str
    tree: ast.expr
    aliases: dict[str, str]  # from identifiers in the tree to the quoted names that they replace

    @property
    def names(self) -> list[str]:
        """The names that are read as values, rather than called or looked into."""
        nodes = list(ast.walk(self.tree))
        heads = [node.func for node in nodes if isinstance(node, ast.Call)]
        identifiers = [
            node.id for node in nodes if isinstance(node, ast.Name) and node not in heads
        ]
        return [self.aliases.get(name, name) for name in identifiers]

    @property
    def functions(self) -> list[str]:
        calls = (node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [function.id for function in calls if isinstance(function, ast.Name)]

    @property
    def column(self) -> str | None:
        """The column, if the factor is nothing else."""
        return self.names[0] if isinstance(self.tree, ast.Name) else None

    @property
    def coded_column(self) -> str | None:
        """The column in C(column, ...)."""
        match self.tree:
            case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
                return self.aliases.get(name, name)
        return None

    @property
    def basis_size(self) -> int:
        """About how many columns a spline or polynomial asks for."""
        values = (getattr(size, "value", None) for size in _basis_sizes(self.tree))
        return max((value for value in values if isinstance(value, int)), default=1)


class ParsedFormula(NamedTuple):
    formula: SimpleFormula
    terms: list[list[Factor]]  # without the intercept
    has_intercept: bool

    @property
    def factors(self) -> list[Factor]:
        return list({factor.text: factor for term in self.terms for factor in term}.values())


@lru_cache(maxsize=128)
def parse(text: str, available: tuple[str, ...] = ()) -> ParsedFormula:
    """Parse the right-hand side of a formula, in which "." stands for the available columns."""
    try:
        # Formulaic evaluates whatever stands before a "~" while it parses.
        if any(t.kind is t.Kind.OPERATOR and "~" in t.token for t in list(tokenize(text))[1:]):
            raise ValueError(f"The formula {text!r} must hold only covariates, with no '~'.")
        formula = Formula(text, _context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError, KeyError) as error:
        remedy = (
            "There are no random effects, such as (1 | site)."
            if "|" in text
            else "Join terms with '+', and put names with spaces or signs in backticks, as in "
            "`age at entry`."
        )
        reason = str(error).splitlines()[0]
        raise ValueError(f"The formula {text!r} cannot be read: {reason} {remedy}") from error
    if not isinstance(formula, SimpleFormula):
        raise ValueError(
            f"The formula {text!r} must hold only covariates, as in 'age + sex', with no '~' or "
            "'|'. The outcome is given by time= and event=."
        )
    terms = [
        [
            _factor(factor.expr, is_code=factor.eval_method.value == "python")
            for factor in term.factors
            if factor.eval_method.value != "literal"
        ]
        for term in formula
    ]
    return ParsedFormula(formula, [term for term in terms if term], [] in terms)


def _factor(text: str, *, is_code: bool) -> Factor:
    if not is_code:
        return Factor(text, ast.Name(id=text), {})
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(text, {}, aliases), mode="eval").body
    match tree:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return Factor(text, ast.Name(id=name), {})
    return Factor(text, tree, aliases)


def lone_powers(text: str) -> list[str]:
    """The single factors that a formula raises to a power, which leaves them as they were."""
    return [
        base.token
        for base, operator in pairwise(tokenize(text))
        if base.kind in (base.Kind.NAME, base.Kind.PYTHON) and operator.token in ("**", "^")
    ]


def is_built_in(name: str) -> bool:
    return name in TRANSFORMS or hasattr(builtins, name)


def beyond_listed(parsed: ParsedFormula, columns: Collection[str]) -> list[str]:
    """The pieces of a formula that are not columns, constants, arithmetic or listed transforms."""
    pieces = []
    for factor in parsed.factors:
        quoted = {alias for alias, name in factor.aliases.items() if name in columns}
        known = (set(columns) - set(factor.aliases)) | quoted
        pieces += [ast.unparse(node) for node in _unlisted(factor.tree, known)]
    return pieces


def _unlisted(node: ast.AST, columns: set[str]) -> Iterator[ast.AST]:
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Call(func=function) if ast.unparse(function) in LISTED_TRANSFORMS:
            children.remove(function)
            # A column of the same name would stand in for the transform.
            is_listed = ast.unparse(function).partition(".")[0] not in columns
            is_listed &= all(map(_is_small, _basis_sizes(node)))
        case ast.Name(id=name) if name in columns:
            is_listed = True
        case ast.Name() | ast.Attribute():
            is_listed, children = ast.unparse(node) in _CODINGS, []
        case ast.Constant(value=str(text)):
            is_listed = text.isprintable() and not _UNSAFE_IN_TEXT.search(text)
        case ast.Constant(value=value):
            is_listed = value is None or isinstance(value, int | float)
        case ast.keyword(arg=name):
            is_listed = name is not None and not name.startswith("_")
        case ast.BinOp(op=ast.Pow() | ast.Mult() | ast.Mod() | ast.LShift(), left=a, right=b):
            # On Python's own values these can fill the memory, as 9**9**9 and "a" * n would.
            numbers = all(map(_is_number, (a, b)))
            is_listed = numbers and any(_reads_column(side, columns) for side in (a, b))
        case _:
            is_listed = isinstance(node, _HARMLESS)
    if not is_listed:
        yield node
        return
    for child in children:
        yield from _unlisted(child, columns)


def _basis_sizes(node: ast.AST) -> list[ast.expr]:
    """The arguments of a spline or polynomial that may set its number of columns."""
    match node:
        case ast.Call(func=ast.Name(id="bs" | "cr" | "cc" | "poly"), args=args, keywords=named):
            return [*args[1:], *(k.value for k in named if k.arg in ("df", "degree"))]
    return []


def _is_small(node: ast.AST) -> bool:
    match node:
        case ast.Constant(value=int(count)):
            return count <= MAX_COLUMNS
    return isinstance(node, ast.Constant | ast.List)


def _is_number(node: ast.AST) -> bool:
    """Whether an expression holds no text and no list, outside the arguments of its calls."""
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float)
    if isinstance(node, ast.List | ast.Tuple):
        return False
    return isinstance(node, ast.Call) or all(map(_is_number, ast.iter_child_nodes(node)))


def _reads_column(node: ast.AST, columns: set[str]) -> bool:
    return any(isinstance(part, ast.Name) and part.id in columns for part in ast.walk(node))
