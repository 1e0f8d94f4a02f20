"""Survival data as tensors, checked on entry."""

import copy
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcure._settings import refuse_reordered
from torchcure._torch_internals import is_traced as is_traced
from torchcure._torch_internals import value_of

# A block of so many rows stays in the cache, and its temporaries need no fresh memory.
ROWS_AT_ONCE = 8_192
OUTCOMES = ("time", "event", "entry", "upper", "weights", "background")


def demand(valid: Tensor, message: str) -> bool:
    """Raise a ValueError unless all of `valid` holds. False means that it cannot be read."""
    if is_traced():
        return False
    if (holds := value_of(valid.all())) is None:
        return False
    if not holds:
        rows = torch.atleast_1d(~valid).nonzero()[:, 0].unique()
        raise ValueError(f"{message}; see rows {rows[:5].tolist()}.")
    return True


def as_rows(name: str, values: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """One value a row: (n, 1) becomes (n,), and anything that would broadcast is refused."""
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must be a tensor; got {type(values).__name__}.")
    flat = values.squeeze(-1) if values.ndim == 2 else values
    if shape is None:
        if flat.ndim > 1:
            raise ValueError(f"{name} must have shape (n,) or (n, 1); got {tuple(values.shape)}.")
        return flat
    if flat.ndim > 1 or flat.numel() != (shape[0] if shape else 1):
        raise ValueError(
            f"{name} must hold one value for each of the {shape[0] if shape else 1} rows, "
            f"as (n,) or (n, 1); got {tuple(values.shape)}."
        )
    return flat if flat.shape == shape else flat.reshape(shape)


def outcome_rules(
    time: Tensor,
    event: Tensor,
    entry: Tensor | None = None,
    upper: Tensor | None = None,
    weights: Tensor | None = None,
    background: Tensor | None = None,
    importance: Tensor | None = None,
) -> dict[str, Tensor]:
    """What outcomes must satisfy, and the rows that do."""
    rules = {}
    if event.dtype != torch.bool:
        rules["event must be 0 (censored) or 1 (event)"] = (event == 0) | (event == 1)
    amounts = {"time": time, "weights": weights, "background": background, "importance": importance}
    for name, values in amounts.items():
        if values is not None:
            rules[f"{name} must be finite and not negative"] = (values >= 0) & (values < np.inf)
    if entry is not None:
        rules["entry must lie between 0 and time"] = (entry >= 0) & (entry <= time)
    if upper is not None:
        rules["upper must be finite and at least time, where there is an event"] = (event == 0) | (
            upper.isfinite() & (upper >= time)
        )
    return rules


@dataclass(frozen=True, init=False, eq=False)
class CureData:
    """n rows of survival data. Arrays and lists are converted to tensors on `time`'s device.

    Args:
        time: The event or censoring time, (n,).
        event: 1 or True for an event, (n,).
        incidence: The covariates of the cure part, (n, p), without an intercept.
        latency: The covariates of the timing part, (n, q).
        entry: The time from which the row is observed, for delayed entry, (n,).
        upper: An event with upper > time fell somewhere in (time, upper], (n,).
        weights: How many subjects each row stands for, (n,).
        background: The expected hazard from other causes at `time`, or within the interval, (n,).
        importance: The factor of `weights` that is a sampling weight, (n,). It changes no
            likelihood, only how subjects are counted when a horizon is chosen or follow-up judged.

    Example:
        >>> rows = CureData([2.0, 5.0, 9.0], [1, 0, 1], incidence=[[0.3], [1.2], [-0.5]])
        >>> rows[1:].time.tolist()
        [5.0, 9.0]
    """

    time: Tensor
    event: Tensor
    incidence: Tensor
    latency: Tensor
    entry: Tensor | None
    upper: Tensor | None
    weights: Tensor | None
    background: Tensor | None
    importance: Tensor | None = None

    def __init__(
        self,
        time: Any,
        event: Any,
        incidence: Any = None,
        latency: Any = None,
        *,
        entry: Any = None,
        upper: Any = None,
        weights: Any = None,
        background: Any = None,
        importance: Any = None,
    ) -> None:
        optional = {"entry": entry, "upper": upper, "weights": weights, "background": background}
        optional["importance"] = importance
        covariates = {"incidence": incidence, "latency": latency}
        refuse_reordered({"time": time, "event": event} | covariates | optional)
        time = torch.atleast_1d(as_rows("time", _tensor(time)))
        time = time if time.dtype == torch.float32 else time.double()
        columns = {
            name: as_rows(name, _tensor(values), time.shape).to(time)
            for name, values in (optional | {"event": event}).items()
            if values is not None
        }
        for message, valid in outcome_rules(time, **columns).items():
            demand(valid, message)
        columns |= {
            "time": time,
            "event": columns["event"].bool(),
            "incidence": as_covariates("incidence", incidence, time),
            "latency": as_covariates("latency", latency, time),
        }
        self.__dict__.update(dict.fromkeys(optional) | columns)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | Tensor) -> "CureData":
        """The rows in a slice, a mask or a tensor of indices."""
        return self._map(lambda values: values[rows])

    def to(self, device: torch.device | str) -> "CureData":
        """The same data on another device.

        Example:
            >>> CureData([2.0, 5.0], [1, 0]).to("cpu").time.device.type
            'cpu'
        """
        return self._map(lambda values: values.to(device))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "CureData":
        changed = object.__new__(CureData)
        for field in fields(self):
            values = getattr(self, field.name)
            changed.__dict__[field.name] = None if values is None else change(values)
        return changed


