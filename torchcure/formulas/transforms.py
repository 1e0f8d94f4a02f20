"""The transforms that learn from the rows, such as scale() and bs(). Formulaic computes them.

A state holds all that is needed besides the column, so a call's other arguments are read only once.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from torchcure.columns.file_formats import before_widening
from torchcure.columns.reading import Array, BadRows
from torchcure.formulas.tree import MAX_COLUMNS

State = dict[str, Any]

# From the name in a formula to the operation in a frozen tree.
KINDS = {
    **dict.fromkeys(("scale", "center", "standardize"), "scale"),
    **dict.fromkeys(("cr", "cs", "cc"), "cr"),
    "poly": "poly",
    "bs": "bs",
}
_MAX_DEGREE = {"bs": 100, "poly": MAX_COLUMNS}
_EXTRAPOLATIONS = ("raise", "clip", "na", "zero", "extend")
_SPLINE = ("lower_bound", "upper_bound", "knots", "extrapolation")
_FIELDS = {
    "scale": ("center", "scale"),
    "poly": ("degree", "alpha", "norms2"),
    "bs": (*_SPLINE, "degree", "include_intercept"),
    "cr": (*_SPLINE, "cyclic", "constraints"),
}
_OUTSIDE = (
    "Some rows lie outside a spline's range, which by default is that of the fitted rows. Fit "
    "with bs(..., extrapolation='clip'), or with a wider lower_bound and upper_bound."
)


def apply(kind: str, x: Any, state: State | list[State]) -> Any:
    """Transform a column with a state that has been learnt."""
    if isinstance(state, list):  # In format 1, a spline of a basis was one of each of its columns.
        bases = {key: apply(kind, x[key], one) for key, one in zip(x.keys(), state, strict=True)}
        return {f"{key}][{k}": basis[k] for key, basis in bases.items() for k in basis}
    if kind == "scale":
        scaled = TRANSFORMS[kind](_stacked(x), _state=state | {"ddof": 0})
        return dict(zip(x, scaled.T, strict=True)) if isinstance(x, dict) else scaled
    x = _single(x)
    if kind == "poly":
        return TRANSFORMS[kind](x, state["degree"], state["alpha"] is None, _state=dict(state))
    for bound in (state["lower_bound"], state["upper_bound"]):
        x = np.where(x == before_widening(bound), bound, x)  # The bound may be a float32 value.
    outside = (x < state["lower_bound"]) | (x > state["upper_bound"])
    if state["extrapolation"] == "raise" and outside.any():
        raise BadRows(_OUTSIDE, "a value is outside a spline's range", outside)
    options = {k: state[k] for k in ("extrapolation", "degree", "include_intercept") if k in state}
    rows = state.get("constraints")
    return TRANSFORMS[kind](x, **options, _state=state | {"constraints": rows and np.array(rows)})


def _stacked(x: Any) -> Any:
    return np.column_stack(list(x.values())) if isinstance(x, dict) else np.asarray(x)


def _single(x: Any) -> Any:
    x = _stacked(x)
    if x.shape[1:] not in ((), (1,)) or x.ndim == 0 or x.dtype.kind not in "biuf":
        raise ValueError("A spline or polynomial needs one column of numbers.")
    return x.reshape(-1)


def bind(name: str, args: list[Any], keywords: dict[str, Any]) -> tuple[Any, State]:
    """Split a call into its column and its settings by name. Refuse one that is too large."""
    call = inspect.signature(TRANSFORMS[name]).bind(*args, **keywords)
    if "_state" in call.arguments:
        raise ValueError(f"{name} has no argument '_state'.")
    call.apply_defaults()
    (_, x), *rest = call.arguments.items()
    settings = {key: value for key, value in rest if key != "_state"}
    knots = settings.get("knots", ())
    size = max(settings.get("df") or 0, settings.get("degree", 0), np.size(knots))
    if size > MAX_COLUMNS:
        raise ValueError(f"It asks for {size:,} design columns. The limit is {MAX_COLUMNS}.")
    if settings.get("degree", 0) > _MAX_DEGREE.get(name, 0):
        raise ValueError(f"The degree of {name} may be {_MAX_DEGREE[name]} at most.")
    return x, settings


def learn(name: str, x: Any, settings: State, weights: Array | None) -> State:
    """Learn a transform's state, as if each row were repeated as often as its weight says."""
    kind = KINDS[name]
    if np.ndim(_stacked(x)) == 0:
        raise ValueError(f"{name} needs a column. Put one that is named by a number in backticks.")
    x, learnt = _stacked(x) if kind == "scale" else _single(x), dict[str, Any]()
    if x.dtype.kind not in "biuf" or not np.isfinite(x).all():
        raise ValueError(f"What {name} is given is not finite, or not a number, in some rows.")
    if kind == "bs" and settings["knots"] is not None:
        settings = settings | {"knots": sorted(settings["knots"])}  # as formulaic assumes
    TRANSFORMS[name](x, **settings, _state=learnt)
    state = state_from(kind, settings, learnt)
    if kind == "scale" and any(np.size(v) not in (1, x[0].size) for v in state.values()):
        raise ValueError(f"{name} takes one centre and scale for a column, not one for each row.")
    if weights is not None:
        state |= _plain(_WEIGHTED[kind](x.astype(float), weights, settings, state))
    check_state(kind, state)
    return state


