import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sksurv import metrics
from sksurv.util import Surv

import torchcure as tc
from torchcure.integrations import CureEstimator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"method": "laplace", "draws": 100, "random_state": 0}


@pytest.fixture
def rows(trial):
    return trial[["w1", "w2"]], Surv.from_dataframe("event", "time", trial)


def test_it_is_the_same_fit_for_frames_and_arrays(trial, rows, quick_fit):
    X, y = rows
    fit = quick_fit(trial, latency=None, draws=100)
    for data in (X, X.to_numpy(), X.to_numpy().tolist()):
        model = CureEstimator(**QUICK).fit(data, y)
        cure, survival = fit.cure_probability(draws=True), fit.survival(None, [2, 9], draws=True)
        assert model.predict_cure_probability(data) == pytest.approx(cure.mean((0, 1)).numpy())
        assert model.predict_survival(data, [2, 9]) == pytest.approx(survival.mean((0, 1)).numpy())
        assert model.score(data, y) == pytest.approx(fit.log_score().mean())


def test_formulas_labels_and_weights(trial, rows, quick_fit):
    weights = 1 + trial.index % 2
    model = CureEstimator("scale(w1) + site", ["w2"], **QUICK)
    model.fit(trial[["w1", "w2", "site"]], rows[1], sample_weight=weights)
    options = {"incidence": "scale(w1) + site", "latency": "w2", "draws": 100}
    assert model.fit_.summary().equals(
        quick_fit(trial.assign(n=weights), weights="n", **options).summary()
    )


def test_risk_ranks_subjects_whose_medians_are_infinite():
    data = tc.simulation.simulate(400, incidence={"Intercept": -2, "w1": 0.7}, latency={}, seed=0)
    X = data[["w1"]].sort_values("w1")
    model = CureEstimator(**QUICK).fit(data[["w1"]], Surv.from_dataframe("event", "time", data))
    assert np.isinf(model.fit_.quantile(X)["median"]).mean() > 0.9
    assert (np.diff(model.predict(X)) > 0).all()
    kept = model.fit_.restricted_mean(X, model.fit_.horizon, draws=True).mean((0, 1)).flatten()
    assert model.predict(X) == pytest.approx(model.fit_.horizon - kept.numpy(), rel=1e-3)


def test_pipelines_searches_and_cross_validation(rows):
    X, y = rows
    pipeline = make_pipeline(StandardScaler(), CureEstimator(**QUICK))
    grid = {"cureestimator__incidence": [None, "all"], "cureestimator__spec": [tc.Spec(knots=6)]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_["cureestimator__incidence"] == "all"
    assert np.isfinite(cross_val_score(clone(pipeline), X, y, cv=3)).all()
    assert pickle.loads(pickle.dumps(search)).predict(X) == pytest.approx(search.predict(X))


def test_scikit_survivals_scorers(rows):
    X, y = rows
    model, times = CureEstimator(**QUICK), np.linspace(3, 12, 5)
    for scorer in (
        metrics.as_concordance_index_ipcw_scorer(model, tau=15),
        metrics.as_cumulative_dynamic_auc_scorer(model, times),
    ):
        assert scorer.fit(X, y).score(X, y) > 0.65
    expected = metrics.integrated_brier_score(
        y, y, model.fit(X, y).predict_survival(X, times), times
    )
    assert metrics.as_integrated_brier_score_scorer(model, times).fit(X, y).score(
        X, y
    ) == pytest.approx(-expected)


def test_mistakes_are_named(rows):
    X, y = rows
    with pytest.raises(NotFittedError):
        CureEstimator().predict(X)
    with pytest.raises(ValueError, match="structured array"):
        CureEstimator().fit(X, y["time"])
    with pytest.raises(ValueError, match="no column 'seed'"):
        CureEstimator("I(w1 * seed)", **QUICK).fit(X, y)
    with pytest.raises(ValueError, match="each of X's 200 rows"):
        CureEstimator().fit(X, y[:5])
    with pytest.raises(ValueError, match="feature names should match"):
        CureEstimator(**QUICK).fit(X, y).predict(X[["w2", "w1"]])


class PlainTargets(CureEstimator):
    """scikit-learn's checks pass a numeric y, from which this makes a survival outcome."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._outcome(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._outcome(y), sample_weight)

    @staticmethod
    def _outcome(y):
        if y is None:
            return None
        time = 1 + np.abs(np.asarray(y, dtype=float).ravel())
        return np.rec.fromarrays([time < time.max() if np.ptp(time) else time > 0, time])


INAPPLICABLE = {
    "check_sample_weight_equivalence_on_dense_data": "it has more columns than rows",
    "check_fit2d_1sample": "one row is refused, but not in scikit-learn's words",
}


@estimator_checks.parametrize_with_checks(
    [PlainTargets(method="laplace", draws=20)], expected_failed_checks=lambda _: INAPPLICABLE
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)
