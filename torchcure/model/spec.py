"""The choices that define a model."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal

import torch

from torchcure._settings import check_choice, check_count, check_number
from torchcure.model.tails import TAILS, Tail

MAX_KNOTS = 200
MAX_BINS = 10_000
USUAL_STEPS = 60

# Each baseline's class, which enters itself under its name.
BASELINES: dict[str, Any] = {}

_CHOICES: dict[str, Collection[object]] = {
    "family": ("promotion", "mixture", "none"),
    "tail": tuple(TAILS),
    "baseline": BASELINES,
    "spacing": ("sqrt", "linear", "quantile"),
    "monotone": (None, "increasing", "decreasing"),
    "time_scale": ("horizon", "given"),
    "standardize": (True, False),
    "accelerated": (True, False),
}
_TAIL_OPTIONS = {
    field.name: name for name, x in TAILS.items() for field in fields(x) if field.default is None
}
# The fields that only a spline or its pieces read.
_OF_SPLINES = ["knots", "spacing", "monotone", "time_scale", "bins", "penalty_order", "ridge"]
_OF_SPLINES += ["level_sd", "nu", "a", "b"]
_POSITIVE = ("nu", "a", "b", "level_sd", "incidence_sd", "latency_sd")


@dataclass(frozen=True, kw_only=True)
class Spec:
    """A model's specification. `Spec()` is the default and `Spec.paper()` the published one.

    Attributes:
        family: The promotion time (non-mixture) model, the mixture cure model, or, for a
            parametric baseline, "none" for no cure.
        tail: What happens past the horizon T. With "open" the baseline hazard keeps its value at T.
            "thin" is "open" with a prior that leaves little of the latent distribution past T, and
            "pinned" is "open" with the last spline coefficient fixed at `pinned_value`. With
            "zero" every remaining cause fires just after T. "forecast" assumes no plateau: it
            carries the hazard's trend on, with bands that allow for its being wrong. A parametric
            baseline has its "own".
        tail_weight: m in a thin tail's prior F0(T)^m. By default the number of events.
        cure_by: The time after which a forecast has no event, in the data's unit. By default 10 T.
        horizon: T, in the data's time unit. By default the last event time that 10 subjects outlast
            for a thin or a forecast tail, the last event time for a zero tail, and otherwise the
            largest time.
        baseline: Cubic P-splines for the log hazard, or a piecewise constant hazard. "steps" is the
            spline with a shrunken jump at each step of time, for renewals or scheduled visits.
            `Spec.parametric` gives the standard distributions.
        accelerated: Whether latency covariates multiply the time, S0(t · exp(z'γ)), and not the
            hazard. It needs a parametric baseline.
        knots: The number of knots on [0, T], ends included. Splines have knots + 2 coefficients.
        spacing: Knots equidistant in √t or in t, or (piecewise only) at event time quantiles.
        monotone: Constrains the baseline hazard to rise, or to fall.
        time_scale: Whether the baseline hazard is per horizon or per unit of the given time.
        bins: Integrate the hazard by the paper's rectangle rule with so many bins, rather than
            by Gaussian quadrature.
        standardize: Centre and scale the covariates inside, so that the priors on coefficients
            are per standard deviation and the prior on the intercept is at the covariate means.
        pinned_value: The last spline coefficient, for a pinned tail.
        penalty_order: The order r of the differences D in the roughness penalty.
        ridge: ε in the penalty D'D + εI. With 0, `level_sd` covers D's null space.
        level_sd: The prior sd of the polynomial part of the log hazard, which D leaves free,
            or of each piece's log hazard.
        nu, a, b: τ | δ ~ Gamma(ν/2, νδ/2) and δ ~ Gamma(a, b), as shape and rate.
        intercept_mean, intercept_sd: The intercept's normal prior. By default N(0, 10²), but
            with an open tail sd 1 around the value that the Nelson-Aalen estimate suggests.
        incidence_sd, latency_sd: The sds of the coefficients' normal priors.

    Example:
        >>> Spec(tail="open", knots=8).basis_size
        10
    """

    DISTRIBUTIONS: ClassVar[tuple[str, ...]] = (
        "exponential",
        "weibull",
        "gompertz",
        "loglogistic",
        "lognormal",
        "gamma",
        "gengamma",
    )

    family: Literal["promotion", "mixture", "none"] = "promotion"
    tail: Literal["thin", "zero", "open", "pinned", "forecast", "own"] = "thin"
    tail_weight: float | None = None
    cure_by: float | None = None
    horizon: float | None = None
    baseline: str = "spline"
    knots: int = 12
    spacing: Literal["sqrt", "linear", "quantile"] = "sqrt"
    monotone: Literal["increasing", "decreasing"] | None = None
    time_scale: Literal["horizon", "given"] = "horizon"
    bins: int | None = None
    standardize: bool = True
    pinned_value: float = 10.0
    penalty_order: int = 3
    ridge: float = 0.0
    level_sd: float = 10.0
    nu: float = 2.0
    a: float = 0.5
    b: float = 0.5
    intercept_mean: float | None = None
    intercept_sd: float | None = None
    incidence_sd: float = 2.5
    latency_sd: float = 2.5
    accelerated: bool = False

    @classmethod
    def paper(cls, horizon: float | None = None, **changes: Any) -> "Spec":
        """The specification of Bremhorst and Lambert (2016), with any fields changed.

        Example:
            >>> Spec.paper(25.0).tail
            'pinned'
        """
        published: dict[str, Any] = {
            "tail": "pinned",
            "spacing": "linear",
            "time_scale": "given",
            "bins": 300,
            "standardize": False,
            "ridge": 1e-6,
            "a": 1e-4,
            "b": 1e-4,
            "intercept_mean": 0.0,
            "intercept_sd": 100.0,
            "incidence_sd": 100.0,
            "latency_sd": 100.0,
        }
        return cls(horizon=horizon, **(published | changes))

    @classmethod
    def piecewise(cls, intervals: int, **changes: Any) -> "Spec":
        """A piecewise exponential baseline whose intervals hold equal numbers of events.

        Example:
            >>> Spec.piecewise(5).basis_size
            5
        """
        knots = check_count("intervals", intervals, 1, MAX_KNOTS - 1) + 1
        pieces: dict[str, Any] = {"baseline": "piecewise", "spacing": "quantile"}
        return cls(knots=knots, **(pieces | changes))

    @classmethod
    def parametric(
        cls,
        name: str,
        family: Literal["promotion", "mixture", "none"] = "promotion",
        accelerated: bool | None = None,
        **changes: Any,
    ) -> "Spec":
        """A standard parametric model, with any other fields changed.

        Args:
            name: One of `Spec.DISTRIBUTIONS`.
            family: The distribution is that of a latent cause in the "promotion" time model, of the
                susceptible in the "mixture" model, and of everybody with "none".
            accelerated: Whether latency covariates multiply the time, rather than the hazard. By
                default they do, but for the exponential, the Weibull and the Gompertz.

        Example:
            >>> Spec.parametric("lognormal", "mixture").accelerated
            True
        """
        name = str(name) if isinstance(name, str) else name
        check_choice("name", name, [x for x, kind in BASELINES.items() if kind.names])
        if accelerated is None:
            accelerated = BASELINES[name].is_usually_accelerated
        chosen: dict[str, Any] = {"baseline": name, "tail": "own"}
        return cls(family=family, accelerated=accelerated, **(chosen | changes))

    @property
    def basis_size(self) -> int:
        """K, the number of baseline coefficients."""
        return baseline_class(self).size(self)

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            check_choice(name, getattr(self, name), allowed)
        for name, value in self._checked_numbers().items():
            object.__setattr__(self, name, value)
        self._refuse_for_baseline()
        self._refuse_conflicts()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickling passes over the constructor, and a checkpoint can hold anything."""
        try:
            vars(self).update(vars(Spec(**state)))
        except TypeError as error:
            raise ValueError(f"This is no saved Spec: {error}.") from None

    def _checked_numbers(self) -> dict[str, float]:
        """The numeric fields as plain Python numbers, which JSON can hold."""
        numbers: dict[str, float] = {"knots": check_count("knots", self.knots, 2, MAX_KNOTS)}
        numbers["penalty_order"] = check_count(
            "penalty_order", self.penalty_order, 1, min(6, self.knots + 1)
        )
        numbers["pinned_value"] = check_number("pinned_value", self.pinned_value)
        numbers["ridge"] = check_number("ridge, unless 0,", self.ridge, 0) if self.ridge else 0.0
        for name in (*_POSITIVE, "horizon", "intercept_sd", *_TAIL_OPTIONS):
            if name in _POSITIVE or getattr(self, name) is not None:
                numbers[name] = check_number(name, getattr(self, name), 0)
        if self.intercept_mean is not None:
            numbers["intercept_mean"] = check_number("intercept_mean", self.intercept_mean)
        if self.bins is not None:
            numbers["bins"] = check_count("bins", self.bins, 10, MAX_BINS)
        return numbers

    def _refuse_for_baseline(self) -> None:
        """Refuse what only a parametric baseline can do, or only another."""
        usual = {field.name: field.default for field in fields(self)}
        if not is_parametric(self):
            for name, value in (("family", "none"), ("tail", "own"), ("accelerated", True)):
                if getattr(self, name) == value:
                    raise ValueError(
                        f"{name}={value!r} needs a parametric baseline: use Spec.parametric(...). "
                        'For a spline that assumes no plateau, use tail="forecast".'
                    )
        elif self.tail != "own":
            raise ValueError(
                f"baseline={self.baseline!r} cannot be combined with tail={self.tail!r}: the "
                f"distribution is its own tail. Use Spec.parametric({self.baseline!r})."
            )
        elif used := [name for name in _OF_SPLINES if getattr(self, name) != usual[name]]:
            raise ValueError(
                f"baseline={self.baseline!r} cannot be combined with {' or '.join(used)}: that "
                "needs the spline baseline."
            )
        if self.family == "none" and (self.intercept_mean, self.intercept_sd) != (None, None):
            raise ValueError('family="none" has no cure, and so no intercept to give a prior.')

    def _refuse_conflicts(self) -> None:
        for name, owner in _TAIL_OPTIONS.items():
            if getattr(self, name) is not None and self.tail != owner:
                raise ValueError(f"{name} belongs to tail={owner!r}, not to tail={self.tail!r}.")
        for name, (allowed, reason) in TAILS[self.tail].needs.items():
            if (choice := getattr(self, name)) not in allowed:
                raise ValueError(
                    f"{name}={choice!r} cannot be combined with tail={self.tail!r}: {reason}."
                )
        if self.baseline != "spline":
            spline_only = {
                "monotone": self.monotone,
                "bins": self.bins,
                "ridge": self.ridge,
            }
            if used := [name for name, is_set in spline_only.items() if is_set]:
                raise ValueError(
                    f"baseline={self.baseline!r} cannot be combined with {' or '.join(used)}: "
                    "that needs the spline baseline."
                )
        if self.spacing == "quantile" and self.baseline != "piecewise":
            raise ValueError(
                f"spacing='quantile' cannot be combined with baseline={self.baseline!r}: a "
                "difference penalty needs equidistant knots. Use 'sqrt' or 'linear'."
            )


# Lightning keeps a module's arguments in its checkpoints, which load with weights_only=True.
torch.serialization.add_safe_globals([Spec])


def check_spec(spec: Spec | None) -> Spec:
    if spec is not None and not isinstance(spec, Spec):
        raise TypeError(f"spec must be a Spec, such as Spec() or Spec.paper(); got {spec!r}.")
    return spec or Spec()


def baseline_class(spec: Spec) -> Any:
    """The subclass of `Baseline` that a Spec names."""
    return BASELINES[spec.baseline]


def is_parametric(spec: Spec) -> bool:
    """Whether the baseline has a few named parameters, and not a spline's coefficients."""
    return bool(baseline_class(spec).names)


def free_size(spec: Spec) -> int:
    """The number of the K baseline coefficients that are learnt."""
    return spec.basis_size - len(tail_of(spec).pinned)


def step_count(spec: Spec, cuts: Sequence[float] | None) -> int:
    """The number of steps that have a coefficient of their own, besides those."""
    return 0 if spec.baseline != "steps" else USUAL_STEPS if cuts is None else len(cuts) - 1


def tail_of(spec: Spec) -> Tail:
    kind = TAILS[spec.tail]
    return kind(*(getattr(spec, field.name) for field in fields(kind)))


def with_tail(spec: Spec, tail: str, **changes: Any) -> Spec:
    """The same specification with another tail, and without the old one's own options."""
    dropped: dict[str, Any] = {name: None for name, owner in _TAIL_OPTIONS.items() if owner != tail}
    if is_parametric(spec) and tail != spec.tail:  # The other tails are those of a spline.
        family = "promotion" if spec.family == "none" else spec.family
        dropped.update(baseline="spline", accelerated=False, family=family)
    dropped.update(changes, tail=tail)
    return replace(spec, **dropped)
