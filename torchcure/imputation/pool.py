"""The fits of several imputations, as one fit whose draws are all of theirs."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure._records import encode, expect, expect_tensor, saved
from torchcure._torch_internals import pytree
from torchcure.columns.reading import Array, find_column, kind_of
from torchcure.formulas.design import Variables
from torchcure.frames.schema import Schema
from torchcure.frames.state import FitState
from torchcure.imputation.covariates import Covariate, is_gap, read_values, spans_of, with_values
from torchcure.inference.diagnostics import Mixing
from torchcure.inference.draws import Trace
from torchcure.model.baselines import Curve
from torchcure.model.terms import sd_name
from torchcure.nn.distribution import CureDistribution, curve_behind
from torchcure.nn.regression import PromotionTimeCure, distributions, expanded
from torchcure.posterior.run import Run

# From rows' two design matrices to their distribution, (draws, rows).
OfRows = Callable[[Tensor, Tensor], CureDistribution]


@dataclass(eq=False, repr=False)
class Pool(Run):
    """Runs of one shape, with their chains set end to end.

    The imputations of `missing="impute"` share one scaling, and their pool is then an ordinary
    run. Otherwise a draw of `w` means something only under its own member's model.
    """

    members: list[Run] = field(default_factory=list)

    @cached_property
    def shares_scaling(self) -> bool:
        first, *rest = (dict(x.model.named_buffers(recurse=False)) for x in self.members)
        return all(are_equal(first, own) for own in rest)

    @cached_property
    def within(self) -> Run:
        """The run without the differences between its members, by which convergence is judged."""
        if len(self.members) == 1:
            return self.members[0]

        def centred(values: Tensor) -> Tensor:
            each = values.unflatten(0, (len(self.members), -1))
            return (each - each.mean((1, 2), keepdim=True) + values.mean((0, 1))).flatten(0, 1)

        trace = self.trace._replace(w=centred(self.w), log_tau=centred(self.trace.log_tau))
        return Run(self.model, trace, self.plan, self.digest, self.partial, self.doubts)

    @cached_property
    def mixing(self) -> Mixing:
        return self.within.mixing

    @cached_property
    def coefficients(self) -> Tensor:
        return torch.cat([x.coefficients for x in self.members])

    @property
    def missing_information(self) -> Tensor:
        """Rubin's share of each coefficient's variance that lies between the imputations."""
        count = len(self.members)
        each = self.coefficients.reshape(count, -1, self.coefficients.shape[-1])
        between = (1 + 1 / count) * each.mean(1).var(0)
        return between / (between + each.var(1, correction=0).mean(0))

    def distributions(self, kept: Tensor | slice | None) -> OfRows:
        return super().distributions(kept) if self.shares_scaling else Mixture(self, kept, 1)

    def central_module(self) -> PromotionTimeCure:
        if not self.shares_scaling:
            raise ValueError(
                "The pooled fits scale their columns differently, so no one module "
                "stands for them. Ask each of those fits for its own."
            )
        return super().central_module()

    def to(self, device: torch.device) -> "Pool":
        return pool_runs([x.to(device) for x in self.members])

    def refresh(self) -> None:
        """Take up the draws that the members have gained."""
        self.__dict__ = vars(pool_runs(self.members))

    def check_saved(self) -> None:
        """Each member is checked as a run, and `pool_runs` checks that they agree."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """A pool's `distributions`, for rows that have `fills` variants under each member.

    A row's variants lie side by side in its design matrices, and each draw takes one of them. With
    `kept` None there is one draw for each variant, at the central point.
    """

    pool: Pool
    kept: Tensor | slice | None
    fills: int

    def __call__(self, incidence: Tensor, latency: Tensor) -> CureDistribution:
        count, widths = len(self.pool.members) * self.fills, self.pool.model.layout.widths
        x, z = (
            own.unflatten(1, (count if own.shape[1] > width else 1, width)).expand(-1, count, -1)
            for own, width in zip((incidence, latency), widths, strict=True)
        )
        if self.pool.shares_scaling:
            columns, _ = expanded(self.pool.model, x.flatten(0, 1), z.flatten(0, 1))
            parts = [[y.unflatten(0, x.shape[:2]) for y in own] for own in columns]
            if all((y == y[:, :1]).all() for _, *groups, _ in parts for y in groups):
                return self._at_once(x[:, 0], z[:, 0], parts)
        each, curve = self._by_variant
        found = [of_rows(x[:, variant], z[:, variant]) for variant, of_rows in each.items()]
        log_theta = torch.cat([own.log_theta for own in found])[self._order]
        log_risk = torch.cat([own.log_risk for own in found])[self._order]
        return CureDistribution(log_theta, log_risk, curve.of_rows(curve_behind(found[0]).stratum))

    def _at_once(self, x: Tensor, z: Tensor, parts: list[list[Tensor]]) -> CureDistribution:
        """The first variant's distribution, plus what each draw's own adds to the predictors."""
        of_rows, slopes, places = self._shared
        added = [
            own.bmm((dense - dense[:, :1]).permute(1, 2, 0))
            + (offsets - offsets[:, :1]).sum(-1).T[:, None]
            for own, (dense, _, _, offsets) in zip(slopes, parts, strict=True)
        ]
        return of_rows(x, z, *(own.flatten(0, 1)[places] for own in added))

    @cached_property
    def _shared(self) -> tuple[Callable[..., CureDistribution], list[Tensor], Tensor]:
        """The distributions, the slopes as (variant, draw, column), and the draws' places there."""
        pool, variants = self.pool, self._variants.to(self.pool.device)
        if self.kept is None:
            w = pool.central_module().vector().expand(len(variants), -1)
            of_rows = distributions(pool.model, w)
        else:
            w, of_rows = pool.w.flatten(0, 1)[self.kept], pool.distributions(self.kept)
        sizes = variants.bincount(minlength=len(pool.members) * self.fills)
        places = variants * sizes.max() + self._order - (sizes.cumsum(0) - sizes)[variants]
        padded = w.new_zeros(len(sizes) * int(sizes.max()), w.shape[1]).index_copy(0, places, w)
        at = pool.model.layout.split(padded.unflatten(0, (len(sizes), -1)))
        return of_rows, [at.incidence, at.latency], places

    @cached_property
    def _by_variant(self) -> tuple[dict[int, OfRows], Curve]:
        """Each variant's distributions, and the baseline's curve under all the draws."""
        pool, each = self.pool, {}
        for variant in self._variants.unique().tolist():
            own = None if self.kept is None else self._draws[self._variants == variant]
            run = pool if pool.shares_scaling else pool.members[variant // self.fills]
            each[variant] = run.distributions(None if own is None else own % math.prod(run.shape))
        curves = [curve_behind(of_rows(*pool.blank_rows())) for of_rows in each.values()]
        tables: dict[str, Any] = {
            name: torch.cat([x.tensors[name] for x in curves])[self._order]
            for name in curves[0].tensors.keys() - {"stratum"}
        }
        return each, replace(curves[0], **tables)

    @cached_property
    def _draws(self) -> Tensor:
        return torch.arange(math.prod(self.pool.shape), device="cpu")[self.kept]

    @cached_property
    def _variants(self) -> Tensor:
        """Each draw's. It is one of its own member's."""
        if self.kept is None:
            return torch.arange(len(self.pool.members) * self.fills, device="cpu")
        members = self._draws // math.prod(self.pool.members[0].shape)
        return members * self.fills + torch.arange(len(members), device="cpu") % self.fills

    @cached_property
    def _order(self) -> Tensor:
        """Each draw's place when they are sorted by variant."""
        return self._variants.argsort(stable=True).argsort().to(self.pool.device)


def pool_runs(members: list[Run]) -> Pool:
    """Join runs of one model. Each is cut to the fewest chains and draws, so all weigh alike."""
    forms = [(x.baseline, x.model.layout.terms, x.device) for x in members]
    expect(members and forms.count(forms[0]) == len(forms), "A pool", "of one model", len(forms))
    chains, draws = map(min, zip(*(x.shape for x in members), strict=True))

    def cut(run: Run) -> Run:
        if run.shape == (chains, draws):
            return run
        trace = Trace._make(x[:chains, :draws].clone() for x in run.trace)
        plan = run.plan._replace(chains=chains)
        return replace(run, trace=trace, plan=plan, sampler=None, saved_rhat=None)

    members = [cut(x) for x in members]
    first, traces = members[0], [x.trace._replace(w=x.w) for x in members]
    pool = Pool(
        copy.deepcopy(first.model),
        Trace._make(map(torch.cat, zip(*traces, strict=True))),
        first.plan,
        first.digest,
        any(x.partial for x in members),
        next((x.doubts for x in members if x.doubts), []),
        stream=first.stream,
        members=members,
    )
    if pool.shares_scaling:
        pool.model.assign(torch.stack([x.model.vector() for x in members]).mean(0))
    return pool


saved("pool", build=pool_runs)(Pool)


@saved("imputations")
@dataclass(frozen=True, eq=False)
class Imputations:
    """What went into the gaps of the fitted rows.

    Attributes:
        covariates: With their regressions, unless the user made the imputations.
        counts: The number of gaps in each column that has any.
        values: For those columns, (imputations, gaps). They are data, and are saved only as such.
    """

    covariates: list[Covariate]
    counts: dict[str, int] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)

    @property
    def incomplete(self) -> list[Covariate]:
        return [x for x in self.covariates if x.name in self.counts]

    def columns(self, frame: pd.DataFrame, imputation: Any) -> dict[str, Array]:
        """The fitted frame's incomplete columns under one imputation, or under a slice of them."""
        found = {}
        for covariate in (x for x in self.incomplete if x.name in map(str, frame.columns)):
            own = self.values[covariate.name][imputation]
            values = covariate.read(find_column(frame, covariate.name))
            found[covariate.name] = np.tile(values, (*own.shape[:-1], 1))
            found[covariate.name][..., np.isnan(values)] = own
        return found

    def completed(self, frame: pd.DataFrame, imputation: int) -> pd.DataFrame:
        columns = self.columns(frame, imputation)
        return with_values(
            frame, (x for x in self.covariates if x.name in columns), columns.values()
        )


