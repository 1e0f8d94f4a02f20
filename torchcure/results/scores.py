"""How well a fit accounts for rows: pointwise likelihoods, scores and residuals."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcure.frames.state import FitState
from torchcure.imputation.pool import PooledState, as_fitted
from torchcure.model.data import CureData, case_weights
from torchcure.nn.distribution import CureDistribution
from torchcure.nn.panels import shared_falls
from torchcure.predictions.integrals import cumulative_hazards
from torchcure.predictions.query import Block, Query

# From a block of rows and their distribution to (draws, rows).
RowFormula = Callable[[CureDistribution, CureData], Tensor]

# Whose each row is, as a code from 0 in order of appearance, and the owners' labels.
Owners = tuple[NDArray[np.intp], pd.Index]

# How many subjects an owner stands for, and the factor of that which is a sampling weight.
WEIGHTS = ["weight", "importance"]
_PIECES = 8


class Reduction(NamedTuple):
    """What is kept of the draws: from (draws, owners) to one tensor (owners,) for each name."""

    names: list[str]
    of: Callable[[Tensor], Sequence[Tensor]]


def log_mean_exp(values: Tensor) -> Tensor:
    return values.logsumexp(0) - math.log(len(values))


LOG_SCORE = Reduction(["log_score"], lambda values: [log_mean_exp(values)])


def log_likelihood(state: FitState, data: Any) -> Tensor:
    frame, rows = _read(state, data)
    query, log_prob = Query(state, draws=True), _log_prob(state)
    values = query.predict(
        frame, lambda d, at: log_prob(d, rows[at.rows]) * case_weights(rows[at.rows])
    )
    codes, labels = _subjects(state, frame)
    if labels is frame.index:
        return values
    total = values.new_zeros(*values.shape[:2], len(labels))
    return total.index_add_(2, torch.from_numpy(codes).to(values.device), values)


def log_score(state: FitState, data: Any, progress: bool | None = None) -> pd.Series:
    return by_subject(state, data, LOG_SCORE, progress)["log_score"]


def joint_log_score(states: Sequence[FitState], query: Query, own: int, data: Any) -> pd.Series:
    """`log_score` for competing causes. The query is of the fit in place `own`, with its rivals."""
    first, *rest = (x["log_score"] for x in by_cause(states, query, own, data, LOG_SCORE))
    return first + sum(score.to_numpy() for score in rest)


def by_cause(
    states: Sequence[FitState], query: Query, own: int, data: Any, reduction: Reduction
) -> list[pd.DataFrame]:
    """`by_subject` for each independent factor of the likelihood of competing causes."""
    frame, outcomes = query.state.rows(data), query.state.schema.outcomes
    if outcomes.step is None and isinstance(query.state, PooledState):  # Causes share their fills.
        parts = [(_log_prob(state), _read(state, frame)[1]) for state in states]

        def product(d: CureDistribution, at: Block, where: Tensor) -> Any:
            each = zip([*at.others[:own], d, *at.others[own:]], parts, strict=True)
            return sum(log_prob(x, rows[where]) for x, (log_prob, rows) in each)

        return [_weighted(query, frame, product, reduction)]
    if outcomes.step is None:  # The likelihood is then a product, and the posteriors independent.
        return [by_subject(state, frame, reduction, query.progress) for state in states]
    rows = CureData(**outcomes.of_any_cause(frame)).to(query.state.run.device)
    is_own = [state.schema.outcomes.exits(frame).is_own for state in states]
    causes = torch.from_numpy(np.argmax(is_own, 0)).to(rows.time.device)
    log_step = math.log(outcomes.step)

    def formula(d: CureDistribution, block: CureData, at: Block, cause: Tensor) -> Tensor:
        each = [*at.others[:own], d, *at.others[own:]]
        lasted = -sum(_hazard_between(x, block.entry, block.time) for x in each)
        times = torch.stack(_pieces(block, _PIECES), 1)[:, None]
        falls = shared_falls(cumulative_hazards(each, block.time), times, extrapolate=False)
        within = falls[:, 0].permute(2, 0, 1)
        chance = within.take_along_dim(cause[None, :, None], 2)[..., 0]
        return lasted + torch.where(block.event, chance.log() - log_step, 0.0)

    return [_weighted(query, frame, lambda d, at, k: formula(d, rows[k], at, causes[k]), reduction)]


def leave_one_out(state: FitState, data: Any, progress: bool | None = None) -> pd.DataFrame:
    harmonic_mean = Reduction(["log_cpo"], lambda values: [-log_mean_exp(-values)])
    return by_subject(state, as_fitted(state, data, "Leave-one-out"), harmonic_mean, progress)


def waic(state: FitState, data: Any, progress: bool | None = None) -> pd.Series:
    data = as_fitted(state, data, "waic")
    moments = Reduction(["fit", "penalty"], lambda values: [log_mean_exp(values), values.var(0)])
    fit, penalty, weights, importance = by_subject(state, data, moments, progress).to_numpy().T
    elpd, se = total(fit - penalty, weights, importance)
    return pd.Series({"elpd": elpd, "se": se, "p_waic": weights @ penalty, "waic": -2 * elpd})


def total(scores: Any, weights: Any, importance: Any) -> tuple[float, float]:
    """The weighted sum of subjects' scores, and its standard error."""
    scores = np.where(weights > 0, scores, 0.0)
    summed = weights @ scores
    # A count repeats a subject, whereas a sampling weight multiplies its say, and so its noise.
    return summed, math.sqrt((weights * importance) @ (scores - summed / weights.sum()) ** 2)


