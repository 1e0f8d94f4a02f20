"""The cure model as a scikit-learn estimator, with scikit-survival's conventions."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchcure._labels import refuse_reordered
from torchcure._optional import require
from torchcure._settings import check_choice
from torchcure.fitting import fit
from torchcure.frames.learning import Terms
from torchcure.frames.outcomes import Rounding, non_negative
from torchcure.frames.tables import to_pandas
from torchcure.model.spec import Spec
from torchcure.posterior.options import KernelName, Method
from torchcure.results.fit import Fit, state_of
from torchcure.results.query import Formula, Query

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["CureEstimator"]

_TIME, _EVENT, _WEIGHT = "y.time", "y.event", "sample_weight"
_RISK_NODES = 16


class CureEstimator(BaseEstimator):
    """`tc.fit` for pipelines, grid searches and cross-validation.

    `X` is a frame, or an array whose columns are called x0, x1, and so on. `y` is a structured
    array of the event indicator and then the time, as scikit-survival's `Surv` makes it.
    Predictions are posterior means.

    Args:
        incidence, latency: "all" for every column, or a formula in the columns alone, a list of
            names, or None.
        random_state: An integer seed, a `RandomState`, or None for a new seed at each fit.
        rounding, spec, method, kernel, chains, warmup, draws, device: As in `tc.fit`.

    Attributes:
        fit_: The `Fit`, for summaries and intervals.
        unique_times_: The distinct training times.
    """

    def __init__(
        self,
        incidence: Terms = "all",
        latency: Terms = None,
        *,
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
        self.rounding = rounding
        self.spec = spec
        self.method = method
        self.kernel = kernel
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` counts subjects, as `weights` does in `tc.fit`."""
        refuse_reordered({"X": X, "sample_weight": sample_weight})
        covariates = self._covariates(X, reset=True)
        data = _with_outcomes(covariates, y, sample_weight)
        options = self.get_params(deep=False)
        for part in ("incidence", "latency"):
            if isinstance(options[part], str) and options[part] == "all":
                options[part] = list(covariates.columns)
        seed = options.pop("random_state")
        if seed is not None and not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        weights = None if sample_weight is None else _WEIGHT
        options |= {"time": _TIME, "event": _EVENT, "weights": weights, "seed": seed}
        self.fit_ = _with_no_locals(partial(fit, data, progress=False, **options))
        self.unique_times_ = np.unique(data[_TIME])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """A risk score, (n,): the expected event-free time lost before the horizon.

        Higher is worse. It reflects both cure and timing, and is finite where medians are not.
        """
        frame = self._covariates(X)
        # Gauss-Legendre quadrature of 1 − S, in √t.
        nodes, weights = np.polynomial.legendre.leggauss(_RISK_NODES)
        roots, horizon = (nodes + 1) / 2, self.fit_.horizon
        return (1 - _survival(self.fit_, frame, horizon * roots**2)) @ (horizon * roots * weights)

    def predict_cure_probability(self, X: Any) -> np.ndarray:
        """The probability of never having the event, (n,)."""
        return _mean(self.fit_, self._covariates(X), lambda d, _: d.cure_probability)[:, 0]

    def predict_survival(self, X: Any, times: Any) -> np.ndarray:
        """The population survival, (n, times)."""
        return _survival(self.fit_, self._covariates(X), times)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """For each row, a function from times to survival; or its values at `unique_times_`."""
        check_choice("return_array", return_array, (True, False))
        frame = self._covariates(X)
        if return_array:
            return _survival(self.fit_, frame, self.unique_times_)
        curves = _Curves(self.fit_, frame)
        return np.array([partial(curves.at, row) for row in range(len(frame))], dtype=object)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean log predictive density of the rows. Higher is better."""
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
        X = validate_data(self, X, reset=reset, skip_check_array=is_frame)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        return pd.DataFrame(X).set_axis(names, axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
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


def _mean(fit: Fit, frame: pd.DataFrame, formula: Formula, axis: Any = None) -> np.ndarray:
    query = Query(state_of(fit), progress=False)
    subjects = query.read(frame, axis)
    return query.tabulate(subjects, formula, axis, lambda x: x.mean(0)[..., None].cpu())[..., 0]


def _with_no_locals(_call: Callable[[], Fit]) -> Fit:
    """A formula can name its caller's variables, and must not find the estimator's."""
    return _call()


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
