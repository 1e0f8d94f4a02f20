"""What a fit remembers of its request, and `refit`, which fits that request to other rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import timedelta
from typing import Any

import pandas as pd
import torch
from torch.distributions import Normal

from torchcure._records import expect_names, saved
from torchcure.columns.reading import Label, find_column, find_columns, find_levels
from torchcure.formulas.user_code import Caller, Scope, as_plain_data
from torchcure.frames.priors import Priors, read_priors
from torchcure.frames.request import FITTERS, INTERNAL, Request
from torchcure.frames.rounding import parts_of
from torchcure.frames.schema import Schema
from torchcure.model.spec import Spec
from torchcure.posterior.options import DTYPES
from torchcure.terms.base import Call

# Every other field of `Request` is remembered as it is, so a new keyword needs no code here.
_APART = (*INTERNAL, "priors", "device", "progress")
_KEYWORDS = [x.name for x in fields(Request) if x.name not in _APART]
_OF_METHOD = ("kernel", "chains", "warmup", "draws")
_COUNTS = ("start", "stop", "at_risk", "survivors")


@saved("recipe")
@dataclass(frozen=True, eq=False)
class Recipe:
    """A request as plain data. Any life table and competing causes are in the fit's schema.

    Attributes:
        variables: The caller's numbers, text and lists that the formulas name.
        caller: All of the caller's objects that they name. A file cannot hold it, and without it
            the formulas may run no code.
    """

    keywords: dict[str, Label | tuple[Label | None, ...] | Spec | pd.DataFrame | None]
    priors: Priors
    variables: dict[str, Any]
    caller: Caller | None = None

    @classmethod
    def of(cls, request: Request, schema: Schema) -> "Recipe | None":
        """The recipe of a request that has been read. It is None if its terms have no text."""
        if isinstance(request.incidence, Call) or isinstance(request.latency, Call):
            return None
        keywords = {name: getattr(request, name) for name in _KEYWORDS}
        keywords |= {
            "event": schema.outcomes.event,
            "background": schema.outcomes.background,
            "rounding": _in_days(request.settled()[1]),
            "dtype": str(request.dtype).removeprefix("torch."),
        }
        if (counts := request.counts()) is not None:
            read = [x for x in map(str, counts.columns) if x in (*_COUNTS, *schema.names)]
            keywords["external"] = find_columns(counts, read).reset_index(drop=True).copy()
        for name, value in keywords.items():
            if (plain := as_plain_data(value)) is not None:
                keywords[name] = tuple(plain) if isinstance(plain, list) else plain
        caller = Scope.of(request.scope).caller()
        variables = {name: as_plain_data(x) for name, x in caller.objects.items()}
        variables = {name: x for name, x in variables.items() if x is not None}
        return cls(keywords, read_priors(request.priors), variables, caller)

    def for_file(self) -> "Recipe":
        return replace(self, caller=None)

    def check_saved(self) -> None:
        expect_names("the recipe's keywords", self.keywords, ("time", "dtype"), _KEYWORDS)

    def arguments(self, schema: Schema) -> dict[str, Any]:
        """The keywords of `fit`."""
        priors = {
            key: Normal(*torch.tensor(x, dtype=torch.float64)) for key, x in self.priors.items()
        }
        return self.keywords | {
            "priors": priors,
            "background": schema.outcomes.link or schema.outcomes.background,
            "dtype": DTYPES.get(str(self.keywords["dtype"])),
        }


def _in_days(rounding: Any) -> Any:
    direction, step = parts_of(rounding)
    if not isinstance(step, timedelta):
        return rounding
    days = step / timedelta(days=1)
    return (direction, days) if direction else days


def refit(
    causes: Sequence[tuple[Recipe | None, Schema]], frame: pd.DataFrame, **changes: Any
) -> Any:
    """Fit the same request to other rows, by `fit` or `fit_causes`, and learn everything afresh.

    The rows may lack levels that the fit had. So a term is left out if its columns are constant in
    them, as is a prior for a coefficient that they lack, and the priors alone tell repeated design
    columns apart.

    Args:
        causes: The recipe and schema of a `Fit`, or those of each cause of a `CausesFit`.
        changes: Keywords to replace. Another `method` gets its own default number of draws.
    """
    if not (recipes := [recipe for recipe, _ in causes if recipe is not None]):
        raise ValueError(
            "This fit does not remember how it was made, so it cannot be fitted to other rows. "
            "Fits from earlier releases do not, nor do those of tc.pool or of a CureEstimator "
            "with shrink=. Fit it again with tc.fit, which can impute, or cross-validate the "
            "estimator with scikit-learn."
        )
    schemas = [schema for _, schema in causes]
    each = [recipe.arguments(x) for recipe, x in zip(recipes, schemas, strict=True)]
    keywords, status = dict(each[0]), schemas[0].outcomes.status
    if changes.get("method", keywords.get("method")) != keywords.get("method"):
        keywords = {name: x for name, x in keywords.items() if name not in _OF_METHOD}
    # A "." in a formula must not take in more columns than it did.
    names = {name for schema in schemas for name in schema.names}
    present = [name for name in map(str, frame.columns) if name in names]
    frame = find_columns(frame, [*present, *names.difference(present)])
    scope = _scope(recipes, _constant(frame, schemas))
    keywords |= changes | {"scope": scope, "is_refit": True}
    if status is None or len(causes) == 1:
        keywords["event"] = status or keywords["event"]
        return FITTERS["fit"](frame, Request(**keywords))
    for name in ("incidence", "latency", "spec", "priors"):
        keywords[name] = {x: own.get(name) for x, own in zip(status.causes, each, strict=True)}
    found = find_levels(find_column(frame, status.column))
    if absent := [x for x in status.causes if x not in found]:
        raise ValueError(f"No row ends by cause {absent[0]!r}, so its hazard cannot be fitted.")
    censored = [x for x in status.censored if x in found] or None
    keywords["event"] = None
    return FITTERS["fit_causes"](frame, Request(**keywords), cause=status.column, censored=censored)


def _constant(frame: pd.DataFrame, schemas: Sequence[Schema]) -> frozenset[str]:
    """The covariates that have one value in all the rows that count."""
    outcomes = schemas[0].outcomes
    counted = outcomes.recorded(frame).get("weights")
    rows = frame if counted is None else frame[counted > 0]
    names = {name for x in schemas for design in x.designs.values() for name in design.reads}
    return frozenset(name for name in names if rows[name].nunique() < 2)


def _scope(recipes: Sequence[Recipe], left_out: frozenset[str]) -> Scope:
    variables: dict[str, Any] = {}
    for recipe in recipes:
        variables |= recipe.variables | (recipe.caller.variables() if recipe.caller else {})
    return Scope(variables, all(x.caller is not None for x in recipes), left_out)
