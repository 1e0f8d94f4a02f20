"""Cross-validation: balanced folds, and each row's risks from a fit that never saw it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchcure._console import progress_bar
from torchcure._settings import check_choice, check_count
from torchcure.columns.reading import Array, factorized, find_column, kind_of, listed, refuse_rows
from torchcure.exceptions import (
    ConvergenceWarning,
    DataWarning,
    FollowUpWarning,
    MisfitWarning,
    warn,
)
from torchcure.frames.request import refit
from torchcure.validation.evaluation import blamed
from torchcure.validation.fits import Assessment, Model

# A level that a fold never saw is averaged over so many kinds of training row, at most.
_MOST_STAND_INS = 50


def cross_predict(
    model: Model, times: Any, data: Any, folds: int, groups: Any, survived: Any, **options: Any
) -> pd.DataFrame:
    assessment = Assessment.of(model, data, times, survived)
    numbers = fold_numbers(assessment, folds, groups, options["seed"])
    rows = np.arange(len(numbers)) if survived is None else np.sort(assessment.outcomes.rows)
    risks = _out_of_fold(assessment, model, numbers, rows, assessment.times, **options)
    columns: pd.Index = pd.Index(assessment.times, name="time")
    if model.causes != [None]:
        columns = pd.MultiIndex.from_product([model.causes, columns], names=["cause", "time"])
    return pd.DataFrame(risks.reshape(len(numbers), -1), assessment.frame.index, columns)


def cross_validate(
    model: Model,
    times: Any,
    data: Any,
    folds: int,
    groups: Any,
    survived: Any,
    by: Any,
    versus: Any,
    level: float,
    **options: Any,
) -> pd.DataFrame:
    models, given = [model], []
    if isinstance(versus, Model):
        models.append(versus)
        data = _rows_of_both(model, versus) if data is None else data
    assessment = Assessment.of(model, data, times, survived)
    if isinstance(versus, Model):
        assessment.check_rival(versus)
    elif versus is not None:
        given.append(assessment.given(versus, "versus"))
    subgroups, rows = assessment.column(by, "by"), np.sort(assessment.outcomes.rows)
    numbers = fold_numbers(assessment, folds, groups, options["seed"])
    # A time that cannot be evaluated is refused before any fold is fitted.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        shape = len(numbers), len(model.causes), len(assessment.times)
        assessment.table([np.full(shape, 0.5)], subgroups, level)
    risks = [_out_of_fold(assessment, x, numbers, rows, assessment.ends, **options) for x in models]
    return assessment.table(risks + given, subgroups, level)


def _rows_of_both(model: Model, rival: Model) -> pd.DataFrame:
    own, other = model.rows(None), rival.rows(None)
    shared = [name for name in own if name in other]
    if not own[shared].astype(object).equals(other[shared].astype(object)):
        raise ValueError("The two fits are not of the same rows. Pass the rows to use as data.")
    return own.assign(**{str(name): x.array for name, x in other.items() if name not in shared})


def fold_numbers(assessment: Assessment, folds: int, groups: Any, seed: int) -> NDArray[np.intp]:
    """Each row's fold. Subjects and groups stay whole, and the folds get like shares of the events.

    Without that balance a fold rich in events would be predicted by a fit poor in them, and pure
    noise would have an AUC below 0.5.
    """
    folds, frame, columns = (
        check_count("folds", folds, 2),
        assessment.frame,
        assessment.model.columns,
    )
    random = np.random.default_rng(check_count("seed", seed, 0, 2**63 - 1))
    subjects, column = columns.subjects(frame), assessment.column(groups, "groups")
    units = subjects[0] if subjects else np.arange(len(frame))
    if column is not None:
        codes = factorized(column)[0]
        is_split = pd.Series(codes).groupby(units).transform("nunique").to_numpy() > 1
        refuse_rows(column, is_split, "changes within a subject", "A subject must be in one group.")
        units = codes
    if (count := units.max() + 1) < (folds if column is None else 2):
        kind = "subjects" if column is None else f"values in column {groups!r}"
        raise ValueError(f"There are too few {kind}, {count}, to make the folds.")
    read = columns.recorded(frame)
    weights = read.get("weights", np.ones(len(frame)))
    if column is not None:
        events, sizes = (np.bincount(units, weights * x) for x in (read["event"], 1.0))
        return _balanced(events, sizes, min(folds, count), random)[units]
    cause = read["event"] if columns.status is None else 1 + columns.status.codes(frame)
    ends = pd.DataFrame({"time": read["time"], "cause": cause}).groupby(units).max()
    order = np.lexsort((random.random(count), ends["time"], ends["cause"]))
    # Each run of neighbours in that order is dealt out at random, one to a fold.
    deals = random.permuted(np.tile(np.arange(folds), (-(-count // folds), 1)), axis=1)
    numbers = np.empty(count, np.intp)
    numbers[order] = deals.ravel()[:count]
    return numbers[units]


def _balanced(events: Any, sizes: Any, folds: int, random: np.random.Generator) -> Any:
    """Each group's fold. Groups are taken by their events, and each joins the fold with fewest."""
    if len(events) == folds:
        return np.arange(folds)
    numbers, totals = np.empty(len(events), np.intp), np.zeros((2, folds))
    for group in np.lexsort((random.random(len(events)), -events)):
        numbers[group] = fold = np.lexsort(totals)[0] if events[group] else totals[0].argmin()
        totals[:, fold] += sizes[group], events[group]
    return numbers