@saved("pooled_state")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledState(FitState):
    """A fit of several imputations. Its frame still has the gaps.

    Attributes:
        schemas: Each member's, if their transforms or knots differ. `schema` is the first's.
    """

    run: Pool
    imputations: Imputations
    schemas: list[Schema] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.frame is None:
            object.__setattr__(self, "imputations", replace(self.imputations, values={}))

    @property
    def fillable(self) -> list[str]:
        """The columns in which a new row may have a gap."""
        return [x.name for x in self.imputations.covariates if x.is_fillable]

    @property
    def shares_scaling(self) -> bool:
        """Whether `schema` and the run's model serve all the draws."""
        return self.run.shares_scaling and not self.schemas

    @property
    def marker(self) -> str:
        """The column by which a fitted row is known, and finds its imputations."""
        return f"<position among {self.census.rows} fitted rows>"

    def rows(self, data: Any, name: str = "data") -> pd.DataFrame:
        frame = super().rows(data, name)
        if data is not None or not self.imputations.counts:
            return frame
        return frame.assign(**{self.marker: np.arange(len(frame))})

    def has_gaps(self, frame: pd.DataFrame) -> bool:
        names = {x.name for x in self.imputations.covariates}
        return any(is_gap(column).any() for name, column in frame.items() if str(name) in names)

    def member(self, index: int) -> FitState:
        """One imputation's fit, with its completed rows if the fit holds its rows."""
        frame = None if self.frame is None else self.imputations.completed(self.frame, index)
        run, schema = self.run.members[index], self.schemas[index] if self.schemas else self.schema
        return FitState(run, schema, self.census, self.data_warnings, self.follow_up, frame)

    def check_saved(self) -> None:
        count, known = len(self.run.members), self.imputations
        expect(len(self.schemas) in (0, count), "schemas", "one for each member", count)
        named = {x.name for x in known.covariates}
        expect(known.counts.keys() <= named, "The imputed columns", "covariates", known.counts)
        for covariate in known.covariates if self.fillable else ():
            own, features = covariate.regression, spans_of(known.covariates)[-1].stop
            is_sound = own is not None and len(own.sd) and (own.predictors < features).all()
            expect(is_sound, "Each covariate", "given a regression on the others", covariate.name)
        for name, gaps in known.counts.items() if self.frame is not None else ():
            expect_tensor(f"The imputations of {name!r}", known.values[name], (count, gaps))
        for index in range(count if self.schemas else 1):
            self.member(index).check_saved()


