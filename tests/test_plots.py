import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

import torchcure as tc

NEW = pd.DataFrame({"w1": 0.0, "w2": [0, 1]}, index=["control", "treated"])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def named_lines(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def test_kaplan_meier_equals_lifelines_and_marks_censoring(trial):
    ax = tc.plots.kaplan_meier(trial, time="time", event="event", by="site")
    lines, marks = named_lines(ax), [line for line in ax.lines if line.get_marker() == "|"]
    assert len({line.get_linestyle() for line in lines.values()}) == 3
    for (site, rows), mark in zip(trial.groupby("site"), marks, strict=True):
        peer = KaplanMeierFitter().fit(rows["time"], rows["event"])
        for line in (lines[f"site = {site}"], mark):
            assert line.get_ydata() == pytest.approx(peer.predict(line.get_xdata()).to_numpy())
        assert len(mark.get_xdata()) == (rows["event"] == 0).sum()


def test_curves_show_the_predictions(trial, quick_fit):
    fit, times = quick_fit(trial), [1.0, 9.0, 4.0]
    treated = named_lines(tc.plots.survival(fit, NEW, times, "susceptible"))["treated"]
    expected = fit.survival(NEW[1:], sorted(times), "susceptible")["median"]
    assert treated.get_ydata() == pytest.approx(expected.to_numpy())
    ratio = named_lines(tc.plots.hazard_ratio(fit, NEW, NEW[:1]))["treated"]
    effect = fit.summary().loc[("incidence", "w2"), "median"]
    assert ratio.get_ydata() == pytest.approx(effect, abs=1e-4)
    group = named_lines(tc.plots.fitted_curves(fit, "w2"))["w2 = 1"]
    expected = fit.average_survival(trial.query("w2 == 1"), group.get_xdata())["median"]
    assert group.get_ydata() == pytest.approx(expected.to_numpy())


def test_forest_and_traces_show_the_draws(trial, quick_fit):
    fit = quick_fit(trial, chains=2)
    points = [x for line in named_lines(tc.plots.forest(fit)).values() for x in line.get_xdata()]
    assert points == pytest.approx(fit.summary()["median"][1:].tolist())
    chains = [line.get_ydata() for line in tc.plots.traces(fit, ("latency", "w1")).lines]
    assert np.array(chains) == pytest.approx(fit.draws["latency"][..., 0].numpy())


@pytest.mark.parametrize(
    "plot",
    [
        tc.plots.fitted_curves,
        tc.plots.forest,
        tc.plots.residuals,
        lambda fit, ax: tc.plots.residuals(fit, "w1", ax=ax),
        lambda fit, ax: tc.plots.traces(fit, "tau", ax=ax),
    ],
)
def test_a_plot_draws_on_the_axes_given(trial, quick_fit, plot):
    figure, ax = plt.subplots()
    assert plot(quick_fit(trial), ax=ax) is ax
    assert ax.lines
    assert ax.get_xlabel()
    assert plt.get_fignums() == [figure.number]


def test_what_cannot_be_drawn_is_refused(trial, quick_fit):
    with pytest.raises(ValueError, match="'w1' gives 200 curves"):
        tc.plots.fitted_curves(quick_fit(trial), "w1")
    with pytest.raises(TypeError, match="the name of one column"):
        tc.plots.fitted_curves(quick_fit(trial), ["w2"])
    for plot in (tc.plots.fitted_curves, tc.plots.residuals):
        with pytest.raises(ValueError, match="For 'site', pass your frame as data="):
            plot(quick_fit(trial), "site")
    with pytest.raises(ValueError, match=r"term must be one of .*'latency', 'w1'"):
        tc.plots.traces(quick_fit(trial), "w1")
    with pytest.raises(ValueError, match=r"background hazard.*'rate'"):
        tc.plots.fitted_curves(quick_fit(trial.assign(rate=0.0), background="rate"))


def test_rounded_times_and_intervals_are_drawn_by_turnbull(trial, quick_fit):
    whole = trial.assign(time=np.ceil(trial["time"]))
    visits = whole.assign(
        lower=whole["time"] - whole["event"], upper=whole["time"].where(whole["event"] == 1)
    )
    peer, times = KaplanMeierFitter().fit(whole["time"], whole["event"]), np.arange(1.0, 20)
    for ax in (
        tc.plots.kaplan_meier(visits, time=("lower", "upper")),
        tc.plots.fitted_curves(quick_fit(whole)),
        tc.plots.fitted_curves(quick_fit(visits, time=("lower", "upper"), event=None)),
    ):
        assert "Turnbull" in ax.get_ylabel()
        drawn = np.interp(times, *ax.lines[0].get_data())
        assert drawn == pytest.approx(peer.predict(times).to_numpy(), abs=1e-5)


def test_cox_snell_of_coarse_times_follows_the_diagonal(quick_fit):
    rng, n = np.random.default_rng(0), 2000
    year = np.where(rng.random(n) < 0.3, np.inf, np.ceil(rng.exponential(1.5, n)))
    data = pd.DataFrame({"time": np.minimum(year, 20), "event": year <= 20})
    x, y = tc.plots.residuals(quick_fit(data, incidence=None, latency=None)).lines[0].get_data()
    assert np.abs(np.exp(-np.asarray(x)) - np.exp(-np.asarray(y))).max() < 1.63 / n**0.5


@pytest.mark.parametrize("dtype", [object, "category"])
def test_residuals_by_level_have_weighted_means(trial, quick_fit, dtype):
    data = trial.assign(site=trial["site"].astype(dtype), n=1 + trial["event"])
    fit = quick_fit(data, weights="n")
    ax = tc.plots.residuals(fit, "site", data=data)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["north", "south", "west"]
    repeated = fit.residuals()["martingale"].repeat(data["n"])
    assert ax.lines[1].get_ydata() == pytest.approx(repeated.groupby(trial["site"]).mean())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("layout", ["own", None, "constrained"])
def test_forest_labels_never_overlap(trial, quick_fit, layout):
    names = [f"a rather long name for the measurement number {j}" for j in range(40)]
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(trial), 40)), columns=names)
    ax = None if layout == "own" else plt.subplots(layout=layout)[1]
    ax = tc.plots.forest(quick_fit(trial.join(noise), incidence=names), ax=ax)
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 41
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert layout is None or min(box.x0 for box in boxes) >= 0


