"""Net and all-cause predictions, and what a fit says while it predicts."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchcure as tc

QUICK = {"time": "time", "event": "event", "method": "laplace", "draws": 200, "seed": 0}
RATES = pd.DataFrame({"age": range(106), "mx": np.exp(-10 + 0.09 * (np.arange(106) + 0.5))})
NEW = pd.DataFrame({"age": [50.3, 78.6], "treated": [0, 1]})
pytestmark = pytest.mark.filterwarnings("ignore::torchcure.FollowUpWarning")


def registry(origin):
    """Patients whose disease starts at `origin`, on a clock that reads 0 at the age in `age`."""
    rng, n = np.random.default_rng(0), 1_500
    age, treated = np.zeros(n) if origin else rng.uniform(45, 80, n), rng.integers(2, size=n)
    rate = np.exp(-10 + 0.09 * (age + origin))
    other = np.log1p(0.09 * rng.exponential(size=n) / rate) / 0.09
    causes = rng.poisson(np.exp(-0.5 * treated))
    death = np.minimum(other, np.where(causes, rng.exponential(2, n) / causes.clip(1), np.inf))
    data = {"time": origin + death.clip(max=15), "event": death < 15, "entry": float(origin)}
    data = pd.DataFrame(data | {"age": age, "treated": treated})
    link = tc.LifeTable(RATES, age="age", rate="mx").link(age="age", unit="years")
    return tc.fit(data, incidence="treated", entry="entry", background=link, **QUICK)


@pytest.fixture(scope="module")
def fit():
    return registry(0)


def test_all_cause_predictions_share_the_baselines_origin():
    with pytest.warns(tc.DataWarning, match="event-free at 70"):
        fit = registry(70)
    new = {"age": 0.0, "treated": 0}
    for predict in (
        lambda **given: fit.survival(new, [60, 70, 75], all_causes=True, **given),
        lambda **given: fit.quantile(new, all_causes=True, **given),
        lambda **given: fit.cumulative_incidence(new, 80, **given),
        lambda **given: fit.life_years_lost(new, **given),
    ):
        assert np.allclose(predict(), predict(survived=70), rtol=1e-4)
    net, alive = (fit.survival(new, 75, all_causes=x, point=True) for x in (False, True))
    assert np.allclose(alive / net, np.exp(-RATES["mx"][70:75].sum()))


@pytest.mark.parametrize("among", ["population", "susceptible"])
@pytest.mark.parametrize("survived", [None, [1.3, 20.0]])
def test_all_cause_quantiles_invert_all_cause_survival(fit, among, survived):
    given = {"among": among, "survived": survived, "all_causes": True}
    for p in (0.1, 0.5, 0.95):
        times = fit.quantile(NEW, p, draws=True, **given)[0, 7, :, 0]
        left = fit.survival(NEW.assign(t=times.numpy()), "t", draws=True, **given)[0, 7]
        assert np.allclose(left, 1 - p, atol=3e-4)


def test_an_all_cause_hazard_ratio_gives_each_row_its_own_life_table(fit):
    hazards = fit.hazard(NEW, [1, 12], all_causes=True, draws=True)
    ratio = fit.hazard_ratio(NEW, NEW[:1], [1, 12], all_causes=True, draws=True)
    assert np.allclose(ratio, hazards / hazards[:, :, :1])


def test_all_cause_times_are_drawn_from_all_cause_survival(fit):
    times = fit.sample_times(NEW.loc[[1] * 50], all_causes=True, seed=0)
    alive = fit.survival(NEW[1:], [2, 12], all_causes=True, draws=True).mean((0, 1, 2))
    seen = [(times > t).double().mean() for t in (2, 12)]
    assert times.isfinite().all()
    assert np.allclose(seen, alive, atol=4 * 0.5 / times.numel() ** 0.5)


def test_net_quantities_are_labelled_net(fit, trial, quick_fit):
    for predict in (fit.survival, fit.hazard, fit.restricted_mean, fit.average_survival):
        assert predict(NEW, 5).attrs == {"survival": "net"}
        assert predict(NEW, 5, all_causes=True).attrs == {"survival": "all-cause"}
        assert "net" in predict.__doc__
    assert "Predictions are net" in " ".join(repr(fit).split())
    assert not quick_fit(trial).survival(trial, 5).attrs


def test_a_far_time_is_warned_of_once_for_a_fit(trial, quick_fit):
    fits = quick_fit(trial), quick_fit(trial)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for fit in fits:
            fit.survival(trial[:1], 500)
            fit.restricted_mean(trial[:1], 600)
    assert ["rests on an assumption" in str(x.message) for x in seen] == [True, True]


@pytest.mark.parametrize("score", ["lpml", "cpo", "waic", "log_score"])
def test_scores_show_a_bar_only_if_asked(fit, score, capsys):
    getattr(fit, score)(progress=False)
    assert not capsys.readouterr().err
    getattr(fit, score)(progress=True)
    assert "100%" in capsys.readouterr().err
