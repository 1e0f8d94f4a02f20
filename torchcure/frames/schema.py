"""All that a fit remembers about how to read a frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcure.columns.reading import find_column, listed, non_negative, refuse_rows
from torchcure.formulas.design import Design
from torchcure.formulas.learning import Sample, Terms, check_rank, learn_design
from torchcure.formulas.parsing import Formula
from torchcure.frames.outcomes import Exits, OutcomeColumns
from torchcure.model.data import CureData, case_weights
from torchcure.model.spec import Spec, check_spec
from torchcure.model.terms import Part, Term
from torchcure.posterior.run import Run
from torchcure.posterior.sandwich import Sampled
from torchcure.terms.base import Asked, FormulaTerm
from torchcure.terms.parts import (
    check_asked,
    check_sizes,
    learn_extras,
    read_part,
    with_main_effects,
)


def read_counts(
    frame: pd.DataFrame,
    columns: OutcomeColumns,
    covariates: Callable[[pd.DataFrame], tuple[Tensor, Tensor]],
) -> CureData:
    """Two rows for each count: all the survivors, and then all the others.

    With p = S(stop) / S(start), r survivors of n contribute r log p + (n − r) log(1 − p).
    """
    try:
        start, stop = (columns.times(find_column(frame, name)) for name in ("start", "stop"))
        at_risk, left = (non_negative(find_column(frame, x)) for x in ("at_risk", "survivors"))
        refuse_rows(frame["stop"], stop <= start, "is not after 'start'")
        refuse_rows(frame["survivors"], left > at_risk, "is more than 'at_risk'")
        if not at_risk.any():
            raise ValueError("Column 'at_risk' counts nobody.")
        x, z = covariates(frame)
        outcomes = {"time": start, "event": np.ones_like(start), "entry": start, "upper": stop}
        background = None
        if columns.link is not None:
            background = columns.link.rates(frame, CureData(**outcomes), frame["stop"])
        elif columns.background is not None:
            background = non_negative(find_column(frame, columns.background))
    except ValueError as error:
        raise ValueError(f"In external: {error}") from error
    twice = np.tile(np.arange(len(frame)), 2)
    return CureData(
        np.r_[stop, start],
        np.arange(len(twice)) >= len(frame),
        x[twice],
        z[twice],
        entry=start[twice],
        upper=stop[twice],
        weights=np.r_[left, at_risk - left],
        background=None if background is None else background[twice],
    )


def joined(rows: CureData, external: CureData | None) -> CureData:
    """The rows, and then the outside counts."""
    if external is None:
        return rows
    defaults = {"entry": torch.zeros_like(rows.time), "upper": rows.time}
    defaults["weights"] = torch.ones_like(rows.time)
    own = defaults | {name: x for name, x in vars(rows).items() if x is not None}
    counts = vars(external) | {"importance": torch.ones_like(external.time)}
    return CureData(**{name: torch.cat([x, counts[name]]) for name, x in own.items()})


@dataclass(frozen=True)
class Schema:
    outcomes: OutcomeColumns
    incidence: Design
    latency: Design
    external: CureData | None = None  # outside counts, as rows on the CPU that join the fitted ones

    @property
    def designs(self) -> dict[Part, Design]:
        return {"incidence": self.incidence, "latency": self.latency}

    @property
    def fixed(self) -> dict[Part, list[str]]:
        """The names of each part's fixed effects."""
        return {
            "incidence": ["Intercept", *self.incidence.columns],
            "latency": self.latency.columns,
        }

    @property
    def others(self) -> dict[Term, FormulaTerm]:
        """The model's groups, smooths, ridges and offsets, each with what makes its columns."""
        return {x.term(part): x for part, design in self.designs.items() for x in _terms(design)}

    @property
    def shared(self) -> list[str]:
        """The covariates with an effect to learn in both parts. A ridge's go by its name."""
        first, second = _covariates(self.incidence), _covariates(self.latency)
        return list(dict.fromkeys(called for name, called in first.items() if name in second))

    @property
    def names(self) -> list[str]:
        """Every column that the fit reads."""
        names = [*self.outcomes.names, *self.incidence.reads, *self.latency.reads]
        names += self.outcomes.link.names if self.outcomes.link else []
        return list(dict.fromkeys(names))

    def covariates(self, frame: pd.DataFrame) -> tuple[Tensor, Tensor]:
        """The two design matrices, (n, p) and (n, q)."""
        if len(frame) == 0:
            raise ValueError("The data have no rows.")
        x = self.incidence.matrix(frame)
        z = x if self.latency is self.incidence else self.latency.matrix(frame)
        return torch.from_numpy(x), torch.from_numpy(z)

    def rows(self, frame: pd.DataFrame, exits: Exits | None = None) -> CureData:
        """One row for each of the frame's."""
        outcomes, (x, z) = self.outcomes.read(frame, exits), self.covariates(frame)
        return CureData(incidence=x, latency=z, **outcomes)

    def read(self, frame: pd.DataFrame) -> CureData:
        """The rows as the sampler takes them, and then any outside counts."""
        exits = self.outcomes.exits(frame)
        return joined(self.outcomes.to_fit(frame, self.rows(frame, exits), exits), self.external)

    def with_counts(self, counts: pd.DataFrame | None) -> "Schema":
        if counts is None:
            return self

        def covariates(frame: pd.DataFrame) -> tuple[Tensor, Tensor]:
            for term, group in self.others.items():
                if term.is_sparse and (group.matrix(frame)[:, 0] < 0).any():
                    raise ValueError(f"Some rows are of a group of '({group.name})' with no data.")
            return self.covariates(frame)

        return replace(self, external=read_counts(counts, self.outcomes, covariates))

    def corrected(self, run: Run, frame: pd.DataFrame, data: CureData | None = None) -> Run:
        """The run, with draws that allow for any sampling weights. `data` is `read(frame)`."""
        if self.outcomes.sampling_weights is None:
            return run
        return run.reweighted(self.sampled(frame, data))

    def sampled(self, frame: pd.DataFrame, data: CureData | None = None) -> Sampled:
        """The rows, with the units in which they were sampled. `data` is `read(frame)`."""
        outcomes = self.outcomes
        data, places = self.read(frame) if data is None else data, np.arange(len(frame))
        # Each piece's row of the frame rides through the split as a covariate.
        pieces = outcomes.to_fit(frame, CureData(**outcomes.read(frame), incidence=places))
        owners = pieces.incidence[:, 0].long()
        subjects = outcomes.subjects(frame)
        units = torch.from_numpy(subjects[0] if subjects else places)[owners]
        counts = torch.from_numpy(outcomes.recorded(frame)["weights"])[owners]
        if self.external is not None:
            units = torch.cat([units, torch.arange(len(self.external)) + len(frame)])
            counts = torch.cat([counts, case_weights(self.external)])
        return Sampled(data, units, counts * (case_weights(data).cpu() > 0))


