"""The warning that a fit misses its data, with the remedy that suits the pattern of the misses."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torchcure.checks.covariates import values_that_decide
from torchcure.checks.misfit_cells import Cell, Cells, screened
from torchcure.checks.misfit_counts import number
from torchcure.checks.priors import conflicting_prior, default_prior_decides
from torchcure.exceptions import MisfitWarning
from torchcure.formulas.design import Design
from torchcure.frames.problem import Problem
from torchcure.frames.state import FitState
from torchcure.model.data import CureData, case_weights
from torchcure.model.spec import Spec, is_parametric, tail_of
from torchcure.terms.strata import MOST_STRATA, StrataColumn

_VALUES_FOR_A_SMOOTH = 10
_MANY_LATE = 0.05
_NO_PLATEAU = 'The fit levels off where the data do not: Spec(tail="open") assumes no plateau.'
_SPIKE = 0.03


def curves_miss_the_data(problem: Problem, state: FitState) -> Iterator[Warning]:
    cells = None if state.run.partial else screened(state, problem.frame, problem.rows)
    if cells is None or not cells.misses.any():
        return
    if any(values_that_decide(problem)):
        return  # The warning about the outlying values has the cause.
    if conflict := conflicting_prior(state):
        yield MisfitWarning(f"The fitted curves miss the data. {conflict}")
        return
    if any(default_prior_decides(problem, state)):
        return  # That warning has the likely cause, and must be answered first.
    if _is_astray(cells, state) and state.run.doubts:
        return  # The warning about the draws has the cause.
    advice = " ".join(dict.fromkeys(filter(None, _remedies(cells, problem.rows, state)))) or (
        "Look for a covariate or an interaction that is missing, or for times that were recorded "
        "at visits, which time=(lower, upper) reads as intervals."
    )
    yield MisfitWarning(
        f"The fitted curves miss the data, most for {cells.described(cells.worst(), state)}. "
        f"{advice} fit.check() and tc.plots.check(fit) show more."
    )


def _remedies(cells: Cells, rows: CureData, state: FitState) -> Iterator[str | None]:
    horizon, weights = state.run.model.head.horizon, case_weights(rows)
    is_late, excess = rows.event & (rows.time > horizon), cells.observed - cells.expected
    late, is_past = float(weights[is_late].sum()), cells.edges[cells.windows[:, 1]] > horizon
    is_spline = not is_parametric(state.run.model.spec)
    if is_spline and (cells.misses & is_past & (excess > 0) & (excess < 2 * late)).any():
        last = float((rows.time if rows.upper is None else rows.upper)[is_late].max())
        yield (
            f"{late:,.0f} events come after the horizon, {number(horizon)}: set a later one, as in "
            f"Spec(horizon={last:.6g})."
        )
        # Many late events bend the fit at all times, and then no other pattern can be read.
        if late > _MANY_LATE * weights[rows.event].sum() or not cells.misses[:, ~is_past].any():
            return
    if _is_astray(cells, state):
        yield 'The Laplace approximation is poor here: use method="mcmc".'
        return
    worst, between = cells.worst(), cells.between_levels()
    # The worst cell's miss has two parts: that of all rows then, and its level's against the rest.
    is_shared = cells.deviance[0, worst.window] >= between.deviance[worst]
    if is_shared or cells.misses[0].any():
        yield _for_all_rows(cells, state)
        if not is_spline:  # The wrong distribution bends the covariates' effects too.
            return
    if not is_shared or between.misses.any():
        yield _for_a_covariate(between, between.worst() if between.misses.any() else worst, state)


def _for_all_rows(cells: Cells, state: FitState) -> str | None:
    spec, window = state.run.model.spec, cells.worst().window
    if is_parametric(spec):
        return (
            f"The {spec.baseline} distribution cannot follow the hazard: try other distributions "
            "and families with tc.compare, or the default Spec(), whose hazard is flexible."
        )
    if spec.monotone is not None:
        return f"The hazard does not look {spec.monotone}: leave monotone out of the Spec."
    (start, stop), horizon = cells.edges[cells.windows[window]], state.run.model.head.horizon
    # A crowd at one time, as when loans mature, is a spike even if it comes last.
    is_at_end = stop >= horizon and stop - start > _SPIKE * horizon
    is_too_flat = is_at_end and cells.observed[0, window] > cells.expected[0, window]
    if is_too_flat and _forces_a_plateau(state):
        return _NO_PLATEAU
    if spec.baseline == "steps":
        return None
    steps = 'Spec(baseline="steps")'
    steps += "" if _allows(spec, baseline="steps") else ", with the other defaults,"
    return f"The hazard of all rows changes faster than the baseline can: {steps} follows that."


def _for_a_covariate(between: Cells, cell: Cell, state: FitState) -> str | None:
    split, schema = between.levels[cell.level][0], state.schema
    name, spec = split.covariate, state.run.model.spec
    part = "latency" if spec.family == "none" else "incidence"
    design = schema.latency if spec.family == "none" else schema.incidence
    x = name if name.isidentifier() else f"`{name}`"
    own = [other is split for other, _ in between.levels]
    by_window = between.deviance[own].sum(0)
    if by_window[-1] > by_window.max() / 2:  # The miss is much the same at all times.
        if name not in design.reads:
            if _forces_a_plateau(state):  # Then events that are only late must pass for cures.
                return _NO_PLATEAU
            return f"{x} seems to bear on cure as well as on timing: add it to incidence."
        if split.values >= _VALUES_FOR_A_SMOOTH and split.cuts:
            if not _has(design, name, "s(", "net"):
                return f"The effect of {x} is not a straight line: write s({x}) in {part}."
        elif split.values > 2 and _is_plain_number(design, name):
            return f"The effect of {x} is not a straight line: write C({x}) in {part}."
    changes = f"The effect of {x} changes over time"
    strata = next((t for t in schema.latency.extras if isinstance(t, StrataColumn)), None)
    if strata is not None and name in strata.variables and not split.cuts:
        if is_parametric(spec):
            return _for_all_rows(between, state)
        steps = 'try Spec(baseline="steps"), or ' * (spec.baseline != "steps")
        return f"The levels of {x} differ more sharply than strata can: {steps}fit them apart."
    if split.cuts or split.values > MOST_STRATA:
        if name not in schema.latency.reads and tail_of(spec).takes_latency:
            return f"{changes}: add {x if split.cuts else f'(1 | {x})'} to latency."
        if not split.cuts:
            return None
        x = f"{x} > {number(split.cuts[-1] if own[cell.level - 1] else split.cuts[0])}"
    if strata is not None:
        return f"{changes}, even within {strata.name}: split its levels further by {x}."
    return f"{changes}: write strata({x}) in latency, which lets the curves differ in shape."


def _is_astray(cells: Cells, state: FitState) -> bool:
    """Thanks to its intercept, a true posterior expects as many events in all as there were.

    A distribution of the wrong shape need not, so there the approximation must be in doubt too.
    """
    if is_parametric(state.run.model.spec) and not state.run.doubts:
        return False
    return state.run.plan.method == "laplace" and bool(cells.p[0, -1] < 0.002)


def _forces_a_plateau(state: FitState) -> bool:
    return state.follow_up.looks_short and tail_of(state.run.model.spec).assumes_plateau


def _has(design: Design, column: str, *kinds: str) -> bool:
    return any(x.name.startswith(kinds) and column in x.variables for x in design.extras)


def _is_plain_number(design: Design, column: str) -> bool:
    return column in design.columns and design.variables[column] is None


def _allows(spec: Spec, **changes: Any) -> bool:
    try:
        replace(spec, **changes)
    except ValueError:
        return False
    return True
