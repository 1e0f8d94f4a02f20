"""Picking the terms out of a part's formula, and learning them from the rows, within limits."""

import ast
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

from torch import nn

from torchcure.formulas.learning import Sample, Terms, read_terms
from torchcure.formulas.parsing import Atom, Code, Formula, Product, parse
from torchcure.formulas.user_code import Scope
from torchcure.model.spec import Spec, is_parametric, tail_of
from torchcure.model.terms import Term
from torchcure.terms.base import (
    Asked,
    Call,
    FormulaTerm,
    columns_of,
    is_left_out,
    main_effect,
    operand,
    require,
    wrapped,
)
from torchcure.terms.groups import GroupColumns
from torchcure.terms.nets import NetColumns
from torchcure.terms.offsets import OffsetColumn
from torchcure.terms.ridges import SKETCH, RidgeColumns
from torchcure.terms.smooths import SmoothColumns
from torchcure.terms.strata import StrataColumn

KINDS: dict[str, type[FormulaTerm]] = {
    kind.function: kind
    for kind in (GroupColumns, SmoothColumns, RidgeColumns, NetColumns, OffsetColumn, StrataColumn)
}

MAX_DENSE = 2_500
MAX_LEVELS = 200_000
MAX_PENALIZED = 20

# A part's fixed effects, and its other terms.
ReadPart = tuple[Formula, list[Asked]]


def read_part(terms: Terms | Call, part: str, sample: Sample) -> ReadPart:
    """A part's fixed effects, with those that its other terms bring along, and those terms."""
    if isinstance(terms, Call):  # Thousands of names would be too long for a formula.
        return read_terms(None, part, sample), [*KINDS[terms.function].read(terms, part, sample)]
    taken: set[str] = set()
    if isinstance(terms, str) and "." in terms and terms not in sample.labels:
        taken = {name for asked in _split(parse(terms), part, sample)[1] for name in asked.taken}
    return _split(read_terms(terms, part, sample, taken), part, sample)


def _split(formula: Formula, part: str, sample: Sample) -> ReadPart:
    """Split a formula into its fixed effects and the other terms that it asks for."""
    fixed, brought, others = list[Product](), set[Product](), dict[Hashable, Asked]()
    for term in formula.terms:
        if not (special := [atom for atom in term if _is_special(atom, sample)]):
            fixed += [] if any(is_left_out(atom, sample) for atom in term) else [term]
            continue
        text = f"({special[0].text})" if special[0].kind == "group" else special[0].text
        if len(term) > 1:
            raise ValueError(
                f"The term {text[:200]!r} cannot be part of an interaction. Add it on its own, "
                "with '+'. An effect of x that differs by group is s(x, by=g) or (0 + x | g)."
            )
        try:
            call = _call(term[0], sample)
            for asked in _read(call, part, sample):
                first = others.setdefault((call.function, asked.key), asked)
                require(first.conflict == asked.conflict, first.conflict)
                fixed += asked.fixed
                brought.update(asked.fixed)
        except ValueError as error:
            raise ValueError(f"The term {text[:200]!r} cannot be used. {error}") from error
    redundant = [texts for asked in others.values() for texts in asked.replaces]
    fixed = [term for term in fixed if term in brought or {x.text for x in term} not in redundant]
    return _with_terms(formula, fixed), list(others.values())


def _read(call: Call, part: str, sample: Sample) -> Iterable[Asked]:
    """The terms that a call asks for. In a refit, constant columns have no effect to learn."""
    if call.function == "|":
        left_out, groups = Scope.of(sample.scope).left_out, KINDS["|"].read(call, part, sample)
        return (asked for asked in groups if not left_out.issuperset(asked.taken))
    if call.function != "offset":
        is_listed = call.operands and "prefix" not in call.settings
        if is_listed and all(is_left_out(atom, sample) for atom in call.operands):
            return ()
        if (by := call.settings.get("by")) and is_left_out(operand(by, sample.labels), sample):
            call = call._replace(settings={k: x for k, x in call.settings.items() if k != "by"})
    return KINDS[call.function].read(call, part, sample)


def _with_terms(formula: Formula, terms: list[Product]) -> Formula:
    """The formula with these terms, each of them once, and with one object for each factor."""
    atoms: dict[tuple[str, str], Atom] = {}
    terms = [tuple(atoms.setdefault((x.kind, x.text), x) for x in term) for term in terms]
    return replace(formula, terms=list(dict.fromkeys(terms)))


