import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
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
    with pytest.raises(ValueError, match='Set shrink="incidence"'):
        CureEstimator().fit(np.random.default_rng(0).random((200, 501)), y)
    with pytest.raises(ValueError, match="feature names should match"):
        CureEstimator(**QUICK).fit(X, y).predict(X[["w2", "w1"]])


def test_what_pipelines_hand_over_gives_the_same_fit(rows):
    X, y = rows[0].astype("float32"), rows[1]
    expected = CureEstimator(**QUICK).fit(X.astype(float), y).predict(X)
    forms = [X, X.to_numpy(), X.set_axis([7, 3], axis=1), polars.from_pandas(X)]
    forms += [sparse.csr_matrix(X), sparse.coo_array(X), X.astype(pd.SparseDtype("float32", 0))]
    for data in forms:
        assert CureEstimator(**QUICK).fit(data, y).predict(data) == pytest.approx(expected)
    assert CureEstimator([3], **QUICK).fit(forms[2], y).coef_.nonzero()[0].tolist() == [1]


def test_repeated_columns_share_their_effect(trial, rows, quick_fit):
    (X, y), options = rows, QUICK | {"draws": 600}
    plain = CureEstimator(**options).fit(X, y)
    assert plain.coef_ == pytest.approx(plain.fit_.summary()["mean"][1:].to_numpy())
    coded = OneHotEncoder().fit_transform(X[["w2"]])
    wide = sparse.hstack([X[["w1"]].to_numpy(), 2 * X[["w1"]].to_numpy(), coded])
    model = CureEstimator(**options).fit(wide, y)
    slopes = np.array([[1, 2, 0, 0], [0, 0, -1, 1]]) @ model.coef_
    # Two sets of 600 draws differ by sd · √(2 / 600).
    assert (abs(slopes - plain.coef_) < 4.5 * plain.fit_.summary()["sd"][1:] / 300**0.5).all()
    with pytest.raises(ValueError, match="repeat one another"):
        quick_fit(trial.assign(twice=2 * trial["w1"]), incidence="w1 + twice")


@pytest.mark.parametrize("shrink", [None, "both"])
def test_a_constant_column_changes_nothing(rows, shrink):
    (X, y), model = rows, CureEstimator(latency="all", shrink=shrink, **QUICK)
    expected, slopes = model.fit(X, y).predict(X), model.coef_
    model.fit(X.assign(rare=0, site="a"), y)
    assert model.predict(X.assign(rare=1e6, site="b")) == pytest.approx(expected)
    assert model.coef_ == pytest.approx([*slopes, 0, 0])
    assert np.isfinite(CureEstimator("w2 * rare", **QUICK).fit(X.assign(rare=0), y).coef_).all()


def test_shrinking_is_the_formulas_ridge(trial, rows, quick_fit):
    X, y = rows
    model = CureEstimator(latency=["w1"], shrink="incidence", **QUICK).fit(X, y)
    fit = quick_fit(trial, incidence="ridge(w1, w2)", draws=100)
    assert model.fit_.summary().equals(fit.summary())
    assert model.coef_ == pytest.approx(fit.draws["incidence:ridge"].mean((0, 1)).numpy())
    for wrong in ({"shrink": "latency"}, {"shrink": "incidence", "incidence": "w1 + w2"}):
        with pytest.raises(ValueError, match="To shrink the"):
            CureEstimator(**wrong).fit(X, y)


@pytest.mark.parametrize("shrink", [None, "incidence"])
def test_more_columns_than_rows(rows, shrink):
    X = np.random.default_rng(3).standard_normal((40, 120)) + rows[0][["w1"]][:40].to_numpy()
    model = CureEstimator(shrink=shrink, **QUICK).fit(X, rows[1][:40])
    law = model.fit_.to_module()(*model.fit_.design_matrices(pd.DataFrame(X).add_prefix("x")))
    assert np.ptp(law.log_theta.numpy() - X @ model.coef_) < 1e-8
    assert np.isfinite(model.predict(X)).all()


@pytest.mark.parametrize("spec", [None, tc.Spec(tail="zero")])
def test_a_search_over_the_specs_fields(rows, spec):
    model = CureEstimator(spec=spec, **QUICK)
    search = GridSearchCV(
        make_pipeline(model), {"cureestimator__spec__knots": np.array([5, 7])}, cv=2
    )
    best = search.fit(*rows).best_estimator_[-1]
    assert len(set(search.cv_results_["mean_test_score"])) == 2
    assert best.fit_.spec.knots == best.get_params()["spec__knots"] in (5, 7)
    assert best.fit_.spec.tail == ("thin" if spec is None else "zero")
    assert model.set_params(**model.get_params()).spec is spec
    with pytest.raises(ValueError, match="A field of spec must be one of"):
        model.set_params(spec__nots=5)


def test_a_random_state_is_drawn_from(rows):
    def slopes(state):
        return CureEstimator(**QUICK | {"random_state": state}).fit(*rows).coef_.tolist()

    state = np.random.RandomState(0)
    assert slopes(np.random.RandomState(0)) == slopes(state) != slopes(state)


def test_inspection(rows):
    X, y = rows[0].astype(float).assign(noise=np.random.default_rng(3).random(200)), rows[1]
    model = make_pipeline(StandardScaler(), CureEstimator(**QUICK)).fit(X, y)
    curve = partial_dependence(model, X, ["w1"], grid_resolution=3)
    expected = [model.predict(X.assign(w1=x)).mean() for x in curve["grid_values"][0]]
    assert curve["average"][0] == pytest.approx(expected)
    importance = permutation_importance(model, X, y, n_repeats=2, random_state=0).importances_mean
    assert importance[0] > 5 * abs(importance[2])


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


_TO_SEVEN_DIGITS = "it asks for 1e-7, and the mode is found to less: these fits differ by 2e-7"
INAPPLICABLE = {
    "check_sample_weight_equivalence_on_dense_data": _TO_SEVEN_DIGITS,
    "check_sample_weight_equivalence_on_sparse_data": _TO_SEVEN_DIGITS,
    "check_supervised_y_2d": "y is a structured array, never a column of numbers",
}


@estimator_checks.parametrize_with_checks(
    [PlainTargets(method="laplace", draws=20)], expected_failed_checks=lambda _: INAPPLICABLE
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)