def _out_of_fold(
    assessment: Assessment,
    model: Model,
    numbers: NDArray[np.intp],
    rows: NDArray[np.intp],
    times: Array,
    *,
    method: str,
    seed: int,
    progress: bool | None,
) -> Array:
    """The risks of some rows, (all rows, causes, times), and NaN for the others."""
    check_choice("method", method, ("laplace", "mcmc"))
    check_choice("progress", progress, (None, True, False))
    frame, folds = assessment.frame, np.unique(numbers[rows])
    risks = np.full((len(frame), len(model.causes), len(times)), np.nan)
    recipes = [(state.recipe, state.schema) for state in model.states]
    options = {"method": method, "seed": seed, "progress": False}
    options["device"] = model.states[0].run.device
    doubts, unseen = list[Warning](), dict[str, set[int]]()
    with progress_bar(len(folds), progress, "fold", "Cross-validating") as bar:
        for fold in folds:
            training, held = frame[numbers != fold], rows[numbers[rows] == fold]
            with blamed(f"In fold {fold + 1} of {numbers.max() + 1}"), warnings.catch_warnings():
                # The fit of all the rows has already said what there is to say of them.
                for kind in (ConvergenceWarning, DataWarning, FollowUpWarning, MisfitWarning):
                    warnings.simplefilter("ignore", kind)
                fit = refit(recipes, training, **options)
                if any(x.partial for x in getattr(fit, "fits", {None: fit}).values()):
                    raise KeyboardInterrupt
                risks[held], novel = _held_out(
                    replace(model, fit=fit), training, frame.iloc[held], times, assessment.start
                )
            doubts += [x for x in fit.warnings if isinstance(x, ConvergenceWarning)][:1]
            for name, places in novel.items():
                unseen.setdefault(name, set()).update(held[places])
            bar.update()
    if doubts and not any(isinstance(x, ConvergenceWarning) for x in model.fit.warnings):
        count = f"{len(doubts)} of the {len(folds)} folds"
        warn(ConvergenceWarning(f"The fits of {count} are in doubt. The first: {doubts[0]}"))
    if unseen:
        warn(
            DataWarning(
                f"{len(set().union(*unseen.values())):,} held-out rows have a value of "
                f"{listed(unseen)} that their fold's fit never saw. A new level's risk is the mean "
                "over the known levels, and a number past a spline's range is moved to its end. "
                "Merge rare levels, or write (1 | g), which predicts new ones."
            )
        )
    return risks


def _held_out(
    model: Model, training: pd.DataFrame, frame: pd.DataFrame, times: Array, start: float | None
) -> tuple[Array, dict[str, Any]]:
    """A fold's risks, and by variable the mask of the rows whose value the fold's fit refuses."""
    risks, novel = model.risks(frame, times, start, errors="coerce"), dict[str, Any]()
    is_refused: Any = np.isnan(risks).any((1, 2))
    if not is_refused.any():
        return risks, novel
    weights = model.columns.read(training).get("weights", np.ones(len(training)))
    training, weights = training[weights > 0], weights[weights > 0]
    known = pd.DataFrame({name: find_column(training, name).array for name in model.covariates})
    rows, levelled = frame.rename(columns=str), []
    for name, values in known.items():
        # Set in an otherwise known row, a value shows whether it is the one at fault.
        trial = training.rename(columns=str).iloc[np.zeros(is_refused.sum(), np.intp)]
        trial = trial.assign(**{str(name): rows[name].array[is_refused]})
        is_new = is_refused.copy()
        is_new[is_refused] = np.isnan(model.risks(trial, times, start, errors="coerce")).any((1, 2))
        if not (is_new := is_new & rows[name].notna().to_numpy()).any():
            continue
        novel[str(name)] = is_new
        if kind_of(values) == "number" and not _is_coded(model, str(name)):
            rows = rows.assign(**{str(name): rows[name].clip(values.min(), values.max())})
        else:
            levelled.append(str(name))
    patterns = np.column_stack([is_refused, *(novel[name] for name in levelled)])
    for pattern in np.unique(patterns[is_refused], axis=0):
        own = (patterns == pattern).all(1)
        names = [name for name, is_new in zip(levelled, pattern[1:], strict=True) if is_new]
        risks[own] = _averaged(model, rows[own], known[names], weights, times, start)
    return risks, novel


def _is_coded(model: Model, name: str) -> bool:
    """Whether a column of numbers is read as levels, as in C(stage)."""
    factors = (
        x for state in model.states for d in state.schema.designs.values() for x in d.factors
    )
    return any(x.levels is not None and name in x.tree.columns for x in factors)


def _averaged(
    model: Model, rows: pd.DataFrame, known: pd.DataFrame, weights: Array, times: Array, start: Any
) -> Array:
    """The rows' risks, averaged over the training rows' values of the columns of `known`."""
    if known.columns.empty:
        return model.risks(rows, times, start)
    kinds = known.groupby(list(known), observed=True, sort=False).ngroup().to_numpy()
    shares = pd.Series(weights).groupby(kinds).sum().nlargest(_MOST_STAND_INS)
    each = []
    for kind in shares.index:
        places = np.full(len(rows), np.argmax(kinds == kind))
        stand_in = {str(name): x.array[places] for name, x in known.items()}
        each.append(model.risks(rows.assign(**stand_in), times, start))
    return np.average(each, 0, shares.to_numpy())
