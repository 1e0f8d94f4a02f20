"""Cutting a formula into operators and factors. Nothing is evaluated."""

import ast
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

_MAX_CODE = 20_000
_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_OPERATOR = re.compile(r"\*\s*\*|%in%|[-+*/:^~|()\[\]]")
_WORD = re.compile(r"[\w.]+")
_BRACKET = re.compile(rf"{_STRING}|`[^`]*`|[()\[\]{{}}|'\"`]")
_NAME_IN_CODE = re.compile(rf"{_STRING}|`([^`]*)`|(\w+)")
_ESCAPE = re.compile(r"\\.")
_NOT_A_VALUE = re.compile(r"\s*([(.]|=(?!=))")


class UnreadableError(ValueError):
    """Why a text is no formula. The caller adds the text, and advice."""


class Token(NamedTuple):
    """`kind` is "operator", "number", "name", "code", or "group" for the like of (1 | site)."""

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


def tokenize(text: str) -> Iterator[Token]:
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


def read_code(source: str) -> Code:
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