def state_from(kind: str, settings: State, learnt: Mapping[str, Any]) -> State:
    """The plain state, from a call's arguments and from what formulaic learnt."""
    known = {"alpha": None, "norms2": None} | settings | dict(learnt)
    state = {field: known[field] for field in _FIELDS[kind]}
    for field, value in state.items():
        if isinstance(value, dict):
            state[field] = [value[k] for k in range(len(value))]
        elif field in ("cyclic", "include_intercept"):
            state[field] = bool(value)
        elif field == "extrapolation":
            state[field] = getattr(value, "value", value)
    return _plain(state)


def _plain(state: State) -> State:
    return {field: np.asarray(value).tolist() for field, value in state.items()}


def _weighted_scale(x: Array, weights: Array, settings: State, state: State) -> State:
    center, scale = state["center"], state["scale"]
    if settings.get("center", True) is True:
        center = np.average(x, 0, weights)
    if settings.get("scale", settings.get("rescale")) is True:
        # Weights that sum to about 1 count no rows, so none can be taken off.
        total, ddof = weights.sum(), settings["ddof"]
        count = total - ddof if total >= ddof + 1 else total
        scale = np.sqrt(weights @ (x - (0 if center is None else center)) ** 2 / count)
    return {"center": center, "scale": scale}


def _weighted_poly(x: Array, weights: Array, settings: State, state: State) -> State:
    """The recurrence P[k+1] = (x − α[k]) P[k] − (N[k] / N[k−1]) P[k−1], with N[k] = Σ w P[k]²."""
    if state["alpha"] is None:
        return {}
    before, current = np.zeros_like(x), np.ones_like(x)
    alpha, norms = [], [weights.sum()]
    for k in range(state["degree"]):
        alpha.append(weights @ (x * current**2) / norms[k])
        before, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * before
        norms.append(weights @ current**2)
    return {"alpha": alpha, "norms2": norms}


def _weighted_bs(x: Array, weights: Array, settings: State, state: State) -> State:
    knots, ends = np.array(state["knots"], float), state["degree"] + 1
    if not settings["df"]:
        return {}
    if state["extrapolation"] != "extend":
        inside = (x >= state["lower_bound"]) & (x <= state["upper_bound"])
        x, weights = x[inside], weights[inside]
    shares = np.linspace(0, 1, len(knots) - 2 * ends + 2)[1:-1]
    knots[ends:-ends] = _quantiles(x, weights / min(weights.mean(), 1), shares)
    return {"knots": knots}


