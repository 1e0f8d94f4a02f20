"""Warnings of a column's levels: labels that look alike, and groups that say nothing."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchcure.columns.labels import appearance, is_blank
from torchcure.columns.reading import Array, find_column, listed
from torchcure.exceptions import DataWarning
from torchcure.formulas.design import Design, read_rows
from torchcure.frames.problem import Problem

# Each row's group as a code, and the groups' labels.
_Grouping = tuple[np.ndarray, list[Any]]

# So many rows show most columns of numbers not to be groupings, and spare reading them.
_GLANCE = 100
# Text in at most this share of a column's rows looks like a slip, and not like a level.
_STRAY = 0.01

_NO_EVENT = "no event", "cure is likely"
_ONLY_EVENTS = "nothing but events", "cure is unlikely"


def labels_alike(problem: Problem) -> Iterator[Warning]:
    sources: list[Any] = [*problem.schema.designs.values(), *problem.schema.others.values()]
    columns = [(*pair, "groups") for source in sources for pair in source.variables.items()]
    if status := problem.schema.outcomes.status:
        kinds = "outcomes, and all but those given as censored= are causes"
        columns.append((status.column, status.levels, kinds))
    for name, levels, kinds in columns:
        spellings = defaultdict(list)
        for level in levels or ():
            spellings[appearance(level)].append(level)
        if alike := [", ".join(map(ascii, group)) for group in spellings.values() if group[1:]]:
            yield DataWarning(
                f"Column {name!r} has labels that differ only in case, spaces, leading zeros or "
                f"Unicode form: {'; '.join(alike[:5])}. They are fitted as different {kinds}. To "
                "merge them, use .str.normalize('NFKC').str.strip().str.lower(), or .replace()."
            )


def blank_labels(problem: Problem) -> Iterator[Warning]:
    """Stata and SAS have no missing text but the blank, which may also mean "no" in a flag."""
    sources: list[Any] = [*problem.schema.designs.values(), *problem.schema.others.values()]
    columns = [pair for source in sources for pair in source.variables.items()]
    if status := problem.schema.outcomes.status:
        columns.append((status.column, status.causes))
    for name, levels in columns:
        if blanks := [level for level in levels or () if is_blank(level)]:
            yield DataWarning(
                f"Column {name!r} has the blank label {blanks[0]!a}, which is how some files mark "
                "a missing value, and it is fitted as a level of its own. If those values are "
                "missing, fill them or drop the rows. If the blank has a meaning, give it a name "
                "with .replace()."
            )


def stray_text_among_numbers(problem: Problem) -> Iterator[Warning]:
    """One cell such as #DIV/0! makes pandas read a whole column of numbers as text."""
    for design in problem.schema.designs.values():
        for factor in (x for x in design.factors if x.levels and x.tree.op == "column"):
            levels = pd.Series(factor.levels, dtype=object)
            words = levels[pd.to_numeric(levels, errors="coerce").isna()]
            column = find_column(problem.frame, factor.tree.value)
            if len(levels) - len(words) < 2 or isinstance(column.dtype, pd.CategoricalDtype):
                continue
            if 0 < column.isin(words).sum() <= max(1, _STRAY * len(column)):
                yield DataWarning(
                    f"Column {column.name!r} holds numbers but for {listed(words)}, so each number "
                    "is fitted as a category. Correct those cells and use pd.to_numeric, or write "
                    f"C({column.name}) if they are categories."
                )


def levels_without_events(problem: Problem) -> Iterator[Warning]:
    rows, is_mixture = problem.rows, problem.model.spec.family == "mixture"
    rows = rows if rows.weights is None or rows.weights.all() else rows[rows.weights > 0]
    for part, design in problem.schema.designs.items():
        needs_censored = is_mixture and part == "incidence"
        if part == "incidence" or design is not problem.schema.incidence:
            matrix = getattr(rows, part)[:, : len(design.columns)].numpy()
            yield from _lacking(
                design, problem.sample.frame, matrix, rows.event.numpy(), needs_censored
            )


