"""Imputation that agrees with the model being fitted (Bartlett and others, 2015).

A sweep draws the model's parameters given the completed rows, by Laplace, and the covariates'
regressions. For each gap it then proposes some values from its regression, and chooses among them
and the current value in proportion to the row's likelihood. Sweeps far enough apart are kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._console import progress_bar
from torchcure.columns.reading import Array, BadRows, find_column, refuse_rows
from torchcure.empirical.horizons import as_seen_at
from torchcure.formulas.coding import coded_column
from torchcure.frames.schema import Schema, joined
from torchcure.imputation.covariates import (
    Covariate,
    Regression,
    blank_regressions,
    by_subject,
    features_of,
    is_gap,
    read_values,
    spans_of,
    with_values,
)
from torchcure.imputation.pool import Imputations, variables_of
from torchcure.inference.laplace import laplace_trace
from torchcure.inference.mode import ModeSearch, search_mode
from torchcure.likelihood.target import CureTarget
from torchcure.model.data import CureData, case_weights, censored_at, taken
from torchcure.nn.regression import PromotionTimeCure
from torchcure.posterior.options import Options, derive_seed, make_generator, outcome_key
from torchcure.terms.groups import GroupColumns
from torchcure.terms.strata import StrataColumn

_PROPOSALS = 10
# Kept sweeps are far enough apart to correlate by about this much, and the burn-in is so many gaps.
_CORRELATION, _BURN_IN = 0.2, 4
# The squared distance from the mode, in posterior sds, that one Newton step may cover.
_NEWTON_REACH = 10.0
_VALUES_AT_ONCE = 2**22
_MOST_GROUPS = 50
# So many subjects are enough for the regressions that only new rows' gaps need.
ENOUGH_SUBJECTS = 5_000
_NEW_ROW_DRAWS = 20


@dataclass(eq=False)
class Outcome:
    """One cause's model of a frame's outcomes, as they stood at a cut."""

    frame: pd.DataFrame
    schema: Schema
    model: PromotionTimeCure
    cut: float | Tensor = math.inf  # one for all, or one for each of the rows that are fitted
    search: ModeSearch | None = None

    def data(self, completed: pd.DataFrame) -> CureData:
        """The rows as the sampler takes them."""
        (x, z), pieces = self.schema.covariates(completed), self._pieces
        owners = pieces.incidence[:, 0].long()
        rows = replace(pieces, incidence=x[owners], latency=z[owners])
        return self._seen(joined(rows, self.schema.external), self.cut)

    def draw(self, completed: pd.DataFrame, generator: torch.Generator) -> None:
        """Set the model's parameters to one draw from their posterior, given the completed rows."""
        target = CureTarget.of([self.model], [self.data(completed)])
        search = search_mode(target, tolerance=_NEWTON_REACH, start=self.search)
        found = search.coordinates
        self.search = search._replace(expansion=search.expansion._replace(point=found.centre()))
        # Among a few draws, one that lies far up the likelihood's wall is seen and made again.
        self.model.assign(laplace_trace(target, found, 1, 32, generator).w[0, 0, 0])

    def log_likelihood(self, candidates: pd.DataFrame, positions: np.ndarray) -> Array:
        """That of one subject, whatever the row's weight, for versions of the frame's rows."""
        x, z = (x.to(self.rows.time.device) for x in self.schema.covariates(candidates))
        rows = taken(self.rows, torch.from_numpy(positions).to(x.device))
        values = self.model.log_likelihood(replace(rows, incidence=x, latency=z, weights=None))
        return values.where(case_weights(rows) > 0, 0.0).nan_to_num(-math.inf).cpu().numpy()

    @cached_property
    def rows(self) -> CureData:
        """The outcomes, one for each of the frame's rows."""
        baseline, cut = self.model.head.baseline, self.cut
        if isinstance(cut, Tensor):
            owners = self._pieces.incidence[:, 0].long()
            cut = cut.new_zeros(len(self.frame)).index_copy(0, owners, cut)
        rows = self._seen(CureData(**self.schema.outcomes.read(self.frame)), cut)
        return baseline.tail.seen(rows, baseline.horizon)

    @cached_property
    def _pieces(self) -> CureData:
        """Some rows may be split. Each piece's row of the frame rides along as a covariate."""
        outcomes, places = self.schema.outcomes, np.arange(len(self.frame))
        return outcomes.to_fit(self.frame, CureData(**outcomes.read(self.frame), incidence=places))

    def _seen(self, rows: CureData, cut: float | Tensor) -> CureData:
        if isinstance(cut, Tensor):
            rows = censored_at(rows, cut)
        elif cut < math.inf:
            rows = as_seen_at(rows, cut)
        return rows.to(self.model.centre.device)


