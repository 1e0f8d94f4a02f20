"""Picking groups, smooths, ridges, nets, offsets and strata out of a formula."""

import ast
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from torchcure.columns.reading import find_column, kind_of, listed
from torchcure.formulas.algebra import Atom, Formula, Product, parse, parse_group
from torchcure.formulas.evaluation import blaming, evaluate
from torchcure.formulas.expressions import tree_of
from torchcure.formulas.freezing import coded_column
from torchcure.formulas.learning import Sample, Terms, read_terms
from torchcure.formulas.terms.strata import MOST_STRATA
from torchcure.formulas.tokens import Code
from torchcure.formulas.tree import MAX_COLUMNS

LEAST_K, DEFAULT_K, MOST_K = 4, 10, 100


class AskedGroup(NamedTuple):
    by: tuple[str, ...]
    slope: Product  # empty for (1 | g)


class AskedSmooth(NamedTuple):
    x: Atom
    k: int


class AskedRidge(NamedTuple):
    columns: list[str]
    expressions: list[Atom]


class AskedNet(NamedTuple):
    inputs: list[Atom]


class AskedOffset(NamedTuple):
    x: Atom


class AskedStrata(NamedTuple):
    x: Atom
    coded: Atom  # C(x)
    effect: Atom  # whichever of the two gives each level an effect under the plainest name


Asked = AskedGroup | AskedSmooth | AskedRidge | AskedNet | AskedOffset | AskedStrata
# Each term under a key that it shares with its other spellings.
_Found = Iterator[tuple[Hashable, Asked]]
_Part = tuple[Formula, list[Asked]]
_CROSSING = "To cross two columns, make one that joins their labels."


def read_part(terms: Terms, part: str, sample: Sample) -> tuple[Formula, list[Asked]]:
    """A part's fixed effects, which include those of its smooths and nets, and its other terms."""
    if isinstance(terms, AskedRidge):  # Thousands of names would be too long for a formula.
        return read_terms(None, part, sample), [terms]
    taken: set[str] = set()
    if isinstance(terms, str) and "." in terms and terms not in sample.labels:
        taken = {name for x in _split(parse(terms), sample)[1] for name in _taken(x, sample)}
    return _split(read_terms(terms, part, sample, taken), sample)


def with_strata_effects(parts: list[_Part], sample: Sample, has_latency: bool) -> list[_Part]:
    """The two parts, with the stratifying factor as an ordinary effect too, if it is none yet.

    That is an effect on latency, or on incidence if the model has no latency part.
    """
    first, second = ([x for x in asked if isinstance(x, AskedStrata)] for _, asked in parts)
    if first:
        raise ValueError(
            "strata(...) gives each level a baseline of its own, so it belongs in latency. Write "
            f'incidence="{first[0].x.text}", latency="strata({first[0].x.text})".'
        )
    if not second:
        return parts
    strata, *others = second
    if others:
        raise ValueError(f"A model takes one strata(...). {_CROSSING}")
    formula, asked = parts[has_latency]
    own = set(_columns(strata.x, sample))
    for term in (term for term in formula.terms if len(term) == 1):
        spellings = strata.x.text, strata.coded.text
        is_same = term[0].text in spellings or term[0].text.startswith(f"C({spellings[0]},")
        if is_same or (strata.x.kind == "name" and set(_columns(term[0], sample)) == own):
            return parts
    known = {(atom.kind, atom.text): atom for atom in formula.factors}
    effect = known.get((strata.effect.kind, strata.effect.text), strata.effect)
    changed = replace(formula, terms=[(effect,), *formula.terms]), asked
    return [parts[0], changed] if has_latency else [changed, parts[1]]


def _taken(asked: Asked, sample: Sample) -> list[str]:
    """The columns that a term keeps out of a "."."""
    match asked:
        case AskedGroup(by, _):
            return list(by)
        case AskedRidge(columns, atoms):
            return columns + [name for atom in atoms for name in _columns(atom, sample)]
        case AskedNet(atoms):
            return [name for atom in atoms for name in _columns(atom, sample)]
        case AskedOffset(x) | AskedStrata(x, _, _):
            return _columns(x, sample)
    return []


def _columns(atom: Atom, sample: Sample) -> list[str]:
    with blaming(atom.text):
        return tree_of(atom, sample.labels, sample.scope).columns


