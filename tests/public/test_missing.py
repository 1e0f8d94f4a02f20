"""Missing covariates: imputation, new rows with gaps, and the pool of a user's own imputations."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc

QUICK = {"time": "time", "event": "event", "method": "laplace", "seed": 0}
IMPUTE = QUICK | {"missing": "impute", "imputations": 3}
FORMULA = "arm * age + log(marker) + stage"
INCOMPLETE = ["age", "marker", "stage"]
few_imputations = pytest.mark.filterwarnings("ignore:.*too few imputations")


def simulate(rows, seed=0):
    """Age decides the arm, and interacts with it. Early events have more gaps."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=rows)
    arm = (age + rng.logistic(size=rows) > 0).astype(int)
    stage = np.digitize(0.6 * age + rng.logistic(size=rows), [-0.6, 0.9])
    marker = np.exp(0.3 * age + 0.6 * rng.normal(size=rows))
    theta = np.exp(-0.4 * arm + 0.9 * age - 0.6 * arm * age + 0.4 * np.log(marker) + 0.2 * stage)
    causes = rng.poisson(theta)
    time = np.where(causes, 2 * (rng.exponential(size=rows) / causes.clip(1)) ** (2 / 3), np.inf)
    end = rng.uniform(5, 16, rows)
    whole = pd.DataFrame({"time": np.minimum(time, end), "event": (time < end).astype(int)})
    whole = whole.assign(arm=arm, age=age, marker=marker, stage=np.array(["I", "II", "III"])[stage])
    chance = np.where(whole["time"] < 1.2, 0.4, 0.12)
    return whole, whole.assign(**{x: whole[x].mask(rng.random(rows) < chance) for x in INCOMPLETE})


WHOLE, GAPS = simulate(400)
NEW = simulate(40, seed=1)[1]


@pytest.fixture(scope="module")
def fit():
    return tc.fit(GAPS, incidence=FORMULA, missing="impute", **QUICK)


@pytest.fixture(scope="module")
def members(fit):
    formula = "arm + scale(age) + s(marker, k=5) + stage"
    return tc.fit_many(fit.completed()[:3], incidence=formula, draws=300, **QUICK)


def reloaded(fit, **options):
    fit.save(file := io.BytesIO(), **options)
    return tc.load(io.BytesIO(file.getvalue()))


@few_imputations
def test_it_recovers_the_full_fit_where_complete_rows_do_not():
    whole, gaps = simulate(4_000)
    full = tc.fit(whole, incidence=FORMULA, **QUICK).summary()
    found = tc.fit(gaps, incidence=FORMULA, **IMPUTE | {"imputations": 10}).summary()
    dropped = tc.fit(gaps.dropna(), incidence=FORMULA, **QUICK).summary()
    # Up to 30% of a column is missing, and so about that share of the information. An estimate's
    # distance from the full fit's then has that share of its variance, and a tenth more for noise.
    error = found["sd"] * np.sqrt(0.3 * 1.1)
    assert ((found["mean"] - full["mean"]).abs() < 3.5 * error).all()
    assert ((dropped["mean"] - full["mean"]).abs() > 3.5 * error).any()
    lost = 1 - (full["sd"] / found["sd"]) ** 2
    assert abs((found["missing_information"] - lost).mean()) < 0.07


def test_the_completed_frames_keep_what_was_observed(fit):
    frames = fit.completed()
    assert len(frames) == 20
    assert GAPS[INCOMPLETE].isna().any().all()
    for frame in frames:
        assert frame.notna().all().all()
        pd.testing.assert_frame_equal(frame.mask(GAPS.isna()), GAPS)
        assert frame["marker"].between(GAPS["marker"].min(), GAPS["marker"].max()).all()
    assert not frames[0].equals(frames[1])


def test_the_printed_fit_counts_the_gaps_and_states_the_assumption(fit):
    text = " ".join(repr(fit).split())
    assert f"{GAPS['age'].isna().sum()} of 'age'" in text
    assert "missing at random" in text
    assert fit.table()["ratio"].notna().all()


