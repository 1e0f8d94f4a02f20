"""Cohort averages, waning and discounts, each against the draws of the rows' own curves."""

import inspect
import io
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchcure as tc
from torchcure.results.fit import state_of

ROWS = tc.simulation.simulate(300, seed=0).assign(
    age=55.3, year=2005.0, end=lambda f: f["event"] * (1 + f.index % 2)
)
COHORT, TIMES = ROWS[:4], [0.5, 3.0, 9.0]
TREATED, CONTROLS = COHORT.assign(w2=1), COHORT.assign(w2=0)
DRAWS = {"draws": True}


@pytest.fixture(scope="module")
def fit(quick_fit):
    return quick_fit(ROWS, latency="w1 + w2", draws=20)


@pytest.fixture(scope="module")
def registry(quick_fit):
    rates = pd.DataFrame({"age": range(111)}).assign(rate=lambda f: np.exp(f["age"] / 10 - 10.9))
    link = tc.LifeTable(rates, age="age", rate="rate").link(age="age", unit="years")
    return quick_fit(ROWS, background=link, draws=20)


@pytest.fixture(scope="module")
def causes():
    model = {"time": "time", "cause": "end", "censored": 0, "incidence": "w1 + w2"}
    return tc.fit_causes(ROWS, **model, method="laplace", draws=20, seed=0, progress=False)


@pytest.mark.parametrize("survived", [None, 1.0])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("fit", {}),
        ("fit", {"among": "susceptible"}),
        ("registry", {"all_causes": True}),
        ("causes", {}),
    ],
)
def test_the_average_hazard_is_that_of_the_average_survival(request, kind, options, survived):
    fit, options = request.getfixturevalue(kind), options | DRAWS | {"survived": survived}
    before, after = (
        fit.average_survival(COHORT, np.add(TIMES, x), **options).log() for x in (-1e-4, 1e-4)
    )
    hazard = fit.average_hazard(COHORT, TIMES, **options)
    # The quadrature's slope is the hazard to a few digits.
    assert_close(hazard, (before - after) / 2e-4, rtol=5e-3, atol=1e-9)
    gap = hazard - fit.average_hazard(CONTROLS, TIMES, **options)
    assert_close(fit.average_hazard(COHORT, TIMES, versus=CONTROLS, **options), gap)


@pytest.mark.parametrize(
    ("kind", "name", "times"),
    [
        ("registry", "cumulative_incidence", TIMES),
        ("registry", "life_years_lost", TIMES),
        ("registry", "life_years_lost", None),
        ("causes", "cumulative_incidence", TIMES),
        ("causes", "survival", TIMES),
        ("causes", "restricted_mean", TIMES),
    ],
)
def test_an_average_is_the_mean_of_the_rows_answers(request, kind, name, times):
    fit = request.getfixturevalue(kind)
    own, average = getattr(fit, name), getattr(fit, f"average_{name}")
    one, other = (own(x, times, survived=1.0, **DRAWS).mean(2) for x in (TREATED, CONTROLS))
    assert_close(average(TREATED, times, versus=CONTROLS, survived=1.0, **DRAWS), one - other)
    rows = own(COHORT, times, point=True)
    expected = rows.groupby(rows.index.names[1:], sort=False).mean() if times else None
    if times is None:
        expected = rows.mean().to_frame("life_years_lost").T
    pd.testing.assert_frame_equal(average(COHORT, times, point=True), expected)


def test_the_time_free_of_every_cause_is_the_area_under_their_survival(causes):
    grid = torch.linspace(1, 9, 801).double()
    curve = causes.survival(COHORT, grid, survived=1.0, **DRAWS) * 1.05 ** (1 - grid)
    area = causes.restricted_mean(COHORT, 9.0, survived=1.0, discount=0.05, **DRAWS)
    assert_close(area[..., 0], torch.trapezoid(curve, grid), rtol=1e-4, atol=0)
    assert_close(
        causes.average_cure(COHORT, **DRAWS), causes.cure_probability(COHORT, **DRAWS).mean(2)
    )


@pytest.mark.parametrize("survived", [None, [0.0, 1.0, 3.0, 7.0]])
@pytest.mark.parametrize(("start", "end"), [(2.0, 6.0), (0.0, 4.0), (3.0, 3.0)])
def test_a_waning_effect_follows_its_stated_hazard(fit, start, end, survived):
    edges = torch.arange(2401).double() / 200
    middles = (edges[1:] + edges[:-1]) / 2
    own, other = (-fit.survival(x, edges, **DRAWS).log().diff() for x in (TREATED, CONTROLS))
    left = ((end - middles) / max(end - start, 1e-9)).clamp(0, 1)
    ratio = fit.hazard_ratio(TREATED, CONTROLS, start, **DRAWS)
    gains = torch.where(middles < start, own, other * ratio**left)
    at_risk = middles > torch.tensor(survived or [0.0]).double()[:, None]
    gap = (-(gains * at_risk).cumsum(-1)).exp() - (-(other * at_risk).cumsum(-1)).exp()
    options = {"versus": CONTROLS, "waning": (start, end), "survived": survived} | DRAWS
    found = fit.average_survival(TREATED, [1, 3.3, 12], **options)
    assert_close(found, gap.mean(2)[..., [199, 659, -1]], rtol=0, atol=1e-4)
    area = fit.average_restricted_mean(TREATED, 12, **options)[..., 0]
    assert_close(area, (gap.mean(2).sum(-1) - gap.mean(2)[..., -1] / 2) / 200, rtol=0, atol=1e-3)


