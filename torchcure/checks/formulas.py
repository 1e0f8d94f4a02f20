"""Warnings of formulas that may not say what was meant."""

from collections.abc import Iterator

import numpy as np

from torchcure.columns.labels import is_narrow
from torchcure.columns.reading import find_column, listed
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


def thresholds_in_float32(problem: Problem) -> Iterator[Warning]:
    """Warn of a threshold such as 1.2, where a cast from float32 has left 1.20000005."""
    for factor in (x for design in problem.schema.designs.values() for x in design.factors):
        constants = [x.value for x in factor.tree.walk() if x.op == "constant"]
        decimals = [
            x for x in constants if isinstance(x, float) and x % 1 and x != float(np.float32(x))
        ]
        if not decimals or not any(x.op in (*_CONDITIONS, "call") for x in factor.tree.walk()):
            continue
        for name in factor.tree.columns:
            column = find_column(problem.frame, name)
            if column.dtype.kind != "f" or is_narrow(column.dtype):
                continue
            for decimal in (x for x in decimals if (column == float(np.float32(x))).any()):
                yield DataWarning(
                    f"Column {name!r} holds {float(np.float32(decimal))!r}, which is {decimal} in "
                    f"float32, but {factor.name!r} does not treat it as {decimal}. Restore its "
                    f"type: data[{name!r}] = data[{name!r}].astype('float32')."
                )


def doubtful_terms(problem: Problem) -> Iterator[Warning]:
    for term in problem.schema.others.values():
        yield from map(DataWarning, term.doubts(problem.sample))


CHECKS = [odd_spellings, sums_of_conditions, thresholds_in_float32, doubtful_terms]
