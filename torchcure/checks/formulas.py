"""Warnings of formulas that may not say what was meant."""

from collections.abc import Iterator

from torchcure.columns.reading import listed
from torchcure.exceptions import DataWarning
from torchcure.formulas.design import Design
from torchcure.frames.problem import Problem

_CONDITIONS = ("==", "!=", "<", "<=", ">", ">=", "&", "|", "^", "~")


def odd_spellings(problem: Problem) -> Iterator[Warning]:
    for formula in problem.formulas:
        if bases := formula.lone_powers:
            yield DataWarning(
                f"The formula {formula.text!r} gets no power of {listed(bases)}: outside I(), ** "
                "and ^ only build interactions. Write a square as I(x**2)."
            )
        if numbers := [number for number in formula.numbers if number in problem.sample.labels]:
            yield DataWarning(
                f"In the formula {formula.text!r}, {numbers[0]} is a number, and not the column "
                f"of that name. For the column, write it in backticks: `{numbers[0]}`."
            )


def sums_of_conditions(problem: Problem) -> Iterator[Warning]:
    inner = [x for extra in problem.schema.others.values() for x in vars(extra).values()]
    designs = [x for x in (*problem.schema.designs.values(), *inner) if isinstance(x, Design)]
    for factor in (factor for design in designs for factor in design.factors):
        sums = (node for node in factor.tree.walk() if node.op == "+")
        if any(all(arg.op in _CONDITIONS for arg in node.args[:2]) for node in sums):
            yield DataWarning(
                f"In {factor.name!r}, + between two conditions means 'or', and does not count "
                "them. Write | for 'or', or 1 * (a > 0) + 1 * (b > 0) for a count."
            )