def members_of(state: FitState) -> list[FitState]:
    """The fit of each imputation. An ordinary fit is its own only member."""
    if not isinstance(state, PooledState):
        return [state]
    return [state.member(index) for index in range(len(state.run.members))]


def by_scaling(state: FitState) -> list[FitState]:
    """The fit in parts, in each of which one schema and one model serve all the draws."""
    if isinstance(state, PooledState) and not state.shares_scaling:
        return members_of(replace(state, frame=None))
    return [state]


def first_member(state: FitState) -> FitState:
    return state.member(0) if isinstance(state, PooledState) else state


def to_extend(state: FitState, data: Any) -> list[tuple[FitState, pd.DataFrame]]:
    """Each member, with the rows that its chains describe."""
    if isinstance(state, PooledState) and state.imputations.counts:
        data = as_fitted(state, data, "extend")
    return [(member, member.rows(data)) for member in members_of(state)]


def as_fitted(state: FitState, data: Any, asker: str | None = None) -> Any:
    """`data`, or None if those are the fitted rows, so that they get their imputations.

    With an `asker`, other rows with gaps are refused.
    """
    if data is None or not isinstance(state, PooledState):
        return data
    if not state.has_gaps(frame := state.rows(data)):
        return data
    if state.frame is not None and frame.index.equals(state.frame.index):
        covariates, outcomes = state.imputations.covariates, state.schema.outcomes
        own = [x for x in covariates if x.name in state.schema.names]
        read = [
            (np.nan_to_num(read_values(own, x), nan=np.inf), outcomes.read(x))
            for x in (frame, state.frame)
        ]
        if are_equal(read[0], read[1]):
            return None
    if asker:
        raise ValueError(
            f"{asker} needs the fitted rows' imputations, and the fit holds none for these rows. "
            "Save it with include_data=True, or score held-out rows with log_score."
        )
    return data


