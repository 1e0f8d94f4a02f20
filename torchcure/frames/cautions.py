"""Warnings of formulas and labels that may not say what was meant."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator

from torchcure.exceptions import DataWarning
from torchcure.frames.columns import Label, listed
from torchcure.frames.design import Design, Variables
from torchcure.frames.formulas.algebra import Formula

_CONDITIONS = ("==", "!=", "<", "<=", ">", ">=", "&", "|", "^", "~")


def formula_cautions(formula: Formula, labels: Collection[str]) -> Iterator[DataWarning]:
    if bases := formula.lone_powers:
        yield DataWarning(
            f"The formula {formula.text!r} gets no power of {listed(bases)}: outside I(), ** and ^ "
            "only build interactions. Write a square as I(x**2)."
        )
    if numbers := [number for number in formula.numbers if number in labels]:
        yield DataWarning(
            f"In the formula {formula.text!r}, {numbers[0]} is a number, and not the column of "
            f"that name. For the column, write it in backticks: `{numbers[0]}`."
        )


def sum_cautions(design: Design) -> Iterator[DataWarning]:
    for factor in design.factors:
        sums = (node for node in factor.tree.walk() if node.op == "+")
        if any(all(arg.op in _CONDITIONS for arg in node.args[:2]) for node in sums):
            yield DataWarning(
                f"In {factor.name!r}, + between two conditions means 'or', and does not count "
                "them. Write | for 'or', or 1 * (a > 0) + 1 * (b > 0) for a count."
            )


def label_cautions(variables: Variables) -> Iterator[DataWarning]:
    for name, levels in variables.items():
        spellings = defaultdict(list)
        for level in levels or ():
            spellings[_appearance(level)].append(level)
        if alike := [", ".join(map(ascii, group)) for group in spellings.values() if group[1:]]:
            yield DataWarning(
                f"Column {name!r} has labels that differ only in case, spaces or Unicode form: "
                f"{'; '.join(alike[:5])}. They are fitted as different groups. To merge them, use "
                ".str.normalize('NFKC').str.strip().str.lower(), or .replace()."
            )


def _appearance(label: Label) -> str:
    """A label without its case, its invisible characters, and the choice among equal forms."""
    text = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", str(label)).casefold())
    shown = (
        "-" if unicodedata.category(char) == "Pd" else "'" if char in "‘’" else char
        for char in text
        if unicodedata.category(char) != "Cf"
    )
    return " ".join("".join(shown).split())
