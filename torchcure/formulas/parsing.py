"""Parsing a formula's text into its terms, with advice on mistakes and on habits from R.

Nothing is evaluated, and the time taken is bounded.

From the loosest binding to the tightest: `+ -`, then `* / %in%`, then `:`, then `** ^`. The terms
and their order are Formulaic's. Its own parser is not used: it has no groups, fails on
`(1 + a) * b` and on a bracket inside a label, and takes time that is exponential in a power.
"""

import ast
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import chain, pairwise
from typing import NamedTuple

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
        raise _unreadable_error(text, str(error)) from None
    except RecursionError:
        raise _unreadable_error(text, "it is nested too deeply") from None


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


_CODED = "Write C({x}) for a categorical factor."
_SPLINE = "Write cr({x}, df=3, constraints='center') for a natural spline, or bs({x}, df=4)."
_GROUP = "Write (1 | {x}) for a random effect of each group, or C({x}) for a fixed one."
_ALONE = "It must be a term of its own, added with '+', and not part of an expression."
_OUTCOME = "A formula holds only covariates. The outcome is given by time= and event=."
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor", "as.character"), _CODED),
    **dict.fromkeys(("ordered", "as.ordered"), "Write C({x}, contr.poly)."),
    **dict.fromkeys(("ns", "rcs", "nsk"), _SPLINE),
    **dict.fromkeys(("pspline", "te", "ti"), f"Write s({{x}}) for a penalized curve. {_SPLINE}"),
    **dict.fromkeys(("cluster", "frailty", "frailty.gamma", "frailty.gaussian"), _GROUP),
    **dict.fromkeys(("s", "ridge", "offset", "net", "strata"), _ALONE),
    **dict.fromkeys(("as.numeric", "as.integer"), "Convert {x} beforehand, with pd.to_numeric."),
    **dict.fromkeys(("mean", "sd", "median"), "Use center({x}) or scale({x})."),
    **{name: f"Write np.{name}({{x}})." for name in ("sqrt", "log1p", "sin", "cos", "floor")},
    **dict.fromkeys(("TRUE", "T"), "Write True."),
    **dict.fromkeys(("FALSE", "F"), "Write False."),
    "NULL": "Write None.",
    "relevel": "Write C({x}, contr.treatment(base='level')) to choose the reference level.",
    "Surv": _OUTCOME,
    "tt": "For an effect that varies with time, put {x} or strata({x}) in the latency part.",
    "ifelse": "Write np.where(condition, a, b), inside C() if a and b are labels.",
    "cut": "Write pd.cut({x}, [edges]), with the edges spelt out.",
    "interaction": "Write a:b, or a * b with the main effects.",
    "is.na": "No value may be missing. Fill {x} beforehand, and add a column that marks where.",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "c": "Write a list as [a, b].",
}
LOGIC_ADVICE = (
    "Join conditions with &, | and ~, each in parentheses, as in I((age > 60) & ~(stage == 1))."
)
POWER_ADVICE = "A power is written **, as in I(x**2)."
BACKTICKS_ADVICE = (
    "Put names with spaces or signs, keywords and numbers in backticks: `age at entry`."
)
_BY_PATTERN = {
    r"^[^(]*[\w)`]\s*~|\bSurv\(": _OUTCOME,
    r"\([^()]*%in%": "Write x.isin([a, b]).",
    r"^([^()]|\([^()]*\))*\|": "A group goes in parentheses, as in x + (1 | g).",
    r"&&|\|\||!(?!=)": LOGIC_ADVICE,
    r"::": "Leave out the name of the R package.",
    r"\w\$\w": "Name a column without its frame.",
    r"~": _OUTCOME,
    r"\bridge\(": "Write ridge(a, b, ...), or ridge(prefix='emb_') for many columns.",
}


def advice_on_r_name(name: str, argument: str = "x") -> str:
    """Advice on a function or constant of R, or "" if the name is none."""
    return _FROM_R.get(name, "").format(x=argument)


def suggested_group(name: str) -> str:
    """The random-effect term to suggest for a column with too many labels."""
    return f"(1 | {_quoted(name)})"


def suggested_ridge(names: Sequence[str]) -> str:
    """The ridge term to suggest for too many columns, by prefix if most of them share one."""
    stems = Counter(re.sub(r"\d.*", "", name) for name in names if name.isidentifier())
    if (common := stems.most_common(1)) and common[0][1] > max(len(names) / 2, 5):
        return f"ridge(prefix={common[0][0]!r})"
    plain = [name for name in names if not re.search(r"[\[:]", name)]
    return f"ridge({', '.join(x if '(' in x else _quoted(x) for x in plain[:2] or 'ab')}, ...)"


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _unreadable_error(text: str, reason: str) -> ValueError:
    """The error for a formula that cannot be parsed, with the likeliest remedy."""
    shown = text if len(text) < 500 else f"{text[:500]}..."
    remedies = [advice_on_r_name(*call) for call in re.findall(r"\b([ai]s\.\w+)\(([^(),]*)", shown)]
    remedies += [remedy for pattern, remedy in _BY_PATTERN.items() if re.search(pattern, shown)]
    remedy = next(filter(None, remedies), f"Join terms with '+'. {BACKTICKS_ADVICE}")
    return ValueError(f"The formula {shown!r} cannot be read: {reason}. {remedy}")


def absent_term_error(
    text: str, term: str, present: Sequence[str], labels: Sequence[str]
) -> ValueError:
    """The error for subtracting a term that is not there."""
    if hyphened := [label for label in labels if "-" in label and label in text]:
        remedy = f"If you mean the column {hyphened[0]!r}, put it in backticks: `{hyphened[0]}`."
    else:
        close = [] if term in labels else get_close_matches(term, present, 1)
        remedy = f"Did you mean {close[0]!r}?" if close else "A difference is written I(a - b)."
        remedy += " A name with a '-' in it needs backticks."
    return ValueError(f"The formula {text!r} subtracts {term!r}, which is not in it. {remedy}")
