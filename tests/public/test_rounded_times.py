import numpy as np
import pandas as pd
import pytest
from torch.testing import assert_close

import torchcure as tc
from torchcure.integrations import CureEstimator

OUTCOMES = {"time": "time", "event": "event"}
INTERVALS = {"time": ("lower", "upper"), "event": None}


def rounded(data, step=0.5, back=0.0):
    """The rows as a registry would hold them, beside the intervals that they stand for."""
    upper, event = np.ceil(data["time"] / step) * step, data["event"] == 1
    time = upper - back * step
    return data.assign(time=time, lower=(upper - step).where(event, time), upper=upper.where(event))


@pytest.mark.parametrize(
    ("back", "design"), [(0, {}), (0, {"entry": "entry"}), (0.5, {"background": "rate"}), (1, {})]
)
@pytest.mark.filterwarnings("ignore:.*nearest step")
def test_a_rounded_fit_is_the_fit_of_its_intervals(trial, quick_fit, back, design):
    """Censorings that are off the grid were not rounded."""
    data = rounded(trial, 1.5, back).where(trial["event"] == 1, trial.assign(lower=trial["time"]))
    data = data.assign(entry=0.9 * data["time"] * (data.index % 2), rate=0.002)
    if "entry" in design:
        data["lower"] = np.maximum(data["lower"], data["entry"])
    fit, given = quick_fit(data, **design), quick_fit(data, **INTERVALS, **design)
    assert (fit.rounding, given.rounding) == (1.5, None)
    assert fit.follow_up == given.follow_up == tc.check_follow_up(data, **OUTCOMES, **design)
    assert_close(fit.draws, given.draws)
    pd.testing.assert_frame_equal(fit.residuals(), given.residuals())
    shift = data["event"].to_numpy() * np.log(1.5)
    assert np.allclose(fit.log_score(), given.log_score() - shift)
    assert np.allclose(fit.log_likelihood(), given.log_likelihood().numpy() - shift)
    assert fit.waic()["elpd"] == pytest.approx(given.waic()["elpd"] - shift.sum())
    assert fit.lpml() == pytest.approx(given.lpml() - shift.sum())


def test_whole_months_match_the_share_that_is_left(quick_fit):
    rng, n, times = np.random.default_rng(0), 3000, [1, 2, 6, 24]
    month = np.where(rng.random(n) < 0.5, np.inf, np.ceil(4 * rng.weibull(0.5, n)))
    data = pd.DataFrame({"time": np.minimum(month, 72), "event": month <= 72})
    fit = quick_fit(data, incidence=None, latency=None)
    left = [(month > time).mean() for time in times]
    assert np.allclose(fit.average_survival(None, times)["median"], left, atol=0.5 / n**0.5)
    text = " ".join(str(fit).split())
    assert "steps of 1, with an event at t in (t - 1, t]" in text
    assert "rounding=None" in text


def test_a_held_out_event_off_the_grid_scores_as_its_step(trial, quick_fit):
    fit, events = quick_fit(rounded(trial)), trial.query("event == 1 and time % 0.5 > 0.05")
    assert np.allclose(fit.log_score(events), fit.log_score(rounded(events)))


def test_months_between_dates_can_be_read_in_whole_months(trial, quick_fit):
    opened = pd.Timestamp("2020-01-01") + pd.to_timedelta(trial.index, "D")
    left = opened + pd.to_timedelta(np.ceil(90 * trial["time"].to_numpy()), "D")
    book = trial.assign(opened=opened, left=left, closed=left.where(trial["event"] == 1))
    book["time"] = tc.durations(
        book, start="opened", end="closed", until="left", unit="months"
    ).time
    assert quick_fit(book, rounding=1).rounding == 1
    for years in (book["time"] / 12, np.ceil(book["time"] / 3) / 4):
        with pytest.raises(tc.DataWarning, match="lie on a grid"):
            quick_fit(book.assign(time=years), rounding=1)


def test_rounding_can_be_given_or_switched_off(trial, quick_fit):
    data = rounded(trial)
    assert quick_fit(trial).rounding is quick_fit(data, rounding=None).rounding is None
    assert quick_fit(data, spec=tc.Spec(bins=300)).rounding is None
    assert_close(quick_fit(data, rounding=0.5).draws, quick_fit(data).draws)
    days = data.assign(time=pd.to_timedelta(data["time"], "D"))
    assert quick_fit(days).rounding == quick_fit(days, rounding=pd.Timedelta("12h")).rounding == 0.5
    with pytest.warns(tc.DataWarning, match="of the events in column 'time' lie on a grid"):
        assert quick_fit(trial, rounding=0.5).rounding == 0.5
    options = {"method": "laplace", "draws": 20, "seed": 0}
    assert [x.rounding for x in tc.fit_many([data, trial], **OUTCOMES, **options)] == [0.5, None]
    assert tc.fit_many([data], **OUTCOMES, rounding=None, **options)[0].rounding is None
    y = data[["event", "time"]].to_records(index=False)
    for given, read in (("auto", 0.5), (None, None)):
        estimator = CureEstimator(rounding=given, method="laplace", random_state=0)
        assert estimator.fit(data[["w1"]], y).fit_.rounding == read


