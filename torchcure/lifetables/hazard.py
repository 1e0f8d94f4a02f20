"""The background hazard that a life table gives each subject as age and calendar year advance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# In years. Rounding must not decide whether 70 years and 12 months is an age of 71.
_SLACK = 1e-9
_ELEMENTS = 2**20


class Rates(NamedTuple):
    """Yearly hazards, (strata, years, ages), in cells that start at `years` and `ages`.

    Beyond the table, its edge holds.
    """

    hazards: Tensor
    years: Tensor
    ages: Tensor


@dataclass(frozen=True, eq=False)
class Background:
    """The hazard b(t) of n subjects, which is constant in each of k pieces.

    Methods take a grid (m,), or each row's own times (n, m), and return (n, m).
    """

    starts: Tensor  # (n, k), from 0
    rates: Tensor  # (n, k), per unit of time
    totals: Tensor  # (n, k): the cumulative hazard at each start
    slack: float
    multiplier: float = 1.0  # of the table's rates, which the above already hold

    @property
    def unscaled(self) -> "Background":
        """The general population's hazard, without the multiplier."""
        rates, totals = self.rates / self.multiplier, self.totals / self.multiplier
        return Background(self.starts, rates, totals, self.slack)

    def hazard(self, times: Tensor) -> Tensor:
        """The background hazard b(t)."""
        return self.rates.gather(1, self._piece(times + self.slack))

    def cumulative_hazard(self, times: Tensor) -> Tensor:
        """The integral of b from 0 to t."""
        piece = self._piece(times)
        rate, since = self.rates.gather(1, piece), times - self.starts.gather(1, piece)
        return self.totals.gather(1, piece) + torch.where(rate > 0, rate * since, 0.0)

    def survival(self, times: Tensor, *, survived: Tensor | None = None) -> Tensor:
        """S_b(t) = exp(−∫b). With `survived` = s it is S_b(t) / S_b(s), and 1 up to s."""
        accrued = self.cumulative_hazard(times)
        if survived is not None:
            start = survived.reshape(-1, 1)
            accrued = torch.where(times > start, accrued - self.cumulative_hazard(start), 0.0)
        return accrued.neg().exp()

    def time_at(self, levels: Tensor, survived: Tensor | None = None) -> Tensor:
        """The time at which the cumulative hazard since `survived` reaches each level.

        It is infinite if the level is never reached.
        """
        if survived is not None:
            levels = levels + self.cumulative_hazard(survived.reshape(-1, 1))
        levels = levels.expand(len(self.starts), -1).contiguous()
        piece = (torch.searchsorted(self.totals, levels) - 1).clamp(min=0)
        left = levels - self.totals.gather(1, piece)
        return self.starts.gather(1, piece) + left / self.rates.gather(1, piece)

    def _piece(self, times: Tensor) -> Tensor:
        times = times.expand(len(self.starts), -1).contiguous()
        return torch.searchsorted(self.starts, times, right=True) - 1


@dataclass(frozen=True, eq=False)
class Lives:
    """Subjects placed in a life table. `places` is (n, 3): stratum, year and age at time 0."""

    table: Rates
    places: Tensor
    per_year: float  # units of time
    multiplier: float = 1.0

    def __getitem__(self, rows: Any) -> "Lives":
        return replace(self, places=self.places[rows])

    def background(self, until: float = math.inf) -> Background:
        """Each subject's piecewise-constant background hazard, up to a time."""
        hazards, years, ages = (x.to(self.places) for x in self.table)
        stratum, year, age = self.places.unsqueeze(-1).unbind(1)
        span = until / self.per_year + _SLACK
        ahead = [_crossings(edges[1:], at, span) for edges, at in ((years, year), (ages, age))]
        starts = pad(torch.cat(ahead, 1), (1, 0)).sort().values
        cells = (
            torch.searchsorted(edges[1:], at + starts + _SLACK, right=True)
            for edges, at in ((years, year), (ages, age))
        )
        rates = self.multiplier * hazards[stratum.long(), *cells]
        totals = pad((rates[:, :-1] * starts.diff()).cumsum(1), (1, 0))
        unit = self.per_year
        return Background(starts * unit, rates / unit, totals, _SLACK * unit, self.multiplier)

    def batches(self, until: float, width: int = 1) -> Iterator[tuple[slice, Background]]:
        """Yield `background` for a few rows at a time, with room for `width` times in each."""
        size = max(_ELEMENTS // (len(self.table.years) + len(self.table.ages) + width), 1)
        for start in range(0, len(self.places), size):
            rows = slice(start, start + size)
            yield rows, self[rows].background(until)

    def accrued(self, times: Tensor) -> Tensor:
        """The cumulative hazard at each row's own times, (n, m)."""
        batches = self.batches(float(times.max()), times.shape[1])
        return torch.cat([batch.cumulative_hazard(times[rows]) for rows, batch in batches])

    def mean_rate(self, start: Tensor, end: Tensor) -> Tensor:
        """Each row's mean hazard from one time to another, or its hazard there if they are one."""
        parts = []
        for rows, batch in self.batches(float(end.max())):
            ends = torch.stack([start[rows], end[rows]], 1)
            mean = batch.cumulative_hazard(ends).diff().clamp(min=0) / ends.diff()
            parts.append(torch.where(ends.diff() > batch.slack, mean, batch.hazard(ends[:, 1:])))
        return torch.cat(parts)[:, 0]


def _crossings(edges: Tensor, at: Tensor, span: float) -> Tensor:
    """The years from `at`, (n, 1), to each later edge within a span. Some rows get a few more."""
    first, stop = (torch.searchsorted(edges, at + x, right=True) for x in (0.0, span))
    steps = torch.arange(int((stop - first).max()), device=at.device)
    return (edges[(first + steps).clamp(max=len(edges) - 1)] - at).clamp(min=0)