def residuals(state: FitState, data: Any) -> pd.DataFrame:
    hazard, events = (_means(state, data, x) for x in (_cumulative_hazard, _excess_events))
    return hazard.to_frame("cox_snell").assign(martingale=(events - hazard).to_numpy())


def drawn_cox_snell(state: FitState, data: Any) -> Tensor:
    """Residuals with each interval's event drawn within it, so that they are unit exponentials."""
    before, through = (
        torch.tensor(_means(state, data, formula).to_numpy())
        for formula in (
            lambda d, rows: _hazard_between(d, rows.entry, rows.time),
            lambda d, rows: _hazard_between(d, rows.entry, rows.upper),
        )
    )
    uniform = torch.rand(
        len(before), generator=torch.Generator().manual_seed(0), dtype=before.dtype, device="cpu"
    )
    return before - torch.log1p(uniform * (before - through).expm1())


def _read(state: FitState, data: Any) -> tuple[pd.DataFrame, CureData]:
    frame = state.rows(data)
    return frame, CureData(**state.schema.outcomes.read(frame)).to(state.run.device)


def _subjects(state: FitState, frame: pd.DataFrame) -> Owners:
    """The subjects, or if the fit has none, the rows."""
    outcomes = state.schema.outcomes
    if (subjects := outcomes.subjects(frame)) is None:
        return np.arange(len(frame)), frame.index
    return subjects[0], pd.Index(subjects[1], name=outcomes.subject, tupleize_cols=False)


def by_subject(
    state: FitState, data: Any, reduction: Reduction, progress: bool | None = None
) -> pd.DataFrame:
    """A reduction of each subject's log-likelihood, and then its `WEIGHTS`."""
    (frame, rows), log_prob = _read(state, data), _log_prob(state)
    query = Query(state, draws=True, progress=progress)
    return _weighted(query, frame, lambda d, _, where: log_prob(d, rows[where]), reduction)


def _weighted(
    query: Query, frame: pd.DataFrame, formula: Any, reduction: Reduction
) -> pd.DataFrame:
    table = _reduced(query, frame, formula, _subjects(query.state, frame), reduction)
    table[WEIGHTS] = subject_weights(query.state, frame).to_numpy()
    return table


def subject_weights(state: FitState, frame: pd.DataFrame) -> pd.DataFrame:
    outcomes = state.schema.outcomes.exits(frame).outcomes
    columns = {
        "weight": outcomes.get("weights", 1.0),
        "importance": outcomes.get("importance", 1.0),
    }
    # A spell of no length has no weight.
    return pd.DataFrame(columns, range(len(frame))).groupby(_subjects(state, frame)[0]).max()


def _means(state: FitState, data: Any, formula: RowFormula) -> pd.Series:
    """Each row's posterior mean."""
    frame, rows = _read(state, data)
    query, owners = Query(state, draws=True), (np.arange(len(frame)), frame.index)
    mean = Reduction(["mean"], lambda values: [values.mean(0)])
    table = _reduced(query, frame, lambda d, _, where: formula(d, rows[where]), owners, mean)
    return table["mean"]