def _split(formula: Formula, sample: Sample) -> tuple[Formula, list[Asked]]:
    atoms = {(atom.kind, atom.text): atom for atom in formula.factors}
    fixed, others = list[Product](), dict[Hashable, Asked]()
    for term in formula.terms:
        if not (special := [atom for atom in term if _is_special(atom, sample)]):
            fixed.append(term)
            continue
        text = f"({special[0].text})" if special[0].kind == "group" else special[0].text
        if len(term) > 1:
            raise ValueError(
                f"The term {text[:200]!r} cannot be part of an interaction. Add it on its own, "
                "with '+'. An effect of x that differs by group is (0 + x | g)."
            )
        try:
            for key, asked in _read(term[0], sample):
                first = others.setdefault(key, asked)
                if isinstance(asked, AskedSmooth) and isinstance(first, AskedSmooth):
                    _require(first.k == asked.k, f"It is also there with k={first.k}. Keep one.")
                if isinstance(asked, AskedNet):
                    _require(first is asked, "A part takes one net. Give it all of the inputs.")
                fixed += [(atoms.setdefault((x.kind, x.text), x),) for x in _linear(asked)]
        except ValueError as error:
            raise ValueError(f"The term {text[:200]!r} cannot be used. {error}") from error
    return replace(formula, terms=list(dict.fromkeys(fixed))), list(others.values())


def _linear(asked: Asked) -> list[Atom]:
    """The fixed effects that a term brings along, as its straight part."""
    match asked:
        case AskedSmooth(x, _):
            return [x]
        case AskedNet(inputs):
            return inputs
    return []


def _require(holds: object, remedy: str) -> None:
    if not holds:
        raise ValueError(remedy)


def _is_special(atom: Atom, sample: Sample) -> bool:
    """A function of the caller's own keeps its meaning, and a mere variable hides nothing.

    Nor does a torch module, which is often called `net` and could never take a column.
    """
    match atom.code and atom.code.body:
        case ast.Call(func=ast.Name(id=name)):
            own = sample.scope.get(name)
            return name in _CALLS and (not callable(own) or isinstance(own, nn.Module))
    return atom.kind == "group"


def _read(atom: Atom, sample: Sample) -> _Found:
    if atom.code is None or not isinstance(call := atom.code.body, ast.Call):
        return _groups(atom.text, sample)
    read, setting = _CALLS[ast.unparse(call.func)]
    labels, settings = set(sample.labels), {}
    for keyword in call.keywords:
        known = f"Its only setting is {setting}=." if setting else "It takes one column."
        _require(setting and keyword.arg == setting, f"It has no {keyword.arg or '**'}=. {known}")
        settings[setting] = _value(Code(keyword.value, atom.code.quoted), sample)
    is_spelt_out = not any(isinstance(arg, ast.Starred) for arg in call.args)
    _require(is_spelt_out, "Spell its columns out, with no *.")
    operands = [_operand(Code(arg, atom.code.quoted), labels) for arg in call.args]
    return read(operands, sample, **settings)


def _operand(code: Code, labels: set[str]) -> Atom:
    """An argument, as the factor that it would be if it stood alone."""
    if isinstance(code.body, ast.Name):
        return Atom("name", code.quoted.get(code.body.id, code.body.id))
    if isinstance(code.body, ast.Attribute) and code.text() in labels:
        return Atom("name", code.text())
    return Atom("code", code.text(), code)


def _value(code: Code, sample: Sample) -> Any:
    """A setting, which may name the caller's variables."""
    tree = tree_of(Atom("code", code.text(), code), (), sample.scope)
    _require(not tree.columns, f"There is no variable {listed(tree.columns)}. Text needs quotes.")
    with blaming(code.text()):
        return evaluate(tree, {})


def _groups(text: str, sample: Sample) -> _Found:
    effects, are_independent, groups = parse_group(text)
    slopes = [()] * effects.has_intercept + effects.terms
    is_whole = slopes and groups.terms and not (effects.absent or groups.absent or groups.numbers)
    _require(is_whole, "Write (1 | g), (0 + x | g) or (1 + x || g), where g is a column.")
    _require(
        are_independent or len(slopes) == 1,
        f"A group's effects cannot be correlated. Write ({text.replace('|', '||', 1)}) for "
        "independent ones, or (0 + x | g) for a slope alone.",
    )
    for crossing in groups.terms:
        by = tuple(dict.fromkeys(_group_column(atom, sample) for atom in crossing))
        for slope in slopes:
            yield (frozenset(by), frozenset(atom.text for atom in slope)), AskedGroup(by, slope)