def _lacking(
    design: Design, frame: pd.DataFrame, matrix: Array, event: np.ndarray, needs_censored: bool
) -> Iterator[DataWarning]:
    """Warn of each level, and each cell of an interaction, that has no event.

    Args:
        needs_censored: Also warn of one with nothing but events, as a mixture's incidence must.
    """
    groupings, crossings = _groupings(design, frame)
    checks = [(event > 0, _NO_EVENT)] + [(event == 0, _ONLY_EVENTS)] * needs_censored
    for wanted, (lack, meaning) in checks:
        told = np.full(len(frame), not wanted.any())
        for names in crossings:
            cell = _cells([groupings[name] for name in names])
            is_lacking = np.bincount(cell, wanted)[cell] == 0
            if len(names) > 1 or names[0] not in design.variables:
                is_lacking &= np.bincount(cell, ~told)[cell] > 0
            firsts = np.flatnonzero(is_lacking)[np.unique(cell[is_lacking], return_index=True)[1]]
            if len(names) > 1 and len(firsts):
                firsts = firsts[_have_own_effect(matrix, cell[:, None] == cell[firsts[:20]])]
            if len(firsts) == 0:
                continue
            told |= np.isin(cell, cell[firsts])
            parts = [groupings[name] for name in names]
            where = [tuple(labels[codes[row]] for codes, labels in parts) for row in firsts]
            kind = "Column" if len(names) == 1 and names[0] in design.variables else "The term"
            yield DataWarning(
                f"{kind} {':'.join(names)!r} has {lack} where it is "
                f"{listed(labels if labels[1:] else labels[0] for labels in where)}. The data "
                f"then say only that {meaning} there, and the size of the effect comes from the "
                "prior. Merge the group with another, or read its interval as one-sided."
            )


def _groupings(
    design: Design, frame: pd.DataFrame
) -> tuple[dict[str, _Grouping], list[tuple[str, ...]]]:
    """The categorical or two-valued columns and factors, and the sets of them that are crossed."""
    first = read_rows(frame.head(_GLANCE), design.variables)
    needed = {name for name, values in first.items() if len(pd.unique(values)) <= 2}
    for factor in design.factors:
        if factor.levels is not None or factor.tree.op != "column":
            needed.update(factor.tree.columns)
    variables = {name: x for name, x in design.variables.items() if name in needed or x is not None}
    rows, count = read_rows(frame, variables), len(frame)
    found = {
        name: _two_valued(rows[name]) if levels is None else (rows[name].codes, levels)
        for name, levels in variables.items()
    }
    names = []
    for factor in design.factors:
        name = factor.tree.column or factor.name
        if factor.levels is not None:
            found[name] = factor.codes(rows, count), factor.levels
        elif len(factor.tree.columns) == 1 and found.get(factor.tree.columns[0]):
            # A function of one grouping column, such as scale(arm), has the column's groups.
            name = factor.tree.columns[0]
        elif len(factor.kept) == 1 and not factor.tree.column:
            found[name] = _two_valued(factor.table(rows, count)[:, 0])
        names.append(name)
    groupings = {name: grouping for name, grouping in found.items() if grouping}
    crossings: dict[frozenset[str], tuple[str, ...]] = {frozenset([n]): (n,) for n in groupings}
    for interaction in design.interactions:
        crossed = dict.fromkeys(names[k] for k in interaction.factors if names[k] in groupings)
        if len(crossed) > 1:
            crossings.setdefault(frozenset(crossed), tuple(crossed))
    return groupings, sorted(crossings.values(), key=len)


def _two_valued(values: np.ndarray) -> _Grouping | None:
    if len(np.unique(values[:_GLANCE])) > 2:
        return None
    codes, labels = pd.factorize(values)
    plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels.tolist()]
    return (codes, plain) if len(labels) == 2 else None


def _cells(groupings: list[_Grouping]) -> np.ndarray:
    cell = groupings[0][0].astype(np.intp)
    for codes, labels in groupings[1:]:
        cell = pd.factorize(cell * len(labels) + codes)[0]
    return cell


def _have_own_effect(matrix: Array, members: np.ndarray) -> np.ndarray:
    """The positions of the cells that the design can move alone. In a:b of two 0/1s, only one."""
    varying = matrix[:, np.ptp(matrix, axis=0) > 0]
    x = (varying - varying.mean(0)) / np.ptp(varying, axis=0)
    y = members - members.mean(0)
    residuals = y - x @ np.linalg.lstsq(x.T @ x, x.T @ y, rcond=None)[0]
    return np.flatnonzero(np.abs(residuals).max(0) < 1e-4)


CHECKS = [
    labels_alike,
    blank_labels,
    stray_text_among_numbers,
    levels_without_events,
]
