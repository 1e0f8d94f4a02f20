"""Reading a formula's text into its terms, in bounded time. Nothing is evaluated.

From the loosest binding to the tightest: `+ -`, then `* / %in%`, then `:`, then `** ^`. The terms
and their order are Formulaic's. Its own parser is not used: it has no groups, fails on
`(1 + a) * b` and on a bracket inside a label, and takes time that is exponential in a power.
"""

import ast
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import NamedTuple

from torchcure.formulas.advice import unreadable
from torchcure.formulas.tree import MAX_COLUMNS

_MAX_LENGTH = 100_000
_MAX_CODE = 20_000
_MAX_POWER = 25
_MAX_FACTORS = 100  # in one term
_POWERS = (("operator", "**"), ("operator", "^"))
_MAX_WORK = 500_000  # factors handled, over the whole expansion
_WORK_OF_A_FACTOR, _WORK_OF_A_NODE = 300, 15  # of Python's syntax, which costs more later

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_OPERATOR = re.compile(r"\*\s*\*|%in%|[-+*/:^~|()\[\]]")
_WORD = re.compile(r"[\w.]+")
_BRACKET = re.compile(rf"{_STRING}|`[^`]*`|[()\[\]{{}}|'\"`]")
_NAME_IN_CODE = re.compile(rf"{_STRING}|`([^`]*)`|(\w+)")
_ESCAPE = re.compile(r"\\.")
_NOT_A_VALUE = re.compile(r"\s*([(.]|=(?!=))")


class UnreadableError(ValueError):
    """The reason why a text is not a formula. `parse` adds the text, and advice."""


class Token(NamedTuple):
    """A piece of a formula: an "operator", "number", "name", "code", or "group" as in (1 | g)."""

    kind: str
    text: str


class Code(NamedTuple):
    """Python's syntax tree of a factor, with an identifier in place of each quoted name."""

    body: ast.expr
    quoted: dict[str, str]

    def text(self, node: ast.expr | None = None) -> str:
        """The factor, or a part of it, in the spelling that names its design columns."""
        return re.sub(
            rf"{_STRING}|\w+",
            lambda match: f"`{self.quoted[match[0]]}`" if match[0] in self.quoted else match[0],
            ast.unparse(node or self.body).replace("\n", " "),
        )


@dataclass(frozen=True, eq=False)
class Atom:
    """A factor as it was typed, of a `Token`'s kind. A formula has one object for each."""

    kind: str
    text: str
    code: Code | None = None


Product = tuple[Atom, ...]
_Terms = dict[frozenset[Atom], Product]  # a:b is b:a, and keeps its first spelling


def spelt(term: Product) -> str:
    """A term's text, such as "a:b"."""
    return ":".join(atom.text for atom in term)


@dataclass
class Formula:
    """A parsed right-hand side of a formula.

    Attributes:
        terms: Without the intercept, and with main effects before interactions.
        absent: The terms that were subtracted without being there.
    """

    text: str
    tokens: list[Token]
    terms: list[Product] = field(default_factory=list)
    has_intercept: bool = True
    absent: list[Product] = field(default_factory=list)

    @property
    def factors(self) -> list[Atom]:
        """The distinct factors of its terms, without the numbers that multiply them."""
        return [atom for atom in dict.fromkeys(chain(*self.terms)) if atom.kind != "number"]

    @property
    def numbers(self) -> list[str]:
        """The numbers that stand where a column could: all but the exponents."""
        return [
            token.text
            for before, token in pairwise([Token("operator", "+"), *self.tokens])
            if token.kind == "number" and before not in _POWERS
        ]

    @property
    def lone_powers(self) -> list[str]:
        """The single factors that are raised to a power, which leaves them as they were."""
        return [
            base.text
            for base, after in pairwise(self.tokens)
            if base.kind in ("name", "code") and after in _POWERS
        ]


def parse(text: str, others: Sequence[str] = ()) -> Formula:
    """Read the right-hand side of a formula, in which "." stands for the columns `others`."""
    try:
        if len(text) > _MAX_LENGTH:
            raise UnreadableError(f"it has over {_MAX_LENGTH:,} characters")
        return _Parser(Formula(text, list(_tokenize(text))), others).read()
    except UnreadableError as error:
        raise unreadable(text, str(error)) from None
    except RecursionError:
        raise unreadable(text, "it is nested too deeply") from None