def _reduced(
    query: Query,
    frame: pd.DataFrame,
    formula: Callable[[CureDistribution, Block, Tensor], Tensor],
    owners: Owners,
    reduction: Reduction,
) -> pd.DataFrame:
    """A reduction over the draws, of the sum of a formula over each owner's rows.

    The formula is also given the block's positions in the frame.
    """
    order, device = np.argsort(owners[0], kind="stable"), query.state.run.device
    positions, codes = (torch.from_numpy(x).to(device) for x in (order, owners[0][order]))
    subjects = query.read(frame.iloc[order] if len(owners[1]) < len(frame) else frame)

    def reduce(sums: Tensor) -> Tensor:
        return torch.stack(list(reduction.of(sums)), 1)

    def finish(own: Tensor, rows: slice, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first and the last owner may have rows in other blocks, so their sums are kept."""
        labels, places = own[rows].unique_consecutive(return_inverse=True)
        sums = block.new_zeros(len(block), len(labels)).index_add_(1, places, block[..., 0])
        return labels, reduce(sums), sums[:, [0, -1]]

    table, previous, carried = np.empty((len(owners[1]), len(reduction.names))), -1, 0.0
    for span, _, blocks in query.slabs(
        subjects, lambda d, at: formula(d, at, positions[at.rows]), None
    ):
        for *_, (labels, values, ends) in blocks(partial(finish, codes[span])):
            first, last = labels[[0, -1]].tolist()
            if first == previous:
                ends[:, : 1 + (first == last)] += carried
                values[:1] = reduce(ends[:, :1])
            table[first : last + 1], previous, carried = values.cpu().numpy(), last, ends[:, 1:]
    return pd.DataFrame(table, owners[1], reduction.names)


def _log_prob(state: FitState) -> RowFormula:
    """A rounded event's probability is divided by the step, to keep the scale of a density."""
    log_step = math.log(state.schema.outcomes.step or 1.0)

    def formula(distribution: CureDistribution, data: CureData) -> Tensor:
        log_prob = distribution.log_prob(
            data.time, data.event, entry=data.entry, upper=data.upper, background=data.background
        )
        return torch.where(data.event, log_prob - log_step, log_prob)

    return formula


def _hazard_between(distribution: CureDistribution, start: Tensor | None, end: Tensor) -> Tensor:
    return -distribution.log_prob(end, torch.zeros_like(end), entry=start)


def _cumulative_hazard(distribution: CureDistribution, data: CureData) -> Tensor:
    hazard = _hazard_between(distribution, data.entry, data.time)
    return hazard if data.upper is None else hazard + _within(distribution, data)[1]


def _excess_events(distribution: CureDistribution, data: CureData) -> Tensor:
    events = data.event.to(distribution.log_theta.dtype).expand_as(distribution.log_theta)
    if data.background is None:
        return events
    excess = distribution.hazard(data.time.unsqueeze(-1)).squeeze(-1)
    share = excess / (excess + data.background)
    if data.upper is not None:
        within, _ = _within(distribution, data)
        share = torch.where(data.upper > data.time, within, share)
    return events * torch.where(data.background > 0, share, 1.0)


def _pieces(data: CureData, count: int) -> list[Tensor]:
    """Edges that cut each row's interval, most finely at its start."""
    upper = data.time if data.upper is None else data.upper
    return [data.time.lerp(upper, (piece / count) ** 2) for piece in range(count + 1)]


def _within(distribution: CureDistribution, data: CureData) -> tuple[Tensor, Tensor]:
    """Given an event in (time, upper]: the chance that it is excess, and the mean excess hazard
    that had accrued since `time`.

    With g the interval's excess hazard, s its total, and A = ∫ S·h_p the chance of an excess event,
    they are A and A − g·e^−s, each over 1 − e^−s. A is summed over pieces, in each of which the
    two hazards are taken to be proportional.
    """
    pieces, background = (1, 0.0) if data.background is None else (_PIECES, data.background)
    chance = excess = total = torch.zeros_like(distribution.log_theta)
    for start, end in pairwise(_pieces(data, pieces)):
        gain = _hazard_between(distribution, start, end)
        both = (gain + background * (end - start)).clamp(min=1e-300)
        chance = chance - (-total).exp() * (-both).expm1() * gain / both
        excess, total = excess + gain, total + both
    any_event = -(-total).expm1()
    accrued = (chance - excess * (-total).exp()) / any_event
    return chance / any_event, torch.where(total > 1e-6, accrued, excess / 2)
