"""What is assumed past the horizon T, where no data speak. Nothing else asks which tail it is."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchcure.model.data import CureData, censored_at


class Reach(NamedTuple):
    """How far the outcomes go."""

    last_time: float
    last_event: float
    last_witnessed: float  # the last event that enough subjects outlast
    last_followed: float  # the last time at which enough are at risk, and no interval is cut
    last_spared: float  # the first event from there on after which few more come


@dataclass(frozen=True)
class Tail:
    """By default the baseline hazard keeps its value at T. A subclass's fields are a `Spec`'s."""

    assumes_plateau: ClassVar[bool] = True
    # Whether no single late event can decide the cure fraction.
    resists_stragglers: ClassVar[bool] = False
    # Whether all that is left fires just after T, so that survival steps down there.
    drops: ClassVar[bool] = False
    # Whether the data can tell an effect on timing from one on cure.
    takes_latency: ClassVar[bool] = True
    # The posterior's shape: one that takes longer to explore, or one that no chain covers.
    is_curved: ClassVar[bool] = False
    has_ridge: ClassVar[bool] = False
    # The intercept's prior, unless the Spec gives one. It is about 0, or what the outcomes suggest.
    intercept_sd: ClassVar[float] = 10.0
    centres_intercept: ClassVar[bool] = False
    # What it needs of a Spec's other fields: the values that each may have, and the reason.
    needs: ClassVar[dict[str, tuple[tuple[object, ...], str]]] = {}
    # What a fit with no plateau is told.
    advice: ClassVar[str | None] = (
        'With tail="{name}" the fit assumes a plateau by the horizon, so its cure fraction is '
        "only an upper bound, with an interval that is too narrow, and late survival may be "
        'flattened. To forecast, use Spec(tail="forecast"), whose bands allow for later events.'
    )

    def default_horizon(self, reach: Reach) -> float:
        return reach.last_time

    def end(self, horizon: float, start: float) -> float:
        """The time after which there is no event."""
        return math.inf

    @property
    def pinned(self) -> tuple[float, ...]:
        """The last baseline coefficients, where they are not learnt."""
        return ()

    def weight(self, events: Tensor, share: Tensor | float) -> Tensor | None:
        """The m of a prior F0(T)^m that falls to some events, in a share of all the rows."""
        return None

    def seen(self, data: CureData, horizon: float) -> CureData:
        """The rows as the likelihood takes them."""
        return data


@dataclass(frozen=True)
class Thin(Tail):
    """The prior F0(T)^m leaves about one part in m of the latent distribution past T."""

    tail_weight: float | None = None
    resists_stragglers = True

    def default_horizon(self, reach: Reach) -> float:
        return reach.last_spared

    def weight(self, events: Tensor, share: Tensor | float) -> Tensor:
        return events if self.tail_weight is None else 0 * events + self.tail_weight * share


class Zero(Tail):
    """Every remaining cause fires just after T."""

    drops = True

    def default_horizon(self, reach: Reach) -> float:
        return reach.last_event

    def end(self, horizon: float, start: float) -> float:
        return horizon


class Open(Tail):
    """Nothing limits what is left after T, so the intercept's prior has to."""

    assumes_plateau = False
    is_curved = centres_intercept = True
    intercept_sd = 1.0
    advice = (
        "An open tail allows for later events, but its intercept, its cure probabilities and "
        'its forecasts far past the data lean on the prior. To forecast, use Spec(tail="forecast").'
    )


@dataclass(frozen=True)
class Pinned(Tail):
    """The paper's: the last spline coefficient is fixed high."""

    pinned_value: float = 10.0
    has_ridge = True
    needs: ClassVar = {
        "baseline": (("spline",), "that needs the spline baseline"),
        "monotone": ((None,), "it fixes the last coefficient whatever the others are"),
    }

    @property
    def pinned(self) -> tuple[float, ...]:
        return (self.pinned_value,)


@dataclass(frozen=True)
class Forecast(Tail):
    """No plateau is assumed. `ForecastCurve` carries the hazard's trend on, until `cure_by`."""

    cure_by: float | None = None
    assumes_plateau = takes_latency = False
    resists_stragglers, advice = True, None
    # The baseline's level does the intercept's work, and has the wide prior.
    intercept_sd = 1.0
    needs: ClassVar = {
        "family": (("promotion",), "its hazards are proportional, as a mixture's are not"),
        "bins": ((None,), "it needs an exact integral"),
        **dict.fromkeys(
            ("intercept_mean", "intercept_sd"), ((None,), "its intercept follows from the forecast")
        ),
    }

    def default_horizon(self, reach: Reach) -> float:
        # The likelihood stops at T, and must not stop short of a stretch with no event.
        return min(reach.last_followed, self.cure_by or math.inf)

    def end(self, horizon: float, start: float) -> float:
        if self.cure_by is not None and self.cure_by < horizon:
            raise ValueError(f"cure_by is {self.cure_by:g}, before the horizon, {horizon:g}.")
        return self.cure_by or start + 10 * (horizon - start)

    def seen(self, data: CureData, horizon: float) -> CureData:
        return censored_at(data, horizon)


class Own(Tail):
    """A parametric distribution is its own tail: it goes on past the data by its formula."""

    assumes_plateau = False
    # With no plateau the data set no limit to the intercept, so its prior has to.
    intercept_sd = 2.5
    advice = (
        "The cure fraction then rests on the shape of the distribution past the data, which they "
        'cannot check. Compare several distributions, and Spec(tail="forecast").'
    )


TAILS: dict[str, type[Tail]] = {
    "thin": Thin,
    "zero": Zero,
    "open": Open,
    "pinned": Pinned,
    "forecast": Forecast,
    "own": Own,
}
