"""Warnings of a life table, or a column of background rates, that does not suit the rows."""

from collections.abc import Iterator
from itertools import chain, islice

import torch
from torch import Tensor

from torchcure.exceptions import DataWarning
from torchcure.frames.problem import Problem
from torchcure.lifetables.link import Link, Lives, at_risk
from torchcure.model.data import CureData, case_weights, entry_times, midpoint_times

# Neighbouring units differ by 4 times or more, and a cohort seldom does from its population.
_SLIP = 3.0
# After a slip, deaths go with the first power of the rates. An excess may rise with age too, but
# more slowly. So the power must be clearly above the first of a pair, and seem above the second.
_POWERS_WITH_TABLE = 0.5, 0.7
_POWERS_WITH_COLUMN = 0.25, 0.6  # Its survivors' rates are of a later age, which hides some.
_GROSS_SLIP, _POWERS_IF_GROSS = 100, (0.0, 0.3)


def table_misses_the_rows(problem: Problem) -> Iterator[Warning]:
    """Warn if the background rates miss the rows' years or ages, or their deaths."""
    outcomes, rows = problem.schema.outcomes, problem.rows
    texts: list[str] = []
    if (link := outcomes.link) is not None:
        lives = link.lives(problem.frame)
        texts += [*_outside_its_years(link, lives, rows), *_past_its_ages(link, lives, rows)]
        source, signs = "The life table", _whole_follow_up(link, lives, rows, outcomes.in_days)
        remedy = (
            f"Check that the times are in {link.unit}, as the link's unit says, that {link.age!r} "
            "is the age at time 0, and that the events are deaths of any cause. If the cured do "
            "not die at the population's rates, give link a multiplier=."
        )
    elif outcomes.background is not None:
        lives, source, signs = None, f"Column {outcomes.background!r}", iter(())
        unit = "day" if outcomes.in_days else f"unit of {outcomes.time!r}"
        remedy = (
            f"It must be a hazard per {unit}: divide a yearly rate by 12 for months or by 365.25 "
            "for days, and multiply a monthly or daily one for years."
        )
    else:
        return
    texts += [f"{source} {x}. {remedy}" for x in islice(chain(signs, _late_deaths(lives, rows)), 1)]
    yield from map(DataWarning, texts)


def _outside_its_years(link: Link, lives: Lives, rows: CureData) -> Iterator[str]:
    if (end := link.population.end) is None:
        return
    first = float(lives.table.years[0])
    start, stop = (lives.places[:, 1:2] + at_risk(rows) / link.per_year).unbind(1)
    faults = []
    if early := int((start < first).sum()):
        faults.append(f"{early:,} rows start before its first year, from {start.min():.1f}")
    if late := int((stop > end + 1e-9).sum()):
        faults.append(f"{late:,} rows run past its last year, to {stop.max():.1f}")
    if faults:
        yield (
            f"The life table covers {first:g} to {end - 1:g}, and {' and '.join(faults)}. The "
            "nearest year's rates stand in. If mortality has changed since, extend the table."
        )


def _past_its_ages(link: Link, lives: Lives, rows: CureData) -> Iterator[str]:
    ages, oldest = lives.table.ages, (lives.places[:, 2:] + at_risk(rows) / link.per_year).max()
    if link.population.is_cut_short and oldest > 2 * ages[-1] - ages[-2]:
        yield (
            f"The life table's oldest age is {ages[-1]:g}, and subjects reach {oldest:.0f}. Its "
            "last rate stands in, which understates their other deaths. Extend the table."
        )


def _whole_follow_up(link: Link, lives: Lives, rows: CureData, in_days: bool) -> Iterator[str]:
    """Yield a finding if all deaths are far fewer, or far more, than the table expects."""
    weights, spans = case_weights(rows), at_risk(rows).minimum(rows.time[:, None])
    expected = float(weights @ lives.accrued(spans).diff()[:, 0])
    seen, longest = float(weights[rows.event].sum()), float(at_risk(rows).max())
    if _are_fewer(seen, expected):
        yield f"expects {expected:,.0f} deaths, and the data hold only {seen:,.0f}"
    elif longest < link.per_year and 0 < 10 * expected < seen and not in_days:
        yield (
            f"explains only {expected:,.1f} of {seen:,.0f} deaths, since nobody is followed for "
            f"more than {longest:.3g} {link.unit}"
        )


def _late_deaths(lives: Lives | None, rows: CureData) -> Iterator[str]:
    """Yield a finding if deaths in the last third of follow-up suggest a wrong unit.

    The excess is least there, so such a slip shows best.

    Far too few deaths settle it. Far too many may be the excess, unless they follow the rates.
    """
    assert rows.background is not None
    weights, entry, end = case_weights(rows), entry_times(rows), midpoint_times(rows)
    late = float(torch.lerp(entry.min(), end.kthvalue(1 + int(0.98 * (len(end) - 1)))[0], 2 / 3))
    if not (kept := (end > entry.clamp(min=late)) & (weights > 0)).any():
        return
    start, end, row_rates = entry[kept].clamp(min=late), end[kept], rows.background[kept]
    # With no table, a row's rate at its own time stands for its rate throughout.
    rates = row_rates if lives is None else lives[kept].mean_rate(start, end)
    exposures, deaths = weights[kept] * (end - start), (weights * rows.event)[kept]
    expected, seen = float(exposures @ rates), float(deaths.sum())
    counts = f"expects {expected:,.1f} deaths after time {late:.3g}, and the data hold"
    if _are_fewer(seen, expected / _SLIP):
        yield f"{counts} only {seen:,.0f}"
    elif expected > 0 and _are_fewer(_SLIP * expected, seen):
        powers = _POWERS_WITH_COLUMN if lives is None else _POWERS_WITH_TABLE
        powers = _POWERS_IF_GROSS if seen > _GROSS_SLIP * expected else powers
        clearly, seemingly = (_rise(deaths, row_rates, exposures, rates, power) for power in powers)
        if clearly > 2.5 and seemingly > 0:
            yield f"{counts} {seen:,.0f}, which rise with its rates as if those were too low"


def _are_fewer(count: float, mean: float) -> bool:
    return bool(count < mean - 4 * mean**0.5)


def _rise(
    deaths: Tensor, row_rates: Tensor, exposures: Tensor, rates: Tensor, power: float
) -> float:
    """The z of a score test that the hazard of death goes with a power of the background rates."""
    shares = exposures * rates**power * (rates > 0)
    shares, deaths = shares / shares.sum(), deaths * (row_rates > 0)
    logs, row_rates = (x.clamp(min=1e-300).log() for x in (rates, row_rates))
    mean = shares @ logs
    # Rates that hardly differ, or differ only by rounding, cannot show it.
    variance = (shares @ (logs - mean).square()).clamp(min=0.1)
    return float(deaths @ (row_rates - mean) / (deaths.sum() * variance).sqrt())
