"""Spells of a subject, sampling weights and outside counts, through the front door."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from torch.testing import assert_close

import torchcure as tc
from torchcure.results.fit import state_of

SPELLS = {"entry": "start", "subject": "id"}
PLAIN = {"incidence": "w2", "latency": None}
COUNTS = pd.DataFrame(
    {"start": [30, 40], "stop": [40, 60], "at_risk": [500, 400], "survivors": [490, 400], "w2": 0}
)


def spells_of(data, cut):
    data = data.assign(id=[f"p{k}" for k in data.index], start=0.0)
    return pd.concat([data.assign(time=cut, event=0), data.assign(start=cut)], ignore_index=True)


def assert_same_mode(one, other):
    assert_close(one.model.coefficients(), other.model.coefficients(), atol=2e-3, rtol=0)


def reloaded(fit):
    fit.save(file := io.BytesIO())
    return tc.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(("write", "rounding"), [(np.floor, "down"), (np.ceil, "up")])
def test_only_a_subjects_last_spell_ends_within_a_step(trial, quick_fit, write, rounding):
    data = trial.assign(time=write(trial["time"])).query("time > 1")
    split = quick_fit(
        spells_of(data, 1.0).sample(frac=1, random_state=0), **SPELLS, rounding=rounding
    )
    assert_same_mode(split, quick_fit(data, rounding=rounding))


@pytest.mark.parametrize("write", [np.ceil, np.abs])
def test_a_spell_of_no_length_is_dropped_and_its_event_kept(trial, quick_fit, write):
    data = trial.assign(time=write(trial["time"]))
    spells = spells_of(data, data["time"])
    spells.loc[200:, "w1"] = 9.0
    with pytest.warns(tc.DataWarning, match=f"200 spells have no.*events of {data['event'].sum()}"):
        assert_same_mode(quick_fit(spells, **SPELLS), quick_fit(data))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.assign(start=0.9 * x["start"]), SPELLS, "spells that overlap.*'p0'"),
        (lambda x: x.assign(event=1), SPELLS, "spell after the event"),
        (lambda x: x.assign(id=None), SPELLS, "'id' is missing"),
        (lambda x: x, {"subject": "id"}, "overlap.*entry="),
        (lambda x: x, {"time": ("start", "time"), "event": None}, "entry='start', time='time'"),
    ],
)
def test_spells_that_cannot_be_are_named(trial, quick_fit, change, options, message):
    with pytest.raises((ValueError, tc.DataWarning), match=message):
        quick_fit(change(spells_of(trial, trial["time"] / 2)), **options)


@pytest.mark.parametrize(
    "weigh",
    [
        lambda x: 1.5 + x["w2"],
        lambda x: 200 + 7 * x.index,
        lambda x: 10 - 9 * x["event"],
    ],
)
def test_weights_that_are_no_counts_are_warned_of(trial, quick_fit, weigh):
    with pytest.raises(tc.DataWarning, match="sampling_weights='weight'"):
        quick_fit(trial.assign(weight=weigh), weights="weight")


def test_a_column_of_censorings_is_not_taken_for_events_in_silence(trial, quick_fit):
    with pytest.raises(tc.DataWarning, match="'CNSR' is read as 1 for an event"):
        quick_fit(trial.assign(CNSR=1 - trial["event"]), event="CNSR")
    assert not quick_fit(trial.assign(CNSR=trial["event"]), event="CNSR").warnings


def test_whole_survey_weights_are_told_from_a_tally_of_rounded_times(quick_fit):
    people = tc.simulation.simulate(600, seed=0).assign(time=lambda x: np.ceil(2 * x["time"]))
    with pytest.raises(tc.DataWarning, match="sampling_weights='weight'"):
        quick_fit(people.assign(weight=200 + people.index % 97), weights="weight")
    # Each month's cohort is followed to one date, and those on a quarterly plan leave only then.
    cells = [(age, plan, t) for age in range(30, 61) for plan in (1, 3) for t in range(age + 1)]
    tally = pd.DataFrame(cells, columns=["age", "plan", "t"]).query("t % plan == 0")
    left = np.exp(np.expm1(-tally["t"] / 15))
    gone = np.exp(np.expm1((tally["plan"] - tally["t"]) / 15)) - left
    tally["event"], tally["time"] = tally["t"] > 0, tally["t"].where(tally["t"] > 0, tally["age"])
    share = gone.where(tally["event"], np.exp(np.expm1(-tally["age"] / 15)))
    tally["weight"] = (1e5 * share).round()
    assert tally["weight"].min() > 25
    with warnings.catch_warnings(action="ignore"):
        fit = quick_fit(tally, weights="weight", incidence=None, latency=None)
    assert not any("sampling_weights" in str(x) for x in fit.warnings)
    # Here follow-up ends in any month, so the survivors' cells are no larger than the events'.
    rng, count = np.random.default_rng(0), 1_000_000
    plan, end = rng.choice([1, 3], count), rng.integers(1, 37, count)
    month = np.ceil(rng.exponential(15, count) / plan) * plan + 99 * (rng.random(count) < 0.3)
    tally = pd.DataFrame({"time": month.clip(max=end), "event": month <= end, "plan": plan})
    tally = tally.value_counts().reset_index()
    with warnings.catch_warnings(action="ignore"):
        fit = quick_fit(tally, weights="count", incidence=None, latency=None)
    assert not any("sampling_weights" in str(x) for x in fit.warnings)


@pytest.fixture(scope="module")
def case_cohort():
    """All the events of 4,000 subjects, and a fifth of the rest."""
    rng = np.random.default_rng(0)
    event, w2 = rng.random(4000) < 0.2, rng.integers(2, size=4000)
    time = np.where(event, rng.uniform(0, 5, 4000), 20.0)
    data = pd.DataFrame({"time": time, "event": event, "w2": w2, "weight": 5.0 - 4 * event})
    return data[event | (rng.random(4000) < 0.2)]


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
def test_a_cured_share_has_the_variance_of_a_weighted_mean(case_cohort, quick_fit, method):
    """With all events early, that share is the estimate. Unstretched, its sd is 20% larger."""
    options = {"incidence": None, "latency": None, "sampling_weights": "weight", "method": method}
    fit = quick_fit(case_cohort, **options, chains=16, draws=100)
    weight, cured = case_cohort["weight"] / case_cohort["weight"].sum(), ~case_cohort["event"]
    sd = np.sqrt(((weight * (cured - weight @ cured)) ** 2).sum())
    loaded = reloaded(fit).extend(60, case_cohort)
    assert_close(loaded.draws, fit.extend(60).draws)
    draws, ess = fit.cure_probability({"any": 0}, draws=True), fit.summary()["ess_tail"].item()
    assert float(draws.mean()) == pytest.approx(weight @ cured, abs=sd / 4)
    assert float(draws.std()) == pytest.approx(sd, rel=4 / np.sqrt(2 * ess))


def test_the_scale_of_sampling_weights_and_the_shape_of_the_file_change_nothing(trial, quick_fit):
    data = trial.assign(weight=1.0 + 3 * trial["event"] * trial["w2"], count=2)

    def sds(rows, **options):
        return quick_fit(rows, sampling_weights="weight", **options).summary()["sd"].to_numpy()

    assert sds(data.assign(weight=data["weight"] * 731.7)) == pytest.approx(sds(data), rel=1e-5)
    assert sds(spells_of(data, data["time"] / 2), **SPELLS) == pytest.approx(sds(data), rel=0.01)
    assert sds(data, weights="count") == pytest.approx(sds(pd.concat([data, data])), rel=0.01)
    # The variance of 200 scores with a kurtosis of about 5 is good to 14%, and its root to 7%.
    assert sds(data.assign(weight=750.5)) == pytest.approx(
        quick_fit(data).summary()["sd"], rel=0.21
    )


def test_each_cause_is_stretched(case_cohort):
    data = case_cohort.assign(end=case_cohort["event"] * (1 + case_cohort.index % 2))
    options = {"time": "time", "sampling_weights": "weight", "method": "laplace", "seed": 0}
    own = tc.fit_causes(data, cause="end", censored=0, **options).fits[1].summary()["sd"]
    alone = tc.fit(data.assign(event=data["end"] == 1), event="event", **options).summary()["sd"]
    assert own.item() == pytest.approx(alone.item(), rel=4 / np.sqrt(4000))


@pytest.mark.parametrize("background", [None, "rate"])
def test_outside_counts_add_their_binomial_likelihood(trial, quick_fit, background):
    data, counts = trial.assign(rate=1e-3), COUNTS.assign(rate=1e-3)
    options = {"incidence": "scale(w2)", "latency": None, "background": background}
    fit, alone = quick_fit(data, external=counts, **options), quick_fit(data, **options)
    assert (fit.horizon, fit.follow_up.last_time) == (60, 60)
    assert_close(fit.design_matrices(data), alone.design_matrices(data))
    assert_close(fit.model.centre, alone.model.centre)
    assert state_of(fit).census == state_of(alone).census
    assert len(fit.residuals()) == len(fit.log_score()) == len(data)

    survival = fit.model(*fit.design_matrices(counts[:1])).survival([30.0, 40, 60])[0].numpy()
    rate = 1e-3 * np.array([10, 20]) * bool(background)
    p, left = survival[1:] / survival[:-1] * np.exp(-rate), counts["survivors"]
    # What the survivors' background adds is a constant, and is left out.
    expected = left @ (np.log(p) + rate) + 10 * (np.log1p(-p[0]))
    rows = state_of(fit).schema.read(data)
    assert float(fit.model.log_likelihood(rows)[len(data) :].sum()) == pytest.approx(
        expected, rel=1e-4
    )
    assert_close(reloaded(fit).extend(5, data).draws, fit.extend(5).draws)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(survivors=450), r"'survivors' is more than 'at_risk' in 1 row"),
        (lambda x: x.assign(stop=35), "'stop' is not after 'start'"),
        (lambda x: x.assign(at_risk=-1), "'at_risk' is negative"),
        (lambda x: x.assign(at_risk=0, survivors=0), "counts nobody"),
        (lambda x: x.assign(w2=np.nan), "'w2' is missing"),
        (lambda x: x.drop(columns="w2"), "no column 'w2'"),
        (lambda x: x.assign(site="east"), "group of .* with no data"),
    ],
)
def test_counts_that_cannot_be_are_refused(trial, quick_fit, change, message):
    with pytest.raises(ValueError, match=f"In external: .*{message}"):
        quick_fit(
            trial,
            external=change(COUNTS.assign(site="west")),
            incidence="w2 + (1 | site)",
            latency=None,
        )


def test_counts_are_set_against_the_rows_where_they_overlap(trial, quick_fit):
    population = tc.simulation.simulate(5_000, cured=40, seed=2).query("w2 == 0")["time"]
    at_risk = np.array([(population > time).sum() for time in (0, 5, 10)])
    counts = COUNTS.assign(start=[0, 5], stop=[5, 10], at_risk=at_risk[:2], survivors=at_risk[1:])

    def contradictions(external):
        fit = quick_fit(trial, external=external, **PLAIN)
        return [str(x) for x in fit.warnings if "contradict" in str(x)]

    assert not contradictions(counts)
    with pytest.warns((tc.MisfitWarning, tc.FollowUpWarning)):  # These counts never level off.
        assert "from 0 to" in contradictions(counts.assign(survivors=counts["at_risk"] - 20))[0]
    with pytest.raises(tc.DataWarning, match="run to 60, past the horizon"):
        quick_fit(trial, external=COUNTS, spec=tc.Spec(horizon=25), **PLAIN)