def _is_special(atom: Atom, sample: Sample) -> bool:
    """Whether a factor is one of the `KINDS`.

    A function of the caller's own keeps its meaning. A mere variable of that name hides nothing,
    and nor does a torch module, which is often called `net` and could never take a column.
    """
    match atom.code and atom.code.body:
        case ast.Call(func=ast.Name(id=name)):
            defined = sample.scope.get(name)
            return name in KINDS and (not callable(defined) or isinstance(defined, nn.Module))
    return atom.kind == "group"


def _call(atom: Atom, sample: Sample) -> Call:
    if atom.code is None or not isinstance(call := atom.code.body, ast.Call):
        return Call("|", [atom])
    kind, labels, settings = KINDS[ast.unparse(call.func)], set(sample.labels), {}
    known = " and ".join(f"{name}=" for name in kind.settings)
    known = f"It takes only {known}." if known else "It takes one column."
    for keyword in call.keywords:
        require(keyword.arg in kind.settings, f"It has no {keyword.arg or '**'}=. {known}")
        settings[str(keyword.arg)] = Code(keyword.value, atom.code.quoted)
    is_spelt_out = not any(isinstance(arg, ast.Starred) for arg in call.args)
    require(is_spelt_out, "Spell its columns out, with no *.")
    operands = [operand(Code(arg, atom.code.quoted), labels) for arg in call.args]
    return Call(kind.function, operands, settings)


def with_main_effects(parts: list[ReadPart], sample: Sample, spec: Spec) -> list[ReadPart]:
    """The two parts, with a fixed effect for each factor that a term needs one of.

    If the model has no latency part, the effect of its strata goes to incidence. A parametric
    baseline gives each stratum all of its parameters, and so needs no such effect.
    """
    parts = list(parts)
    for position, (_, terms) in enumerate(tuple(parts)):
        target = position if tail_of(spec).takes_latency else 0
        needy = (asked for asked in terms if not (asked.of_baseline and is_parametric(spec)))
        for x in (asked.main_effect for asked in needy if asked.main_effect):
            formula, others = parts[target]
            if not _has_effect(formula, x, sample):
                effect = (main_effect(x, sample),)
                parts[target] = _with_terms(formula, [effect, *formula.terms]), others
    return parts


def _has_effect(formula: Formula, x: Atom, sample: Sample) -> bool:
    spellings = x.text, wrapped("C", x).text
    return any(
        atom.text in spellings
        or atom.text.startswith(f"C({x.text},")
        or (x.kind == "name" and columns_of(atom, sample) == [x.text])
        for atom, *others in formula.terms
        if not others
    )


def learn_extras(asked: Sequence[Asked]) -> tuple[FormulaTerm, ...]:
    """Learn the terms that a part asks for, and check each against others of its kind."""
    terms = [term.learn() for term in asked]
    return tuple(term.among([x for x in terms if type(x) is type(term)]) for term in terms)


def check_asked(parts: Sequence[ReadPart]) -> None:
    """Refuse what the formulas alone show to be too large, before any work is done."""
    asked = [term for _, terms in parts for term in terms]
    if (count := sum(term.is_penalized for term in asked)) > MAX_PENALIZED:
        raise ValueError(
            f"The model has {count} groups, smooths and ridges. The limit is {MAX_PENALIZED}."
        )
    if asked:
        fixed = 1 + sum(len(formula.terms) for formula, _ in parts)
        _check_dense(fixed + sum(term.size for term in asked))


def check_sizes(fixed: int, terms: Sequence[Term]) -> None:
    """Refuse a model with too many coefficients, or too many levels in its groups."""
    _check_dense(fixed + sum(term.size for term in terms if not term.is_sparse))
    groups = [term for term in terms if term.is_sparse]
    if (levels := sum(term.size for term in groups)) > MAX_LEVELS:
        largest = max(groups, key=lambda term: term.size)
        raise ValueError(
            f"The model's groups have {levels:,} levels in all, {largest.size:,} of them in "
            f"({largest.name}). The limit is {MAX_LEVELS:,}: merge levels, or fit a sample of them."
        )


def _check_dense(count: int) -> None:
    if count > MAX_DENSE:
        raise ValueError(
            f"The model has {count:,} coefficients outside its groups. The limit is {MAX_DENSE:,}, "
            f"and a ridge counts its columns, or the rows + {SKETCH} if those are fewer. Keep a "
            "ridge in one part only, or give it the leading principal components."
        )