def test_waning_pairs_rows_by_label_or_with_one_comparator(fit):
    def gain(versus):
        return fit.average_survival(TREATED, 9, versus=versus, waning=(1, 2), **DRAWS)

    assert_close(gain(CONTROLS[::-1]), gain(CONTROLS))
    assert_close(gain(CONTROLS[:1]), gain(CONTROLS.iloc[[0] * 4]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"versus": None}, "waning needs versus"),
        ({"versus": CONTROLS[:3]}, "versus must have 1 row, or one for each of cohort's 4"),
        ({"waning": (6, 5)}, r"must be \(start, end\)"),
        ({"waning": 5}, r"must be \(start, end\)"),
        ({"waning": (-1, 5)}, "waning must not be negative"),
        ({"among": "susceptible"}, "among must be 'population'"),
        ({"discount": (0.03, "months")}, "period must be a length of time"),
        ({"discount": (0.03, 0)}, "period must be a length of time"),
        ({"discount": (3.5, 12)}, "such as 0.035 for 3.5%"),
    ],
)
def test_a_bad_waning_or_discount_is_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.average_restricted_mean(TREATED, 9, **{"versus": CONTROLS, "waning": (1, 2)} | options)


@pytest.mark.parametrize(("column", "scale"), [("months", 1), ("time", 5)])
def test_a_yearly_rate_with_times_in_months_is_caught(quick_fit, column, scale):
    fit = quick_fit(ROWS.assign(**{column: ROWS["time"] * scale}), time=column, draws=20)

    def area(discount):
        return fit.restricted_mean(COHORT, 20, discount=discount, **DRAWS)

    assert_close(area((0.035, 12)), area(1.035 ** (1 / 12) - 1))
    with pytest.warns(tc.DataWarning, match=r"discount=\(0.035, 12\) for a yearly rate"):
        assert_close(area(0.035), area((0.035, 1)))


@pytest.mark.filterwarnings("error::torchcure.FollowUpWarning")
def test_a_time_well_past_the_data_is_said_to_rest_on_the_tail(fit, causes, quick_fit):
    last, short = ROWS["time"].max(), replace(fit.follow_up, late_share=0.3)
    fit.survival(COHORT, [1, 1.2 * last, np.inf])
    quick_fit(ROWS, spec=tc.Spec(tail="forecast"), latency=None, draws=20).survival(
        COHORT, 5 * last
    )
    asks = (fit, "survival"), (fit, "average_restricted_mean"), (causes, "cumulative_incidence")
    for asked, method in asks:
        for times in (2 * last, "far"):
            with pytest.warns(
                tc.FollowUpWarning, match="rests on an assumption.*level off"
            ) as said:
                getattr(asked.to("cpu"), method)(COHORT.assign(far=2 * last), times)
            assert [x.filename for x in said] == [__file__]
    with pytest.warns(tc.FollowUpWarning, match='no plateau.*tail="forecast"'):
        tc.Fit(replace(state_of(fit.to("cpu")), follow_up=short)).survival(COHORT, np.inf)


def test_a_moved_fit_is_a_copy(fit, causes):
    assert causes.to("cpu").cure_probability().equals(causes.cure_probability())
    copy = fit.to("cpu")
    assert copy.survival(COHORT, TIMES).equals(fit.survival(COHORT, TIMES))
    assert copy.extend(5).draws["tau"].numel() == fit.draws["tau"].numel() + 5


def test_the_options_are_spelt_out_and_no_others_are_taken(fit, causes):
    assert inspect.signature(fit.survival).parameters["level"].default == 0.95
    with pytest.raises(TypeError, match=r"CausesFit.cure_probability\(\).*'levle'.*mean 'level'"):
        causes.cure_probability(levle=0.9)
    for name in ("others", "history"):
        with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'"):
            fit.quantile(COHORT, **{name: ()})


@pytest.mark.parametrize(("encoding", "shown"), [("cp1252", r"\u03b2eta"), ("utf-8", "βeta")])
def test_any_name_prints_on_any_console(quick_fit, monkeypatch, encoding, shown):
    fit = quick_fit(ROWS.assign(βeta=ROWS["w2"], 国=ROWS.index % 9), incidence="βeta + (1 | 国)")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    print(fit)
    assert shown in sys.stdout.buffer.getvalue().decode(encoding)
    assert "βeta" in fit._repr_html_()
