"""A cohort's curves: as estimated from its rows alone, and as a fit expects them to be."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcure._settings import check_number
from torchcure.columns.reading import Array
from torchcure.empirical import curves
from torchcure.empirical.curves import aalen_johansen, pohar_perme, scaled_by_events
from torchcure.exceptions import DataWarning, warn
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.model.data import CureData, case_weights
from torchcure.plots import fits
from torchcure.plots.fits import AnyFit

_STEPS = 300
# A curve over a whole cohort is costly, and a few hundred draws place it well.
_LEAST_DRAWS, _MOST_DRAWS, _ROW_DRAWS = 100, 700, 3 * 10**6
_ROWS_AT_ONCE = 10_000
# The smoothed hazard is drawn only where so many are at risk.
_LEAST_AT_RISK = 10
# Past the data, a cohort with delayed entry goes on as its last risk set of so many rows.
_CARRIED = 100
# So many rows give the width of a band, where all of them would be too costly.
_SAMPLED = 80


@dataclass(frozen=True, eq=False)
class Cohort:
    """Some rows, and how to read their outcomes.

    Attributes:
        any_cause: Whether an event of any competing cause counts as the event.
        all_causes: Whether deaths that a life table expects count too. Otherwise curves are net.
        continued: Which rows are spells whose subject goes on, if these are part of a larger frame.
    """

    columns: OutcomeColumns
    frame: pd.DataFrame
    any_cause: bool = False
    all_causes: bool = False
    continued: Any = None

    def where(self, chosen: Any) -> "Cohort":
        """The cohort of some of the rows."""
        return replace(self, frame=self.frame[chosen], continued=self._is_continued[chosen])

    @cached_property
    def rows(self) -> CureData:
        """The outcomes, one for each row of the frame."""
        read = self.columns.of_any_cause if self.any_cause else self.columns.read
        return CureData(**read(self.frame))

    @cached_property
    def split_rows(self) -> CureData:
        """The outcomes as the estimators take them. A rounded censoring is split in two."""
        rows = scaled_by_events(self.columns.to_fit(self.frame, self.rows))
        if not self.columns.is_discrete:
            return rows
        return CureData(rows.upper, rows.event, entry=rows.entry, weights=rows.weights)

    @cached_property
    def spans(self) -> tuple[Array, Array, Array]:
        """Each row's entry, exit and weight. An exit within an interval is at its middle."""
        rows = self.rows
        upper = rows.time if rows.upper is None else rows.upper
        exit = upper if self.columns.is_discrete else (rows.time + upper) / 2
        entry = torch.zeros_like(exit) if rows.entry is None else rows.entry
        return entry.numpy(), exit.numpy(), case_weights(rows).numpy()

    @property
    def start(self) -> float:
        return float(self._occupied[0][0])

    @property
    def end(self) -> float:
        return fits.last_exit(self.rows)

    @property
    def is_delayed(self) -> bool:
        """Whether some rows enter late, as left-truncated subjects and later spells do."""
        return bool(self.spans[0].any())

    @property
    def is_net(self) -> bool:
        return self.columns.link is not None and not self.all_causes

    @property
    def estimator(self) -> str:
        columns = self.columns
        if self.is_net:
            return "Pohar Perme" if columns.upper is None else "Pohar Perme at midpoints"
        is_exact = columns.upper is None and (columns.step is None or columns.is_discrete)
        return "Kaplan-Meier" if is_exact else "Turnbull"

    @property
    def censorings(self) -> Array:
        """The distinct times at which subjects are censored. Not every spell ends in one."""
        _, exit, weights = self.spans
        return np.unique(exit[~self.rows.event.numpy() & ~self._is_continued & (weights > 0)])

    @cached_property
    def _is_continued(self) -> Any:
        if self.continued is not None:
            return self.continued
        spells = self.columns.spells(self.frame, self.columns.recorded(self.frame))
        return spells.is_continued if spells else np.zeros(len(self.frame), bool)

    def at_risk(self, times: Array) -> Array:
        """How many subjects are at risk at each time, as recorded and without sampling weights."""
        rows = CureData(**self.columns.recorded(self.frame))
        at, weights = torch.from_numpy(times), case_weights(rows)
        counts = curves.weight_from(at, rows.time if rows.upper is None else rows.upper, weights)
        if rows.entry is not None:
            counts -= curves.weight_from(at, rows.entry, weights * (rows.entry > 0))
        return counts.clamp(min=0).numpy()

    # What the rows alone show.

    @cached_property
    def observed(self) -> tuple[Array, Array]:
        """The corners of the survival curve. Kaplan-Meier's are steps, and others are joined."""
        if self.is_net:
            assert self.columns.link is not None
            lives = self.columns.link.lives(self.frame)
            return self._edges, pohar_perme(self.rows, lives, torch.from_numpy(self._edges)).numpy()
        rows = self.split_rows
        others = rows.event, rows.entry, rows.weights
        if rows.upper is None:
            ends, heights = curves.kaplan_meier(rows.time, *others)
            times, survival = ends.numpy(), np.append(1.0, heights)
            survival = np.append(survival, survival[-1])
        else:
            starts, ends, heights = curves.turnbull(rows.time, rows.upper, *others)
            times, survival = (
                np.column_stack([starts, ends]).ravel(),
                np.append(1.0, heights).repeat(2),
            )
        return np.concatenate([[0.0], times, [self.end]]), survival

    def observed_at(self, times: Any) -> Array:
        corners, survival = self.observed
        if self.estimator == "Kaplan-Meier":
            return survival[corners.searchsorted(times, "right") - 1]
        return np.interp(times, corners, survival)

    def warn_if_emptied(self, until: float) -> None:
        """Warn if an early risk set dies out, which holds the estimate at 0 for good."""
        entry, _, weights = self.spans
        later = (self.observed_at(entry) < 1e-9) & (weights > 0) & (entry < until)
        if later.any():
            warn(
                DataWarning(
                    f"The {self.estimator} curve falls to 0 by time {entry[later].min():g}, as "
                    "all of the few then at risk have the event. It stays there, although "
                    f"{later.sum():,} rows enter later. Use larger groups, or raise the earliest "
                    "entry times and leave out the rows that end before them."
                )
            )

    def interval(self, times: Array, level: float) -> tuple[Array, Array]:
        """Greenwood's interval for `observed_at`, on the scale of log(−log S).

        For the variance, an event in an interval is taken to be at its middle.
        """
        z = NormalDist().inv_cdf((1 + check_number("level", level, 0, 1)) / 2)
        rows, survival = self.split_rows, self.observed_at(times)
        middle = rows.time if rows.upper is None else (rows.time + rows.upper) / 2
        table = curves.risk_table(middle, rows.event, rows.entry, rows.weights)
        ends, events, at_risk = (x.numpy() for x in table)
        with np.errstate(all="ignore"):
            variance = np.append(0.0, np.cumsum(events / (at_risk * (at_risk - events))))
            spread = np.sqrt(variance[ends.searchsorted(times, "right")])
            power = np.exp(z * np.nan_to_num(spread / -np.log(survival), posinf=0.0))
            return survival**power, survival ** (1 / power)

    @property
    def has_disjoint_intervals(self) -> bool:
        """Whether the events can be put in order, which Greenwood's variance needs."""
        if (rows := self.split_rows).upper is None:
            return True
        ends = np.unique(np.column_stack([rows.time, rows.upper])[rows.event.numpy()], axis=0)
        return bool((ends[1:, 0] >= ends[:-1, 1] - 1e-9 * self.end).all())

    def observed_incidence(self, causes: Array, count: int) -> tuple[Array, Array]:
        """The corners of Aalen-Johansen's curves, (corners, count), given each row's cause."""
        rows, columns = self.split_rows, self.columns
        codes = torch.from_numpy(np.pad(causes, (0, len(rows) - len(causes))))
        ends, heights = aalen_johansen(rows, codes, count)
        # A rounded event is somewhere in its step, so there the line slopes.
        step = 0.0 if columns.is_discrete else columns.step or 0.0
        corners = np.column_stack([(ends - step).clamp(min=0), ends]).ravel()
        levels = np.pad(heights.numpy(), ((1, 0), (0, 0))).repeat(2, 0)
        return np.concatenate([[0.0], corners, [self.end]]), levels

    def smoothed_hazard(self) -> tuple[Array, Array]:
        """Times, and the smoothed rate of events at them.

        Exact times give each short step's events over its time at risk. Otherwise a step's rate is
        that at which Turnbull's or Pohar Perme's curve falls.
        """
        rows, edges, (entry, exit, weights) = self.rows, self._edges, self.spans
        is_event = rows.event.numpy() & (weights > 0)
        resolution, span = 0.0, self.end - self.start
        if rows.upper is not None and is_event.any():
            resolution = np.median((rows.upper - rows.time).numpy()[is_event])
        if resolution > span / 4:
            raise ValueError(
                f"Events are known only to within about {resolution:.3g}, in a follow-up of "
                f"{span:.3g}, which is too coarse to estimate a hazard. Use fitted_curves instead."
            )
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        exposure = _exposure(edges, entry, exit, weights)
        steps = edges.searchsorted(exit[is_event] - 1e-9 * self.end).clip(1, len(widths)) - 1
        events = np.bincount(steps, weights[is_event], len(widths))
        with np.errstate(all="ignore"):
            if self.estimator == "Kaplan-Meier":
                rates = events / exposure
            else:
                self.warn_if_emptied(self.end)
                survival = self.observed_at(edges)
                rates = -np.diff(np.log(np.where(survival > 1e-9, survival, 0.0))) / widths
        known, at_risk = (
            np.isfinite(rates) & (exposure > 1e-9 * exposure.max()),
            self.at_risk(middles),
        )
        shown = known & (at_risk >= min(_LEAST_AT_RISK, at_risk.max() / 2))
        if shown.sum() < 2:
            raise ValueError("Too few rows are at risk to estimate a hazard. Use larger groups.")
        if self.columns.sampling_weights is not None:  # A heavy weight adds no information.
            events = np.bincount(steps, None, len(widths))
        least = np.maximum(1.5 * resolution, 2.5 * widths)
        hazard = _local_linear(*(x[known] for x in (middles, rates, exposure, events, least)))
        # An estimate of the excess hazard may well be negative.
        return middles[shown], hazard[shown[known]].clip(-np.inf if self.is_net else 0.0)

    @cached_property
    def _edges(self) -> Array:
        """Short steps from 0 to the end, on the grid of rounded times so that no event is split."""
        first, step = self.start, self.columns.step
        edges = np.append(0.0, first + (self.end - first) * np.linspace(0, 1, _STEPS + 1) ** 2)
        return np.unique(edges if step is None else (edges / step).round() * step)

    # What a fit expects of them.

    def fitted_survival(self, fit: AnyFit, end: float, level: float | None) -> pd.DataFrame:
        """The fit's survival from 0 to `end`, by time: a band, or with no `level` one estimate.

        If all rows start at time 0, it is their average survival. With delayed entry or spells,
        an average of whole curves is of no cohort. The fit's hazard is then averaged over each
        risk set, which is what Kaplan-Meier estimates.
        """
        times = self._times(fit, end)
        if not self.is_delayed:
            return fit.average_survival(self.frame, times, **self._options(fit, level))
        survival = self._step_survival(fit, times, level).cumprod(1)
        return fits.summarized(np.pad(survival, ((0, 0), (1, 0)), constant_values=1), times, level)

    def fitted_hazard(self, fit: AnyFit, end: float, level: float | None) -> pd.DataFrame:
        """The hazard of `fitted_survival`. In discrete time it is a step's risk per unit."""
        times, step = self._times(fit, end), self.columns.step
        if not self.is_delayed:  # At time 0 the hazard may be infinite.
            return self._average_hazard(fit, times[times > end / 500], level)
        if is_discrete := self.columns.is_discrete and step:
            times = step * np.unique(np.ceil(times / step - 1e-9))
        survival = self._step_survival(fit, times, level).clip(min=1e-300)
        rates = (1 - survival if is_discrete else -np.log(survival)) / np.diff(times)
        middles = (times[1:] + times[:-1]) / 2
        # Far out, survival can underflow, and then says nothing of the hazard.
        is_known = np.log(survival).cumsum(1).min(0) > -300
        is_known &= (middles > self.end) | self._is_occupied(middles)
        return fits.summarized(rates, middles, level)[is_known].loc[end / 500 :]

    def fitted_incidence(self, causes: Any) -> tuple[Array, Array]:
        """Times, and each cause's cumulative incidence at them, (times, causes)."""
        times = self._times(causes, self.end)
        if not self.is_delayed:
            table = causes.average_cumulative_incidence(self.frame, times, point=True)
            return times, table.to_numpy().reshape(-1, len(times)).T
        steps = [
            1 - self._step_risk(causes, times, self.spans[2], of=x) for x in causes.fits.values()
        ]
        hazards = -np.log(np.concatenate(steps).T.clip(min=1e-300))
        total = hazards.sum(1, keepdims=True)
        falls = -np.diff(np.exp(-total.cumsum(0)), axis=0, prepend=1.0)
        return times, np.pad((falls * hazards / total.clip(min=1e-300)).cumsum(0), ((1, 0), (0, 0)))

    def _average_hazard(self, fit: AnyFit, times: Array, level: float | None) -> pd.DataFrame:
        """In a large cohort, how far the band lies from the estimate is measured on a sample."""
        rows = np.flatnonzero(self.spans[2] > 0)
        sample = self.frame.iloc[rows[:: len(rows) // (3 * _SAMPLED) + 1]]
        estimate, centre = (
            fit.average_hazard(x, times, **self._options(fit, None)) for x in (self.frame, sample)
        )
        if level is None:
            return estimate
        band = fit.average_hazard(sample, times, **self._options(fit, level))
        return band.mul((estimate / centre)["estimate"].fillna(1.0), axis=0)

    def _times(self, fit: AnyFit, end: float) -> Array:
        """The fit's grid. With delayed entry, it also breaks where risk sets fill or empty."""
        if not self.is_delayed:
            return fits.time_grid(fit, end)
        starts, stops = self._occupied
        seen = min(end, self.end)
        even = np.linspace(min(starts[0], seen), seen, 60)
        breaks = np.concatenate([starts[:_STEPS], stops[:_STEPS], even])
        return np.union1d(fits.time_grid(fit, end), breaks[breaks <= end])

    @cached_property
    def _occupied(self) -> tuple[Array, Array]:
        """The starts and stops of the periods in which someone is at risk."""
        entry, exit, weights = self.spans
        order = np.flatnonzero(weights > 0)[entry[weights > 0].argsort()]
        entry, latest = entry[order], np.maximum.accumulate(exit[order])
        is_gap = entry[1:] > latest[:-1]
        return entry[np.append(True, is_gap)], latest[np.append(is_gap, True)]

    def _is_occupied(self, times: Array) -> Any:
        starts, stops = self._occupied
        return starts.searchsorted(times) > stops.searchsorted(times)

    def _options(self, fit: AnyFit, level: float | None) -> dict[str, Any]:
        options = fits.causes_option(fit, self.all_causes and fits.is_net(fit))
        if level is None:
            return options | {"point": True}
        draws = np.clip(_ROW_DRAWS // len(self.frame), _LEAST_DRAWS, _MOST_DRAWS)
        return options | {"level": level, "max_draws": int(draws)}

    def _step_survival(self, fit: AnyFit, times: Array, level: float | None) -> Array:
        """The mean chance that a row at risk outlasts each step between the times, (draws, steps).

        The point estimate is over all rows. Draws are costly, so how far they lie from it is
        measured on a sample of rows, weighted so that it stands for each risk set.
        """
        entry, exit, weights = self.spans
        if times[-1] <= self.start:
            return np.ones((1, len(times) - 1))
        risk = self._step_risk(fit, times, weights)
        if level is not None:
            exposure = _exposure(times, entry, exit, weights)
            exposure[exposure < 1e-9 * exposure.max()] = np.inf
            parts = np.append(0.0, (np.diff(times) / exposure).cumsum())
            say = weights * (np.interp(exit, times, parts) - np.interp(entry, times, parts))
            picks = say.cumsum().searchsorted((np.arange(_SAMPLED) + 0.5) * say.sum() / _SAMPLED)
            sample: Any = np.bincount(picks, (weights / say.clip(min=1e-300))[picks], len(weights))
            centre, draws = (self._step_risk(fit, times, sample, point=x) for x in (True, False))
            risk = risk * np.divide(draws, centre, out=np.ones_like(draws), where=centre > 0)
        return 1 - risk.clip(0, 1)

    def _step_risk(
        self, fit: AnyFit, times: Array, weights: Array, point: bool = True, of: Any = None
    ) -> Array:
        """The weighted mean risk in each step, (draws, steps), of the fit or `of` one cause.

        A row counts by its time at risk in the step, and for net survival also by 1 / S_b, as in
        Pohar Perme's estimate. Past the data, the rows of the last sizeable risk set count by their
        chance of being left.
        """
        (entry, exit, _), link = self.spans, self.columns.link
        sizes = _exposure(times, entry, exit, weights > 0) / np.diff(times)
        last = np.flatnonzero(sizes >= min(_CARRIED, sizes.max() / 2))[-1]
        is_past, rows = times[:-1] >= self._occupied[1][-1], np.flatnonzero(weights > 0)
        options: Any = self._options(fit, None) | {"point": point, "draws": not point}
        falls: Any = 0.0
        totals: Any = 0.0
        for own in np.array_split(rows, -(-len(rows) // (_ROWS_AT_ONCE if point else 10))):
            frame, shares = (
                self.frame.iloc[own],
                weights[own, None] * self._time_at_risk(fit, own, times),
            )
            if link is not None and self.is_net:
                starts = torch.from_numpy(times[:-1]).expand(len(frame), -1)
                shares *= np.exp(link.lives(frame).accrued(starts).numpy().clip(max=50))
            values = (of or fit).survival(frame, times, **options)
            values = values.to_numpy() if point else values.cpu().numpy()
            survival = values.reshape(-1, len(own), len(times))
            survival = survival[:: max(len(survival) // _MOST_DRAWS, 1)].astype(float) + 1e-300
            left = shares[:, [last]] * survival[..., :-1] / survival[..., [last]]
            shares = np.where(is_past, left, shares)
            falls += (shares * (1 - survival[..., 1:] / survival[..., :-1])).sum(1)
            totals += shares.sum(1)
        return falls / np.where(totals > 0, totals, 1.0)

    def _time_at_risk(self, fit: AnyFit, own: Any, times: Array) -> Array:
        """Some rows' time at risk in each step, (rows, steps).

        Within the interval of its event, a row counts by the fit's chance that it is still at risk.
        The interval's middle would keep the rows of highest risk for too long.
        """
        entry, exit, _ = (x[own, None] for x in self.spans)
        if self.rows.upper is None or self.columns.is_discrete:
            return np.diff(times.clip(entry, exit))
        lower, upper = (x.numpy()[own, None] for x in (self.rows.time, self.rows.upper))
        frame = self.frame.iloc[own].assign(_lower=lower, _upper=upper)
        options = fits.causes_option(fit, self.columns.link is not None)
        first, last, now = (
            fit.survival(frame, at, point=True, **options).to_numpy().reshape(len(own), -1)
            for at in ("_lower", "_upper", times)
        )
        chance = ((now - last) / (first - last).clip(min=1e-300)).clip(0, 1)
        within = np.diff(times.clip(lower, upper)) * (chance[:, 1:] + chance[:, :-1]) / 2
        return np.diff(times.clip(entry, lower)) + within


def _local_linear(
    times: Array, rates: Array, exposure: Array, events: Array, least: Array
) -> Array:
    """Smooth the rates by a line around each time, weighted by exposure and Epanechnikov's kernel.

    Unlike a kernel's mean, a line is not biased at the ends of follow-up. The window holds
    1.5 d^0.8 of the d events, so it widens where they are few. It reaches at most a fifth of the
    times' range to either side, and at least as far as `least`.
    """
    gaps = times - times[:, None]
    order = np.abs(gaps).argsort(1)
    is_needed = events[order].cumsum(1) - events[order] < 1.5 * events.sum() ** 0.8
    reach = (np.take_along_axis(np.abs(gaps), order, 1) * is_needed).max(1)
    gaps /= np.maximum(reach.clip(max=np.ptp(times) / 5), least)[:, None]
    design = np.stack([np.ones_like(gaps), gaps], 1)
    weighted = design * ((1 - gaps**2).clip(min=0) * exposure)[:, None]
    return (np.linalg.pinv(weighted @ design.transpose(0, 2, 1)) @ weighted)[:, 0] @ rates


def _exposure(edges: Array, entry: Array, exit: Array, weights: Any) -> Array:
    """The weighted time at risk in each step between the edges."""
    ends, signed = np.append(exit, entry), np.append(1.0 * weights, -1.0 * weights)
    places = edges.searchsorted(ends)
    total, weight = (np.bincount(places, x, len(edges) + 1) for x in (signed * ends, signed))
    return np.diff(total.cumsum()[:-1] + edges * weight[::-1].cumsum()[::-1][1:])