def completed_frames(state: FitState) -> list[pd.DataFrame]:
    """Each imputation's rows, with every column in its own dtype if that can hold the values."""
    if state.frame is None:
        raise ValueError("The imputations are data, and the fit was saved without its data.")

    def restored(column: pd.Series, values: pd.Series) -> Any:
        if not is_gap(column).any():
            return column.array
        if kind_of(column) == "duration":
            return column.fillna(pd.to_timedelta(values, unit="D").dt.round("s")).array
        return values.astype(column.dtype).array

    given = state.frame
    return [
        pd.DataFrame(
            {name: restored(column, x.rows(None)[str(name)]) for name, column in given.items()},
            given.index,
        )
        for x in members_of(state)
    ]


def variables_of(schemas: Sequence[Schema]) -> Variables:
    """Every covariate with its labels, or None for numbers. One that is both counts as labels."""
    sources: list[Any] = [
        x for own in schemas for x in (*own.designs.values(), *own.others.values())
    ]
    labelled = {name: labels for x in sources for name, labels in x.variables.items() if labels}
    return {name: None for x in sources for name in x.variables} | labelled


def are_equal(first: Any, second: Any, for_file: bool = False) -> bool:
    """Whether two records have the same contents. Only a file's go inside a life table."""
    (ours, shape), (theirs, other) = (
        pytree.tree_flatten(encode(x, list[Any], for_file=for_file)) for x in ([first], [second])
    )
    return shape == other and all(
        x.equal(y) if isinstance(x, Tensor) else np.array_equal(x, y)
        for x, y in zip(ours, theirs, strict=True)
    )


