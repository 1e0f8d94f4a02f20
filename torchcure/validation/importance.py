"""Permutation importance: the log score that is lost when a variable is shuffled among subjects."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from torchcure._console import progress_bar
from torchcure._settings import check_choice, check_count, check_number
from torchcure.columns.reading import Array, find_columns, listed
from torchcure.frames.state import FitState
from torchcure.model.data import CureData
from torchcure.nn.distribution import CureDistribution
from torchcure.predictions.query import Block, Query
from torchcure.validation.evaluation import COLUMNS, blamed
from torchcure.validation.fits import Model

Places = NDArray[np.intp]

# Two scores from the same draws share most of their Monte Carlo error, so a difference needs few.
_DRAWS = 100


def importance(
    model: Model,
    data: Any,
    variables: Any,
    repeats: int,
    level: float,
    seed: int,
    progress: bool | None,
) -> pd.DataFrame:
    width = special.ndtri((1 + check_number("level", level, 0, 1)) / 2)
    check_choice("progress", progress, (None, True, False))
    sets, frame = _sets_of(variables, model.covariates), model.rows(data)
    covariates, read = find_columns(frame, model.covariates), model.columns.of_any_cause(frame)
    subjects, ones = model.columns.subjects(frame), np.ones(len(frame))
    owners = subjects[0] if subjects else np.arange(len(frame))
    # A spell of no length has no weight, so a subject's is the largest of its rows'.
    each = pd.DataFrame({name: read.get(name, ones) for name in ("weights", "importance")})
    weights, sampling = each.groupby(owners).max().to_numpy().T
    if np.count_nonzero(weights) < 2:
        raise ValueError("Importance needs at least two subjects with a weight above 0.")
    counts = np.divide(weights, sampling, out=np.ones_like(weights), where=weights > 0)
    random = np.random.default_rng(check_count("seed", seed, 0, 2**63 - 1))
    donors = np.stack([_donors(weights, random) for _ in range(check_count("repeats", repeats, 1))])
    sources = [_matching_rows(owners, read.get("entry", 0 * ones), own) for own in donors]
    scorers = [_scorer(state, frame, owners) for state in model.states]
    intact, table = np.sum([score(covariates) for score in scorers], 0), {}
    if (is_impossible := ~np.isfinite(intact) & (weights > 0)).any():
        raise ValueError(
            f"The fit gives the outcomes of {is_impossible.sum():,} subjects no probability, as a "
            "zero tail does to an event past its horizon, so there is no log score to lose."
        )
    with progress_bar(len(sets), progress, "variable", "Permuting") as bar:
        for label, names in sets.items():
            with blamed(f"With {label!r} permuted"):
                shuffled = (
                    covariates.assign(**{name: covariates[name].array[rows] for name in names})
                    for rows in sources
                )
                scores = np.sum([[score(rows) for score in scorers] for rows in shuffled], 1)
            losses = np.subtract(intact, scores, out=np.zeros_like(scores), where=weights > 0)
            mean, error = _mean_loss(losses, donors, weights, counts)
            table[label] = mean, mean - width * error, mean + width * error
            bar.update()
    index = pd.Index(list(table), name="variable", tupleize_cols=False)
    found = pd.DataFrame(list(table.values()), index, COLUMNS)
    return found.sort_values("estimate", ascending=False, kind="stable")


def _scorer(
    state: FitState, frame: pd.DataFrame, owners: Places
) -> Callable[[pd.DataFrame], Array]:
    """From covariates to each subject's log score, up to a constant, for the frame's outcomes.

    A covariate that the outcomes also read, such as a life table's age, keeps its value there.
    """
    outcomes = CureData(**state.schema.outcomes.read(frame)).to(state.run.device)
    draws = min(_DRAWS, math.prod(state.run.shape))
    query = Query(state, draws=True, max_draws=draws, progress=False)

    def log_prob(distribution: CureDistribution, block: Block) -> Tensor:
        own = outcomes[block.rows]
        more = {"entry": own.entry, "upper": own.upper, "background": own.background}
        return distribution.log_prob(own.time, own.event, **more)

    def score(covariates: pd.DataFrame) -> Array:
        by_row = query.predict(covariates, log_prob).flatten(0, 1).double().cpu()
        totals = by_row.new_zeros(len(by_row), owners.max() + 1)
        return totals.index_add_(1, torch.from_numpy(owners), by_row).logsumexp(0).numpy()

    return score


def _sets_of(variables: Any, known: list[str]) -> dict[Any, list[str]]:
    """The columns to permute together, under each label of the table."""
    if not known:
        raise ValueError("The fit has no covariate, so there is nothing to permute.")
    variables = known if variables is None else variables
    if not isinstance(variables, Mapping):
        variables = {x: x for x in ([variables] if isinstance(variables, str) else variables)}
    sets = {
        label: [str(x) for x in (own if pd.api.types.is_list_like(own) else [own])]
        for label, own in variables.items()
    }
    if not sets or not all(sets.values()):
        raise ValueError("variables must not be empty, nor hold an empty list.")
    if unknown := sorted({name for own in sets.values() for name in own}.difference(known)):
        raise ValueError(f"The fit has no covariate {listed(unknown)}. It has {listed(known, 12)}.")
    return sets


def _donors(weights: Array, random: np.random.Generator) -> Places:
    """Whose value each subject takes: a permutation, or else draws in proportion to the weights."""
    shares = np.cumsum(weights) / weights.sum()
    if np.ptp(weights) == 0:
        return random.permutation(len(weights))
    evenly = (random.permutation(len(weights)) + random.random()) / len(weights)
    return np.searchsorted(shares, evenly, "right").clip(max=np.flatnonzero(weights)[-1])


def _matching_rows(owners: Places, entry: Array, donors: Places) -> Places:
    """For each row, its donor's spell at the row's own start, or else the donor's first."""
    starts = np.unique(entry, return_inverse=True)[1]
    span = starts.max() + 1
    order = np.argsort(keys := owners * span + starts, kind="stable")
    first = np.searchsorted(keys[order], donors[owners] * span)
    latest = np.searchsorted(keys[order], donors[owners] * span + starts, "right") - 1
    return order[np.maximum(first, latest)]


def _mean_loss(losses: Array, donors: Places, weights: Array, counts: Array) -> tuple[float, float]:
    """The weighted mean of losses (repeats, subjects), and its standard error.

    Each loss involves two subjects, its own and its donor, so the error is clustered on both.
    """
    shares = weights / weights.sum() / len(losses)
    mean = (losses * shares).sum()
    terms = (losses - mean) * shares
    totals, squares = (
        x.sum(0) + np.bincount(donors.ravel(), x.ravel(), len(weights)) for x in (terms, terms**2)
    )
    shared = ((totals**2 - squares) / counts).sum()
    return float(mean), float(np.sqrt((terms**2).sum() + max(shared, 0.0)))
