"""The cure model as a scikit-learn estimator, with scikit-survival's conventions."""

from dataclasses import fields
from functools import cached_property
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd
import torch

from torchcure._optional import require
from torchcure._settings import check_choice, refuse_reordered
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import non_negative
from torchcure.columns.tables import to_pandas
from torchcure.exceptions import interruption
from torchcure.fitting import solve
from torchcure.formulas.learning import Terms
from torchcure.frames.outcomes import Rounding
from torchcure.frames.request import Request
from torchcure.integrations.features import column_effects, part_terms
from torchcure.model.layout import PARTS
from torchcure.model.spec import Spec, check_spec
from torchcure.nn.regression import Shrink
from torchcure.posterior.options import KernelName, Method
from torchcure.predictions.query import Formula, Query
from torchcure.results.fit import Fit, state_of

require("sklearn", "sklearn")

from scipy.sparse import issparse  # noqa: E402
from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils import RegressorTags, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["CureEstimator"]

_TIME, _EVENT, _WEIGHT = "y.time", "y.event", "sample_weight"
_RISK_NODES = 16
_FIELD = "spec__"
# All that a formula may name besides the columns.
_SCOPE = {"np": np, "pd": pd, "torch": torch}


class CureEstimator(BaseEstimator):
    """`tc.fit` for pipelines, grid searches and cross-validation.

    `X` is a frame, or a dense or sparse array whose columns are called x0, x1, and so on. Its
    columns may repeat one another or outnumber the rows, and a constant one is left out. `y` is a
    structured array of the event indicator and then the time, as scikit-survival's `Surv` makes
    it. Predictions are posterior means, over the draws that a `Fit`'s band would use.

    Args:
        incidence, latency: "all" for every column, or a formula in the columns alone, a list of
            names, or None.
        shrink: "incidence", "latency" or "both": the part whose columns go under one `ridge`.
        random_state: An integer seed, a `RandomState`, or None for a new seed at each fit.
        missing, imputations: As in `tc.fit`. With "impute", `X` may hold NaN in every method.
        rounding, spec, method, kernel, chains, warmup, draws, device: As in `tc.fit`.

    Attributes:
        fit_: The `Fit`, for summaries and intervals.
        coef_: The posterior means of the incidence part's slopes, one for each column of `X`.
            Higher means less cure. It is absent if a column has several slopes or shares one.
        feature_importances_: For each column of `X`, the sd over the training rows of the
            incidence terms that read it, in log θ. For a plain number that is `|slope|` × its sd.
        unique_times_: The distinct training times.

    Example:
        The examples of the methods go on from this one.

        >>> import numpy as np
        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> X, y = data[["w1", "w2"]], np.rec.fromarrays([data["event"] == 1, data["time"]])
        >>> estimator = tc.integrations.CureEstimator(method="laplace", random_state=0).fit(X, y)
        >>> estimator.coef_.tolist()
        [1.07, -0.49]
    """

    missing, imputations = "raise", 20  # For pickles of earlier releases.

    def __init__(
        self,
        incidence: Terms = "all",
        latency: Terms = None,
        *,
        shrink: Shrink = None,
        missing: Literal["raise", "impute"] = "raise",
        imputations: int = 20,
        rounding: Rounding = "auto",
        spec: Spec | dict[str, Any] | None = None,
        method: Method = "mcmc",
        kernel: KernelName = "block",
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        random_state: Any = None,
        device: torch.device | str | None = None,
    ) -> None:
        self.incidence = incidence
        self.latency = latency
        self.shrink = shrink
        self.missing = missing
        self.imputations = imputations
        self.rounding = rounding
        self.spec = spec
        self.method = method
        self.kernel = kernel
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.random_state = random_state
        self.device = device

    @with_default_settings
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` counts subjects, as `weights` does in `tc.fit`.

        Example:
            >>> weighted = tc.integrations.CureEstimator(method="laplace", random_state=0)
            >>> weighted.fit(X, y, sample_weight=1 + X["w2"]).coef_.tolist()
            [1.03, -0.48]
        """
        self._forget()
        try:
            self._fit(X, y, sample_weight)
        except BaseException:
            self._forget()
            raise
        if self.fit_.partial:  # A search would otherwise score it, and go on to the next.
            raise interruption({"fit_": self.fit_})
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        refuse_reordered({"X": X, "sample_weight": sample_weight})
        covariates = self._covariates(X, reset=True)
        data = _with_outcomes(covariates, y, sample_weight)
        params = {name: _plain(value) for name, value in self.get_params(deep=False).items()}
        check_choice("shrink", shrink := params["shrink"], (None, *PARTS, "both"))
        weights = np.ones(len(data)) if sample_weight is None else non_negative(data[_WEIGHT])
        counted = covariates[weights > 0]
        labels = list(X.columns if isinstance(X, pd.DataFrame) else range(self.n_features_in_))
        incidence, latency = (
            part_terms(params[part], part, counted, labels, shrink in (part, "both"))
            for part in PARTS
        )
        shared = "rounding", "method", "kernel", "chains", "warmup", "draws", "device"
        request = Request(
            time=_TIME,
            event=_EVENT,
            weights=None if sample_weight is None else _WEIGHT,
            incidence=incidence,
            latency=latency,
            spec=Spec(**self.spec) if isinstance(self.spec, dict) else self.spec,
            seed=_seed(self.random_state),
            progress=False,
            scope=_SCOPE,
            missing=params["missing"],
            imputations=params["imputations"],
            **{name: params[name] for name in shared},
        )
        self.fit_ = solve(data, request, needs_full_rank=False)
        self.unique_times_ = np.unique(data[_TIME])
        if self.missing == "impute":  # Importances are spreads over the first imputation's rows.
            first = self.fit_.completed()[0][weights > 0]
            counted = counted.assign(**{str(x): first[x].array for x in counted if x in first})
        slopes, self.feature_importances_ = column_effects(self.fit_, counted, weights[weights > 0])
        if slopes is not None:
            self.coef_ = slopes

    def _forget(self) -> None:
        """Drop all that a fit has set. scikit-learn takes any of it as proof of a fit."""
        for name in [x for x in vars(self) if x.endswith("_") or x == "_columns"]:
            delattr(self, name)

    def __getattr__(self, name: str) -> Any:
        if name == "coef_" and "fit_" in vars(self):
            raise AttributeError(
                "coef_ has one slope for each column of X, and here a column has several or "
                "shares one, as with a label of three levels or an interaction. fit_.summary() has "
                "every slope, and feature_importances_ has one number for each column."
            )
        return object.__getattribute__(self, name)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and with `deep` the spec's fields too, such as `spec__knots`.

        Example:
            >>> estimator.get_params()["spec__knots"]
            12
        """
        params = super().get_params(deep)
        if deep and isinstance(self.spec, Spec | dict | None):
            params |= {f"{_FIELD}{name}": value for name, value in _fields_of(self.spec).items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, including the spec's fields, such as `spec__knots`.

        A `Spec` is frozen, so its fields are changed together, in a copy.

        Fields that make no valid `Spec` are kept as a dict. The error then comes from `fit`, where
        a search can give that setting its `error_score` and go on.

        Example:
            >>> tc.integrations.CureEstimator().set_params(spec__tail="open").spec.tail
            'open'
        """
        super().set_params(**{key: x for key, x in params.items() if not key.startswith(_FIELD)})
        changes = {
            key.removeprefix(_FIELD): _plain(x)
            for key, x in params.items()
            if key.startswith(_FIELD)
        }
        if changes:
            current = _fields_of(self.spec)
            for name in changes:
                check_choice("A field of spec", name, list(current))
            try:
                changed = Spec(**current | changes)
            except (ValueError, TypeError):
                self.spec = current | changes
            else:
                if changed != (Spec() if self.spec is None else self.spec):
                    self.spec = changed
        return self

    def predict(self, X: Any) -> np.ndarray:
        """A risk score, (n,): the expected event-free time lost before the horizon.

        Higher is worse. It reflects both cure and timing, and is finite where medians are not.

        Example:
            >>> estimator.predict(X[:2]).tolist()
            [13.9, 9.4]
        """
        frame = self._covariates(X)
        # Gauss-Legendre quadrature of 1 − S, in √t.
        nodes, weights = np.polynomial.legendre.leggauss(_RISK_NODES)
        roots, horizon = (nodes + 1) / 2, self.fit_.horizon
        return (1 - _survival(self.fit_, frame, horizon * roots**2)) @ (horizon * roots * weights)

    def predict_cure_probability(self, X: Any) -> np.ndarray:
        """The probability of never having the event, (n,).

        Example:
            >>> estimator.predict_cure_probability(X[:2]).tolist()
            [0.09, 0.32]
        """
        return _mean(self.fit_, self._covariates(X), lambda d, _: d.cure_probability)[:, 0]

    def predict_survival(self, X: Any, times: Any) -> np.ndarray:
        """The population survival, (n, times).

        Example:
            >>> estimator.predict_survival(X[:2], [5, 10]).tolist()
            [[0.62, 0.26], [0.80, 0.53]]
        """
        return _survival(self.fit_, self._covariates(X), times)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """For each row, a function from times to survival; or its values at `unique_times_`.

        Like scikit-survival's step functions, each has those times as `x` and its values there as
        `y`. Calling it gives the model's own value at any time.

        Example:
            >>> [float(curve(5)) for curve in estimator.predict_survival_function(X[:2])]
            [0.62, 0.80]
        """
        return self._functions(X, return_array, is_hazard=False)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Minus the log of `predict_survival_function`, in the same forms.

        Example:
            >>> [float(curve(5)) for curve in estimator.predict_cumulative_hazard_function(X[:2])]
            [0.5, 0.2]
        """
        return self._functions(X, return_array, is_hazard=True)

    def _functions(self, X: Any, return_array: bool, is_hazard: bool) -> np.ndarray:
        check_choice("return_array", _plain(return_array), (True, False))
        frame = self._covariates(X)
        curves = _Curves(self.fit_, frame.copy(), is_hazard)
        if return_array:
            return curves.table(slice(None), self.unique_times_)
        return np.array([_Curve(curves, row, self.unique_times_) for row in range(len(frame))])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean log predictive density of the rows. Higher is better.

        Example:
            >>> estimator.score(X, y)
            -2.28
        """
        refuse_reordered({"X": X, "sample_weight": sample_weight})
        data = _with_outcomes(self._covariates(X), y, sample_weight)
        data = data if _WEIGHT in data else data.assign(**{_WEIGHT: 1.0})
        return float(np.average(self.fit_.log_score(data), weights=non_negative(data[_WEIGHT])))

    def _covariates(self, X: Any, *, reset: bool = False) -> pd.DataFrame:
        if not reset:
            check_is_fitted(self)
        # A frame may hold labels, and `tc.fit` names the column of any bad value.
        X = to_pandas(X)
        is_frame = isinstance(X, pd.DataFrame)
        # Explainers pass a frame's rows as an array, and shap erases `feature_names_in_` first.
        columns = None if reset else getattr(self, "_columns", None)
        is_from_frame = columns is not None and not is_frame and not issparse(X)
        checks: Any = {"dtype": None, "ensure_all_finite": False} if is_from_frame else {}
        if self.missing == "impute" and not is_from_frame:
            checks = {"ensure_all_finite": "allow-nan"}
        X = np.array(X, dtype=object) if is_from_frame and isinstance(X, list | tuple) else X
        X = validate_data(
            self, X, reset=reset, skip_check_array=is_frame, accept_sparse="csr", **checks
        )
        if (names := getattr(self, "feature_names_in_", None)) is None:
            names = [f"x{j}" for j in range(self.n_features_in_)] if columns is None else columns
        if reset and is_frame:
            self._columns = list(names)
        frame = pd.DataFrame(X.toarray() if issparse(X) else X).set_axis(names, axis=1)
        return frame if reset else frame.infer_objects()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "impute"
        # `partial_dependence` asks for a regressor, though `predict` is no estimate of y.
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags


class _Curves:
    """The survival or cumulative hazard functions of a frame's rows."""

    _is_hazard = False  # For pickles of earlier releases.

    def __init__(self, fit: Fit, frame: pd.DataFrame, is_hazard: bool) -> None:
        self._fit, self._frame, self._is_hazard = fit, frame, is_hazard

    def table(self, rows: slice, times: np.ndarray) -> np.ndarray:
        """The functions' values for some rows, (rows, times)."""
        survival = _survival(self._fit, self._frame.iloc[rows], times)
        with np.errstate(divide="ignore"):
            return 0 - np.log(survival) if self._is_hazard else survival

    def at(self, row: int, times: Any) -> Any:
        """One row's values. Scorers ask each row for the same times, so all are computed."""
        flat = np.array(times, dtype=float).ravel()
        last = getattr(self, "_last", None)
        if last is None or not np.array_equal(flat, last[0]):
            last = self._last = flat, self.table(slice(None), flat)
        return last[1][row].reshape(np.shape(times)).copy()[()]


class _Curve:
    """One row's function of time, with the attributes of scikit-survival's `StepFunction`."""

    a, b, domain = 1.0, 0.0, (0.0, np.inf)

    def __init__(self, curves: _Curves, row: int, x: np.ndarray) -> None:
        self._curves, self._row, self.x = curves, row, x

    @cached_property
    def y(self) -> np.ndarray:
        """The values at `x`, computed when first read: rows × distinct times can be vast."""
        return self._curves.table(slice(self._row, self._row + 1), self.x)[0]

    def __call__(self, times: Any) -> Any:
        if np.array_equal(times, self.x):  # As in a plot of a few rows, which needs no others.
            return self.y.copy()
        return self._curves.at(self._row, times)


def _plain(value: Any) -> Any:
    """A NumPy scalar as Python's own. A grid that is an array holds the like of `np.str_`."""
    return value.item() if isinstance(value, np.generic) else value


def _fields_of(spec: Spec | dict[str, Any] | None) -> dict[str, Any]:
    if isinstance(spec, dict):
        return _fields_of(None) | spec
    spec = check_spec(spec)
    return {field.name: getattr(spec, field.name) for field in fields(spec)}


def _survival(fit: Fit, frame: pd.DataFrame, times: Any) -> np.ndarray:
    return _mean(fit, frame, lambda d, at: d.survival(at.grid), Query(state_of(fit)).times(times))


@with_default_settings
def _mean(fit: Fit, frame: pd.DataFrame, formula: Formula, axis: Any = None) -> np.ndarray:
    query = Query(state_of(fit), progress=False)
    subjects = query.read(frame, axis)
    return query.tabulate(subjects, formula, axis, lambda x: x.mean(0)[..., None].cpu())[..., 0]


def _seed(random_state: Any) -> int | None:
    if random_state is None or isinstance(random_state, int | np.integer):
        return cast(int | None, random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31, dtype=np.int64))


def _with_outcomes(covariates: pd.DataFrame, y: Any, sample_weight: Any) -> pd.DataFrame:
    if y is None:
        raise ValueError("CureEstimator requires y to be passed, but the target y is None.")
    fields = y.dtype.names if isinstance(y, np.ndarray) else None
    if fields is None or len(fields) != 2 or y.ndim != 1:
        raise ValueError(
            "y must be a structured array of the event indicator and then the time, such as "
            "sksurv.util.Surv.from_arrays(event, time)."
        )
    columns = {_EVENT: y[fields[0]], _TIME: y[fields[1]]}
    if sample_weight is not None:
        columns[_WEIGHT] = np.asarray(sample_weight)
    for name, values in columns.items():
        if name in covariates:
            raise ValueError(f"X must not have a column called {name!r}. Rename it.")
        if values.shape != (len(covariates),):
            raise ValueError(
                f"{name} must have a value for each of X's {len(covariates):,} rows; "
                f"got shape {values.shape}."
            )
    return covariates.assign(**columns)
