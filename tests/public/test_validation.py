"""A fit's `evaluate`, `cross_predict`, `cross_validate` and `importance`."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchcure as tc

pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")

QUICK = {"time": "time", "method": "laplace", "draws": 200, "seed": 0}
TIMES = [5.0, 10.0]
LINK = tc.LifeTable({"age": [0, 65], "mx": [0.01, 0.2]}, age="age", rate="mx").link(
    age="age", unit="months"
)


def rows(seed):
    data, random = tc.simulation.simulate(300, seed=seed), np.random.default_rng(100 + seed)
    more = {"noise": random.normal(size=300), "site": data.index % 3, "age": 60.0 + data.index % 11}
    return data.assign(end=data["event"] * random.integers(1, 3, 300), **more)


DATA, NEW = rows(0), rows(1)


def fitted(data=DATA, **changes):
    return tc.fit(data, **QUICK | {"event": "event", "incidence": "w1 + w2 + noise"} | changes)


def risks(fit, data, **options):
    return 1 - fit.survival(data, TIMES, point=True, **options).to_numpy().reshape(len(data), -1)


def spells(data):
    """Two spells for each subject who outlasts time 3, and w1 changes sign in the second."""
    first = data.assign(id=data.index, start=0.0)
    second = first[first["time"] > 3].assign(start=3.0, w1=lambda x: -x["w1"])
    first = first.assign(
        event=first["event"] * (first["time"] <= 3), time=first["time"].clip(upper=3)
    )
    return pd.concat([second, first], ignore_index=True)


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.fixture(scope="module")
def causes():
    return tc.fit_causes(DATA, cause="end", censored=0, incidence={1: "w1", 2: "w2"}, **QUICK)


def test_a_fit_is_evaluated_as_its_predictions_are(fit):
    outcomes, null = (NEW["time"], NEW["event"], TIMES), fitted(incidence="w2")
    wanted = tc.evaluate(risks(fit, NEW), *outcomes, by=NEW["site"], versus=risks(null, NEW))
    for versus in (null, risks(null, NEW)):
        pd.testing.assert_frame_equal(fit.evaluate(NEW, TIMES, by="site", versus=versus), wanted)


def test_the_cure_auc_ranks_the_events_by_the_horizon(fit):
    risk = 1 - fit.cure_probability(NEW, point=True)["estimate"]
    wanted = tc.evaluate(risk, NEW["time"], NEW["event"], fit.horizon).loc["auc"]
    assert np.allclose(fit.evaluate(NEW, np.inf).loc["auc"], wanted)


def test_weights_and_a_life_table_are_followed():
    data, new = (x.assign(n=1 + x["site"], pull=1 + x["event"]) for x in (DATA, NEW))
    fit = fitted(data, weights="n", sampling_weights="pull", background=LINK)
    weights = {"weights": new["n"], "sampling_weights": new["pull"]}
    wanted = tc.evaluate(
        risks(fit, new, all_causes=True), new["time"], new["event"], TIMES, **weights
    )
    pd.testing.assert_frame_equal(fit.evaluate(new, TIMES), wanted)
    with pytest.raises(ValueError, match="cure AUC is not defined"):
        fit.evaluate(new, np.inf)


@pytest.mark.filterwarnings("ignore::torchcure.MisfitWarning")
def test_a_landmark_takes_each_subjects_covariates_then():
    fit, left = fitted(spells(DATA), entry="start", subject="id"), NEW[NEW["time"] > 4]
    for start, data in ((None, NEW), (3.0, NEW[NEW["time"] > 3]), (4.0, left)):
        data = data.assign(w1=-data["w1"]) if start else data
        wanted = tc.evaluate(risks(fit, data, survived=start), data["time"], data["event"], TIMES)
        pd.testing.assert_frame_equal(fit.evaluate(spells(NEW), TIMES, survived=start), wanted)
    with pytest.raises(ValueError, match="survived=s"):
        fit.evaluate(spells(NEW)[50:].iloc[::-1][20:], TIMES)


def test_rounded_events_count_from_the_end_of_their_step():
    data, new = (x.assign(time=np.floor(x["time"])) for x in (DATA, NEW))
    fit = fitted(data, rounding=("down", 1))
    wanted = tc.evaluate(risks(fit, new), new["time"] + 0.5, new["event"], TIMES)
    assert np.allclose(fit.evaluate(new, TIMES), wanted)
    assert np.allclose(fit.evaluate(new, [5.6, 10.6]).loc["brier"], wanted.loc["brier"])


def test_each_cause_is_evaluated_by_its_cumulative_incidence(causes):
    found = causes.evaluate(NEW, TIMES)
    risk = causes.cumulative_incidence(NEW, TIMES, point=True)["estimate"].xs(2, level="cause")
    assert found.index.names == ["cause", "metric", "time"]
    wanted = tc.evaluate(risk.unstack(), NEW["time"], NEW["end"], TIMES, cause=2)
    pd.testing.assert_frame_equal(found.loc[2], wanted)
    held = causes.cross_predict(TIMES, folds=2)
    wanted = tc.evaluate(held[1], DATA["time"], DATA["end"], TIMES, cause=1)
    pd.testing.assert_frame_equal(causes.cross_validate(TIMES, folds=2).loc[1], wanted)
    assert set(causes.importance(NEW).index) == {"w1", "w2"}


def test_the_fitted_rows_are_said_to_be_optimistic(fit):
    file = io.BytesIO()
    fit.save(file)
    loaded = tc.load(io.BytesIO(file.getvalue()))
    for model, data in ((fit, None), (fit, DATA[::-2].reset_index()), (loaded, DATA)):
        with pytest.warns(tc.DataWarning, match="optimistic"):
            model.evaluate(data, TIMES)
    assert loaded.cross_predict(5, DATA, 2).equals(fit.cross_predict(5, folds=2))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_designs_with_no_metrics_are_refused(causes):
    visits = DATA.assign(low=DATA["time"] / 2, high=DATA["time"].where(DATA["event"] > 0))
    for model, data, message in (
        (fitted(visits, time=("low", "high"), event=None), visits, "interval-censored"),
        (fitted(DATA.assign(h=0.001), background="h"), DATA.assign(h=0.001), "life table"),
        (causes.fits[1], NEW, "Evaluate the CausesFit"),
    ):
        with pytest.raises(ValueError, match=message):
            model.evaluate(data, TIMES)
    with pytest.raises(ValueError, match="no cure"):
        fitted(incidence=None, spec=tc.Spec.parametric("weibull", "none")).evaluate(NEW, np.inf)


@pytest.mark.parametrize(
    "model",
    [
        {"incidence": "scale(w1) + s(noise) + (1 | site)"},
        {"incidence": "net(w1, noise)"},
        {"incidence": "w1 + patchy", "missing": "impute", "imputations": 2},
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nothing_of_a_held_out_row_reaches_its_prediction(model):
    data = DATA.assign(site=DATA.index % 2, patchy=DATA["w2"].mask(DATA.index % 5 == 0))[:200]
    fit, is_held = fitted(data, **model), data["site"] == 0
    # The fold's outcomes all change, and so do the covariates of all but its first rows.
    changed = data.copy()
    changed.loc[is_held, "time"] *= 3
    changed.loc[is_held, "event"] = data["event"][::-1].to_numpy()[is_held]
    changed.loc[is_held & (data.index >= 20), ["w1", "noise"]] *= 5
    before, after = (fit.cross_predict(TIMES, x, groups="site") for x in (data, changed))
    assert np.allclose(before[:20:2], after[:20:2], rtol=0, atol=1e-14)  # Batches round apart.
    assert not np.allclose(before[1::2], after[1::2])


def test_a_fold_is_an_ordinary_fit_to_the_other_rows(fit):
    held = DATA["site"] == 1
    found = fit.cross_predict(TIMES, DATA, groups="site")
    assert np.allclose(found[held], risks(fitted(DATA[~held]), DATA[held]), rtol=1e-12)


def test_folds_balance_events_and_keep_subjects_whole():
    data = spells(DATA)
    # With no covariate, a row's risk shows its fold.
    risk = fitted(data, incidence=None, entry="start", subject="id").cross_predict(5, folds=4)[5.0]
    risk = risk.round(12)
    assert risk.groupby(data["id"]).nunique().max() == 1
    events = data["event"].groupby(risk).sum()
    assert len(events) == 4
    assert np.ptp(events) <= 2


def test_a_fit_and_its_rival_share_their_folds(fit):
    rival = fitted(incidence="w2 + age")
    own, other = (x.cross_predict(TIMES, folds=2) for x in (fit, rival))
    wanted = tc.evaluate(own, DATA["time"], DATA["event"], TIMES, versus=other)
    pd.testing.assert_frame_equal(fit.cross_validate(TIMES, folds=2, versus=rival), wanted)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_level_that_a_fold_lacks_gets_the_mean_of_the_known_ones():
    data = DATA.assign(flag=np.where(DATA.index == 0, "rare", "common"))
    fit = fitted(data, incidence="bs(w1, df=3) + C(site) + flag")
    with pytest.warns(tc.DataWarning, match="never saw"):
        found = fit.cross_predict(TIMES, groups="site")
    rest, own = data[data["site"] > 0], data[data["site"] == 0]
    fold = fitted(rest, incidence="bs(w1, df=3) + C(site)")
    own = own.assign(w1=own["w1"].clip(rest["w1"].min(), rest["w1"].max()))
    wanted = np.mean([risks(fold, own.assign(site=site)) for site in (1, 2)], 0)
    assert np.allclose(found.loc[own.index], wanted)
    assert found.notna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be"),
        ({"folds": 301}, "too few subjects"),
        ({"groups": "site"}, "pass your frame as data"),
        ({"times": 500}, "past the rows' follow-up"),
        ({"survived": 6}, "later than survived"),
        ({"method": "exact"}, "method must be"),
    ],
)
def test_bad_folds_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.cross_validate(**{"times": 5} | options)


def test_importance_is_the_loss_of_log_score(fit):
    found = fit.importance(NEW, repeats=20)
    assert found.index.tolist() == ["w1", "w2", "noise"]
    assert found.loc["w1", "lower"] > found.loc["noise", "upper"]
    random, intact = np.random.default_rng(5), fit.log_score(NEW).mean()
    shuffled = (NEW.assign(w1=random.permutation(NEW["w1"])) for _ in range(20))
    losses = [intact - fit.log_score(x).mean() for x in shuffled]
    assert found.loc["w1", "estimate"] == pytest.approx(
        np.mean(losses), abs=4 * np.std(losses) / 10**0.5
    )
    together = fit.importance(NEW, variables={"both": ["w1", "w2"]})
    assert together.loc["both", "estimate"] > found.loc["w2", "upper"]
    with pytest.raises(ValueError, match="no covariate 'age'"):
        fit.importance(NEW, variables=["age"])


def test_importance_moves_whole_subjects(fit):
    def split(data):
        return spells(data).assign(w1=lambda x: x["w1"].where(x["start"] == 0, -x["w1"]))

    # Splitting rows changes nothing, as long as the subjects come in the same order.
    new = split(NEW).sort_values("id", kind="stable")
    found = fitted(split(DATA), entry="start", subject="id").importance(new)
    assert np.allclose(found, fit.importance(NEW), atol=2e-3)


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    return ax, {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_the_calibration_curve_finds_the_true_risk(fit):
    random = np.random.default_rng(0)
    risk = random.uniform(0.1, 0.9, 4_000)
    ends, censorings = random.exponential(-5 / np.log1p(-(risk**2))), random.exponential(20, 4_000)
    data = DATA.sample(4_000, replace=True, random_state=0).reset_index()
    data = data.assign(time=np.minimum(ends, censorings), event=ends < censorings)
    ax, lines = drawn(tc.plots.calibration, fit, data, 5, risk=risk)
    x, y = lines["Smooth"]
    band = ax.collections[-1].get_paths()[0].vertices
    widths = np.array([np.ptp(band[band[:, 0] == at, 1]) for at in x])
    # Within about four standard errors, which are those of a few hundred subjects at each point.
    assert (np.abs(y - (1 - (1 - x) ** 2)) < widths).all()
    assert 0.02 < np.median(widths) < 0.08
    assert [patch.get_gid() for patch in ax.patches] == ["predictions"]


def test_calibration_takes_a_landmark_and_a_cause(causes):
    ax, lines = drawn(tc.plots.calibration, causes, NEW, 10, cause=1, survived=2)
    risk = causes.cumulative_incidence(NEW[NEW["time"] > 2], 10, survived=2, point=True)
    ends = risk["estimate"].xs(1, level="cause").quantile([0.01, 0.99])
    assert lines["Smooth"][0][[0, -1]] == pytest.approx(ends, abs=0.03)
    assert ax.get_xlabel() == "Predicted risk of cause 1 at 10, from 2"


def test_the_decision_curve_counts_true_and_false_positives(fit):
    data, thresholds = NEW.assign(event=1), np.array([0.2, 0.5])
    risk, is_case = risks(fit, data)[:, 1], data["time"].to_numpy() <= 10
    models = {"ours": fit, "theirs": risk / 2}
    lines = drawn(tc.plots.decision_curve, models, data, 10, thresholds=thresholds)[1]
    for name, own in (("ours", risk), ("theirs", risk / 2), ("Treat all", risk**0)):
        wanted = [np.mean((own >= p) * np.where(is_case, 1, -p / (1 - p))) for p in thresholds]
        assert lines[name][1] == pytest.approx(wanted)


def test_the_plot_of_importance_draws_the_table(fit):
    table = fit.importance(NEW)
    ax = drawn(tc.plots.importance, table, most=2)[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["w1", "w2"]
    assert list(ax.lines[0].get_xdata()) == list(table["estimate"][:2])
