import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

import torchcure as tc
from experiments import misfit as study
from tests.misfit_cases import crossing, renewals

NEW = pd.DataFrame({"w1": 0.0, "w2": [0, 1]}, index=["control", "treated"])
PRICE, PLANS = "in $ or $_", ["$5_$10", "$10 to $20", "_other"]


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
    assert np.log(ratio.get_ydata()) == pytest.approx(effect, abs=1e-4)
    assert ratio.axes.get_yscale() == "log"
    group = named_lines(tc.plots.fitted_curves(fit, "w2"))["w2 = 1"]
    expected = fit.average_survival(trial.query("w2 == 1"), group.get_xdata())["median"]
    assert group.get_ydata() == pytest.approx(expected.to_numpy())


def test_forest_and_traces_show_the_draws(trial, quick_fit):
    fit = quick_fit(trial, chains=2)
    points = [x for line in named_lines(tc.plots.forest(fit)).values() for x in line.get_xdata()]
    assert points == pytest.approx(fit.table()["ratio"].tolist())
    chains = [line.get_ydata() for line in tc.plots.traces(fit, ("latency", "w1")).lines]
    assert np.array(chains) == pytest.approx(fit.draws["latency"][..., 0].numpy())


@pytest.fixture(scope="module")
def awkward():
    """Competing events with strata and steps, in labels that matplotlib would take for its own."""
    data = study.competing(np.random.default_rng(0), 450)[0]
    data["end"] = data["end"].map({0: "open", 1: "_gone", 2: "$a^$"})
    data[PRICE], data["shop"] = np.resize(PLANS, 450), [f"$_{k % 5}$" for k in range(450)]
    model = {"incidence": f"`{PRICE}` + (1 | shop)", "latency": f"strata(`{PRICE}`)"}
    model |= {"spec": tc.Spec(baseline="steps"), "method": "laplace", "draws": 50, "seed": 0}
    with warnings.catch_warnings(action="ignore"):
        return data, tc.fit_causes(data, time="time", cause="end", censored="open", **model)


def test_every_plot_takes_competing_events_and_shows_labels_as_they_are(awkward):
    data, causes = awkward
    new, both = data[:3].set_axis(PLANS), ["_gone", "$a^$"]
    calls = [
        (tc.plots.survival, [new], PLANS),
        (tc.plots.hazard_ratio, [new, new[:1]], [f"{x}: {y}" for x in both for y in PLANS]),
        (tc.plots.fitted_curves, [PRICE], [f"{PRICE} = {x}" for x in PLANS]),
        (tc.plots.forest, [], [f"{x}: Incidence: spread of effects" for x in both]),
        (tc.plots.traces, ["tau"], both),
        (tc.plots.residuals, [], both),
        (tc.plots.residuals, [PRICE], [*both, *PLANS, PRICE]),
        (tc.plots.effects, ["1 | shop"], [*both, "$_4$"]),
        (tc.plots.cumulative_incidence, [], both),
        (tc.plots.calibration, [data, 2], []),
        (tc.plots.check, [PRICE], []),
    ]
    figure, ax = plt.subplots()
    for plot, arguments, labels in calls:
        ax.clear()
        assert plot(causes, *arguments, ax=ax) is ax
        assert ax.lines
        assert ax.get_xlabel()
        texts = [x.get_text() for x in ax.findobj(Text)]
        assert not any(map(is_math_text, texts))
        assert {*labels} <= {x.replace("\\$", "$").lstrip("\u200b") for x in texts}
    assert plt.get_fignums() == [figure.number]


def test_the_survival_of_competing_events_is_from_any(awkward):
    data, causes = awkward
    seen, _, fitted, _ = tc.plots.fitted_curves(causes).lines
    free = [(data["time"] > t).mean() for t in (1, 3, 6)]
    assert np.interp([1, 3, 6], *seen.get_data()) == pytest.approx(free, abs=1e-5)
    assert np.interp([1, 3, 6], *fitted.get_data()) == pytest.approx(free, abs=450**-0.5)
    with pytest.raises(ValueError, match="its own susceptible"):
        tc.plots.survival(causes, data[:1], among="susceptible")


def test_survival_shows_each_jump_and_where_the_data_end(quick_fit):
    model = {"time": "months", "incidence": None, "latency": None, "rounding": "discrete"}
    fit = quick_fit(renewals(), spec=tc.Spec(baseline="steps"), **model)
    *_, curve, mark = tc.plots.survival(fit, {"any": 0}).lines
    exact = fit.survival({"any": 0}, [11, 11, 12, 12])["median"].to_numpy()
    assert np.interp([11.1, 11.9, 12.1, 12.9], *curve.get_data()) == pytest.approx(exact)
    assert mark.get_xdata() == [60, 60]
    assert not tc.plots.survival(fit, {"any": 0}, [1, 30]).texts
    assert "Kaplan-Meier" in tc.plots.fitted_curves(fit).get_ylabel()


