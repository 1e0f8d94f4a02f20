"""The cure model as the last layer of a network."""

import json
from dataclasses import asdict, replace
from typing import Literal

import torch
from torch import Tensor, nn

from torchcure._settings import check_choice, check_number
from torchcure.model.baseline import Baseline
from torchcure.model.data import CureData, as_rows, demand
from torchcure.model.distribution import CureDistribution, log_spent
from torchcure.model.rounding import warn_if_rounded
from torchcure.model.spec import Spec, check_spec, free_size
from torchcure.model.start import Start, choose_start

STATE_FORMAT = 1

# With δ free too, the joint mode has τ = ∞ and a polynomial log hazard whatever the data say.
_TRAINING_DELTA = 0.1


class CureHead(nn.Module):
    """Holds the baseline coefficients φ, and turns two predictors into a distribution.

    Args:
        horizon: T, the end of the spline's range, in the data's time unit. To train a new head,
            let `from_outcomes` choose it.
        spec: The specification; `Spec()` by default.

    Attributes:
        phi: The free baseline coefficients: K of them, or K − 1 with a pinned tail.
        initial_log_theta: A starting value for the bias of the layer that gives `log_theta`.

    Example:
        >>> head = CureHead(horizon=10.0)
        >>> head(torch.zeros(3), torch.zeros(3)).survival([1.0, 5.0]).shape
        torch.Size([3, 2])
    """

    def __init__(
        self,
        horizon: float,
        spec: Spec | None = None,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.spec, self._has_spec = check_spec(spec), spec is not None
        horizon = horizon.item() if isinstance(horizon, Tensor) else horizon
        horizon = check_number("horizon", horizon, 0)
        if self.spec.horizon not in (None, horizon):
            raise ValueError(f"horizon is {horizon:g}, but spec.horizon is {self.spec.horizon:g}.")
        self.phi = nn.Parameter(torch.zeros(free_size(self.spec), device=device, dtype=dtype))
        self.baseline = Baseline(horizon, self.spec, self.phi)
        self.initial_log_theta = 0.0

    @classmethod
    def from_outcomes(
        cls,
        time: Tensor,
        event: Tensor,
        spec: Spec | None = None,
        *,
        entry: Tensor | None = None,
        upper: Tensor | None = None,
        weights: Tensor | None = None,
        dtype: torch.dtype | None = None,
    ) -> "CureHead":
        """A head on `time`'s device, with the horizon and starting values of training outcomes.

        The outcomes are as in `CureData`, and `dtype` is that of φ.
        """
        data = CureData(time, event, entry=entry, upper=upper, weights=weights)
        start = choose_start(data, check_spec(spec))
        if upper is None and check_spec(spec).bins is None:
            warn_if_rounded(data)
        head = cls(start.horizon, spec, device=data.time.device, dtype=dtype)
        begin_at(head, start)
        return head

    @property
    def horizon(self) -> float:
        return self.baseline.horizon

    def forward(self, log_theta: Tensor, log_risk: Tensor | None = None) -> CureDistribution:
        """The distribution of n subjects' event times, computed in at least float32.

        Args:
            log_theta: The incidence predictor, (n,) or (n, 1). Higher means less cure.
            log_risk: The latency predictor, likewise; 0 if left out. Higher means earlier.
        """
        log_theta = as_rows("log_theta", log_theta)
        if log_risk is None:
            log_risk = torch.zeros_like(log_theta)
        log_risk = as_rows("log_risk", log_risk, log_theta.shape)
        is_double = torch.float64 in (log_theta.dtype, log_risk.dtype, self.phi.dtype)
        dtype = torch.float64 if is_double else torch.float32
        curve = self.baseline(self.baseline.constrain(self.phi.to(dtype)))
        return CureDistribution(log_theta.to(dtype), log_risk.to(dtype), curve)

    def penalty(self, tau: Tensor | float | None = None) -> Tensor:
        """The roughness term −log p(φ), up to a constant. It counts once for a whole data set.

        At a fixed τ it is τ‖Dφ‖²/2, plus the weak prior on what D leaves free. By default τ is
        integrated out at δ = 0.1, which gives (ν + rank)/2 · log(1 + ‖Dφ‖²/(νδ)): a weight that
        eases by itself where the data call for a rough hazard.
        """
        prior = self.baseline.prior
        roughness, level = (penalty.roughness(self.phi) for penalty in prior)
        if tau is None:
            nu, rank = self.spec.nu, prior.smoothness.rank
            return ((nu + rank) * torch.log1p(roughness / (nu * _TRAINING_DELTA)) + level) / 2
        if not isinstance(tau, Tensor):
            check_number("tau", tau, 0)
        return (tau * roughness + level) / 2

    def loss(
        self,
        distribution: CureDistribution,
        time: Tensor,
        event: Tensor,
        *,
        dataset_size: float,
        reduction: Literal["mean", "sum", "none"] = "mean",
        tau: Tensor | float | None = None,
        entry: Tensor | None = None,
        upper: Tensor | None = None,
        weights: Tensor | None = None,
        background: Tensor | None = None,
    ) -> Tensor:
        """A batch's loss. Each row costs −weight · log_prob + penalty / dataset_size.

        Over one epoch the rows' costs add up to the negative penalized log-likelihood, for any
        batch size. With a thin tail each event also costs −weight · log F0(T).

        Args:
            distribution: This head's output for the batch.
            dataset_size: The number of training rows, over all batches and ranks.
            reduction: The "mean" or the "sum" of the rows' costs, or "none" for each row's.
            tau: A fixed weight for the roughness, as in `penalty`.
            time, event, entry, upper, weights, background: As in `CureData`.
        """
        if not isinstance(distribution, CureDistribution):
            raise TypeError(
                "distribution must be the head's output, head(log_theta, log_risk); "
                f"got {type(distribution).__name__}."
            )
        check_choice("reduction", reduction, ("mean", "sum", "none"))
        check_number("dataset_size", dataset_size, 0)
        rows = -distribution.log_prob(time, event, entry=entry, upper=upper, background=background)
        if weights is not None:
            weights = as_rows("weights", weights, rows.shape)
            demand(weights.isfinite() & (weights >= 0), "weights must be finite and not negative")
        counts = torch.ones_like(rows) if weights is None else weights.to(rows.dtype)
        rows = rows * counts + self.penalty(tau) / dataset_size
        if self.spec.tail == "thin":
            share = counts * as_rows("event", event, rows.shape).to(rows.dtype)
            fixed = self.spec.tail_weight
            rows = rows - log_spent(distribution, rows.new_zeros(())) * (
                share if fixed is None else fixed / dataset_size
            )
        if reduction == "none":
            return rows
        return rows.mean() if reduction == "mean" else rows.sum()

    def get_extra_state(self) -> Tensor:
        """The horizon, cuts and specification, as the bytes of a JSON text.

        A floating buffer would round the horizon in float32, which can put the last event past
        it. Bytes in a tensor suit `weights_only=True`, safetensors and `value.clone()` alike.
        """
        state = {
            "format": STATE_FORMAT,
            "horizon": self.horizon,
            "cuts": self.baseline.cuts,
            "spec": asdict(self.spec),
        }
        return torch.tensor(list(json.dumps(state).encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        saved = json.loads(bytes(state.to(torch.uint8).tolist()))
        if saved["format"] > STATE_FORMAT:
            raise ValueError(
                f"This state_dict has format {saved['format']}, and this torchcure reads formats "
                f"up to {STATE_FORMAT}. Upgrade torchcure."
            )
        spec = Spec(**saved["spec"])
        own = self.spec if self._has_spec else spec
        if (saved["format"], spec.tail, own.tail) == (1, "zero", "thin"):
            own = replace(own, tail="zero", tail_weight=None)  # The default, when it was saved.
        differences = [
            f"{name}={value!r}"
            for name, value in asdict(spec).items()
            if name != "horizon" and value != getattr(own, name)
        ]
        if differences:
            raise ValueError(
                f"This state_dict was saved with {', '.join(differences)}. "
                "Build the module with the same Spec before loading it."
            )
        self.spec = spec
        horizon = check_number("horizon", saved["horizon"], 0)
        self.baseline = Baseline(horizon, spec, self.phi, saved["cuts"])


def begin_at(head: CureHead, start: Start) -> None:
    if start.cuts is not None:
        head.baseline = Baseline(start.horizon, head.spec, head.phi, start.cuts)
    head.initial_log_theta = start.log_theta
    nn.init.constant_(head.phi, start.log_hazard)