def test_a_new_rows_gap_widens_its_interval(fit):
    new = pd.DataFrame({"arm": 0, "age": [0.0, np.nan], "marker": 1.0, "stage": "II"})
    known, unknown = (fit.cure_probability(new).eval("upper - lower")).tolist()
    assert unknown > 2 * known
    mean = fit.cure_probability(new, centre="mean")["mean"]
    assert np.allclose(fit.cure_probability(new, point=True)["estimate"], mean, atol=0.01)


def test_a_new_rows_answer_depends_on_its_covariates_alone(fit):
    answer = fit.survival(NEW, 3).to_numpy()
    others = NEW[::-1].assign(time=1.0, event=1).reset_index(drop=True)
    assert np.allclose(fit.survival(others, 3).to_numpy()[::-1], answer)
    for row in range(6):
        assert np.allclose(fit.survival(NEW[row : row + 1], 3), answer[row])


def test_a_held_out_rows_score_is_its_predictive_probability(fit):
    censored = NEW.assign(event=0)
    survival = fit.survival(censored, "time", draws=True).mean((0, 1)).flatten()
    assert np.allclose(fit.log_score(censored), survival.log())


def test_an_average_fills_its_rows_independently(fit):
    cohort = pd.DataFrame({"arm": [0] * 300, "age": np.nan, "marker": 1.0, "stage": "II"})
    rows = fit.cure_probability(cohort[:1], draws=True)
    average = fit.average_cure(cohort, draws=True)
    assert abs(average.mean() - rows.mean()) < 0.01
    assert average.std() < rows.std() / 3


def test_an_assigned_treatment_does_not_change_the_fills(fit):
    def effect(data):
        return fit.average_cure(data.assign(arm=1), versus=data.assign(arm=0))["median"].item()

    # If the fills followed the assigned arm, the treated would be older, and the effect near 0.
    assert effect(WHOLE.assign(age=np.nan)) == pytest.approx(effect(WHOLE), abs=0.025)
    with pytest.raises(ValueError, match="'age' differs between cohort and versus"):
        fit.average_cure(GAPS, versus=GAPS.assign(age=GAPS["age"] + 1))


def test_the_fitted_rows_use_their_imputations(fit):
    own, frames = fit.log_likelihood(), fit.completed()
    for k in (0, 7):
        torch.testing.assert_close(own[k], fit.log_likelihood(frames[k])[k])
    assert fit.lpml(GAPS) == fit.lpml()
    assert not fit.check()["misfit"].any()
    # With every age missing, a cohort expects the events that it has with none, to a Poisson error.
    whole, blind = (
        fit.check(x).loc["all rows"].iloc[-1] for x in (WHOLE, WHOLE.assign(age=np.nan))
    )
    assert abs(blind["expected"] - whole["expected"]) < 2 * whole["expected"] ** 0.5
    with pytest.raises(ValueError, match="needs the fitted rows' imputations"):
        fit.lpml(NEW)


def test_only_bad_rows_are_coerced(fit):
    new = NEW.assign(stage=NEW["stage"].mask(NEW.index == 3, "IV"))
    with pytest.warns(tc.DataWarning, match="1 of 40 rows"):
        answer = fit.cure_probability(new, errors="coerce")
    assert np.allclose(answer.drop(3), fit.cure_probability(NEW).drop(3))


def test_a_saved_fit_predicts_alike_and_holds_no_value_unless_asked(fit):
    bare, whole = reloaded(fit), reloaded(fit, include_data=True)
    for other in (bare, whole, pickle.loads(pickle.dumps(fit))):
        assert other.summary().equals(fit.summary())
        assert other.survival(NEW, 3).equals(fit.survival(NEW, 3))
        assert repr(other) == repr(fit)
    assert np.array_equal(whole.completed()[4]["age"], fit.completed()[4]["age"])
    assert whole.residuals().equals(fit.residuals())
    fit.save(file := io.BytesIO())
    assert not any(
        x.tobytes() in file.getvalue()
        for x in fit.completed()[0]["age"].dropna().to_numpy()[GAPS["age"].notna()]
    )
    with pytest.raises(ValueError, match="saved without its data"):
        bare.completed()


