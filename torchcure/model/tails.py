"""What is assumed past the horizon T, where no data speak. Nothing else asks which tail it is."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor


class Reach(NamedTuple):
    """How far the outcomes go."""

    last_time: float
    last_event: float
    last_witnessed: float  # the last event that enough subjects outlast


@dataclass(frozen=True)
class Tail:
    """By default the baseline hazard keeps its value at T. A subclass's fields are a `Spec`'s."""

    assumes_plateau: ClassVar[bool] = True
    # Whether no single late event can decide the cure fraction.
    resists_stragglers: ClassVar[bool] = False
    # Whether all that is left fires just after T, so that survival steps down there.
    drops: ClassVar[bool] = False
    # The posterior's shape: one that takes longer to explore, or one that no chain covers.
    is_curved: ClassVar[bool] = False
    has_ridge: ClassVar[bool] = False
    # The intercept's prior, unless the Spec gives one. It is about 0, or what the outcomes suggest.
    intercept_sd: ClassVar[float] = 10.0
    centres_intercept: ClassVar[bool] = False
    # The choices of a Spec that it cannot be combined with, each with the reason.
    conflicts: ClassVar[dict[tuple[str, str], str]] = {}
    # What a fit with no plateau is told.
    advice: ClassVar[str] = (
        'With tail="{name}" the fit assumes a plateau by the horizon, so its cure fraction is '
        "only an upper bound, with an interval that is too narrow, and late survival may be "
        'flattened. To forecast, use Spec(tail="open"), which allows for later events.'
    )

    def default_horizon(self, reach: Reach) -> float:
        return reach.last_time

    def end(self, horizon: float) -> float:
        """The time after which there is no event."""
        return math.inf

    @property
    def pinned(self) -> tuple[float, ...]:
        """The last baseline coefficients, where they are not learnt."""
        return ()

    def weight(self, events: Tensor, share: Tensor | float) -> Tensor | None:
        """The m of a prior F0(T)^m that falls to some events, in a share of all the rows."""
        return None


@dataclass(frozen=True)
class Thin(Tail):
    """The prior F0(T)^m leaves about one part in m of the latent distribution past T."""

    tail_weight: float | None = None
    resists_stragglers = True

    def default_horizon(self, reach: Reach) -> float:
        return reach.last_witnessed

    def weight(self, events: Tensor, share: Tensor | float) -> Tensor:
        return events if self.tail_weight is None else 0 * events + self.tail_weight * share


class Zero(Tail):
    """Every remaining cause fires just after T."""

    drops = True

    def default_horizon(self, reach: Reach) -> float:
        return reach.last_event

    def end(self, horizon: float) -> float:
        return horizon


class Open(Tail):
    """Nothing limits what is left after T, so the intercept's prior has to."""

    assumes_plateau = False
    is_curved = centres_intercept = True
    intercept_sd = 1.0
    advice = (
        "An open tail allows for later events, but its intercept, its cure probabilities and "
        "its forecasts far past the data lean on the prior."
    )


@dataclass(frozen=True)
class Pinned(Tail):
    """The paper's: the last spline coefficient is fixed high."""

    pinned_value: float = 10.0
    has_ridge = True
    conflicts: ClassVar = {
        ("baseline", "piecewise"): "that needs the spline baseline",
        **dict.fromkeys(
            [("monotone", "increasing"), ("monotone", "decreasing")],
            "it fixes the last coefficient whatever the others are. Use another tail",
        ),
    }

    @property
    def pinned(self) -> tuple[float, ...]:
        return (self.pinned_value,)


TAILS: dict[str, type[Tail]] = {"thin": Thin, "zero": Zero, "open": Open, "pinned": Pinned}