@pytest.mark.parametrize(
    "changes",
    [
        *(
            {"rounding": x}
            for x in (
                "months",
                ("down", 0),
                (1, "down"),
                "nearest",
                0,
                -1,
                np.nan,
                np.inf,
                True,
                [1],
                pd.Timedelta("1D"),
            )
        ),
        {"rounding": 1, "spec": tc.Spec.paper()},
        {"rounding": 1, **INTERVALS},
    ],
)
def test_a_step_that_cannot_be_used_is_refused(trial, quick_fit, changes):
    with pytest.raises((TypeError, ValueError), match="rounding"):
        quick_fit(rounded(trial).assign(time=trial["time"]), **changes)


def test_a_saved_fit_keeps_its_grid(trial, quick_fit, tmp_path):
    data = rounded(trial, 1, 1)
    fit = quick_fit(data, rounding="down")
    fit.save(tmp_path / "a.fit")
    loaded = tc.load(tmp_path / "a.fit")
    assert str(loaded) == str(fit)
    assert_close(loaded.extend(5, data).log_likelihood(data), fit.extend(5).log_likelihood())


def test_a_constant_hazard_in_two_steps_is_no_plateau():
    data = pd.DataFrame({"time": [1, 2, 2], "event": [1, 1, 0], "n": [200, 160, 640]})
    assert tc.check_follow_up(data, **OUTCOMES, weights="n").late_share == pytest.approx(0.25)


def test_tied_pieces_reach_the_last_event_if_the_usual_horizon_leaves_too_few(quick_fit):
    counts = [18, 9, 4, 4, 4, 3]
    data = pd.DataFrame({"time": [1, 2, 3, 4, 5, 30], "event": [1] * 5 + [0], "n": counts})
    fit = quick_fit(data, incidence=None, latency=None, weights="n", spec=tc.Spec.piecewise(4))
    assert fit.horizon == 5


def tallied(write, lost=0.25, shape=1.0, end=12.0):
    """100,000 subjects at even quantiles of onset and of loss, with their times as written."""
    levels = (np.arange(1000) + 0.5) / 1000
    with np.errstate(divide="ignore"):
        onset = 2.5 * (-np.log((1 + np.log(levels)).clip(0))) ** (1 / shape)
    onset, leaves = np.meshgrid(onset, np.minimum(-np.log(levels[5::10]) / lost, end))
    rows = {"time": write(np.minimum(onset, leaves).ravel()), "event": (onset <= leaves).ravel()}
    return pd.DataFrame(rows).value_counts().reset_index()


def true_survival(times):
    return np.exp(np.expm1(-np.asarray(times) / 2.5))


@pytest.fixture
def tally_fit(quick_fit):
    return lambda data, **x: quick_fit(data, incidence=None, latency=None, weights="count", **x)


@pytest.mark.parametrize(
    ("write", "rounding", "times"),
    [
        (np.ceil, "up", [1, 3, 8]),
        (np.floor, "auto", [1, 3, 8]),
        (lambda t: np.floor(t).clip(0.5), "down", [1, 3, 8]),
        (np.round, ("nearest", 1), [0.5, 2.5, 7.5]),
        (lambda t: np.floor(t) + 0.5, "auto", [1, 3, 8]),
    ],
)
@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
def test_censorings_are_rounded_as_events_are(tally_fit, write, rounding, times):
    """To read them as exact is out by 0.02 to 0.05. The posterior sd at the last time is 0.002."""
    fit = tally_fit(tallied(write), rounding=rounding)
    assert "with an event or a censoring at t" in " ".join(str(fit).split())
    found = fit.survival({"any": 0}, times)["median"]
    assert found.to_numpy() == pytest.approx(true_survival(times), abs=0.005)


@pytest.mark.parametrize(("write", "rounding"), [(np.ceil, "up"), (np.floor, "down")])
@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_those_left_when_a_study_closes_outlasted_its_last_step(tally_fit, write, rounding):
    with pytest.warns(tc.FollowUpWarning):
        fit = tally_fit(tallied(write, end=4.0), rounding=rounding, spec=tc.Spec(tail="open"))
    at_mode = fit.model(*fit.design_matrices({"any": 0})).survival([4.0])
    assert at_mode.item() == pytest.approx(true_survival(4), abs=0.005)


@pytest.mark.parametrize(
    ("write", "rounding", "message"),
    [
        (np.round, "auto", "rounding='down' or rounding='nearest'"),
        (np.ceil, "auto", "If censorings were rounded up too, survival is 0.0[2-5] lower"),
        (lambda t: np.floor(t).clip(0.5), "auto", r"If 0.5 stands for .* rounding=\('down', 1\)"),
        (np.floor, "up", "many events are at 0"),
    ],
)
def test_a_doubtful_reading_is_named(tally_fit, write, rounding, message):
    with pytest.raises(tc.DataWarning, match=message):
        tally_fit(tallied(write), rounding=rounding)


def test_a_discrete_event_needs_a_whole_step(trial, quick_fit):
    data = rounded(trial, 1)
    between = data.assign(time=data["time"] + 0.4 * (data["event"] == 0))
    assert_close(quick_fit(between, rounding="discrete").draws, quick_fit(data).draws)
    with pytest.raises(ValueError, match="has an event at 0"):
        quick_fit(rounded(trial, 2, 1), rounding="discrete")