def taken(data: CureData, positions: Tensor) -> CureData:
    """`data[positions]`, twice as fast."""
    return data._map(lambda values: values.index_select(0, positions))


def time_bits(data: CureData) -> Tensor:
    """Integers that sort as the times do. Torch sorts them five times as fast."""
    return data.time.detach().double().abs().view(torch.int64)


def time_order(data: CureData) -> Tensor:
    """The indices of the rows with weight, in order of time, in which searches are quick."""
    order = time_bits(data).argsort(stable=True)
    return order if data.weights is None else order[data.weights[order] > 0]


def outcomes_of(data: CureData) -> CureData:
    return CureData(**{name: getattr(data, name) for name in (*OUTCOMES, "importance")})


def censored_at(data: CureData, end: Tensor | float) -> CureData:
    """The rows as they stood at a time, or each at its own. An interval goes by its middle."""
    upper = data.time if data.upper is None else torch.where(data.event, data.upper, data.time)
    event = data.event & ((data.time + upper) / 2 <= end)
    columns = {"time": torch.where(event, data.time, upper), "upper": upper, "entry": data.entry}
    changed = copy.copy(data)
    vars(changed).update(
        {
            name: x.clamp(max=end)
            for name, x in columns.items()
            if x is not None and getattr(data, name) is not None
        },
        event=event,
    )
    return changed


def case_weights(data: CureData) -> Tensor:
    return torch.ones_like(data.time) if data.weights is None else data.weights


def entry_times(data: CureData) -> Tensor:
    """When each row came under observation: 0 unless its entry was delayed."""
    return torch.zeros_like(data.time) if data.entry is None else data.entry


def midpoint_times(data: CureData) -> Tensor:
    """One time for each row, with an interval-censored event at the middle of its interval."""
    if data.upper is None:
        return data.time
    return torch.where(data.event, (data.time + data.upper) / 2, data.time)


def digest(data: CureData) -> str:
    """A hash by which to know the same rows again."""
    return _digests(data)[-1]


def has_digest(data: CureData, saved: str) -> bool:
    """Whether these are the rows behind a digest, which an earlier release may have made."""
    return saved in _digests(data)


def _digests(data: CureData) -> tuple[str, str]:
    """The hash of the rows in float32, as format 3 has it, and one of what float32 hides too.

    Values are rounded first, because a transform may round differently when it is replayed.
    """
    state = hashlib.sha256()
    names = [field.name for field in fields(data) if field.name != "importance"]
    tables = [x.detach() for name in names if (x := getattr(data, name)) is not None]
    for values in tables:
        for block in values.split(ROWS_AT_ONCE):
            state.update(block.float().cpu().contiguous().numpy())
    coarse = state.hexdigest()
    for values in (x.reshape(len(x), -1) for x in tables if x.is_floating_point() and x.numel()):
        low, high = values.amin(0).double(), values.amax(0).double()
        # Columns that lie far from 0 for their range, such as timestamps, get a grid of their own.
        step = (high - low) / 4_093
        is_far = (step > 0) & (step < low.abs() * torch.finfo(torch.float32).eps)
        steps = (values[:, is_far] / step[is_far].log2().round().exp2()).round()
        state.update(steps.cpu().numpy().tobytes())
    return coarse, state.hexdigest()


def as_covariates(name: str, values: Any, like: Tensor) -> Tensor:
    """A finite matrix with a row for each of `like`'s. None gives no columns."""
    if values is None:
        return like.new_zeros((len(like), 0))
    matrix = _tensor(values).to(like.device)
    matrix = matrix.unsqueeze(-1) if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != len(like):
        raise ValueError(
            f"{name} must have shape ({len(like)}, columns); got {tuple(matrix.shape)}."
        )
    # A sum is finite only if its terms are, and is four times as quick to look at.
    sums = matrix.detach().sum(1, dtype=torch.promote_types(matrix.dtype, torch.float32))
    demand(sums.isfinite(), f"{name} must be finite")
    return matrix if matrix.is_floating_point() else matrix.to(like.dtype)


def _tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values
    # Through NumPy, Python floats stay in double precision and a Series loses its index.
    return torch.from_numpy(np.require(np.asarray(values), requirements=["C", "W"]))
