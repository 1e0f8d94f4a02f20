"""A warning for a covariate's value that lies far from the rest and decides its coefficient.

Distance alone would accuse every skewed column. So a quick proportional hazards regression is
fitted with and without the far rows, and the warning is given only if the two disagree.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torchcure.columns.reading import Array, find_column, listed, numbers
from torchcure.exceptions import DataWarning
from torchcure.formulas.design import Design
from torchcure.frames.problem import Problem
from torchcure.model.data import CureData, case_weights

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
_GLANCE, _ENOUGH_ROWS = 2_000, 20_000
_MOST_REFITS = 20
_PRIOR_SD = 2.5


def values_that_decide(problem: Problem) -> Iterator[Warning]:
    """Warn of each numeric covariate whose fixed effect rests on a few far values."""
    counted = case_weights(problem.rows).numpy() > 0
    for part, design in problem.schema.designs.items():
        columns = (
            (name, numbers(find_column(problem.frame, name), copy=False))
            for name, levels in design.variables.items()
            if levels is None
        )
        suspects = ((name, x, far) for name, x in columns if (far := _far(x, counted)).any())
        for name, x, far in itertools.islice(suspects, _MOST_REFITS):
            # The latency part is about when events come, so it is judged among those who had one.
            used = counted & problem.rows.event.numpy() if part == "latency" else counted
            matrix = getattr(problem.rows, part)[:, : len(design.columns)].numpy()
            if _decides(problem, matrix, _columns_of(name, design), far & used, ~far & used):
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
    own = x if counted.all() else x[counted]
    if len(own) > 2 * _GLANCE:  # A sample has wider gaps than the whole, and is quicker to sort.
        some = np.r_[own[:: len(own) // _GLANCE], own.min(), own.max()]
        if _range_of_the_rest(some) is None:
            return np.zeros_like(counted)
    low, high = _range_of_the_rest(own) or (-np.inf, np.inf)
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
    terms = [[design.factors[k] for k in term.factors] for term in design.interactions]
    reads = [any(name in x.tree.columns and x.levels is None for x in term) for term in terms]
    return np.repeat(reads, [math.prod(len(factor.kept) for factor in term) for term in terms])


def _decides(problem: Problem, matrix: Array, own: Mask, far: Mask, rest: Mask) -> bool:
    """Whether the `far` rows change what the `rest` say of any of the `own` columns."""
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
    if not (own := own & varies & (beyond > _GAP_IN_SDS / 2)).any():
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
    return bool((is_moved | (clean_se > narrowing * full_se))[1:][own].any())


def _expected_events(rows: CureData, kept: NDArray[np.intp], weights: Array) -> Array:
    """Nelson-Aalen's hazard over each kept row's time at risk. An interval ends at its middle."""
    time, event = rows.time.numpy()[kept], rows.event.numpy()[kept]
    if rows.upper is not None:
        time = np.where(event, (time + rows.upper.numpy()[kept]) / 2, time)
    times, last = np.unique(time, return_inverse=True)
    entry = np.zeros_like(time) if rows.entry is None else rows.entry.numpy()[kept]
    first = np.where(entry > 0, np.searchsorted(times, entry, "right"), 0)
    size = len(times) + 1
    at_risk = (np.bincount(first, weights, size) - np.bincount(last + 1, weights, size)).cumsum()
    events = np.bincount(last, weights * event, size)
    hazard = np.r_[0, (events / np.maximum(at_risk, events).clip(min=1e-300)).cumsum()]
    return np.asarray(hazard[last + 1] - hazard[first]).clip(min=0)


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
