"""Times recorded on a grid, such as whole months: finding the grid, and reading it as intervals."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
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
_HALF = 0.55
_LEAST_ON_GRID = 0.9
_MOST_CHANCE = 0.01
# Of the events at the first step. Even a hazard that grows as t³ puts more than this before it.
_STRAY_ZEROS = 0.05
# With fewer steps, 0.5, 1, 2, 3, ... may be a schedule of visits, and its 0.5 may mean itself.
_MANY_STEPS = 20
# Read as exact, times move survival by half of a step's events. Below this share that is slight.
_CROWDED_STEP = 0.02
_BINS, _PADDING = 2**14, 16


# Where the step of an event at t starts and ends, in steps from t.
_ENDS: dict[str, tuple[float, float]] = {"up": (-1, 0), "down": (0, 1), "discrete": (-1, 0)}
_ENDS |= dict.fromkeys(("nearest", "middle"), (-0.5, 0.5))


class Grid(NamedTuple):
    """The step and the direction in which times were rounded.

    With step r, an event at t lies in (t − r, t] if times were rounded "up", in (t, t + r] if
    "down", and in (t − r/2, t + r/2] if to the "nearest" multiple or to each step's "middle". A
    "discrete" event happens at t, and takes the whole hazard of (t − r, t].

    Attributes:
        rounds_censorings: Whether a censoring lies in such a step too. If not, it outlasted t.
        study_end: A time from which on censorings are exact all the same.
    """

    step: float
    direction: Direction
    rounds_censorings: bool = False
    study_end: float | None = None

    def intervals(
        self, time: Tensor, event: Tensor, entry: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Turn rounded times into `CureData`'s time, upper and entry.

        An event that is off the grid lies in the step around it.
        """
        nudge = {"down": _NEAR, "nearest": 0.5, "middle": 0.0}.get(self.direction, -_NEAR)
        before = (time / self.step + nudge).floor_().clamp_(min=0)
        before = before - 0.5 if self.direction == "nearest" else before
        lower, upper = self._at(before.clamp(min=0)), self._at(before + 1)
        if entry is not None:
            entry = self._outlasted(entry)
            late = entry >= upper  # and so a little past the step's end, as is the event
            lower, upper = lower.maximum(entry), torch.where(late, self._at(before + 2), upper)
        outlasted = self._outlasted(time) if entry is None else self._outlasted(time).maximum(entry)
        return torch.where(event, lower, outlasted), torch.where(event, upper, outlasted), entry

    def is_rounded(self, time: Tensor, entry: Tensor | None) -> Tensor:
        """Which rows, if they are censored, leave within a step and not at their own time."""
        if not self.rounds_censorings:
            return torch.zeros_like(time, dtype=torch.bool)
        is_within = time < (self.study_end or math.inf) - _NEAR * self.step
        if self.direction == "down":
            return is_within
        # The nearest 0 is half a step long. Any other row with no length has none.
        is_first = (time == 0) & (self.direction == "nearest")
        return is_within & (is_first | (time != (0 if entry is None else entry)))

    def may_follow(self, time: Tensor, entry: Tensor) -> Tensor:
        """Which exits may have come after their entry, though they were rounded to before it."""
        end = self.intervals(time, torch.ones_like(time, dtype=torch.bool))[1]
        return self.holds(time) & (entry < end) & (_ENDS[self.direction][1] > 0)

    def holds(self, time: Tensor) -> Tensor:
        """Which times are on the grid, or near enough. Half a step may stand in for 0."""
        is_near = _nearest(time, self.step, self.direction == "middle")[1] <= _NEAR
        return is_near | (time < _HALF * self.step) if self.direction == "down" else is_near

    def __str__(self) -> str:
        if self.direction == "discrete":
            return f"steps of {self.step:.4g}, with events only at their ends"
        ends = (
            f"t {'+' if x > 0 else '-'} {abs(x) * self.step:.4g}" if x else "t"
            for x in _ENDS[self.direction]
        )
        what = "an event or a censoring" if self.rounds_censorings else "an event"
        return f"steps of {self.step:.4g}, with {what} at t in ({', '.join(ends)}]"

    def _at(self, steps: Tensor) -> Tensor:
        """The time after so many steps, such that 3 steps of 0.1 equal a user's 0.3."""
        ratio = Fraction(self.step).limit_denominator(10_000)
        if float(ratio) != self.step:
            return steps * self.step
        return steps * float(ratio.numerator) / ratio.denominator

    def _outlasted(self, time: Tensor) -> Tensor:
        """The time that each row outlasted, snapped to the grid if only float error differs."""
        if self.direction == "discrete":  # Nothing can happen in the rest of one.
            return self._at((time / self.step + _NEAR).floor_())
        halves, error = _nearest(time, self.step / 2, False)
        return torch.where(error < 2 * _FLOAT_ERROR, self._at(halves / 2), time)