def _covariates(design: Design) -> dict[str, str]:
    """Each column with an effect to learn, and what advice calls it."""
    called = {name: name for name in design.variables}
    for term in _terms(design):
        called |= {name: text for name, text in term.covariates.items() if name not in called}
    return called


def _terms(design: Design) -> tuple[FormulaTerm, ...]:
    return cast(tuple[FormulaTerm, ...], design.extras)


def learn_schema(
    frame: pd.DataFrame,
    columns: OutcomeColumns,
    incidence: Terms,
    latency: Terms,
    scope: Mapping[str, Any],
    needs_full_rank: bool = True,
    exits: Exits | None = None,
    spec: Spec | None = None,
) -> tuple[Schema, CureData, Sample, list[Formula]]:
    """The schema and the rows to be fitted, with what the designs were learnt from."""
    outcomes = columns.read(frame, exits)
    columns.check_fittable(CureData(**outcomes))
    weights = np.asarray(outcomes.get("weights", np.ones(len(frame))))
    # A row of no weight must not move a transform's centre or knots, any more than a dropped one.
    counted = slice(None) if weights.all() else weights > 0
    repeats = None if (weights[counted] == 1).all() else weights[counted]
    sample = Sample(frame.iloc[counted], columns.names, scope, repeats, frame)

    def learn(formula: Formula, asked: list[Asked], part: str) -> tuple[Design, Any]:
        extras = learn_extras(asked)
        design, matrix = learn_design(formula, sample)
        design = replace(design, extras=extras)
        if used := [name for name in columns.responses if name in design.reads]:
            raise ValueError(f"Column {listed(used)} is the outcome, and cannot be in {part}.")
        if "Intercept" in design.columns:
            raise ValueError(f"Leave column 'Intercept' out of {part}, or rename it.")
        if needs_full_rank:
            check_rank(matrix, design, part)
        return design, design.completed(matrix, frame) if weights.all() else design.matrix(frame)

    is_same = isinstance(latency, str) and isinstance(incidence, str) and latency == incidence
    parts = [read_part(incidence, "incidence", sample)]
    parts += parts if is_same or latency is incidence else [read_part(latency, "latency", sample)]
    parts = with_main_effects(parts, sample, check_spec(spec))
    check_asked(parts)
    first, x = learn(*parts[0], "incidence")
    second, z = (first, x) if parts[1] is parts[0] else learn(*parts[1], "latency")
    schema = Schema(columns, first, second)
    check_sizes(sum(map(len, schema.fixed.values())), list(schema.others))
    return schema, CureData(incidence=x, latency=z, **outcomes), sample, [x for x, _ in parts]
