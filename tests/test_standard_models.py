"""The standard parametric models, with all that a fit has."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchcure as tc
from experiments.parametric import trial
from torchcure.networks import small

FAMILIES = ["promotion", "mixture", "none"]
TIMES = [1.0, 4.0]
LINK = tc.LifeTable({"age": [0, 65], "mx": [0.003, 0.01]}, age="age", rate="mx").link(
    age="age", unit="years"
)


def cohort(n=300, cured=0.35, seed=0):
    """Weibull times with a shape of 1.3, and a hazard ratio of e^0.5 for each unit of x."""
    rng = np.random.default_rng(seed)
    x, arm, end = rng.normal(size=n), np.arange(n) % 2, rng.uniform(6, 14, n)
    time = 2 * (rng.exponential(size=n) * np.exp(-0.5 * x)) ** (1 / 1.3)
    time = np.where(rng.random(n) < cured, np.inf, time)
    data = pd.DataFrame({"time": np.minimum(time, end), "event": time < end, "x": x, "arm": arm})
    return data.assign(
        age=rng.uniform(40, 80, n),
        site=rng.choice(list("abcde"), n),
        count=1 + arm,
        odds=rng.uniform(1, 3, n),
        small=x / 10,
        entry=np.where(arm, 0.3, 0.0),
        whole=np.ceil(4 * data["time"]) / 4,
        lower=lambda d: d["whole"] - 0.25,
        upper=lambda d: d["whole"].where(d["event"], np.inf),
        cause=lambda d: d["event"] * (1 + np.arange(n) // 2 % 2),
    )


DATA = cohort()
COUNTS = pd.DataFrame({"start": [14], "stop": 20, "at_risk": 50, "survivors": 49, "x": 0.0})
FEATURES = {
    "mcmc": {"method": "mcmc", "chains": 8, "warmup": 20, "draws": 25},
    "float32": {"dtype": torch.float32},
    "group": {"latency": "x + (1 | site)"},
    "smooth": {"latency": "x + s(age)"},
    "ridge": {"latency": "ridge(x, age)"},
    "offset": {"latency": "x + offset(small)"},
    "net": {"latency": "x + net(age)"},
    "strata": {"latency": "x + strata(arm)"},
    "entry": {"entry": "entry"},
    "intervals": {"time": ("lower", "upper"), "event": None},
    "rounding": {"time": "whole", "rounding": 0.25},
    "weights": {"weights": "count"},
    "sampling_weights": {"sampling_weights": "odds"},
    "life_table": {"background": LINK},
    "external": {"external": COUNTS},
}


def fit(name, family, data=DATA, **changes):
    arguments = {"time": "time", "event": "event", "latency": "x", "method": "laplace"}
    arguments |= {"draws": 200, "seed": 0, "progress": False} | changes
    return tc.fit(data, spec=tc.Spec.parametric(name, family), **arguments)


def warnings_of(*arguments, **changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [str(warning) for warning in fit(*arguments, **changes).warnings]


# Each of the 21 models meets one feature, and each feature some model.
SWEEP = [
    (list(FEATURES)[k % len(FEATURES)], tc.Spec.DISTRIBUTIONS[k % 7], FAMILIES[k % 3])
    for k in range(21)
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("feature", "name", "family"), SWEEP)
def test_every_feature_serves(feature, name, family, monkeypatch):
    monkeypatch.setattr(small, "_MOST_ROUNDS", 2)  # A network need not be trained well.
    data = cohort(cured=0.35 * (family != "none")).query("time > entry")
    result, new = (
        fit(name, family, data, **FEATURES[feature]),
        DATA[:2].assign(x=[-1, 1], small=0.0),
    )
    new = new.assign(age=60.0, arm=0, site="a")
    survival = result.survival(new, TIMES)
    low, high = survival["median"].unstack().to_numpy()
    assert (low > high).all() and (np.diff(low) < 0).all()
    assert np.isfinite(result.summary()[["median", "sd"]]).all(axis=None)
    overall = result.check().iloc[0]
    assert np.isfinite(overall["expected"]) and np.isfinite(result.residuals()).all(axis=None)
    assert np.isfinite(tc.compare({name: result})[["elpd", "parameters"]]).all(axis=None)
    assert result.backtest(at=2.0, tails=name)[["lower", "upper"]].notna().all(axis=None)
    result.save(file := io.BytesIO())
    pd.testing.assert_frame_equal(
        tc.load(io.BytesIO(file.getvalue())).survival(new, TIMES), survival
    )
    assert name in str(result) and result.draws["baseline"].isfinite().all()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_checks_speak_of_this_model(family):
    rng, arm = np.random.default_rng(0), {"time": "years", "event": "dead", "latency": "arm"}
    arm["incidence"] = None if family == "none" else "arm"
    assert warnings_of("weibull", family, trial(("weibull", family), rng), **arm) == []
    misfit = " ".join(warnings_of("exponential", family, DATA.assign(time=DATA["time"] ** 0.3)))
    assert "exponential distribution cannot follow" in misfit and "steps" not in misfit


def test_only_a_model_with_cure_needs_a_plateau():
    short = DATA.assign(time=DATA["time"].clip(upper=2), event=DATA["event"] & (DATA["time"] < 2))
    assert warnings_of("weibull", "none", short, rounding=None) == []
    assert "rests on the shape" in warnings_of("weibull", "mixture", short, rounding=None)[0]
    with pytest.raises(ValueError, match="nobody to be cured"):
        fit("weibull", "none", short).cure_sensitivity()


def test_a_model_that_the_data_cannot_identify_gets_one_warning():
    few = DATA.assign(time=DATA["time"].clip(upper=0.4), event=DATA["time"] < 0.4)
    (warning,) = warnings_of("gengamma", "none", few, rounding=None)
    assert "cannot identify the shape" in warning


@pytest.mark.filterwarnings("ignore:Leave-one-out")
def test_strata_are_like_fits_apart():
    together = fit("lognormal", "none", cohort(cured=0), latency="strata(arm)")
    apart = [fit("lognormal", "none", x, latency=None) for _, x in cohort(cured=0).groupby("arm")]
    aics = [tc.compare({"one": x})["aic"].item() for x in (together, *apart)]
    assert aics[0] == pytest.approx(aics[1] + aics[2], abs=1e-3)
    assert together.to_arviz().posterior["baseline"].sel(parameter="sdlog[1]").shape == (1, 200)


def test_sensitivity_is_to_the_distribution():
    table = fit("weibull", "mixture").cure_sensitivity()
    assert table.index.get_level_values("tail").tolist() == list(tc.Spec.DISTRIBUTIONS)
    assert table["lower"].iloc[1] < 0.35 < table["upper"].iloc[1]


def test_many_fits_and_the_estimator():
    spec, model = tc.Spec.parametric("weibull", "mixture"), {"method": "laplace", "seed": 0}
    alone, outcomes = fit("weibull", "mixture"), {"time": "time", "event": "event", "latency": "x"}
    first, _ = tc.fit_many([DATA, DATA[:150]], spec=spec, draws=200, **outcomes, **model)
    torch.testing.assert_close(first.model.vector(), alone.model.vector(), atol=0.01, rtol=0)
    estimator = tc.integrations.CureEstimator(
        spec=spec, incidence="1", latency="x", method="laplace"
    )
    estimator.fit(DATA[["x"]], DATA[["event", "time"]].to_records(index=False))
    assert np.corrcoef(estimator.predict(DATA[["x"]]), DATA["x"])[0, 1] > 0.9


@pytest.mark.parametrize(
    ("name", "family"), [("gompertz", "none"), ("lognormal", "mixture"), ("gengamma", "promotion")]
)
def test_a_head_starts_at_the_maximum_and_exports(name, family):
    time, event = torch.tensor(DATA["time"].to_numpy()), torch.tensor(DATA["event"].to_numpy())
    head = tc.CureHead.from_outcomes(
        time, event, tc.Spec.parametric(name, family), dtype=time.dtype
    )
    log_theta = torch.full_like(time, head.initial_log_theta)
    head.loss(head(log_theta), time, event, dataset_size=len(time)).backward()
    assert head.phi.grad.abs().max() < 1e-3

    class Curves(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.head = head

        def forward(self, log_theta, log_risk):
            return self.head(log_theta, log_risk).survival(torch.tensor(TIMES))

    exported = torch.export.export(Curves(), (log_theta, time.cos())).module()
    torch.testing.assert_close(exported(log_theta, time.sin()), Curves()(log_theta, time.sin()))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_backtest_tells_the_right_model_from_a_wrong_one():
    data = cohort(1_500, cured=0)
    tails = {"right": tc.Spec.parametric("weibull", "none"), "wrong": "exponential"}
    table = fit("lognormal", "none", data).backtest(at=1.5, tails=tails).loc[1.5]
    covers = table["observed"].between(table["lower"], table["upper"])
    assert covers.to_dict() == {"right": True, "wrong": False}
    # A spline's incidence covariates become those of the one part that is left.
    spline = tc.fit(data, time="time", event="event", incidence="x", method="laplace", seed=0)
    moved = spline.backtest(at=1.5, tails=tails["right"]).loc[1.5, "weibull none"]
    pd.testing.assert_series_equal(moved, table.loc["right"], check_names=False, atol=0.01)


def book(n=1_500):
    rng, data = np.random.default_rng(1), cohort(n, cured=0)
    issued = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 36, n), "W")
    return data.assign(time=10 * data["time"], issued=issued)


@pytest.mark.parametrize("step", [None, 1])
def test_a_backtest_by_date_sees_nothing_later(step):
    data, date = book(), pd.Timestamp("2020-07-01")
    data = data.assign(time=np.ceil(data["time"])) if step else data
    age = (date - data["issued"]).dt.days / 7
    delayed = data.assign(time=data["time"].where(data["time"] <= age, 2 * data["time"] - age))
    result, dates = (
        fit("weibull", "none", data, rounding=step),
        {"start": "issued", "unit": "weeks"},
    )
    steady, changed = (
        result.backtest(x, date, "weibull", **dates).iloc[0] for x in (data, delayed)
    )
    error = (steady["upper"] - steady["lower"]) / 3.92
    assert abs(steady["observed"] - steady["median"]) < 3.5 * error < 0.06
    # The hazard fell on that date, which a fit of what came before cannot know.
    assert changed["upper"] < changed["observed"] and changed["end"] > 1.5 * steady["end"]
    live = data[(age > 0) & (data["time"] > age)]
    assert steady["observed"] == pytest.approx(
        ((live["time"] - age[live.index]) > steady["end"]).mean(), abs=0.02
    )
    with pytest.raises(ValueError, match="unit"):
        result.backtest(data, date, start="issued")
    with pytest.raises(ValueError, match="No row of column 'issued' is before"):
        result.backtest(data, "2019-01-01", **dates)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_competing_risks_take_counts_and_are_backtested():
    model = {"time": "time", "cause": "cause", "censored": 0, "latency": "x", "seed": 0}
    model |= {"spec": tc.Spec.parametric("weibull", "mixture"), "method": "laplace", "draws": 200}
    counts = COUNTS.assign(at_risk=500, survivors=250)
    plain, informed = (tc.fit_causes(DATA, **model, external=x) for x in (None, {1: counts}))
    gaps = [
        (informed.fits[k].average_cure() - plain.fits[k].average_cure())["median"].item()
        for k in (1, 2)
    ]
    assert gaps[0] < -0.1 and gaps[1] == 0
    with pytest.raises(ValueError, match="dict by cause"):
        tc.fit_causes(DATA, **model, external=counts)
    table = plain.backtest(at=3.0, tails="weibull")
    assert table.index.tolist() == [(1, 3.0, "weibull"), (2, 3.0, "weibull")]
    assert table["observed"].between(table["lower"], table["upper"]).all()
