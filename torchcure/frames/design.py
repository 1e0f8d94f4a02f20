"""One part's covariates, with their levels and transforms frozen at the fit."""

import copy
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor

from torchcure.frames.columns import (
    Array,
    Label,
    as_categorical,
    find_column,
    finite_numbers,
    level_codes,
    listed,
)
from torchcure.frames.formulas import parse

_OUTSIDE_SPLINE = (
    "some rows lie outside a spline's range, which by default is that of the fitted rows. Fit "
    "with bs(..., extrapolation='clip'), or with a wider lower_bound and upper_bound."
)


@dataclass(frozen=True)
class Design:
    """Turns a frame into a matrix with no intercept column.

    Attributes:
        variables: The frame's columns that are read, each with its levels or None for numbers.
        formula: None if the variables enter as they are, which needs no formula engine.
        columns: The names of the matrix's columns.
        transforms: What each transform learnt at the fit, such as a mean or knots.
        categories: The levels of each categorical factor.
        scope: The user's own functions and constants that the formula names.
    """

    variables: dict[str, list[Label] | None]
    formula: str | None = None
    columns: list[str] = field(default_factory=list)
    transforms: dict[str, Any] = field(default_factory=dict)
    categories: dict[str, list[Label]] = field(default_factory=dict)
    scope: dict[str, Any] = field(default_factory=dict)

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The frame's design matrix, (rows, columns)."""
        matrix, frozen = self.evaluate(frame)
        if frozen.columns != self.columns:
            raise ValueError(
                f"The formula now gives the columns {listed(frozen.columns)}, but it gave "
                f"{listed(self.columns)} at the fit."
            )
        return matrix

    def evaluate(self, frame: pd.DataFrame) -> tuple[Array, "Design"]:
        """The matrix, and this design with whatever had not yet been learnt taken from the rows."""
        values = {name: self._read(frame, name) for name in self.variables}
        if self.formula is not None:
            return self._through_formula(self.formula, pd.DataFrame(values), frame.index)
        blocks, names = [np.empty((len(frame), 0))], []
        for name, levels in self.variables.items():
            if levels is None:
                blocks.append(values[name][:, None])
                names.append(name)
            else:
                blocks.append(values[name].codes[:, None] == np.arange(1, len(levels)))
                names += [f"{name}[T.{level}]" for level in levels[1:]]
        return np.hstack(blocks), Design(self.variables, None, names)

    def _read(self, frame: pd.DataFrame, name: str) -> Any:
        column, levels = find_column(frame, name), self.variables[name]
        if levels is None:
            return finite_numbers(column)
        return as_categorical(level_codes(column, levels), levels)

    def _through_formula(
        self, formula: str, values: pd.DataFrame, index: pd.Index
    ) -> tuple[Array, "Design"]:
        parsed = parse(formula)
        for name in {factor.coded_column for factor in parsed.factors} & set(values.columns):
            # So that stage 2 is called C(stage)[T.2], whichever dtype held it.
            if self.variables[str(name)] is None and (values[name] % 1 == 0).all():
                values[name] = values[name].astype(np.int64)
        spec = ModelSpec(
            # With an intercept, each categorical factor leaves out its reference level.
            formula=parsed.formula if parsed.has_intercept else Formula(["1", *parsed.formula]),
            na_action="ignore",
            output="numpy",
            transform_state=copy.deepcopy(self.transforms),
            encoder_state={
                text: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for text, levels in self.categories.items()
            },
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                result = spec.get_model_matrix(values, context=self.scope)
        except DataMismatchWarning as error:
            raise self._unseen_level(values, error) from None
        except (FormulaicError, TypeError, ValueError) as error:
            reason = _OUTSIDE_SPLINE if "extend beyond" in str(error) else error
            raise ValueError(f"The formula {formula!r} cannot be evaluated: {reason}") from error

        learnt = result.model_spec
        matrix, names = np.array(result, np.float64)[:, 1:], list(learnt.column_names[1:])
        for position in np.flatnonzero(~np.isfinite(matrix).all(0))[:1]:
            rows = index[~np.isfinite(matrix[:, position])]
            raise ValueError(
                f"The term {names[position]!r} is not finite in {len(rows):,} rows (first labels: "
                f"{listed(rows[:5])}). Its column may be constant, or out of the term's range."
            )
        categories = {
            text: pd.Index(state["categories"]).tolist()
            for text, (_, state) in learnt.encoder_state.items()
            if "categories" in state
        }
        state = dict(learnt.transform_state)
        return matrix, Design(self.variables, formula, names, state, categories, self.scope)

    def _unseen_level(self, values: pd.DataFrame, error: Warning) -> ValueError:
        for factor in parse(str(self.formula)).factors:
            if factor.coded_column in values and factor.text in self.categories:
                level_codes(values[factor.coded_column], self.categories[factor.text])
        levels = str(error).partition("{")[2].rpartition("}")[0]
        return ValueError(
            f"The formula {self.formula!r} meets levels that it does not know: {levels}."
        )