def test_outside_counts_do_not_move_the_datas_end(quick_fit, tmp_path):
    data = tc.simulation.simulate(300, seed=0)
    counts = {"start": [30], "stop": [40], "at_risk": [900], "survivors": [899]}
    fit, end = quick_fit(data, external=counts, incidence=None, latency=None), data["time"].max()

    def marks(ax):
        return {text.get_text(): text.xy[0] for text in ax.texts}

    assert marks(tc.plots.survival(fit, {"any": 0})) == {"data end": end, "counts end": 40}
    assert marks(tc.plots.fitted_curves(fit)) == {"data end": end}
    fit.save(tmp_path / "bare.fit")
    assert marks(tc.plots.survival(tc.load(tmp_path / "bare.fit"), {"any": 0})) == {
        "counts end": 40
    }


def test_the_datas_curve_allows_for_rounded_censorings():
    data, times = study.completed(np.random.default_rng(0), 20_000)[0], [1, 3, 6]
    truth = study.plain(np.random.default_rng(0), 20_000)["time"]
    curve = tc.plots.kaplan_meier(data, time="time", event="event", rounding="down").lines[0]
    expected = [(truth > t).mean() for t in times]
    assert np.interp(times, *curve.get_data()) == pytest.approx(expected, abs=0.012)


@pytest.mark.filterwarnings("ignore::torchcure.MisfitWarning")
def test_the_check_adds_up_the_misses_of_the_worst_covariate(quick_fit):
    fit = quick_fit(crossing(), time="months", incidence="arm", latency=None)
    ax, table = tc.plots.check(fit), fit.check().query("level == 'drug' and start == 0")
    drawn = np.interp(
        table.index.get_level_values("stop"), *named_lines(ax)['arm = "drug"'].get_data()
    )
    # The median of a sum is not quite the sum of the medians.
    assert drawn == pytest.approx((table["observed"] - table["expected"]).to_numpy(), abs=10)
    assert ax.get_title().splitlines()[1] in str(fit.warnings[-1])
    with pytest.raises(ValueError, match="by must be one of"):
        tc.plots.check(fit, "months")


def test_a_backtest_is_drawn_from_its_table():
    index = pd.MultiIndex.from_product([[5.0, 3.0], ["thin", "forecast"]], names=["cut", "tail"])
    table = pd.DataFrame({"observed": [0.7, 0.7, 0.5, 0.5], "median": [0.9, 0.6, 0.8, 0.4]}, index)
    ax = tc.plots.backtest(table.assign(lower=0.3, upper=1.0))
    assert named_lines(ax)["forecast"].get_ydata().tolist() == [0.6, 0.4]
    assert [x[0, 1] for x in ax.collections[0].get_segments()] == [0.7, 0.5]
    assert [x.get_text() for x in ax.get_xticklabels()] == ["5", "3"]
    with pytest.raises(ValueError, match="the table that"):
        tc.plots.backtest(table)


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


@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
def test_calibration_sets_kaplan_meier_against_the_mean_prediction(trial, quick_fit):
    fit, new = quick_fit(trial), tc.simulation.simulate(300, cured=40, seed=2)
    points, _, (bars,) = tc.plots.calibration(fit, new, 5, groups=3).containers[0]
    predicted = fit.survival(new, 5, point=True)["estimate"].to_numpy()
    groups = new.assign(predicted=predicted).groupby(pd.qcut(predicted, 3, labels=False))
    for (_, rows), point, bar in zip(groups, points.get_xydata(), bars.get_segments(), strict=True):
        peer = KaplanMeierFitter().fit(rows["time"], rows["event"], timeline=[5])
        assert point == pytest.approx([rows["predicted"].mean(), peer.predict(5)])
        assert bar[:, 1] == pytest.approx(peer.confidence_interval_.iloc[0].to_numpy(), abs=1e-4)
    with pytest.raises(ValueError, match="No row is followed up to time 25"):
        tc.plots.calibration(fit, new, 25, groups=1)


def test_calibration_keeps_ties_together_and_reads_rounded_times(trial, quick_fit):
    rounded = trial.assign(time=np.ceil(trial["time"]))
    fit = quick_fit(rounded, incidence="w2", latency=None, rounding=1)
    points = tc.plots.calibration(fit, rounded, 6).containers[0][0].get_xydata()
    assert len(points) == 2
    assert points[:, 1] == pytest.approx(points[:, 0], abs=0.1)


def test_a_curve_is_not_drawn_through_each_rows_own_time(trial, quick_fit):
    with pytest.raises(ValueError, match="not a column's name"):
        tc.plots.survival(quick_fit(trial), trial[:2], "time")


