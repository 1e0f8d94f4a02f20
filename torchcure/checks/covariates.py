"""Warnings about covariates: misleading formulas, suspect labels, empty levels and outliers."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch.nn.functional import pad

from torchcure.columns.file_formats import appearance, is_blank, is_narrow
from torchcure.columns.reading import Array, find_column, listed, numbers
from torchcure.empirical.curves import nelson_aalen
from torchcure.exceptions import DataWarning
from torchcure.formulas.design import Design, read_rows
from torchcure.frames.problem import Problem
from torchcure.model.data import CureData, case_weights, entry_times, midpoint_times

_CONDITIONS = ("==", "!=", "<", "<=", ">", ">=", "&", "|", "^", "~")

# Each row's group as a code, and the groups' labels.
_Grouping = tuple[np.ndarray, list[Any]]

# So many rows show most columns of numbers not to be groupings, and spare reading them.
_PREVIEW_ROWS = 100
# Text in at most this share of a column's rows looks like a slip, and not like a level.
_STRAY = 0.01

_NO_EVENT = "no event", "events are rare"
_ONLY_EVENTS = "nothing but events", "cure is unlikely"

Mask = NDArray[np.bool_]

# A far value is parted from the rest by a gap of so many of their sds, and of their mean spacings.
_GAP_IN_SDS, _GAP_IN_SPACINGS = 4, 3
_MOST_VALUES = 3  # at each end, as in the codes 997, 998 and 999
_MOST_SHARE = 1 / 3
# It decides a coefficient if it moves it by so many standard errors and by such a share of itself,
_STANDARD_ERRORS, _SHARE_MOVED = 2.0, 1 / 3
# or if it makes its interval so many times narrower. Many far rows may be a design's own, as
# with a placebo beside similar doses.
_NARROWING, _NARROWING_BY_MANY, _FEW = 5, 20, 0.1
_PREVIEW_VALUES, _ENOUGH_ROWS = 2_000, 20_000
_MOST_REFITS = 20
# In a wider term, such as a ridge of genes, no one column decides much, and many are skewed.
_MOST_INPUTS = 50
_PRIOR_SD = 2.5


def odd_spellings(problem: Problem) -> Iterator[Warning]:
    """Warn of x**2 outside I(), and of a number that is also a column's name."""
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
    """Warn that + between two conditions means "or", and does not count them."""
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
    """Yield the warnings that groups and other terms give of themselves."""
    for term in problem.schema.others.values():
        yield from map(DataWarning, term.doubts(problem.sample))


def _variables(problem: Problem) -> list[tuple[str, Any]]:
    """Each column that a term reads, with its levels, or None for numbers."""
    sources: list[Any] = [*problem.schema.designs.values(), *problem.schema.others.values()]
    return [pair for source in sources for pair in source.variables.items()]


def labels_alike(problem: Problem) -> Iterator[Warning]:
    """Warn of labels that differ only in case, spaces, leading zeros or Unicode form."""
    columns = [(*pair, "groups") for pair in _variables(problem)]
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
    """Warn of a blank label, which may be a missing value from Stata or SAS.

    It is not refused, since it may also mean "no" in a flag.
    """
    columns = _variables(problem)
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
    """Warn when a few cells such as #DIV/0! have turned numbers into categories."""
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
    """Warn of each level or cell whose effect rests on the prior, for lack of events."""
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
    first = read_rows(frame.head(_PREVIEW_ROWS), design.variables)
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
    if len(np.unique(values[:_PREVIEW_ROWS])) > 2:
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


