"""Registers the small records of a fit, with what each must satisfy in a file.

A record may just as well register itself where it is defined, with `@saved("its_tag")`.
"""

from torchcure._pickling import pickle_as_contents
from torchcure._records import LARGEST, expect, expect_number, expect_tensor, saved
from torchcure.empirical.follow_up import FollowUp
from torchcure.exceptions import DataWarning, FollowUpWarning, MisfitWarning
from torchcure.frames.outcomes import OutcomeColumns
from torchcure.frames.schema import Schema
from torchcure.frames.status import Status
from torchcure.inference.draws import Trace
from torchcure.lifetables.link import OLDEST, Link, Population, Rates
from torchcure.model import terms
from torchcure.model.data import CureData
from torchcure.model.spec import Spec
from torchcure.networks.tangents import Tangents
from torchcure.posterior.options import Plan
from torchcure.posterior.sandwich import Sandwich


def _check_follow_up(report: FollowUp) -> None:
    expect_number("follow_up.late_share", report.late_share, 0, 1 + 1e-9)
    expect_number("follow_up.last_time", report.last_time, 0)
    expect_number("follow_up.last_event", report.last_event, 0, report.last_time)


def _check_outcomes(outcomes: OutcomeColumns) -> None:
    ends = outcomes.event, outcomes.upper
    expect(ends.count(None) == 1, "outcomes", "given an event or upper, not both", ends)
    if outcomes.step is not None:
        expect_number("outcomes.step", outcomes.step, 1e-300)
    if outcomes.link is not None:
        name = outcomes.background
        expect(name is None, "outcomes.background", "null with a life table", name)
        expect(outcomes.link.unit, "link.unit", "settled", outcomes.link.unit)


def _check_status(status: Status) -> None:
    is_cause = len(status.causes) > 1 and status.cause in status.causes
    expect(is_cause, "status.cause", "one of several causes", status.cause)
    expect(len(set(status.levels)) == len(status.levels), "status", "distinct", status.levels)


def _check_population(table: Population) -> None:
    (hazards, years, ages), by, strata = table.rates, table.by, table.strata
    for name, starts, most in (("years", years, 1e6), ("ages", ages, OLDEST)):
        expect_tensor(f"rates.{name}", starts, [max(starts.numel(), 1)], 0, most)
        expect((starts.diff() > 0).all(), f"rates.{name}", "rising", starts.tolist())
    expect_tensor("rates.hazards", hazards, (len(strata), len(years), len(ages)), 0, 1e6)
    is_keyed = {len(set(by))} == set(map(len, strata)) and len(set(strata)) == len(strata)
    expect(is_keyed, "population.strata", "distinct, with a label for each of by", strata)
    is_ended = len(years) == 1 if table.end is None else years[-1] < table.end <= 1e6
    expect(is_ended, "population.end", "after the last year, or null with none", table.end)


def _check_link(link: Link) -> None:
    is_paired = (link.year is None) == (link.population.end is None)
    expect(is_paired, "link.year", "given just if the table has years", link.year)
    expect_number("link.multiplier", link.multiplier, 1 / LARGEST)


def _register_warning(tag: str, kind: type[Warning]) -> None:
    def build(message: str) -> Warning:
        return kind(message)

    saved(tag, build=build, parts=lambda warning: {"message": str(warning)})(kind)


saved("spec")(Spec)
saved("data")(CureData)
saved("plan")(Plan)
saved("trace")(Trace)
saved("sandwich")(Sandwich)
saved("tangents")(Tangents)
saved("schema")(Schema)
saved("outcomes", check=_check_outcomes)(OutcomeColumns)
saved("status", check=_check_status)(Status)
saved("follow_up", check=_check_follow_up)(FollowUp)
saved("rates")(Rates)
saved("population", check=_check_population)(Population)
saved("link", check=_check_link)(Link)
pickle_as_contents(Link, by_value=True)
saved("term")(terms.Term)
saved("ridge_term")(terms.Ridge)
saved("strata_term")(terms.Strata)
_register_warning("data_warning", DataWarning)
_register_warning("follow_up_warning", FollowUpWarning)
_register_warning("misfit_warning", MisfitWarning)