def test_kaplan_meier_has_greenwoods_band_and_numbers_at_risk(trial):
    data = trial.assign(start=trial["time"] * (trial.index % 3 == 0) / 2, n=1 + trial.index % 2)
    data = data.rename(columns={"time": "weeks"})
    ax = tc.plots.kaplan_meier(data, time="weeks", event="event", entry="start", weights="n")
    rows = data.loc[data.index.repeat(data["n"])]
    peer = KaplanMeierFitter().fit(rows["weeks"], rows["event"], entry=rows["start"], timeline=[5])
    x, y = ax.collections[0].get_paths()[0].vertices.T
    edges = np.intersect1d(y[x == x[x <= 5].max()], y[x == x[x > 5].min()])
    assert edges == pytest.approx(peer.confidence_interval_.iloc[0].to_numpy())
    at_risk = [
        (rows["start"].lt(max(t, 1e-9)) & rows["weeks"].ge(t)).sum() for t in ax.get_xticks()
    ]
    assert [x.get_text() for x in ax.child_axes[0].texts] == ["Number at risk", *map(str, at_risk)]
    assert ax.get_xlabel() == "weeks"
    assert not tc.plots.kaplan_meier(trial, time="time", event="event", at_risk=False).child_axes


@pytest.mark.filterwarnings("ignore:The Laplace approximation is doubtful")
@pytest.mark.parametrize("term", ["bs(w1, df=4)", "cr(w1, df=3, constraints='center')"])
def test_effects_draws_fixed_splines_over_a_rug(trial, quick_fit, term):
    fit = quick_fit(trial, incidence=f"{term} + w2", latency=None)
    ax = tc.plots.effects(fit, f"{term[:2]}(w1)")
    x, drawn = ax.lines[0].get_data()

    def predictor(w1):
        return fit.hazard({"w1": w1, "w2": 0}, 1, draws=True).log()[0, ..., 0].numpy()

    curves = predictor(x) - predictor(trial["w1"]).mean(1, keepdims=True)
    assert drawn == pytest.approx(np.median(curves, 0), abs=1e-5)
    rug = [mark[0, 0] for mark in ax.collections[1].get_segments()]
    assert rug == pytest.approx(np.sort(trial["w1"]))


@pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")
def test_plots_fit_one_journal_column_and_differ_in_grey(trial, quick_fit):
    names = [f"the regional hospital number {k}" for k in range(7)]
    data = trial.assign(site=np.resize(names, len(trial)))
    fit = quick_fit(data, incidence="w1 + (1 | site)")
    new = data[:7].set_axis(names)
    calls = [
        (tc.plots.kaplan_meier, [data], {"time": "time", "event": "event", "by": "site"}, 7),
        (tc.plots.fitted_curves, [fit, "site"], {}, 7),
        (tc.plots.fitted_curves, [dict.fromkeys(names, fit)], {"until": 40}, 7),
        (tc.plots.hazard, [dict.fromkeys(names, fit)], {}, 7),
        (tc.plots.survival, [fit, new], {}, 7),
        (tc.plots.hazard_ratio, [fit, new, new[:1]], {}, 7),
        (tc.plots.check, [fit], {}, 0),
        (tc.plots.residuals, [fit, "site"], {}, 0),
        (tc.plots.effects, [fit, "1 | site"], {}, 0),
        (tc.plots.forest, [fit], {}, 0),
    ]
    layouts = [*["constrained"] * len(calls), None, None]
    for (plot, arguments, keywords, curves), layout in zip(
        calls + calls[2:4], layouts, strict=True
    ):
        figure, ax = plt.subplots(figsize=(3.4, 3.2), layout=layout)
        plot(*arguments, **keywords, ax=ax)
        figure.draw_without_rendering()
        box = figure.get_tightbbox()
        assert (box.min > -0.02).all() and (box.max < figure.get_size_inches() + 0.02).all(), plot
        assert (ax.get_window_extent().size > 0.9 * figure.dpi).all(), plot
        assert min(x.get_fontsize() for x in figure.findobj(Text) if x.get_text()) >= 6, plot
        looks = {(x.get_linestyle(), x.get_marker()) for x in named_lines(ax).values()}
        assert len(looks) >= curves, plot


def test_effects_draws_a_smooth_for_each_level(trial, quick_fit):
    fit = quick_fit(trial, incidence="site + s(w1, by=site)", latency=None)
    lines = named_lines(tc.plots.effects(fit, "s(w1, by=site)"))
    expected = fit.effects("s(w1, by=site)").loc["west", "median"]
    assert len(lines) == 3
    assert lines["site = west"].get_xydata() == pytest.approx(expected.reset_index().to_numpy())


@pytest.mark.filterwarnings("ignore::torchcure.MisfitWarning", "ignore::torchcure.FollowUpWarning")
def test_a_parametric_model_with_no_cure_is_drawn(trial, quick_fit):
    fit = quick_fit(trial, incidence=None, spec=tc.Spec.parametric("weibull", "none"))
    assert [x.get_text() for x in tc.plots.forest(fit).get_yticklabels()] == ["w1, per unit"]
    assert tc.plots.traces(fit).get_ylabel() == "latency: w1"
