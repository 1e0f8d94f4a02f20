"""Times recorded on a grid, such as whole months: finding the grid, and reading it as intervals."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchcure.exceptions import DataWarning, warn
from torchcure.model.data import CureData

Direction = Literal["up", "down", "nearest", "middle", "discrete"]

# A finer grid changes nothing that a smooth hazard could show.
_MOST_STEPS = 1_000
_LEAST_TIED = 0.5
# In steps. Calendar months as days, and months as years to two decimals, stray by about 0.07.
_NEAR = 0.1
_FLOAT_ERROR = 1e-4
_LEAST_ON_GRID = 0.9
_MOST_CHANCE = 0.01
# Of the events at the first step. Even a hazard that grows as t³ puts more than this before it.
_STRAY_ZEROS = 0.05
_BINS, _PADDING = 2**14, 16


class Grid(NamedTuple):
    """With step r, an event at t lies in (t − r, t] if times were rounded "up", in (t, t + r] if
    "down", and in (t − r/2, t + r/2] if each is its step's "middle"."""

    step: float
    direction: Direction

    def intervals(
        self, time: Tensor, event: Tensor, entry: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """`CureData`'s time, upper and entry. An event off the grid lies in the step around it."""
        nudge = {"up": -_NEAR, "down": _NEAR, "middle": 0.0}[self.direction]
        before = (time / self.step + nudge).floor().clamp(min=0)
        lower, upper, outlasted = self._at(before), self._at(before + 1), self._tidied(time)
        if entry is not None:
            entry = self._tidied(entry)
            late = entry >= upper  # and so a little past the step's end, as is the event
            lower, upper = lower.maximum(entry), torch.where(late, self._at(before + 2), upper)
        return torch.where(event, lower, outlasted), torch.where(event, upper, outlasted), entry

    def holds(self, time: Tensor) -> Tensor:
        """Which times are on the grid, or near enough."""
        return _nearest(time, self.step, self.direction == "middle")[1] <= _NEAR

    def __str__(self) -> str:
        r, half = f"{self.step:.4g}", f"{self.step / 2:.4g}"
        ends = {"up": f"t - {r}, t", "down": f"t, t + {r}", "middle": f"t - {half}, t + {half}"}
        return f"steps of {r}, with an event at t in ({ends[self.direction]}]"

    def _at(self, steps: Tensor) -> Tensor:
        """3 steps of 0.1 must come to the 0.3 that a user gives as the horizon."""
        ratio = Fraction(self.step).limit_denominator(10_000)
        if float(ratio) != self.step:
            return steps * self.step
        return steps * float(ratio.numerator) / ratio.denominator

    def _tidied(self, time: Tensor) -> Tensor:
        """Float error must not decide whether a row outlasted a step."""
        halves, error = _nearest(time, self.step / 2, False)
        return torch.where(error < 2 * _FLOAT_ERROR, self._at(halves / 2), time)


class _Match(NamedTuple):
    log_chance: float  # that times with no grid would lie as near to one
    step: float
    is_middle: bool


def find_grid(time: Tensor, event: Tensor, weights: Tensor | None = None) -> Grid | None:
    """The coarsest grid that holds nearly all events, unless it is very fine or few are tied."""
    times, counts = _tally(time, event, weights)
    if len(times) < 2 or _tied_share(times, counts) < _LEAST_TIED:
        return None
    # One crowded time would lie on any grid, and outvote the rest.
    votes = counts.clamp(max=counts.topk(2).values[1])
    matches: list[_Match] = []
    for step, is_middle in _periods(times, votes):
        # Times far from 0, such as 30 to 34, also lie near grids that are a little too coarse.
        if matches and step < 0.75 * matches[0].step:
            break
        if match := _match(times, votes, step, is_middle):
            matches.append(match)
    if not matches:
        return None
    _, step, is_middle = min(matches)
    return Grid(step, "middle" if is_middle else _direction(times, counts, step))


def grid_of(step: float, time: Tensor, event: Tensor, weights: Tensor | None = None) -> Grid:
    """The grid with a known step. Only the direction is read from the events."""
    times, counts = _tally(time, event, weights)
    middle = Grid(step, "middle")
    is_middle = counts[middle.holds(times)].sum() > counts.sum() / 2
    return middle if is_middle else Grid(step, _direction(times, counts, step))


def warn_if_rounded(data: CureData) -> None:
    """For tensors, which are always read as they are given."""
    if (grid := find_grid(data.time, data.event, data.weights)) is None:
        return
    before = {"up": grid.step, "down": 0.0, "middle": grid.step / 2}[grid.direction]
    lower = f"(time - {before:.9g} * event).clamp(min={0 if data.entry is None else 'entry'})"
    lower, upper = lower if before else "time", f"time + {grid.step - before:.9g}"
    warn(
        DataWarning(
            f"The times look rounded to {grid}. Read as exact, they misplace the early hazard. "
            f"Give intervals to from_outcomes, loss and log_prob: {lower} in place of time, and "
            f"upper={'time' if grid.direction == 'up' else upper}. If they are exact, pass "
            "upper=time here."
        )
    )


def _tally(time: Tensor, event: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The distinct event times and their subjects. A row of any weight is at least one record."""
    weights = torch.ones_like(time) if weights is None else weights
    counted = event & (weights > 0)
    time, weights = (x.detach()[counted].cpu().double() for x in (time, weights))
    times, which = time.unique(return_inverse=True)
    return times, torch.zeros_like(times).index_add_(0, which, weights.clamp(min=1))


def _tied_share(times: Tensor, counts: Tensor) -> float:
    which = (times.diff(prepend=times[:1]) > 1e-6 * times).cumsum(0)
    totals = which.bincount(counts)
    return float(totals[totals >= 2].sum() / totals.sum())


def _periods(times: Tensor, votes: Tensor) -> Iterator[tuple[float, bool]]:
    """The peaks of the mean of cos(2πt / r), coarsest first: 1 on a grid, and −1 on its middles."""
    last = float(times[-1])
    histogram = (times / last * _BINS).round().long().bincount(votes / votes.sum())
    wave = torch.fft.rfft(histogram, _BINS * _PADDING).real[: (_MOST_STEPS + 1) * _PADDING]
    height = wave.abs()
    is_peak = (height[1:-1] > 0.6) & (height[1:-1] >= height[:-2].maximum(height[2:]))
    for index in (is_peak.nonzero()[:, 0] + 1).tolist():
        yield last * _PADDING / index, bool(wave[index] < 0)


def _match(times: Tensor, votes: Tensor, step: float, is_middle: bool) -> _Match | None:
    """Refine a step by least squares, shedding the times that are off the grid, and judge it."""
    reach = 2 * _NEAR
    for _ in range(4):
        steps, error = _nearest(times, step, is_middle)
        used = votes * (error <= reach)
        if not used @ steps > 0:
            return None
        step = float(used @ (steps * times) / (used @ steps**2))
        spread = float(used @ (times / step - steps).abs() / used.sum())
        reach = min(max(4 * spread, 1e-9), 2 * _NEAR)
    steps, error = _nearest(times, step, is_middle)
    near = error <= _NEAR
    if not _is_filled(steps, error, votes):
        return None
    occupied, last = steps[near].unique(), float(steps[near].max())
    log_chance = math.log(last + 1) + (len(occupied) - 1) * math.log(max(4 * spread, 1e-9))
    if log_chance > math.log(_MOST_CHANCE):
        return None
    return _Match(log_chance, _simplest(step, max(spread / last, 1e-12)), is_middle)


def _is_filled(steps: Tensor, error: Tensor, votes: Tensor) -> bool:
    """Whether nearly all events are on a grid, and not just in a burst that is short beside it."""
    # Days 1 to 9 are all near the 0 of a grid of 90. But one small time may stand in for 0.
    early = (steps == 0) & (error > _FLOAT_ERROR) & (error <= _NEAR)
    early[(votes * early).argmax()] = False
    which = steps.unique(return_inverse=True)[1]
    held, totals = which.bincount(votes * ((error <= _NEAR) & ~early)), which.bincount(votes)
    if len(totals) < 2:
        return False
    # It must also hold when the most crowded step counts for no more than the next.
    shares = torch.stack([totals, totals.clamp(max=totals.topk(2).values[1])]) / totals
    return bool((shares @ held >= _LEAST_ON_GRID * (shares @ totals)).all())


def _simplest(step: float, precision: float) -> float:
    """A plain fraction, such as 1/12, if one is within the relative precision."""
    fractions = (float(Fraction(step).limit_denominator(10**digits)) for digits in range(5))
    return next((x for x in fractions if abs(x - step) <= precision * step), step)


def _nearest(time: Tensor, step: float, is_middle: bool) -> tuple[Tensor, Tensor]:
    """Each time's nearest point of the grid, and its distance, both in steps."""
    position = time / step
    steps = position.floor() + 0.5 if is_middle else position.round()
    return steps, (position - steps).abs()


def _direction(times: Tensor, counts: Tensor, step: float) -> Direction:
    steps, error = _nearest(times, step, False)
    zeros, ones = (counts[(steps == k) & (error <= at)].sum() for k, at in enumerate((1e-9, _NEAR)))
    return "down" if zeros > _STRAY_ZEROS * ones else "up"
