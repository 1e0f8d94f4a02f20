"""The keywords of `fit`, `fit_many` and `fit_causes`, declared and documented once."""

import functools
import inspect
import sys
from collections import ChainMap
from collections.abc import Callable, Iterator, KeysView, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

import pandas as pd
import torch

from torchcure._settings import check_choice, check_count
from torchcure.columns.tables import as_frame
from torchcure.formulas.learning import Terms
from torchcure.formulas.user_code import Scope
from torchcure.frames.outcomes import Rounding, check_rounding
from torchcure.frames.priors import read_priors
from torchcure.lifetables.link import Link
from torchcure.model.spec import Spec, check_spec
from torchcure.posterior.options import KernelName, Method, Options, check_device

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