def _group_column(atom: Atom, sample: Sample) -> str:
    is_read = atom.kind == "name" or atom.text.startswith(("C(", "Q("))
    tree = tree_of(atom, sample.labels, sample.scope) if is_read else None
    if not (name := tree and (tree.column or coded_column(tree))):
        raise ValueError(
            f"A group is a column, of labels or numbers, and {atom.text!r} is none. Name the "
            "column as it is, or compute it beforehand."
        )
    return name


def _smooth(operands: list[Atom], sample: Sample, k: Any = DEFAULT_K) -> _Found:
    _require(len(operands) == 1, "A smooth is of one column: s(x), or s(x, k=10).")
    is_whole = isinstance(k, int | np.integer) and LEAST_K <= k <= MOST_K
    _require(is_whole, f"k must be a whole number from {LEAST_K} to {MOST_K}; got {k!r}.")
    yield ("s", operands[0].text), AskedSmooth(operands[0], int(k))


def _ridge(operands: list[Atom], sample: Sample, prefix: Any = None) -> _Found:
    columns, expressions = _listed("ridge", operands, sample, prefix)
    yield frozenset([*columns, *(x.text for x in expressions)]), AskedRidge(columns, expressions)


def _net(operands: list[Atom], sample: Sample, prefix: Any = None) -> _Found:
    columns, expressions = _listed("net", operands, sample, prefix)
    _require(
        len(columns) <= MAX_COLUMNS,
        f"It has {len(columns):,} inputs, and the limit is {MAX_COLUMNS}. Give it their leading "
        "principal components, or use ridge(...).",
    )
    yield "net", AskedNet([*(Atom("name", name) for name in columns), *expressions])


def _listed(
    call: str, operands: list[Atom], sample: Sample, prefix: Any
) -> tuple[list[str], list[Atom]]:
    """The distinct plain columns and expressions of a term that takes many."""
    columns = [atom.text for atom in operands if atom.code is None]
    if prefix is not None:
        _require(isinstance(prefix, str), f"prefix must be text; got {prefix!r}.")
        columns += _with_prefix(prefix, sample)
    expressions = {atom.text: atom for atom in operands if atom.code}
    for atom in expressions.values():
        match atom.code and atom.code.body:
            case ast.BinOp(op=ast.Add()):
                raise ValueError(f"Put commas between columns. A sum is I({atom.text}).")
    _require(columns or expressions, f"Write {call}(a, b, ...), or {call}(prefix='emb_').")
    return list(dict.fromkeys(columns)), list(expressions.values())


def _with_prefix(prefix: str, sample: Sample) -> list[str]:
    columns = [label for label in sample.labels if label.startswith(prefix)]
    _require(columns, f"No column begins with {prefix!r}. They are {listed(sample.labels, 12)}.")
    outcomes = [name for name in columns if name in sample.reserved]
    _require(
        not outcomes,
        f"The prefix {prefix!r} also matches {listed(outcomes)}, which describes the outcome. "
        "Use a longer prefix, or rename the column.",
    )
    return columns


def _offset(operands: list[Atom], sample: Sample) -> _Found:
    _require(len(operands) == 1, "An offset is of one column: offset(x).")
    yield ("offset", operands[0].text), AskedOffset(operands[0])


def _strata(operands: list[Atom], sample: Sample) -> _Found:
    _require(len(operands) == 1, f"Strata are of one column or expression. {_CROSSING}")
    (x,) = operands
    text = f"`{x.text}`" if x.code is None and not x.text.isidentifier() else x.text
    (coded,) = parse(text if text.startswith("C(") else f"C({text})").factors
    is_plain = False
    if x.code is None:
        column = find_column(sample.frame, x.text)
        is_plain = (count := column.nunique()) <= 2 or kind_of(column) == "label"
        _require(count <= MOST_STRATA, too_many_strata(x.text, count))
    yield ("strata", x.text), AskedStrata(x, coded, x if is_plain else coded)


def too_many_strata(x: str, count: int) -> str:
    return (
        f"{x!r} has {count:,} levels, and the limit is {MOST_STRATA} strata. Merge levels, cut a "
        "number into bands with pd.cut, or write (1 | g) for many groups with one shape of hazard."
    )


# Each function's reader, and its one setting.
_CALLS: dict[str, tuple[Any, str]] = {
    "s": (_smooth, "k"),
    "ridge": (_ridge, "prefix"),
    "net": (_net, "prefix"),
    "offset": (_offset, ""),
    "strata": (_strata, ""),
}
