"""The keywords of `fit` and its relatives, declared once, and what a fit keeps of them."""

import functools
import inspect
import sys
from collections import ChainMap
from collections.abc import Callable, Iterator, KeysView, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import timedelta
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

import pandas as pd
import torch
from torch.distributions import Normal

from torchcure._records import expect_names, saved
from torchcure._settings import check_choice, check_count
from torchcure.columns.reading import Label, find_column, find_columns, find_levels
from torchcure.columns.tables import as_frame
from torchcure.formulas.learning import Terms
from torchcure.formulas.user_code import Caller, Scope, as_plain_data
from torchcure.frames.outcomes import Rounding, check_rounding
from torchcure.frames.priors import Priors, read_priors
from torchcure.frames.rounding import parts_of
from torchcure.frames.schema import Schema
from torchcure.lifetables.link import Link
from torchcure.model.spec import Spec, check_spec
from torchcure.posterior.options import DTYPES, KernelName, Method, Options, check_device
from torchcure.terms.base import Call

Keywords = ParamSpec("Keywords")
Result = TypeVar("Result")

# The fields of a request that are no keywords.
INTERNAL = ("scope", "is_refit")
# Each `function(data, request)` by name. `refit` lies below them, and cannot import them.
FITTERS: dict[str, Callable[..., Any]] = {}


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """What to read from a frame, which model to give it, and how to draw its posterior.

    Args:
        time: The column of event or censoring times, as numbers or timedeltas. A pair of columns
            (lower, upper) gives interval-censored times, and takes no `event`.
        event: The column that is 1 or True for an event, and 0 or False for censoring.
        incidence: The covariates of the cure probability: a formula or a list of columns.
        latency: The covariates of the timing of events, likewise.
        entry: The column of times at which rows come under observation.
        subject: The column that says whose spell each row is.
        weights: The column of how many subjects each row stands for.
        sampling_weights: The column of survey, case-cohort or propensity weights, on any scale.
        background: The column of expected hazards from other causes, at each row's time,
            or a `LifeTable`'s `link(...)`.
        external: A frame of outside counts: `survivors` of those `at_risk` from `start` to
            `stop`, with the formulas' covariates and any background's columns.
        rounding: How times were rounded: "up", "down", "nearest", "middle" or "discrete", the
            step, or a pair of both. "auto" looks for a grid, and None reads exact times.
        missing: "raise" refuses a gap in a covariate. "impute" fills the gaps many times over, in a
            way that agrees with the model, and mixes the fits. It assumes values missing at random.
        imputations: How many times. `chains` and `draws` are then for each imputation.
        spec: The model's specification; `Spec()` by default.
        priors: Normal priors for single coefficients, keyed and scaled as in `Fit.summary`:
            `{("incidence", "arm"): torch.distributions.Normal(0.0, 0.5)}`.
        method: "mcmc", or "laplace" for a quick approximation with no kernel and no warm-up.
        kernel: "block", or "univariate" for the paper's sampler.
        chains, warmup, draws: `draws` are kept for each chain. By default they suit the data,
            and chains that do not converge are run again by a slower kernel.
        seed: Reproduces a run on the same machine. Torch's global generator is never used.
        device: Where the rows are evaluated and the draws kept: "cpu" (the default) or "cuda".
        dtype: The precision of the arithmetic on rows, and of the draws returned.
        progress: Whether to show a bar. By default it appears only in a long run.
        compile: Has no effect. Compiling the sampler never made it faster.
    """

    time: str | tuple[str, str]
    event: str | None = None
    incidence: Terms = None
    latency: Terms = None
    entry: str | None = None
    subject: str | None = None
    weights: str | None = None
    sampling_weights: str | None = None
    background: str | Link | None = None
    external: Any = None
    rounding: Rounding = "auto"
    missing: Literal["raise", "impute"] = "raise"
    imputations: int = 20
    spec: Spec | None = None
    priors: Mapping[Any, Any] | None = None
    method: Method = "mcmc"
    kernel: KernelName = "block"
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    seed: int | None = None
    device: torch.device | str | None = None
    dtype: torch.dtype = torch.float64
    progress: bool | None = None
    compile: bool = False
    # The variables that a formula may name. It is no keyword: `takes` gives it the caller's.
    scope: Mapping[str, Any] = field(default_factory=dict)
    is_refit: bool = False  # whether the rows may lack levels that the formulas and priors name

    def __post_init__(self) -> None:
        """The one seed trains any networks and draws, and bad options cost no reading."""
        check_choice("missing", self.missing, ("raise", "impute"))
        object.__setattr__(self, "imputations", check_count("imputations", self.imputations, 2))
        object.__setattr__(self, "seed", self.options().seed)
        object.__setattr__(self, "scope", Scope.of(self.scope))
        for part in ("incidence", "latency"):
            terms = getattr(self, part)
            if isinstance(terms, Iterator | KeysView):  # They are read more than once.
                object.__setattr__(self, part, list(terms))

    def counts(self) -> pd.DataFrame | None:
        return None if self.external is None else as_frame(self.external, "external")

    def options(self) -> Options:
        return Options(**{x.name: getattr(self, x.name) for x in fields(Options)})

    def settled(self) -> tuple[Spec, Rounding, torch.device]:
        """Refuse what is wrong whatever the data, and fill in the defaults."""
        spec = check_spec(self.spec)
        read_priors(self.priors)
        return spec, check_rounding(self.rounding, self.time, spec.bins), check_device(self.device)


def takes(
    record: Callable[Keywords, Request], *, without: tuple[str, ...] = ()
) -> Callable[[Callable[..., Result]], Callable[Concatenate[Any, Keywords], Result]]:
    """Turn `function(data, request, *, own)` into `function(data, *, own, the record's keywords)`.

    `inspect.signature` and `help` show them all, and "{Args}" in the docstring is the record's.
    """
    shared = dict(inspect.signature(record).parameters)
    shared = {name: x for name, x in shared.items() if name not in (*without, *INTERNAL)}
    described = (record.__doc__ or "").partition("\n\n")[2].strip()

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        FITTERS[function.__name__] = function
        declared = inspect.signature(function)
        data, _, *own = declared.parameters.values()
        time, *others = shared.values()
        signature = declared.replace(parameters=[data, time, *own, *others])

        @functools.wraps(function)
        def public(*args: Any, **keywords: Any) -> Result:
            try:
                given = signature.bind(*args, **keywords).arguments
            except TypeError as error:
                raise TypeError(f"{function.__name__}(): {error}.") from None
            caller = sys._getframe(1)
            asked = {name: given.pop(name) for name in shared if name in given}
            request = Request(**asked, scope=ChainMap(caller.f_locals, caller.f_globals))
            return function(request=request, **given)

        public.__doc__ = function.__doc__ and function.__doc__.replace("{Args}", described)
        public.__signature__ = signature  # type: ignore[attr-defined]
        return public

    return decorate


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