class _Match(NamedTuple):
    log_chance: float  # that times with no grid would lie as near to one
    step: float
    is_middle: bool


def find_grid(
    time: Tensor, event: Tensor, weights: Tensor | None = None, *, is_down: bool = False
) -> Grid | None:
    """The coarsest grid that holds nearly all events, unless it is very fine or few are tied.

    Args:
        is_down: Whether the times are known to be rounded down.
    """
    times, counts = _tally(time, event, weights)
    if len(times) < 2 or _tied_share(times, counts) < _LEAST_TIED:
        return None
    step = _step_after_stand_in(times, counts)
    if step and (is_down or _is_plainly_zero(times, step)):
        return Grid(step, "down")
    return _coarsest(times, counts)


def stand_in(time: Tensor, event: Tensor, weights: Tensor | None) -> tuple[float, float] | None:
    """A first event time that may have been written for 0, and the others' step; or None."""
    times, counts = _tally(time, event, weights)
    step = _step_after_stand_in(times, counts)
    return (float(times[0]), step) if step else None


def _step_after_stand_in(times: Tensor, counts: Tensor) -> float | None:
    """The step r, if the times are r, 2r, ... but for a common first one of r/2 or less.

    Registries write 0.5 or 0.01 for a first month of 0, which other software would drop.
    """
    if len(times) < 5 or counts[0] <= _STRAY_ZEROS * counts[1]:
        return None
    first, second, third = times[:3].tolist()
    if not 0 < first < _HALF * second or third < 1.8 * second:
        return None
    grid = _coarsest(times[1:], counts[1:])
    return grid.step if grid and abs(second / grid.step - 1) <= _NEAR else None


def _is_plainly_zero(times: Tensor, step: float) -> bool:
    return len(times) > _MANY_STEPS or float(times[0]) <= _NEAR * step


def _coarsest(times: Tensor, counts: Tensor) -> Grid | None:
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
    if _step_after_stand_in(times, counts) and times[0] < _HALF * step < times[1]:
        return Grid(step, "down" if _is_plainly_zero(times, step) else "up")
    middle = Grid(step, "middle")
    is_middle = counts[middle.holds(times)].sum() > counts.sum() / 2
    return middle if is_middle else Grid(step, _direction(times, counts, step))


def warn_if_rounded(data: CureData) -> None:
    """Warn if tensors of times, which are read as exact, look coarsely rounded."""
    if (grid := find_grid(data.time, data.event, data.weights)) is None:
        return
    times, counts = _tally(data.time, data.event, data.weights)
    steps = _nearest(times, grid.step, grid.direction == "middle")[0]
    most = steps.unique(return_inverse=True)[1].bincount(counts).max()
    if most - 2 * most.sqrt() < _CROWDED_STEP * counts.sum():  # Chance alone crowds some step.
        return
    before = -_ENDS[grid.direction][0] * grid.step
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
    if weights is None:  # NumPy sorts several times as fast, if it need not say where from.
        tally = np.unique(time.detach()[event].cpu().double().numpy(), return_counts=True)
        return torch.from_numpy(tally[0]), torch.from_numpy(tally[1]).double()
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
    tolerance = 2 * _NEAR
    for _ in range(4):
        steps, error = _nearest(times, step, is_middle)
        used = votes * (error <= tolerance)
        if not used @ steps > 0:
            return None
        step = float(used @ (steps * times) / (used @ steps**2))
        spread = float(used @ (times / step - steps).abs() / used.sum())
        tolerance = min(max(4 * spread, 1e-9), 2 * _NEAR)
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
