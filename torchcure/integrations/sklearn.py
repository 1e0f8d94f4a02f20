"""The cure model as a scikit-learn estimator, with scikit-survival's conventions."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import torch

from torchcure._labels import refuse_reordered
from torchcure._optional import require
from torchcure._settings import check_choice
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import non_negative
from torchcure.columns.tables import to_pandas
from torchcure.exceptions import interruption
from torchcure.fitting import solve
from torchcure.formulas.learning import Terms
from torchcure.frames.outcomes import Rounding
from torchcure.frames.problem import Problem
from torchcure.frames.request import Request
from torchcure.integrations.features import mean_slopes, part_terms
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
        rounding, spec, method, kernel, chains, warmup, draws, device: As in `tc.fit`.

    Attributes:
        fit_: The `Fit`, for summaries and intervals.
        coef_: The posterior means of the incidence part's slopes, where higher means less cure:
            one for each column of `X`, or for each design column if labels or terms make others.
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

    def __init__(
        self,
        incidence: Terms = "all",
        latency: Terms = None,
        *,
        shrink: Shrink = None,
        rounding: Rounding = "auto",
        spec: Spec | None = None,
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
        refuse_reordered({"X": X, "sample_weight": sample_weight})
        covariates = self._covariates(X, reset=True)
        data = _with_outcomes(covariates, y, sample_weight)
        check_choice("shrink", self.shrink, (None, *PARTS, "both"))
        weights = None if sample_weight is None else _WEIGHT
        counted = covariates if weights is None else covariates[non_negative(data[_WEIGHT]) > 0]
        labels = list(X.columns if isinstance(X, pd.DataFrame) else range(self.n_features_in_))
        incidence, latency = (
            part_terms(getattr(self, part), part, counted, labels, self.shrink in (part, "both"))
            for part in PARTS
        )
        shared = "rounding", "spec", "method", "kernel", "chains", "warmup", "draws", "device"
        request = Request(
            time=_TIME,
            event=_EVENT,
            weights=weights,
            incidence=incidence,
            latency=latency,
            seed=_seed(self.random_state),
            progress=False,
            scope=_SCOPE,
            **{name: getattr(self, name) for name in shared},
        )
        self.fit_ = solve(Problem.of(data, request, needs_full_rank=False), request.options())
        self.coef_ = mean_slopes(state_of(self.fit_), list(covariates.columns))
        self.unique_times_ = np.unique(data[_TIME])
        if self.fit_.partial:  # A search would otherwise score it, and go on to the next.
            raise interruption({"fit_": self.fit_})
        return self

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and with `deep` the spec's fields too, such as `spec__knots`.

        Example:
            >>> estimator.get_params()["spec__knots"]
            12
        """
        params = super().get_params(deep)
        if deep and isinstance(spec := Spec() if self.spec is None else self.spec, Spec):
            params |= {f"{_FIELD}{name}": value for name, value in asdict(spec).items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """A `Spec` is frozen, so its fields are changed together, in a copy.

        Example:
            >>> tc.integrations.CureEstimator().set_params(spec__tail="open").spec.tail
            'open'
        """
        super().set_params(**{key: x for key, x in params.items() if not key.startswith(_FIELD)})
        if changes := {
            key.removeprefix(_FIELD): x for key, x in params.items() if key.startswith(_FIELD)
        }:
            spec = check_spec(self.spec)
            for name in changes:
                check_choice("A field of spec", name, list(asdict(spec)))
            if (changed := replace(spec, **changes)) != spec:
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

        Example:
            >>> [float(curve(5)) for curve in estimator.predict_survival_function(X[:2])]
            [0.62, 0.80]
        """
        check_choice("return_array", return_array, (True, False))
        frame = self._covariates(X)
        if return_array:
            return _survival(self.fit_, frame, self.unique_times_)
        curves = _Curves(self.fit_, frame)
        return np.array([partial(curves.at, row) for row in range(len(frame))], dtype=object)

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
        X = validate_data(self, X, reset=reset, skip_check_array=is_frame, accept_sparse="csr")
        X = X.toarray() if issparse(X) else X
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        return pd.DataFrame(X).set_axis(names, axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        # `partial_dependence` asks for a regressor, though `predict` is no estimate of y.
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags


class _Curves:
    """Scorers ask one row after another for the same times, so all rows are computed together."""

    def __init__(self, fit: Fit, frame: pd.DataFrame) -> None:
        self._fit, self._frame = fit, frame
        self._times, self._values = np.empty(0), np.empty((len(frame), 0))

    def at(self, row: int, times: Any) -> Any:
        flat = np.array(times, dtype=float).ravel()
        if not np.array_equal(flat, self._times):
            self._times, self._values = flat, _survival(self._fit, self._frame, flat)
        return self._values[row].reshape(np.shape(times)).copy()[()]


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
