"""Frames as people have them: each is fitted, or refused with its cause."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import torchcure as tc
from torchcure.results.fit import state_of


def mode(fit):
    return fit.model.vector().numpy()


def spoil(column, value, rows=(3, 7)):
    return lambda data: data.assign(**{column: data[column].mask(data.index.isin(rows), value)})


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.astype({"event": bool}),
        lambda d: d.astype({"event": float}),
        lambda d: d.astype({"event": "category", "site": "category"}),
        lambda d: d.astype({"event": "boolean", "w2": "boolean"}),
        lambda d: d.astype(object),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.set_axis(d.index[::-1] * 3),
        lambda d: d.set_axis([0, 1] * 100),
        lambda d: d.set_axis([f"p{i}" for i in range(200)]),
        lambda d: d.set_index(["site", "w2"], drop=False),
        lambda d: d.assign(unused=np.nan),
    ],
)
def test_dtypes_and_indexes_do_not_matter(trial, quick_fit, change):
    changed, terms = change(trial), {"incidence": "scale(w1) + w1:w2 + site"}
    terms["latency"] = ["w1", "w2", "site"]
    untouched = changed.copy(deep=True)
    fit, plain = quick_fit(changed, **terms), quick_fit(trial, **terms)
    assert_frame_equal(fit.summary(), plain.summary())
    cure = fit.cure_probability(changed)
    assert_frame_equal(cure, plain.cure_probability(trial).set_axis(changed.index))
    assert fit.survival(changed, [1.0]).index.droplevel(-1).equals(changed.index)
    assert_frame_equal(changed, untouched)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (spoil("time", -1), r"'time' is negative in 2 rows \(first labels: 3, 7\)"),
        (spoil("time", np.inf), r"'time' is infinite.*3, 7"),
        (spoil("time", np.nan), r"'time' is missing.*3, 7"),
        (lambda d: d.assign(time=pd.Timestamp("2020")), r"'time' holds dates.*0, 1, 2"),
        (lambda d: d.assign(event=d["event"] + 1), r"'event'.*holds 1, 2\. Recode.*== 2"),
        (spoil("event", 2), r"'event'.*holds 0, 1, 2\. Recode"),
        (
            lambda d: d.assign(event=d["event"].map({0: "alive", 1: "dead"})),
            "'alive', 'dead'.*marks the event.*== value",
        ),
        (lambda d: d.assign(time=d["event"], event=d["time"]), "columns swapped"),
        (spoil("event", np.nan), "'event' is missing"),
        (lambda d: d.assign(event=0), "'event' holds no event"),
        (lambda d: d[:0], "'time' is empty"),
        (lambda d: d.rename(columns={"time": "Time"}), "no column 'time'. Did you mean 'Time'"),
        (lambda d: d.drop(columns="site"), "no column 'site'"),
        (lambda d: pd.concat([d, d[["w1"]]], axis=1), "'w1' appears 2 times"),
        (spoil("w1", np.nan), "'w1' is missing in 2 rows"),
        (spoil("site", None), "'site' is missing in 2 rows"),
        (spoil("w1", np.inf), "'w1' is infinite"),
        (
            lambda d: d.assign(w1=d["w1"].map("{:.1f}".format).str.replace(".", ",")),
            "'w1' holds text",
        ),
        (lambda d: d.assign(w2=5), "'w2' is constant"),
        (lambda d: d.assign(site="north"), "'site' is constant"),
        (lambda d: d.assign(w2=3 - 2 * d["w1"]), "'w1', 'w2' repeat one another"),
        (lambda d: d.assign(site=[f"id{i}" for i in range(200)]), "'site' has 200 levels"),
    ],
)
@pytest.mark.parametrize("terms", [["w1", "w2", "site"], "center(w1) + w2 + site"])
def test_bad_data_are_refused_by_name(trial, quick_fit, change, message, terms):
    if isinstance(terms, str):
        message = message.replace("'w1', 'w2'", r"'center\(w1\)', 'w2'")
    with pytest.raises(ValueError, match=message):
        quick_fit(change(trial), incidence=terms)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "nuts"}, "method must be one of 'mcmc', 'laplace'"),
        ({"kernel": "gibbs"}, "kernel must be one of 'block', 'univariate'"),
        ({"chains": 0}, "chains must be a whole number from 1"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"dtype": "float32"}, "dtype must be one of torch.float64, torch.float32"),
        ({"device": "gpu"}, "device must be 'cpu', 'cuda'"),
        ({"draws": 10**9}, "GB of memory, and the limit is 4 GB"),
        ({"incidence": "time ~ w1"}, "only covariates"),
        ({"incidence": "w1 +* ("}, "cannot be read"),
        ({"incidence": "w1, w2"}, r"Join terms with '\+'"),
        ({"incidence": "w1 + 1 | site"}, "goes in parentheses"),
        ({"incidence": "0 + w1"}, "removes the intercept"),
        ({"incidence": "w1 + time"}, "'time' is the outcome"),
        ({"incidence": "log(w1)"}, r"'log\(w1\)' is not finite"),
        ({"incidence": "bs(w1, df=100000)"}, "The limit is 500"),
        ({"incidence": "I(w1 - w1.mean())"}, "stands alone"),
        ({"incidence": "scale(w11)"}, "no column 'w11'. Did you mean 'w1'"),
        ({"event": None}, "Name the event column"),
    ],
)
def test_bad_arguments_are_refused_by_name(trial, quick_fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(trial, **arguments)


@pytest.mark.parametrize("arguments", [{"chain": 2}, {"spec": "paper"}, {"incidence": 3.5}])
def test_wrong_keywords_and_types(trial, quick_fit, arguments):
    with pytest.raises(TypeError, match=next(iter(arguments))):
        quick_fit(trial, **arguments)


@pytest.mark.parametrize("basis", ["cr", "cc"])
def test_a_spline_that_repeats_the_intercept_gets_advice_that_works(trial, quick_fit, basis):
    with pytest.raises(ValueError, match="constraints='center'"):
        quick_fit(trial, incidence=f"{basis}(w1, df=4)")
    fit = quick_fit(trial, incidence=f"{basis}(w1, df=4, constraints='center')")
    assert len(fit.summary().loc["incidence"]) == 5


def test_a_row_outside_a_spline_gets_advice_that_works(trial, quick_fit):
    edge = trial.nlargest(1, "w1")
    beyond = edge.assign(w1=99.0)
    with pytest.raises(ValueError, match="extrapolation='clip'"):
        quick_fit(trial, incidence="bs(w1, df=4)").cure_probability(beyond)
    fit = quick_fit(trial, incidence="bs(w1, df=4, extrapolation='clip')")
    assert_frame_equal(fit.cure_probability(beyond), fit.cure_probability(edge))


def test_a_huge_interaction_is_refused_before_it_is_built(quick_fit):
    data = tc.simulation.simulate(2_000, seed=0)
    data = data.assign(a=data.index % 400, b=data.index % 399, c=data.index % 397)
    with pytest.raises(ValueError, match=r"62,\d+,\d+ design columns"):
        quick_fit(data, incidence="C(a):C(b):C(c)")


def test_names_with_spaces_and_accents(trial, quick_fit):
    renamed = trial.rename(columns={"w1": "âge à l'entrée", "w2": "arm 2", "time": "time (y)"})
    for terms in (["âge à l'entrée", "arm 2"], "`âge à l'entrée` + scale(`arm 2`)"):
        fit = quick_fit(renamed, time="time (y)", incidence=terms, latency="âge à l'entrée")
        assert mode(fit) == pytest.approx(mode(quick_fit(trial)), abs=1e-6)


def test_a_dot_means_every_other_column(trial, quick_fit):
    fit = quick_fit(trial, incidence=". - site", latency=None)
    assert fit.summary().index.get_level_values("term").tolist() == ["Intercept", "w1", "w2"]
    assert len(fit.cure_probability(trial.assign(later=1))) == 200


@pytest.mark.parametrize(("incidence", "latency", "count"), [(None, None, 1), ("1", "site", 3)])
def test_either_part_may_be_left_out(trial, quick_fit, incidence, latency, count):
    fit = quick_fit(trial, incidence=incidence, latency=latency)
    assert len(fit.summary()) == count
    assert len(fit.survival(trial[:2], [1, 2, 3])) == 6


def test_look_alike_labels_warn(trial, quick_fit):
    data = trial.replace({"site": {"west": "North "}})
    with pytest.warns(tc.DataWarning, match="'site'.*'North ', 'north'"):
        quick_fit(data, incidence="site")


def test_causes_that_look_alike_are_named(trial):
    ends = np.where(trial["event"], np.resize(["paid", "lost", "PAID"], 200), "open")
    ends[np.flatnonzero(ends == "open")[:9]] = "Open"
    with pytest.raises(tc.DataWarning, match=r"'Open', 'open'; 'PAID', 'paid'.*are causes"):
        tc.fit_causes(trial.assign(end=ends), time="time", cause="end", censored="open")


@pytest.mark.parametrize("new", [7, "7.0", " 007", "s7", "S 007", "Zu\u0308rich"])
def test_a_known_group_in_another_spelling_is_no_new_group(new, trial, quick_fit):
    data = trial.assign(g=["007", "S007", "Z\u00fcrich", "1.05"] * 50)
    fit = quick_fit(data, incidence="w1 + w2 + (1 | g)")
    assert (fit.design_matrices(data[:2].assign(g=["070", "1.5"]))[0][:, -1] < 0).all()
    with pytest.raises(ValueError, match="would be taken for a new group"):
        fit.design_matrices(data[:1].assign(g=[new]))


def test_a_random_slope_needs_a_level_to_pivot_about(trial, quick_fit):
    data = trial.assign(arm=trial["w2"].map({0: "control", 1: "drug"}), year=2010 + 5 * trial["w1"])
    with pytest.raises(ValueError, match=r"Write \(1 \+ arm \|\| site\)"):
        quick_fit(data, incidence="arm + (0 + arm | site)")
    with pytest.raises(tc.DataWarning, match=r"Write center\(year\)"):
        quick_fit(data, incidence="year + (1 + year || site)")
    assert not quick_fit(data, incidence="arm + (1 + arm + center(year) || site)").warnings


def test_the_three_doors_show_their_keywords():
    one, many, causes = (
        inspect.signature(x).parameters for x in (tc.fit, tc.fit_many, tc.fit_causes)
    )
    assert list(one.values())[1:] == list(many.values())[1:]
    assert one.keys() ^ causes.keys() == {"event", "background", "cause", "censored"}
    assert all(re.search(rf"\b{name}[:,]", tc.fit.__doc__) for name in list(one)[1:])


def test_a_group_with_no_event_warns_and_stays_finite(trial, quick_fit):
    data = trial.assign(site=trial["site"].where(trial["event"] == 1, "spared"))
    data.loc[data.index % 2 == 0, "site"] = trial["site"]
    with pytest.warns(tc.DataWarning, match="'site' has no event where it is 'spared'"):
        fit = quick_fit(data, incidence="site", latency=None, method="mcmc", chains=16)
    assert np.isfinite(fit.summary()).all(axis=None)


@pytest.mark.parametrize(
    "terms",
    [
        "scale(w1) + site",
        "bs(w1, df=4) + C(w2)",
        "poly(w1, 2) + w2:site",
        "cr(w1, df=3, constraints='center')",
    ],
)
@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_one_row_is_predicted_as_within_the_frame(trial, quick_fit, terms):
    fit = quick_fit(trial, incidence=terms)
    whole = fit.survival(trial, [2.0, 9.0])
    assert_frame_equal(fit.survival(trial[4:5], [2.0, 9.0]), whole[8:10], check_index_type=False)
    west = trial[trial["site"] == "west"]
    assert_frame_equal(fit.cure_probability(west), fit.cure_probability(trial).loc[west.index])


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("site", {"site": "east"}, "'site'.*never saw: 'east'"),
        ("w1:site", {"site": "east"}, "'site'.*never saw: 'east'"),
        ("C(w2)", {"w2": 7}, "'w2'.*never saw: 7"),
        ("w2", {"w2": np.nan}, "'w2' is missing"),
        ("w2", {"w2": "one"}, "'w2' holds text"),
    ],
)
def test_new_rows_are_checked_too(trial, quick_fit, terms, change, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(trial, incidence=terms).cure_probability(trial.assign(**change))


def test_a_fit_keeps_its_own_rows(trial, quick_fit):
    fit = quick_fit(trial)
    before = fit.lpml()
    trial.loc[:, "w1"] = 0.0
    assert fit.lpml() == before


def test_timedeltas_are_days(trial, quick_fit):
    fit, plain = quick_fit(trial.assign(time=pd.to_timedelta(trial["time"], "D"))), quick_fit(trial)
    assert mode(fit) == pytest.approx(mode(plain), abs=1e-6)
    assert_frame_equal(fit.survival(trial, pd.Timedelta(hours=36)), fit.survival(trial, 1.5))
    with pytest.raises(ValueError, match="holds timedeltas"):
        plain.survival(trial, pd.Timedelta(days=1))
    with pytest.raises(ValueError, match="'w2' holds a plain number"):
        quick_fit(state_of(fit).frame, entry="w2")


def test_an_event_and_a_censoring_at_time_zero(trial, quick_fit):
    trial.loc[:1, ["time", "event"]] = [[0.0, 1], [0.0, 0]]
    fit = quick_fit(trial, method="mcmc", chains=16)
    assert fit.log_likelihood()[..., 0].isfinite().all()
    assert (fit.log_likelihood()[..., 1] == 0).all()


@pytest.mark.parametrize("last", [12, 500])
def test_early_events_and_censoring_at_one_time(last):
    events = np.random.default_rng(0).uniform(0, 3, 20)
    data = pd.DataFrame({"time": [*events, *[12] * 179, last], "event": [1] * 20 + [0] * 180})
    cure = tc.fit(data, time="time", event="event", seed=0).cure_probability(data[:1], draws=True)
    # As for 180 successes in 200 trials, whose sd is 0.021. The priors differ by about one trial.
    assert float(cure.mean()) == pytest.approx(0.9, abs=0.005)
    assert float(cure.std()) == pytest.approx(0.021, rel=0.1)


def test_tied_times_give_a_sound_fit(trial, quick_fit):
    tied = quick_fit(trial.assign(time=np.floor(trial["time"]) + 0.5), method="mcmc", chains=16)
    tied, exact = tied.summary(), quick_fit(trial).summary()
    assert ((tied["median"] - exact["median"]).abs() < 0.5 * exact["sd"]).all()


@pytest.mark.filterwarnings("ignore::torchcure.ConvergenceWarning")
def test_too_few_distinct_times_warn(trial, quick_fit):
    with pytest.warns(
        tc.DataWarning, match="4 events are at time 0 and the next is at 1, too coarse"
    ):
        quick_fit(trial.assign(time=trial["time"].round()), rounding=None)
    with pytest.warns(tc.DataWarning, match="distinct event times, too few for 12 knots"):
        quick_fit(trial.assign(time=np.ceil(trial["time"] / 4)), rounding=None)


@pytest.mark.parametrize("part", ["incidence", "latency"])
@pytest.mark.parametrize("terms", ["w1 + w1**2", "w2 + scale(w1) ^ 2"])
def test_a_power_that_the_formula_drops_is_warned_of(trial, quick_fit, part, terms):
    with pytest.warns(tc.DataWarning, match=r"no power of .*w1.*I\(x\*\*2\)"):
        quick_fit(trial, **{part: terms})


@pytest.mark.parametrize("terms", ["w1 + I(w1**2)", "(w1 + w2)**2", "w1**2", "`w1**2`"])
def test_a_power_that_takes_effect_is_not_warned_of(trial, quick_fit, terms):
    assert not quick_fit(
        trial.assign(**{"w1**2": trial["w1"] ** 2}), incidence=terms, latency=None
    ).warnings


def test_what_the_first_look_at_many_rows_misses_is_found_in_all(quick_fit):
    """The rank is first judged on every other row, and a grouping on the first hundred."""
    data = tc.simulation.simulate(41_000, seed=0)
    data["rare"] = (data.index % 200 == 101) & (data["event"] == 0)
    with (
        pytest.warns(tc.ConvergenceWarning, match="skewed"),
        pytest.warns(tc.DataWarning, match="'rare' has no event where it is 1"),
    ):
        quick_fit(data.astype({"rare": float}), incidence="w1 + w2 + rare", latency="w1 + w2")