def pool_states(states: Sequence[FitState]) -> PooledState:
    """Join the fits of a user's own imputations, or say in a ValueError how they differ."""
    first, variables = states[0], variables_of([states[0].schema])
    if any(isinstance(x, PooledState) and len(x.run.members) > 1 for x in states):
        raise ValueError("A fit that already holds several imputations cannot be pooled again.")
    states = [first_member(x) for x in states]
    has_rows = all(x.frame is not None for x in states)
    wanted = _identity(states[0], has_rows)
    for position, state in enumerate(states):
        for what, found in _identity(state, has_rows).items():
            if not are_equal(found, wanted[what], for_file=True):
                raise ValueError(
                    f"The fits at positions 0 and {position} differ in their {what}. Pooled fits "
                    "must be of one model and of the same rows, in the same order, and may differ "
                    "only in the covariates' imputed values."
                )
    frame, imputations = None, Imputations([])
    if has_rows:
        frame, imputations = _gaps_between([x.rows(None) for x in states], variables)
    is_shared = all(are_equal(first.schema.designs, x.schema.designs) for x in states[1:])
    # Most warnings come from every member, in the same words but with other figures.
    warnings = {(type(x), str(x)[:30]): x for state in states[::-1] for x in state.data_warnings}
    return PooledState(
        run=pool_runs([x.run.to(first.run.device) for x in states]),
        schema=first.schema,
        census=first.census,
        data_warnings=list(warnings.values()),
        follow_up=first.follow_up,
        frame=frame,
        imputations=imputations,
        schemas=[] if is_shared else [x.schema for x in states],
    )


def _identity(state: FitState, has_rows: bool) -> dict[str, Any]:
    """What pooled fits must share, by the name that an error gives it."""
    schema, run, counts = state.schema, state.run, state.schema.external
    report = state.follow_up
    rows = schema.outcomes.read(state.rows(None)) if has_rows else {}
    strata = [x for term, x in schema.others.items() if term.is_variant and has_rows]
    return {
        "terms or levels": (
            state.terms,
            variables_of([schema]),
            [(x.key, x.size) for x in schema.others],
        ),
        "Spec": run.model.spec,
        "priors": state.priors,
        "method": run.plan.method,
        "outcomes": (state.census, report.last_event, report.last_time, report.late_share, rows),
        "outcome columns or life table": schema.outcomes,
        "outside counts": counts and (counts.time, counts.upper, counts.weights),
        "rows' strata": [x.matrix(state.rows(None)) for x in strata],
    }


def _gaps_between(
    frames: list[pd.DataFrame], variables: Variables
) -> tuple[pd.DataFrame, Imputations]:
    """The first frame with a gap wherever the frames differ, and each frame's values there."""
    frame, found, values = frames[0].rename(columns=str), [], {}
    for name, labels in variables.items():
        covariate = Covariate(name, labels, np.empty(0))
        table = np.stack([covariate.read(find_column(x, name)) for x in frames])
        if (gaps := (table != table[0]).any(0)).any():
            column = frame[name] if labels else pd.Series(table[0], frame.index)
            frame, values[name] = frame.assign(**{name: column.mask(gaps)}), table[:, gaps]
            found.append(covariate)
    return frame, Imputations(found, {name: x.shape[1] for name, x in values.items()}, values)


def rescaled_terms(state: PooledState) -> list[tuple[str, str]]:
    """The summary's rows whose meaning differs between members, as their transforms or knots do."""
    found = set[tuple[str, str]]()
    for part, design in state.schema.designs.items():
        others = [x.designs[part] for x in state.schemas]
        is_changed = [
            any(
                not are_equal(design.factors[k], x.factors[k]) for k in term.factors for x in others
            )
            for term in design.interactions
        ]
        sizes = [
            math.prod(len(design.factors[k].kept) for k in x.factors) for x in design.interactions
        ]
        changed = np.flatnonzero(np.repeat(is_changed, np.array(sizes, int))).tolist()
        names = [design.columns[k] for own in changed for k in (own, *design.lower_order()[own])]
        for k, extra in enumerate(design.extras):
            if not all(are_equal(extra, x.extras[k]) for x in others):
                names.append(sd_name(extra.term(part)))
        found |= {(part, name) for name in names}
        if names:  # A part's constant takes up any change of centre.
            constant = "Intercept" if part == "incidence" else "baseline"
            found |= {key for key in state.terms if constant in key}
    return [key for key in state.terms if key in found]