def parse_group(text: str) -> tuple[Formula, bool, Formula]:
    """Parse "1 + x | a/b" into its effects, whether its bar is double, and its groups."""
    try:
        tokens = list(_tokenize(text))
        bars = [k for k, token in enumerate(tokens) if token == ("operator", "|")]
        if len(bars) not in (1, 2) or bars[-1] - bars[0] > 1:
            raise UnreadableError("it needs one | or ||")
        sides = tokens[: bars[0]], tokens[bars[-1] + 1 :]
        if not all(sides) or any(t.kind == "group" or t == ("operator", ".") for t in tokens):
            raise UnreadableError("each side of the bar needs terms that are spelt out")
        effects, groups = (_Parser(Formula(text, side), ()).read() for side in sides)
    except (UnreadableError, RecursionError) as error:
        raise ValueError(f"It cannot be read: {error}. A group is written (1 | g).") from None
    return effects, len(bars) == 2, groups


def _tokenize(text: str) -> Iterator[Token]:
    start = 0
    while start < len(text):
        char, end = text[start], start + 1
        if char == "`":
            if not (end := text.find("`", end) + 1):
                raise UnreadableError("a backtick is not closed")
            yield Token("name", text[start + 1 : end - 1])
        elif char == "{":
            end, _ = _close(text, start)
            yield Token("code", text[start + 1 : end - 1])
        elif char == "(" and "|" in text and (group := _close(text, start))[1]:
            end = group[0]
            yield Token("group", text[start + 1 : end - 1])
        elif match := _OPERATOR.match(text, start):
            end = match.end()
            yield Token("operator", "**" if char == "*" and end > start + 1 else match[0])
        elif match := _WORD.match(text, start):
            end, word = match.end(), match[0]
            kind = "operator" if word == "." else "name" if word.strip("0123456789.") else "number"
            while kind in ("name", "code") and text[end : end + 1] in ("(", "["):
                kind, end = "code", _close(text, end)[0]
                if text[end : end + 1] == "." and (method := _WORD.match(text, end)):
                    end = method.end()
            yield Token(kind, text[start:end])
        elif not char.isspace():
            raise UnreadableError(f"{char!r} is out of place")
        start = end


def _close(text: str, start: int) -> tuple[int, bool]:
    """Where the bracket at `start` ends, and whether a "|" stands directly inside it."""
    depth, has_bar = 0, False
    for match in _BRACKET.finditer(text, start):
        if match[0] in ("'", '"', "`"):
            raise UnreadableError(f"a {match[0]} is not closed")
        has_bar |= depth == 1 and match[0] == "|"
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if depth == 0:
            return match.end(), has_bar
        if depth > 100:
            raise UnreadableError("it is nested too deeply")
    raise UnreadableError(f"a {text[start]!r} is not closed")


def _read_code(source: str) -> Code:
    if len(source) > _MAX_CODE:
        raise UnreadableError(f"a factor has over {_MAX_CODE:,} characters")
    quoted = {match[1] for match in _NAME_IN_CODE.finditer(source)}
    prefix = "_q" + "_" * max(map(len, re.findall("(?<=_q)_*", source)), default=0) + "_"
    stand_ins: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        name, word = match[1], match[2]
        if word and word.isidentifier() and source[match.start() - 1 : match.start()] != ".":
            # Formulaic names a factor so: a column that is quoted once is quoted throughout.
            is_quoted = word in quoted and not _NOT_A_VALUE.match(source, match.end())
            # Python would read the micro sign of µg as a Greek letter, and so as another column.
            name = word if is_quoted or not unicodedata.is_normalized("NFKC", word) else None
        if name is None:
            is_raw = source[: match.start()].lower().endswith(("r", "rb", "rf"))
            return match[0] if is_raw else _ESCAPE.sub(_known_escape, match[0])
        return f" {stand_ins.setdefault(name, f'{prefix}{len(stand_ins)}')} "

    try:
        body = ast.parse(_NAME_IN_CODE.sub(unquote, source).strip(), mode="eval").body
    except (SyntaxError, ValueError, MemoryError) as error:
        raise UnreadableError(f"{source!r} is not a Python expression") from error
    return Code(body, {stand_in: name for name, stand_in in stand_ins.items()})


def _known_escape(match: re.Match[str]) -> str:
    r"""Spell an unknown escape such as \d as Python reads it, so that Python does not warn."""
    return match[0] if match[0][1] in "\\'\"abfnrtvxNuU01234567" else "\\" + match[0]