def _quantiles(x: Array, weights: Array, shares: Array) -> Array:
    """np.quantile(np.repeat(x, weights), shares), without the repeats."""
    order = np.argsort(x)
    counts = np.cumsum(weights[order])
    position, fraction = np.divmod((counts[-1] - 1) * shares, 1)
    ranks = np.searchsorted(counts, [position, position + 1], "right")
    below, above = x[order][ranks.clip(max=len(x) - 1)]
    return below + fraction * (above - below)


def _weighted_cr(x: Array, weights: Array, settings: State, state: State) -> State:
    """Weight a cubic spline's centring. Its knots do not depend on the weights."""
    if not isinstance(settings["constraints"], str):
        return {}
    # As formulaic centres it: on the basis before any row is set to zero.
    rule = "extend" if state["extrapolation"] == "zero" else state["extrapolation"]
    basis = apply("cr", x, state | {"constraints": None, "extrapolation": rule})
    return {"constraints": [np.average(_stacked(basis), 0, weights)]}


_WEIGHTED: dict[str, Callable[[Array, Array, State, State], State]] = {
    "scale": _weighted_scale,
    "poly": _weighted_poly,
    "bs": _weighted_bs,
    "cr": _weighted_cr,
}


def check_state(kind: str, state: Any) -> None:
    """Refuse a state that the transform could not have learnt."""
    if kind in ("bs", "cr") and isinstance(state, list) and set(map(type, state)) == {dict}:
        for one in state:
            check_state(kind, one)
        return
    if not isinstance(state, dict) or set(state) != set(_FIELDS[kind]):
        raise ValueError(f"The state of {kind} must hold {', '.join(_FIELDS[kind])}.")
    degree = state.get("degree", 0)
    if type(degree) is not int or not 0 <= degree <= _MAX_DEGREE.get(kind, 0):
        raise ValueError(f"The degree of {kind} is out of range.")
    if not _SOUND[kind](state):
        raise ValueError(
            f"The state of {kind} is not finite, or of the wrong shape. Its column may be constant."
        )


def shape_of(value: Any, depth: int = 2) -> tuple[int, ...] | None:
    """The shape of finite numbers in nested lists of bounded length, or None for anything else."""
    if type(value) in (bool, int, float):
        return () if abs(value) < 1.79e308 else None
    if depth == 0 or not isinstance(value, list) or len(value) > 2 * MAX_COLUMNS:
        return None
    shapes = {shape_of(item, depth - 1) for item in value} or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)


def _is_sound_scale(state: State) -> bool:
    return all(value is None or shape_of(value, 1) is not None for value in state.values())


def _is_sound_poly(state: State) -> bool:
    degree, alpha, norms = state["degree"], state["alpha"], state["norms2"]
    if alpha is None and norms is None:
        return degree > 0
    return (shape_of(alpha), shape_of(norms)) == ((degree,), (degree + 1,)) and min(norms) > 0


def _is_sound_spline(state: State, least: int, flag: str) -> bool:
    return (
        shape_of([state["lower_bound"], state["upper_bound"]]) == (2,)
        and state["lower_bound"] <= state["upper_bound"]
        and state["extrapolation"] in _EXTRAPOLATIONS
        and isinstance(state[flag], bool)
        and len(shape_of(state["knots"], 1) or ()) == 1
        and len(state["knots"]) >= least
        and (state["knots"][0], state["knots"][-1]) == (state["lower_bound"], state["upper_bound"])
    )


def _is_sound_cr(state: State) -> bool:
    if not _is_sound_spline(state, 2, "cyclic") or (np.diff(state["knots"]) <= 0).any():
        return False
    width, shape = len(state["knots"]) - state["cyclic"], shape_of(state["constraints"]) or ()
    return state["constraints"] is None or (shape[1:] == (width,) and shape[0] < width)


_SOUND: dict[str, Callable[[State], bool]] = {
    "scale": _is_sound_scale,
    "poly": _is_sound_poly,
    "bs": lambda state: _is_sound_spline(state, 2 * state["degree"] + 2, "include_intercept"),
    "cr": _is_sound_cr,
}