def _covariates(frame: pd.DataFrame, schemas: Sequence[Schema]) -> list[Covariate]:
    """The columns that the formulas read, as their observed values show them."""
    outcomes, terms = schemas[0].outcomes, [x for own in schemas for x in own.others.values()]
    groups = {name for x in terms if isinstance(x, GroupColumns) for name in x.labels}
    groups |= {name for x in terms if isinstance(x, StrataColumn) for name in x.variables}
    fixed = groups | {*outcomes.names, *(outcomes.link.names if outcomes.link else ())}
    factors = (x for own in schemas for design in own.designs.values() for x in design.factors)
    coded, found = {coded_column(x.tree) for x in factors}, []
    for name, labels in variables_of(schemas).items():
        column = find_column(frame, name)
        if name in groups:
            remedy = (
                "A group's or a stratum's label is not imputed. Give those rows one of their own."
            )
            refuse_rows(column, is_gap(column), "is missing", remedy)
        if name not in groups or len(labels or ()) <= _MOST_GROUPS:
            covariate = Covariate(name, labels, np.empty(0), is_fillable=name not in fixed)
            found.append(covariate.learnt(covariate.read(column), name in coded))
    return found


class _Chain:
    """The completed covariates, which are drawn by subject. Without spells, a row is a subject."""

    def __init__(
        self,
        outcomes: Sequence[Outcome],
        covariates: list[Covariate],
        start: pd.DataFrame,
        seed: int,
    ) -> None:
        frame, columns = outcomes[0].frame, outcomes[0].schema.outcomes
        self.outcomes, self.covariates = outcomes, covariates
        reads = {name for x in outcomes for name in variables_of([x.schema])}
        self.frame = frame.loc[:, [str(name) in reads for name in frame.columns]]
        values = read_values(self.covariates, frame)
        self.row_gaps = np.isnan(values)
        self.incomplete: list[int] = np.flatnonzero(self.row_gaps.any(0)).tolist()
        self.values, self.owners = by_subject(self.covariates, values, frame, columns.subject)
        self.gaps, first = np.isnan(self.values), np.unique(self.owners, return_index=True)[1]
        self.values[self.gaps] = read_values(self.covariates, start)[first][self.gaps]
        counts = pd.Series(case_weights(outcomes[0].rows).cpu().numpy())
        self.weights = counts.groupby(self.owners).max().to_numpy()
        self.features = features_of(self.covariates, self.values)
        self.regressions = blank_regressions(self.covariates, self.features)
        key = derive_seed(seed, outcome_key([outcomes[0].rows]))
        self.rng = np.random.default_rng(key)
        self.generator = make_generator(outcomes[0].model.centre.device, key)

    def regressed(self, j: int, draws: int, some: Any = slice(None)) -> Regression:
        rows = self.features[some], self.values[some, j], self.weights[some]
        return self.covariates[j].regressed(*rows, self.regressions[j], draws, self.rng)

    def sweep(self) -> None:
        completed = self._frame_of(slice(None), self.values[self.owners])
        for outcome in self.outcomes:
            outcome.draw(completed, self.generator)
        for j in self.incomplete:
            self.regressions[j] = self.regressed(j, 1)
        # Subjects are independent given the draws, so all take their first gaps at once, and so on.
        turns = self.gaps.cumsum(1) * self.gaps
        width = sum(sum(x.model.layout.widths) for x in self.outcomes) + len(self.covariates)
        for turn in range(1, turns.max(initial=0) + 1):
            subjects, columns = np.nonzero(turns == turn)
            parts = 1 + len(subjects) * (1 + _PROPOSALS) * width // _VALUES_AT_ONCE
            for some in np.array_split(np.arange(len(subjects)), min(parts, len(subjects))):
                self._redraw(subjects[some], columns[some])

    def _redraw(self, subjects: np.ndarray, columns: np.ndarray) -> None:
        """Draw one gap of each of these subjects, which are in rising order."""
        options, spans = (
            np.tile(self.values[subjects], (1 + _PROPOSALS, 1, 1)),
            spans_of(self.covariates),
        )
        for j in np.unique(columns):
            own = np.flatnonzero(columns == j)
            levels = self.rng.random((_PROPOSALS, len(own)))
            features = self.features[subjects[own]]
            options[1:, own, j] = self.covariates[j].quantile(self.regressions[j], features, levels)
        scores = self._scores(subjects, options)
        chosen = (scores + self.rng.gumbel(size=scores.shape)).argmax(0)
        self.values[subjects] = options[chosen, np.arange(len(subjects))]
        for j in np.unique(columns):
            own = subjects[columns == j]
            self.features[own, spans[j]] = self.covariates[j].features(self.values[own, j])

    def _scores(self, subjects: np.ndarray, options: Array) -> Array:
        """Each option's log-likelihood, summed over the subject's spells and over the causes."""
        rows = np.flatnonzero(np.isin(self.owners, subjects))
        places = np.searchsorted(subjects, self.owners[rows])
        values = options[:, places].reshape(-1, options.shape[-1])
        positions, scores = np.tile(rows, len(options)), np.full(len(values), -math.inf)
        possible = np.arange(len(values))
        while len(possible):
            candidates = self._frame_of(positions[possible], values[possible])
            try:
                each = [x.log_likelihood(candidates, positions[possible]) for x in self.outcomes]
            except BadRows as error:  # A term, such as log(a - b), rules these options out.
                possible = possible[~error.rows]
                continue
            scores[possible] = sum(each)
            break
        totals = np.zeros(options.shape[:2])
        np.add.at(totals.T, places, scores.reshape(len(options), -1).T)
        return totals

    def _frame_of(self, rows: Any, values: Array) -> pd.DataFrame:
        incomplete = (self.covariates[j] for j in self.incomplete)
        return with_values(self.frame.iloc[rows], incomplete, values[:, self.incomplete].T)