def values_that_decide(problem: Problem) -> Iterator[Warning]:
    """Warn of each numeric covariate whose effect rests on a few outlying values.

    Distance alone would accuse every skewed column. So a quick proportional hazards regression is
    fitted with and without the far rows, and the warning is given only if the two disagree.
    """
    counted = case_weights(problem.rows).numpy() > 0
    for part, design in problem.schema.designs.items():
        variables = dict(design.variables)
        for term, extra in problem.schema.others.items():
            if term.part == part and term.is_penalized and len(extra.variables) <= _MOST_INPUTS:
                variables |= {
                    x: levels for x, levels in extra.variables.items() if x not in variables
                }
        columns = (
            (name, numbers(find_column(problem.frame, name), copy=False))
            for name, levels in variables.items()
            if levels is None
        )
        suspects = ((name, x, far) for name, x in columns if (far := _far(x, counted)).any())
        for name, x, far in itertools.islice(suspects, _MOST_REFITS):
            # The latency part is about when events come, so it is judged among those who had one.
            used = counted & problem.rows.event.numpy() if part == "latency" else counted
            matrix = getattr(problem.rows, part)[:, : len(design.columns)].numpy()
            tested = _columns_of(name, design)
            if name not in design.variables:  # It enters a ridge or a random slope alone.
                matrix, tested = np.column_stack([matrix, x]), np.append(tested, True).astype(bool)
            if _decides(problem, matrix, tested, far & used, ~far & used):
                yield _warning(name, x[far], x[counted & ~far])


def _warning(name: str, far: Array, rest: Array) -> DataWarning:
    values = [int(x) if x.is_integer() else float(f"{x:.6g}") for x in np.unique(far).tolist()]
    return DataWarning(
        f"Column {name!r} is {listed(values, 2 * _MOST_VALUES)} in {len(far):,} "
        f"row{'s' * (len(far) > 1)}, far from the rest, which run from {rest.min():.4g} to "
        f"{rest.max():.4g}. That decides its coefficient: the other rows give a different answer. "
        "If it is a mistake or a code for a missing value, correct it or drop those rows. If it "
        f"is real, take a logarithm or cap the column, as in np.clip({name}, {rest.min():.4g}, "
        f"{rest.max():.4g})."
    )


