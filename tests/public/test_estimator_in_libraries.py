"""`CureEstimator` under explainers, feature selectors, searches and scikit-survival's habits."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import torchcure as tc
from torchcure.integrations import CureEstimator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"method": "laplace", "draws": 40, "random_state": 0}
DATA = tc.simulation.simulate(
    400, incidence={"Intercept": 0, "w1": 0.15, "w2": -1.2}, latency={}, seed=0
)
Y, RNG = np.rec.fromarrays([DATA["event"] == 1, DATA["time"]]), np.random.default_rng(0)
X = pd.DataFrame({"noise": RNG.normal(size=400), "x": DATA["w1"], "arm": DATA["w2"]})
LABELLED = X.assign(
    arm=np.where(X["arm"] == 1, RNG.choice(["low", "high"], 400), "none"),
    flag=RNG.random(400) < 0.5,
    grade=pd.Categorical(RNG.integers(3, size=400)),
)


@pytest.mark.parametrize(
    "frame", [X, LABELLED, LABELLED.drop(columns="arm").astype({"x": "Float64"})]
)
def test_an_explainer_may_erase_the_names_and_pass_arrays(frame):
    estimator = CureEstimator(**QUICK).fit(frame, Y)
    expected, rows = estimator.predict(frame[:9]), frame[:9].to_numpy()
    as_shap_has_it = copy.deepcopy(estimator)
    as_shap_has_it.feature_names_in_ = None
    forms = [rows, rows.tolist(), pd.DataFrame(rows, columns=frame.columns)]
    forms += [] if frame is LABELLED else [rows.astype(float)]
    for form in forms:
        assert estimator.predict(form) == pytest.approx(expected)
        assert as_shap_has_it.predict(form) == pytest.approx(expected)
    with pytest.raises(ValueError, match="'x'"):
        as_shap_has_it.predict(frame[:9].assign(x=np.nan).to_numpy())


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (X, {"incidence": "C(arm) + x + noise"}),
        (X, {"incidence": "arm + x:noise + x"}),
        (X, {"incidence": "arm + poly(x, 2) + s(noise)"}),
        (X, {"incidence": "(1 | arm) + poly(x, 2)"}),
        (LABELLED, {}),
        (X, {"shrink": "incidence"}),
    ],
)
def test_selection_keeps_the_column_that_matters(frame, options):
    selector = SelectFromModel(CureEstimator(**QUICK | options), max_features=1, threshold=-np.inf)
    assert list(selector.fit(frame, Y).get_feature_names_out()) == ["arm"]


def test_slopes_line_up_with_the_columns_or_are_withheld():
    estimator = CureEstimator("C(arm) + x", **QUICK).fit(X, Y)
    means = estimator.fit_.summary().loc["incidence", "mean"]
    assert estimator.coef_ == pytest.approx([0, means["x"], means.filter(like="arm").item()])
    assert estimator.feature_importances_ == pytest.approx(abs(estimator.coef_) * X.std(ddof=0))
    estimator.set_params(incidence="x * arm").fit(X, Y)
    with pytest.raises(AttributeError, match=r"fit_\.summary"):
        _ = estimator.coef_


def test_a_search_goes_on_past_impossible_settings_given_as_arrays():
    grid = {
        "cureestimator__spec__tail": np.array(["thin", "forecast"]),
        "cureestimator__spec__family": np.array(["promotion", "mixture"]),
        "cureestimator__method": np.array(["laplace"]),
        "cureestimator__shrink": np.array(["incidence"]),
    }
    with pytest.warns(FitFailedWarning, match="cannot be combined"):
        search = GridSearchCV(make_pipeline(CureEstimator(**QUICK)), grid, cv=2).fit(X, Y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).tolist() == [True] * 3 + [False]


def test_an_impossible_setting_survives_cloning_until_it_is_mended():
    estimator = clone(CureEstimator(**QUICK).set_params(spec__knots=-1, spec__tail="zero"))
    assert estimator.get_params()["spec__knots"] == -1
    with pytest.raises(ValueError, match="knots must be"):
        estimator.fit(X, Y)
    assert estimator.set_params(spec__knots=6).spec == tc.Spec(knots=6, tail="zero")


def test_a_failed_fit_leaves_no_fit_behind():
    for estimator in (CureEstimator(**QUICK), CureEstimator(**QUICK).fit(X, Y)):
        with pytest.raises(ValueError, match="structured array"):
            estimator.fit(X[["x"]], DATA["time"])
        with pytest.raises(NotFittedError):
            estimator.predict(X[["x"]])


def test_functions_have_the_x_and_y_of_step_functions():
    estimator = CureEstimator(**QUICK).fit(X, Y)
    times, survival = estimator.unique_times_, estimator.predict_survival_function
    expected = estimator.predict_survival(X[:3], times)
    hazard = estimator.predict_cumulative_hazard_function
    for predict, values in ((survival, expected), (hazard, -np.log(expected))):
        assert predict(X[:3], return_array=True) == pytest.approx(values)
        for curve, row in zip(pickle.loads(pickle.dumps(predict(X[:3]))), values, strict=True):
            assert np.array_equal(curve.x, times) and curve.y == pytest.approx(row)
            assert curve(curve.x) == pytest.approx(row) and curve(times[7]) == pytest.approx(row[7])
