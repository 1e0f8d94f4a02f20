"""Warnings of a life table that does not suit the rows."""

from collections.abc import Iterator

from torchcure.exceptions import DataWarning
from torchcure.frames.problem import Problem
from torchcure.lifetables.hazard import Lives
from torchcure.lifetables.link import Link, at_risk
from torchcure.model.data import CureData, case_weights


def table_misses_the_rows(problem: Problem) -> Iterator[Warning]:
    if (link := problem.schema.outcomes.link) is not None:
        lives = link.lives(problem.frame)
        for check in (_outside_its_years, _past_its_ages, _too_few_deaths):
            yield from map(DataWarning, check(link, lives, problem.rows))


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


def _too_few_deaths(link: Link, lives: Lives, rows: CureData) -> Iterator[str]:
    weights, spans = case_weights(rows), at_risk(rows).minimum(rows.time[:, None])
    expected = float(weights @ lives.accrued(spans).diff()[:, 0])
    if (seen := float(weights[rows.event].sum())) < expected - 4 * expected**0.5:
        yield (
            f"The life table expects {expected:,.0f} deaths, and the data hold only {seen:,.0f}. "
            f"Check that the times are in {link.unit}, that {link.age!r} is the age at time 0, and "
            "that the events are deaths of any cause."
        )