def test_calibration_sets_kaplan_meier_against_the_mean_prediction(trial, quick_fit):
    fit, new = quick_fit(trial), tc.simulation.simulate(300, cured=40, seed=2)
    points, _, (bars,) = tc.plots.calibration(fit, new, 5, groups=3).containers[0]
    predicted = fit.survival(new, 5, point=True)["estimate"].to_numpy()
    groups = new.assign(predicted=predicted).groupby(pd.qcut(predicted, 3, labels=False))
    for (_, rows), point, bar in zip(groups, points.get_xydata(), bars.get_segments(), strict=True):
        peer = KaplanMeierFitter().fit(rows["time"], rows["event"], timeline=[5])
        assert point == pytest.approx([rows["predicted"].mean(), peer.predict(5)])
        assert bar[:, 1] == pytest.approx(peer.confidence_interval_.iloc[0].to_numpy(), abs=1e-4)
    with pytest.raises(ValueError, match="No row is followed up to time 1000"):
        tc.plots.calibration(fit, new, 1000, groups=1)


def test_calibration_keeps_ties_together_and_reads_rounded_times(trial, quick_fit):
    rounded = trial.assign(time=np.ceil(trial["time"]))
    fit = quick_fit(rounded, incidence="w2", latency=None, rounding=1)
    points = tc.plots.calibration(fit, rounded, 6).containers[0][0].get_xydata()
    assert len(points) == 2
    assert points[:, 1] == pytest.approx(points[:, 0], abs=0.1)


def test_a_curve_is_not_drawn_through_each_rows_own_time(trial, quick_fit):
    with pytest.raises(ValueError, match="not a column's name"):
        tc.plots.survival(quick_fit(trial), trial[:2], "time")
