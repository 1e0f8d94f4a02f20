"""A correct model lies on the data's own curves, however the rows came to be observed."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

import torchcure as tc

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchcure.FollowUpWarning", "ignore:The Laplace approximation is doubtful"
)
OPTIONS = {"time": "time", "method": "laplace", "draws": 200, "seed": 0, "progress": False}
TIMES = np.array([0.5, 1, 2, 4, 6])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def onsets(theta, rng):
    """Times whose hazard is theta exp(-t / 2) / 2, infinite for the cured."""
    used = rng.exponential(size=len(theta)) / theta
    return np.where(used < 1, -2 * np.log1p(-used.clip(max=1 - 1e-12)), np.inf)


def followed(onset, rng, **columns):
    leaves = rng.uniform(8, 14, len(onset))
    return pd.DataFrame({"time": np.minimum(onset, leaves), "event": onset <= leaves} | columns)


def truncated(data, rng):
    """The rows that are still event-free at an entry time, which for most is late."""
    start = np.where(rng.random(len(data)) < 0.3, 0, rng.uniform(0, 4, len(data)))
    return data.assign(start=start).query("start < time")


def spells(rng, n=2000):
    """Subjects whose hazard triples at a random time, and the times of their events."""
    switch, first, second = rng.exponential(2.5, n), onsets(np.full(n, 0.6), rng), np.full(n, 1.8)
    onset = np.where(first < switch, first, switch + onsets(second * np.exp(-switch / 2), rng))
    whole = followed(onset, rng, id=np.arange(n))
    moves = whole["time"] > switch
    before = whole.assign(start=0.0, z=0, event=whole["event"] & ~moves)
    before["time"] = np.minimum(whole["time"], switch)
    return pd.concat([before, whole.assign(start=switch, z=1)[moves]], ignore_index=True), onset


def at(line, times=TIMES):
    return np.interp(times, *line.get_data())


def bold(ax):
    return max(ax.lines, key=lambda line: line.get_linewidth())


@pytest.fixture(scope="module")
def switching():
    data, onset = spells(np.random.default_rng(0))
    return tc.fit(data, event="event", entry="start", subject="id", incidence="z", **OPTIONS), onset


@pytest.fixture(scope="module")
def late():
    """A fit to survivors, and the hazard multipliers of the cohort that they came from."""
    rng = np.random.default_rng(0)
    theta = np.exp(0.3 + 1.2 * (x := rng.normal(size=5000)))
    data = truncated(followed(onsets(theta, rng), rng, x=x), rng)
    return tc.fit(data, event="event", entry="start", incidence="x", **OPTIONS), data, theta


@pytest.fixture(scope="module")
def registry():
    """A fit whose excess hazard is exp(-t / 2) / 2, beside other deaths at 0.02 or 0.2 a year."""
    rng, n = np.random.default_rng(0), 4000
    age = rng.choice([40.0, 80.0], n)
    onset = np.minimum(onsets(np.ones(n), rng), rng.exponential(np.where(age > 70, 5, 50)))
    table = tc.LifeTable({"age": [0, 70], "mx": [0.02, 0.2]}, age="age", rate="mx")
    data = truncated(followed(onset, rng, age=age), rng)
    link = table.link(age="age", unit="years")
    return tc.fit(data, event="event", entry="start", background=link, **OPTIONS), data


def test_fitted_curves_follow_covariates_that_change(switching):
    fit, onset = switching
    ax = tc.plots.fitted_curves(fit)
    truth = [(onset > t).mean() for t in TIMES]
    assert at(bold(ax)) == pytest.approx(truth, abs=3 * (0.25 / len(onset)) ** 0.5)
    ax = tc.plots.fitted_curves(fit, "z", data=spells(np.random.default_rng(1), 100)[0])
    # The end of a spell is no censoring, and nobody leaves before time 8.
    assert min(x for line in ax.lines if line.get_marker() == "|" for x in line.get_xdata()) > 8


def test_fitted_curves_with_delayed_entry_are_of_the_whole_cohort(late):
    fit, data, theta = late
    ax = tc.plots.fitted_curves(fit, until=30)
    truth = np.exp(np.outer(np.expm1(-TIMES / 2), theta)).mean(1)
    peer = KaplanMeierFitter().fit(data["time"], data["event"], entry=data["start"], timeline=[6])
    width = np.ptp(peer.confidence_interval_.to_numpy())
    assert at(bold(ax)) == pytest.approx(truth, abs=0.75 * width)  # three standard errors
    assert at(bold(ax), 30) == pytest.approx(np.exp(-theta).mean(), abs=0.75 * width)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    # The band is given the covariates, so it is narrower than Kaplan-Meier's.
    assert 0.4 * width < np.ptp(y[x == x[np.abs(x - 6).argmin()]]) < width


def test_calibration_follows_those_at_risk(switching):
    ax = tc.plots.calibration(
        switching[0], spells(np.random.default_rng(1))[0].query("z == 0 or start > 1"), 5
    )
    points, _, (bars,) = ax.containers[0]
    errors = np.array([np.ptp(bar[:, 1]) / 3.92 for bar in bars.get_segments()])
    # The fit's error is about as large as the held-out rows'.
    assert (np.ptp(points.get_xydata(), axis=1) < 3 * 2**0.5 * errors).all()
    assert "among those at risk" in ax.get_xlabel()


def test_cox_snell_residuals_count_from_entry(switching, late):
    for fit in (switching[0], late[0]):
        x, y = tc.plots.residuals(fit).lines[0].get_data()
        assert np.interp([0.2, 0.5], x, y) == pytest.approx([0.2, 0.5], rel=3 / 300**0.5)


def test_stacked_incidence_follows_those_at_risk():
    rng, n = np.random.default_rng(0), 5000
    x = rng.normal(size=n)
    times = np.stack([onsets(np.exp(-0.3 + slope * x), rng) for slope in (1.2, 0.0)])
    data = followed(times.min(0), rng, x=x)
    data = truncated(data.assign(end=data["event"] * (1 + times.argmin(0))), rng)
    causes = tc.fit_causes(data, cause="end", censored=0, entry="start", incidence="x", **OPTIONS)
    ax = tc.plots.cumulative_incidence(causes)
    tops = [area.get_paths()[0].vertices[:, 1].max() for area in ax.collections]
    ended = times.min(0) < 14
    truth = [(ended & (times.argmin(0) == 0)).mean(), ended.mean()]
    assert tops == pytest.approx(truth, abs=3 * (0.25 / (0.3 * n)) ** 0.5)


def test_net_curves_say_so_and_all_causes_count_every_death(registry):
    fit, data = registry
    net = np.exp(np.expm1(-TIMES / 2))
    alive = net * (np.exp(-0.02 * TIMES) + np.exp(-0.2 * TIMES)) / 2
    old, young = {"age": 80.0}, {"age": 40.0}
    for all_causes, name, truth in [(False, "Net ", net), (True, "All-cause ", alive)]:
        ax = tc.plots.fitted_curves(fit, all_causes=all_causes)
        for line in (ax.lines[0], bold(ax)):
            assert at(line) == pytest.approx(truth, abs=3 * (0.25 / 1200) ** 0.5)
        curve = tc.plots.survival(fit, old, TIMES, all_causes=all_causes)
        expected = fit.survival(old, TIMES, all_causes=all_causes)["median"]
        assert at(bold(curve)) == pytest.approx(expected.to_numpy())
        ratio = tc.plots.hazard_ratio(fit, old, young, TIMES, all_causes=all_causes)
        assert (at(bold(ratio)) > 1.1).all() == all_causes
        for each in (ax, curve, ratio, tc.plots.hazard(fit, all_causes=all_causes)):
            assert each.get_ylabel().startswith(name)
    with pytest.raises(ValueError, match="all_causes=True"):
        tc.plots.calibration(fit, data, 5)
    points = tc.plots.calibration(fit, data, 5, all_causes=True).containers[0][0].get_xydata()
    assert points[:, 0] == pytest.approx(points[:, 1], abs=3 * (0.25 / 600) ** 0.5)


def test_a_curve_starts_where_the_first_rows_enter(late):
    fit, data, theta = late
    ax = tc.plots.fitted_curves(fit, data=(later := data.query("start > 1")), until=4, level=None)
    first, last = np.exp(np.outer(np.expm1(-np.array([1, 4]) / 2), theta)).mean(1)
    assert at(bold(ax), [1, 4]) == pytest.approx([1, last / first], abs=3 * (0.25 / 1000) ** 0.5)
    assert ax.get_xlim()[0] > 0.8
    with pytest.raises(ValueError, match="nobody enters before"):
        tc.plots.fitted_curves(fit, data=later, until=0.5)


def test_held_out_curves_end_with_the_held_out_rows(trial, quick_fit):
    new = trial.assign(event=trial["event"] * (trial["time"] <= 5), time=trial["time"].clip(0, 5))
    for plot in (tc.plots.fitted_curves, tc.plots.hazard):
        assert 5 <= plot(quick_fit(trial), data=new).get_xlim()[1] < 5.5


def test_a_curve_that_dies_out_before_others_enter_is_explained():
    data = pd.DataFrame({"start": [0, 2, 2], "time": [1.0, 3, 4], "event": [1, 1, 0]})
    with pytest.warns(tc.DataWarning, match="2 rows enter later"):
        tc.plots.kaplan_meier(data, time="time", event="event", entry="start")


def visited(data, gap, rng):
    """The rows as intervals between visits, which are `gap` apart from a random first one."""
    first = data["start"] + rng.uniform(0, gap, len(data))
    upper = first + gap * np.ceil((data["time"] - first) / gap)
    lower = np.maximum(upper - gap, data["start"])
    return data.assign(lower=lower, upper=upper.where(data["event"]))


def test_fitted_curves_allow_for_wide_intervals_after_delayed_entry(late):
    _, data, theta = late
    seen = visited(data, 6, np.random.default_rng(1))
    fit = tc.fit(seen, entry="start", incidence="x", **OPTIONS | {"time": ("lower", "upper")})
    truth = np.exp(theta * np.expm1(-6 / 2)).mean()
    assert at(bold(tc.plots.fitted_curves(fit)), 6) == pytest.approx(
        truth, abs=3 * (0.25 / 1500) ** 0.5
    )
    with pytest.raises(ValueError, match="too coarse to estimate a hazard"):
        tc.plots.hazard(fit)


@pytest.mark.filterwarnings("ignore:Column 'w' is read as counts")
@pytest.mark.parametrize("design", ["exact", "delayed", "rounded", "visits", "sampled", "counted"])
def test_the_smoothed_hazard_is_the_true_one_up_to_both_ends(design):
    """A kernel's mean with no correction would give half of the truth at time 0."""
    rng, n = np.random.default_rng(0), 8000
    data = followed(5 * rng.exponential(size=n), rng, start=0.0)
    is_kept = data["event"] | (data.index % 4 == 0)
    data, options = {
        "exact": (data, {}),
        "delayed": (truncated(data, rng), {"entry": "start"}),
        "rounded": (data.assign(time=np.ceil(data["time"])), {"rounding": "up"}),
        "visits": (visited(data, 1, rng), {"time": ("lower", "upper"), "event": None}),
        "sampled": (data.assign(w=4 - 3 * data["event"])[is_kept], {"sampling_weights": "w"}),
        "counted": (data.assign(w=4 - 3 * data["event"])[is_kept], {"weights": "w"}),
    }[design]
    fit = tc.fit(data, spec=tc.Spec(tail="open"), **OPTIONS | {"event": "event"} | options)
    smoothed, fitted = tc.plots.hazard(fit).lines[:2]
    # A window holds some 1,500 events. At an end, a line has about four times a mean's variance,
    # and with delayed entry or late in follow-up there are about a third as many.
    assert at(smoothed, [0, 1, 3, 6]) == pytest.approx(0.2, rel=3 * (4 / 500) ** 0.5)
    for line in (smoothed, fitted):
        assert at(line, np.linspace(0.5, 7, 30)).mean() == pytest.approx(0.2, rel=3 / 3000**0.5)