def _far(x: Array, counted: Mask) -> Mask:
    """The rows whose values lie beyond a wide gap."""
    values = x if counted.all() else x[counted]
    if (
        len(values) > 2 * _PREVIEW_VALUES
    ):  # A sample has wider gaps than the whole, and is quicker to sort.
        some = np.r_[values[:: len(values) // _PREVIEW_VALUES], values.min(), values.max()]
        if _range_of_the_rest(some) is None:
            return np.zeros_like(counted)
    low, high = _range_of_the_rest(values) or (-np.inf, np.inf)
    return counted & ((x < low) | (x > high))


def _range_of_the_rest(x: Array) -> tuple[float, float] | None:
    """The range that is left when as many far values as possible are cut from the two ends."""
    values, counts = np.unique(x, return_counts=True)
    gaps = np.diff(values)
    cuts = itertools.product(range(_MOST_VALUES + 1), repeat=2)
    for below, above in sorted(cuts, key=sum, reverse=True)[:-1]:
        if (size := len(values) - below - above) < 2:
            continue
        rest, repeats = values[below : below + size], counts[below : below + size]
        gap = min(gaps[below - 1] if below else np.inf, gaps[-above] if above else np.inf)
        span = rest[-1] - rest[0]
        are_few = len(x) - repeats.sum() <= _MOST_SHARE * len(x)
        if are_few and gap > _GAP_IN_SPACINGS * span / (size - 1):
            sd = span * np.sqrt(np.cov((rest - rest[0]) / span, fweights=repeats))
            if gap > _GAP_IN_SDS * sd:
                return rest[0], rest[-1]
    return None


def _columns_of(name: str, design: Design) -> Mask:
    """Which of the fixed effects' columns are computed from a covariate as a number."""
    products = design.column_factors
    return np.array(
        [any(name in x.tree.columns and x.levels is None for x in xs) for xs in products]
    )


def _decides(problem: Problem, matrix: Array, tested: Mask, far: Mask, rest: Mask) -> bool:
    """Whether the `far` rows change what the `rest` say of any of the `tested` columns."""
    rows = problem.rows
    if not far.any() or not rows.event.numpy()[rest].any():
        return False
    # Of many rows, every k-th stands for k. Events and far rows may be rare, and are thinned less.
    event = rows.event.numpy()
    groups = [np.flatnonzero(a & b) for a in (far, rest) for b in (event, ~event)]
    strides = [len(group) // _ENOUGH_ROWS + 1 for group in groups]
    groups = [group[::k] for group, k in zip(groups, strides, strict=True)]
    kept = np.concatenate(groups)
    weights = case_weights(rows).numpy()[kept] * np.repeat(strides, list(map(len, groups)))
    x, event, is_rest = matrix[kept], event[kept], rest[kept]
    varies = np.ptp(x[is_rest], axis=0) > 0
    x = (x - x[is_rest].mean(0)) / np.where(varies, x[is_rest].std(0), 1)
    # A logarithm, a threshold or a cap may have brought the far rows back among the others.
    beyond = np.maximum(x.max(0) - x[is_rest].max(0), x[is_rest].min(0) - x.min(0))
    if not (tested := tested & varies & (beyond > _GAP_IN_SDS / 2)).any():
        return False
    x = np.column_stack([np.ones(len(x)), x])
    exposure = _expected_events(rows, kept, weights)
    clean, clean_se = _poisson_regression(x, event, exposure, weights * is_rest, _PRIOR_SD)
    # The prior is on standardised columns, so a far value also tightens it by inflating their sd.
    spread = np.sqrt(np.average((x - np.average(x, 0, weights)) ** 2, 0, weights)).clip(min=1)
    prior_sd = _PRIOR_SD / spread if problem.model.spec.standardize else _PRIOR_SD
    full, full_se = _poisson_regression(x, event, exposure, weights, prior_sd)
    moved = np.abs(full - clean)
    is_moved = moved > np.maximum(_STANDARD_ERRORS * clean_se, _SHARE_MOVED * np.abs(clean))
    narrowing = _NARROWING if far.sum() < _FEW * rest.sum() else _NARROWING_BY_MANY
    return bool((is_moved | (clean_se > narrowing * full_se))[1:][tested].any())


def _expected_events(rows: CureData, kept: NDArray[np.intp], weights: Array) -> Array:
    """Nelson-Aalen's hazard over each kept row's time at risk. An interval ends at its middle."""
    time, entry = midpoint_times(rows)[kept], entry_times(rows)[kept]
    times, hazard = nelson_aalen(time, rows.event[kept], entry, torch.from_numpy(weights))
    passed = torch.searchsorted(times, torch.stack([entry, time]), right=True)
    start, end = pad(hazard, (1, 0))[passed]
    return (end - start * (entry > 0)).numpy()


def _poisson_regression(
    x: Array, event: Mask, exposure: Array, weights: Array, prior_sd: Array | float
) -> tuple[Array, Array]:
    """The coefficients and their standard errors under a normal prior, by Newton's method."""
    used = weights * exposure > 0
    x, events, exposure = x[used], (weights * event)[used], (weights * exposure)[used]
    precision = np.ones(x.shape[1]) / prior_sd**2

    def log_posterior(beta: Array) -> float:
        with np.errstate(over="ignore"):
            fit = events @ (x @ beta) - exposure @ np.exp(x @ beta)
        return float(fit - precision @ beta**2 / 2)

    beta = np.zeros(x.shape[1])
    for _ in range(50):
        mean = exposure * np.exp(x @ beta)
        gradient = x.T @ (events - mean) - precision * beta
        information = (x.T * mean) @ x + np.diag(precision)
        scale = np.outer(*2 * [information.diagonal() ** -0.5])  # A far value unbalances it.
        covariance = scale * np.linalg.inv(information * scale + 1e-12 * np.eye(len(beta)))
        step, height = covariance @ gradient, log_posterior(beta)
        if not gradient @ step > 1e-9:
            break
        while log_posterior(beta + step) < height:
            step /= 2
        beta = beta + step
    return beta, np.sqrt(covariance.diagonal())


CHECKS = [
    odd_spellings,
    sums_of_conditions,
    thresholds_in_float32,
    doubtful_terms,
    labels_alike,
    blank_labels,
    stray_text_among_numbers,
    levels_without_events,
]