def test_a_frame_with_no_gap_gives_the_usual_fit():
    usual, found = (tc.fit(WHOLE, incidence=FORMULA, **x) for x in (QUICK, IMPUTE))
    assert found.summary().equals(usual.summary())
    assert repr(found) == repr(usual)
    assert found.cure_probability(NEW).notna().all().all()


@few_imputations
@pytest.mark.parametrize(
    "options",
    [
        {"incidence": "s(age, k=5) + ridge(marker, arm)", "latency": "stage + strata(arm)"},
        {"incidence": "C(grade) + flag + (0 + age | site) + offset(log(marker))"},
        {"incidence": "log(marker - floor)", "sampling_weights": "weight"},
        {"latency": "age", "spec": tc.Spec.parametric("lognormal", family="none")},
        {"incidence": "age", "method": "mcmc", "chains": 4},
    ],
)
def test_gaps_in_other_terms_and_models(options):
    gap = GAPS["age"].isna()
    data = GAPS.assign(
        grade=pd.array(np.arange(400) % 12, "Int64"),
        flag=pd.array(np.arange(400) % 5 == 0, "boolean"),
        site=np.arange(400) // 50,
        weight=1 + GAPS["event"],
        floor=np.where(GAPS["marker"] > 1, 0.5, 0.0),
    )
    data.loc[gap, ["grade", "flag"]] = pd.NA
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = tc.fit(data, **IMPUTE | options)
    assert (fit.completed()[0].dtypes == data.dtypes[fit.completed()[0].columns]).all()
    assert fit.summary()["missing_information"].between(0, 1).all()
    assert fit.survival(data[:30], 3).notna().all().all()
    assert reloaded(fit, include_data=True).log_score(data[:30]).equals(fit.log_score(data[:30]))


@few_imputations
def test_causes_share_their_imputations():
    data = GAPS.assign(end=GAPS["event"] * (1 + GAPS.index % 2))
    options = {x: value for x, value in IMPUTE.items() if x != "event"}
    terms = {1: "age + stage", 2: "age + marker"}
    causes = tc.fit_causes(data, cause="end", censored=0, incidence=terms, **options)
    first, second = (x.completed()[1]["age"] for x in causes.fits.values())
    assert first.equals(second)
    assert causes.completed()[0][INCOMPLETE].notna().all().all()
    censored = NEW.assign(end=0)
    survival = causes.survival(censored, "time", draws=True).mean((0, 1)).flatten()
    assert np.allclose(causes.log_score(censored), survival.log())
    assert reloaded(causes).cumulative_incidence(NEW, 3).equals(causes.cumulative_incidence(NEW, 3))