@torch.no_grad()
def impute(
    outcomes: Sequence[Outcome], start: pd.DataFrame, count: int, options: Options
) -> Imputations:
    """Impute the gaps of the outcomes' frame, from a first fill. The models end at their modes."""
    if not (covariates := _covariates(outcomes[0].frame, [x.schema for x in outcomes])):
        return Imputations([])
    chain = _Chain(outcomes, covariates, start, options.seed or 0)
    names = {j: chain.covariates[j].name for j in chain.incomplete}
    kept: list[dict[int, tuple[Array, Regression]]] = []
    # Successive sweeps correlate by about the share of the information that is missing.
    share = chain.gaps.mean(0).max(initial=0.01)
    apart = max(math.ceil(math.log(_CORRELATION) / math.log(min(share, 0.95))), 2)
    sweeps = apart * (_BURN_IN + count) if names else 0
    with progress_bar(sweeps, options.progress if names else False, "sweep", "Imputing") as bar:
        for sweep in range(1, sweeps + 1):
            chain.sweep()
            bar.update()
            if sweep > apart * _BURN_IN and sweep % apart == 0:
                values = {j: chain.values[chain.owners[chain.row_gaps[:, j]], j] for j in names}
                kept.append({j: (values[j], chain.regressions[j]) for j in names})
    for outcome in (x for x in outcomes if x.search is not None):
        outcome.model.assign(outcome.search.expansion.point[0, 0])  # type: ignore[union-attr]

    def regression(j: int) -> Regression:
        if j not in names:
            some = chain.rng.permutation(len(chain.values))[:ENOUGH_SUBJECTS]
            return chain.regressed(j, _NEW_ROW_DRAWS, some)
        predictors, coefficients, sd = zip(*(own[j][1] for own in kept), strict=True)
        return Regression(predictors[0], np.concatenate(coefficients), np.concatenate(sd))

    return Imputations(
        [replace(x, regression=regression(j)) for j, x in enumerate(chain.covariates)],
        {name: int(chain.row_gaps[:, j].sum()) for j, name in names.items()},
        {name: np.stack([own[j][0] for own in kept]) for j, name in names.items()},
    )