def test_the_hazard_with_a_life_table_is_the_excess(registry):
    times = np.linspace(0.5, 5, 20)
    for line in tc.plots.hazard(registry[0]).lines[:2]:
        # All deaths would add about 0.1.
        assert (at(line, times) - np.exp(-times / 2) / 2).mean() == pytest.approx(0, abs=0.02)


def test_several_fits_are_overlaid_and_extrapolated(trial, quick_fit):
    fits = {x: quick_fit(trial, latency=None, spec=tc.Spec(tail=x)) for x in ("open", "forecast")}
    fits["_site"] = quick_fit(trial, incidence="site", latency=None, spec=tc.Spec(tail="open"))
    for plot, method in [(tc.plots.fitted_curves, "survival"), (tc.plots.hazard, "hazard")]:
        lines = {x.get_label().lstrip("\u200b"): x for x in plot(fits, "site", until=60).lines}
        for name, fit in fits.items():
            times, drawn = lines[f"{name}: site = west"].get_data()
            west = trial.query("site == 'west'")
            expected = getattr(fit, f"average_{method}")(west, times, point=True)["estimate"]
            assert times[-1] == 60
            assert drawn == pytest.approx(expected.to_numpy())
    with pytest.raises(ValueError, match="not of the same rows"):
        tc.plots.hazard(fits | {"fewer": quick_fit(trial[:150])})
    with pytest.raises(ValueError, match="differ in their event column"):
        tc.plots.hazard(fits | {"other": quick_fit(trial.assign(e=trial["event"]), event="e")})
    with pytest.raises(ValueError, match="until must be positive and finite"):
        tc.plots.fitted_curves(fits, until=np.inf)
    with pytest.raises(ValueError, match="needs a life table"):
        tc.plots.fitted_curves(fits, all_causes=True)