@few_imputations
def test_a_subjects_spells_share_one_imputation():
    early = GAPS.assign(id=GAPS.index, entry=0.0, time=GAPS["time"] / 2, event=0)
    late = GAPS.assign(id=GAPS.index, entry=GAPS["time"] / 2, marker=WHOLE["marker"])
    spells, options = pd.concat([early, late]), IMPUTE | {"entry": "entry", "subject": "id"}
    frame = tc.fit(spells, incidence="age + marker", **options).completed()[0]
    assert (frame.groupby("id")["age"].nunique() == 1).all()
    assert np.array_equal(frame["marker"][:400], WHOLE["marker"])
    with pytest.raises(ValueError, match="'age' changes between the spells"):
        tc.fit(spells.assign(age=spells["age"] + spells["entry"]), incidence="age", **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"missing": "raise"}, "'age' is missing.*missing=\"impute\""),
        ({"missing": "drop"}, "missing must be"),
        ({"imputations": 1}, "imputations must be"),
        ({"time": "marker"}, "'marker' is missing"),
        ({"weights": "marker"}, "'marker' is missing"),
        ({"subject": "stage"}, "'stage' is missing"),
        ({"incidence": "(1 | stage)"}, "'stage' is missing.*label is not imputed"),
        ({"latency": "strata(stage)"}, "'stage' is missing.*label is not imputed"),
        ({"incidence": "rare"}, "'rare' is missing.*6 observed values are too few"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    data = GAPS.assign(rare=WHOLE["age"].where(WHOLE.index < 6))
    with pytest.raises(ValueError, match=message):
        tc.fit(data, **IMPUTE | {"incidence": "age"} | changes)


def test_fit_many_refuses_to_impute():
    with pytest.raises(ValueError, match="fit_many cannot impute"):
        tc.fit_many([GAPS], **IMPUTE)


def test_too_few_imputations_are_warned_of(fit):
    data = WHOLE.assign(age=WHOLE["age"].where(WHOLE.index % 3 == 0))
    with pytest.warns(tc.ConvergenceWarning, match="too few imputations"):
        tc.fit(data, incidence="age", **IMPUTE | {"imputations": 4})
    assert fit.warnings == []


@few_imputations
def test_more_draws_and_refits():
    fit = tc.fit(GAPS, incidence="age", draws=300, **IMPUTE)
    assert fit.extend(100).draws["incidence"].shape == (3, 400, 2)
    again = reloaded(fit).cure_sensitivity(GAPS, tails="thin", horizons=fit.horizon)
    assert again["median"].item() == pytest.approx(fit.average_cure()["median"].item(), abs=0.01)
    assert fit.backtest(at=2.0, tails="open")["median"].notna().all()


@few_imputations
def test_the_estimator_takes_gaps():
    x, y = GAPS[["arm", "age"]].to_numpy(), np.rec.fromarrays([GAPS["event"] == 1, GAPS["time"]])
    estimator = tc.integrations.CureEstimator(
        missing="impute", imputations=3, method="laplace", random_state=0
    ).fit(x, y)
    assert estimator.coef_[1] > 0.3
    assert np.isfinite([*estimator.predict(x[:20]), estimator.score(x, y)]).all()


@pytest.mark.parametrize("column", ["marker", "stage"])
def test_the_plot_shows_every_imputation(fit, column):
    ax = tc.plots.imputations(fit, column)
    assert sum(len(line.get_xdata()) for line in ax.lines) == (
        21 * 400 if column == "marker" else 60
    )
    ax.figure.clear()


@few_imputations
def test_a_pool_has_its_members_draws_though_their_scaling_differs(members):
    pool, new = tc.pool(members), WHOLE[:5]
    for ask in (
        lambda x: x.survival(new, [1, 4], draws=True),
        lambda x: x.average_cure(draws=True),
        lambda x: x.baseline_survival(2.0, draws=True),
        lambda x: x.log_likelihood(),
        lambda x: x.draws["incidence"],
    ):
        expected = torch.cat([ask(x) for x in members])
        torch.testing.assert_close(ask(pool), expected)
        torch.testing.assert_close(ask(reloaded(pool, include_data=True)), expected)
    each = [x.cure_probability(new, point=True) for x in members]
    assert np.allclose(pool.cure_probability(new, point=True), sum(each) / 3)
    curves = np.stack([x.effects("s(marker)")["median"] for x in (pool, members[0])])
    assert np.abs(np.diff(curves, axis=0)).max() < np.ptp(curves) / 2


@few_imputations
def test_a_pool_says_which_coefficients_mix_scales(members):
    pool = tc.pool(members)
    same = pool.summary().loc["incidence", "same_scale"]
    assert same["arm"] and not same["scale(age)"] and not same["Intercept"]
    assert "different scales" in " ".join(repr(pool).split())
    with pytest.raises(ValueError, match="'age' is missing"):
        pool.cure_probability(NEW)


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (WHOLE, {"incidence": "marker"}, "terms"),
        (WHOLE, {"spec": tc.Spec(knots=8)}, "Spec"),
        (WHOLE[::-1], {}, "outcomes"),
        (WHOLE[1:], {}, "outcomes"),
    ],
)
def test_a_pool_refuses_other_models_and_outcomes(data, changes, message):
    options = QUICK | {"incidence": "age", "draws": 50}
    with pytest.raises(ValueError, match=f"differ in their {message}"):
        tc.pool([tc.fit(WHOLE, **options), tc.fit(data, **options | changes)])