class _Parser:
    def __init__(self, formula: Formula, others: Sequence[str]) -> None:
        self.formula, self.others, self.work = formula, others, 0
        self.waiting = formula.tokens[::-1]
        self.atoms: dict[tuple[str, str], Atom] = {}

    def read(self) -> Formula:
        self._take("~")
        terms = self._collect([()])
        terms = self._sum(terms) if self.waiting else terms
        if self.waiting:
            raise UnreadableError(f"{self.waiting[-1].text!r} is out of place")
        self.formula.has_intercept = terms.pop(frozenset(), None) is not None
        unscaled: _Terms = {}
        for term in terms.values():
            if not (factors := frozenset(atom for atom in term if atom.kind != "number")):
                raise UnreadableError(f"the number {term[0].text} is no term")
            if len(term) > _MAX_FACTORS:
                raise UnreadableError(f"an interaction has over {_MAX_FACTORS} factors")
            if unscaled.setdefault(factors, term) is not term:
                raise UnreadableError("a term comes twice, with different multipliers")
        self.formula.terms = [unscaled[factors] for factors in sorted(unscaled, key=len)]
        return self.formula

    def _take(self, *operators: str) -> str | None:
        if self.waiting and self.waiting[-1].kind == "operator":
            return self.waiting.pop().text if self.waiting[-1].text in operators else None
        return None

    def _sum(self, terms: _Terms) -> _Terms:
        sign = self._take("+", "-") or "+"
        while sign:
            adds = sign == "+"
            while sign := self._take("+", "-") or "":
                adds ^= sign == "-"
            if self.waiting[-1:] == [("number", "0")]:
                self.waiting[-1], adds = Token("number", "1"), not adds
            for key, term in self._product().items():
                if adds:
                    terms.setdefault(key, term)
                elif terms.pop(key, None) is None and term:
                    self.formula.absent.append(term)
            sign = self._take("+", "-") or ""
        return terms

    def _product(self) -> _Terms:
        left = self._interaction()
        while operator := self._take("*", "/", "%in%"):
            right = self._interaction()
            if operator == "*":
                added = chain(right.values(), self._cross(left, right).values())
            else:
                left, right = (left, right) if operator == "/" else (right, left)
                parents = self._collect([tuple(chain(*left.values()))])
                added = chain(self._cross(parents, right).values())
            left = self._collect(chain(left.values(), added))
        return left

    def _interaction(self) -> _Terms:
        left = self._power()
        while self._take(":"):
            left = self._cross(left, self._power())
        return left

    def _power(self) -> _Terms:
        terms = base = self._operand()
        if self._take("**", "^"):
            exponent = ":".join(a.text for term in self._power().values() for a in term) or "1"
            if not re.fullmatch("[1-9][0-9]{0,8}", exponent):
                raise UnreadableError("outside I(), a power must be a positive whole number")
            if len(base) > 1 and int(exponent) > _MAX_POWER:
                raise UnreadableError(f"no interaction can have {exponent} factors")
            for _ in range(int(exponent) - 1 if len(base) > 1 else 0):
                terms = self._cross(terms, base)
        return terms

    def _operand(self) -> _Terms:
        if opening := self._take("(", "["):
            terms = self._sum({})
            if not self._take(")" if opening == "(" else "]"):
                raise UnreadableError(f"a {opening!r} is not closed after its terms")
            return self._collect(terms.values())
        if self._take("."):
            return self._collect((self._atom("name", name),) for name in self.others)
        if not self.waiting:
            raise UnreadableError("it ends where a term should follow")
        kind, text = self.waiting.pop()
        if kind == "operator" or (kind == "number" and (text.count(".") > 1 or not float(text))):
            raise UnreadableError(f"{text!r} is out of place")
        return self._collect([() if (kind, text) == ("number", "1") else (self._atom(kind, text),)])

    def _atom(self, kind: str, text: str) -> Atom:
        code = _read_code(text) if kind == "code" else None
        if code is not None:
            self._spend(_WORK_OF_A_FACTOR + _WORK_OF_A_NODE * sum(1 for _ in ast.walk(code.body)))
            text = code.text()
            if isinstance(code.body, ast.Name) and not code.quoted:
                kind, code = "name", None
        return self.atoms.setdefault((kind, text), Atom(kind, text, code))

    def _cross(self, left: _Terms, right: _Terms) -> _Terms:
        return self._collect(a + b for a in left.values() for b in right.values())

    def _collect(self, products: Iterable[Product]) -> _Terms:
        terms: _Terms = {}
        for product in products:
            self._spend(len(product) + 1)
            if (key := frozenset(product)) not in terms:
                terms[key] = tuple(dict.fromkeys(product))
        return terms

    def _spend(self, work: int) -> None:
        self.work += work
        if self.work > _MAX_WORK:
            raise ValueError(
                f"The formula {self.formula.text[:200]!r} expands into too many design "
                f"columns. The limit is {MAX_COLUMNS}: ask for fewer interactions."
            )
