"""The cure model with two linear predictors."""

from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchcure._settings import check_count
from torchcure.model.baseline import BaselineCurve
from torchcure.model.data import CureData
from torchcure.model.distribution import CureDistribution
from torchcure.model.head import CureHead
from torchcure.model.spec import Spec, check_spec
from torchcure.model.start import choose_start, covariate_moments, pooled_outcomes


class PromotionTimeCure(nn.Module):
    """log θ = β0 + x'β and log risk = z'γ, on a `CureHead`. `from_data` is the usual way in.

    The parameters refer to the standardised columns, and `coefficients` reports them for the
    columns as given. Where a method takes `w`, a batch (..., dimension) of vectors
    [φ, β0, β, γ] stands in for the module's own parameters, and leads the result's shape.

    Args:
        horizon: T, in the data's time unit.
        incidence_features: p, the number of columns in x.
        latency_features: q, the number of columns in z.
        spec: The specification, which also chooses between the promotion time and mixture models.
    """

    centre: Tensor  # (p + q,)
    spread: Tensor  # (p + q,)
    prior_mean: Tensor  # (1 + p + q,)
    prior_sd: Tensor  # (1 + p + q,)

    def __init__(
        self,
        horizon: float,
        incidence_features: int = 0,
        latency_features: int = 0,
        spec: Spec | None = None,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        p = check_count("incidence_features", incidence_features, 0)
        q = check_count("latency_features", latency_features, 0)
        self.head = CureHead(horizon, spec, device=device, dtype=dtype)
        spec, like = self.spec, self.head.phi.detach()
        self.incidence = nn.Parameter(like.new_zeros(1 + p))
        self.latency = nn.Parameter(like.new_zeros(q))
        intercept_sd = spec.intercept_sd or (1.0 if spec.tail == "open" else 10.0)
        sds = [intercept_sd, *[spec.incidence_sd] * p, *[spec.latency_sd] * q]
        means = [spec.intercept_mean or 0.0, *[0.0] * (p + q)]
        self.register_buffer("centre", like.new_zeros(p + q))
        self.register_buffer("spread", like.new_ones(p + q))
        self.register_buffer("prior_mean", like.new_tensor(means))
        self.register_buffer("prior_sd", like.new_tensor(sds))

    @classmethod
    def from_data(
        cls,
        data: CureData,
        spec: Spec | None = None,
        *,
        dtype: torch.dtype = torch.float64,
        group: dist.ProcessGroup | None = None,
    ) -> "PromotionTimeCure":
        """A model on the data's device, with their horizon, scaling and starting values.

        Args:
            group: The process group whose ranks each hold a shard of the rows.
        """
        spec = check_spec(spec)
        start = choose_start(pooled_outcomes(data, group), spec)
        p, q = data.incidence.shape[1], data.latency.shape[1]
        model = cls(start.horizon, p, q, spec, device=data.time.device, dtype=dtype)
        model.head._begin_at(start)
        with torch.no_grad():
            model.incidence[0] = start.log_theta
            if spec.tail == "open" and spec.intercept_mean is None:
                model.prior_mean[0] = start.log_theta
            if spec.standardize:
                centre, spread = covariate_moments(data, group)
                model.centre.copy_(centre)
                model.spread.copy_(spread)
        return model

    @property
    def spec(self) -> Spec:
        return self.head.spec

    def vector(self) -> Tensor:
        """The module's own parameters as one vector w."""
        return torch.cat([self.head.phi, self.incidence, self.latency])

    @torch.no_grad()
    def assign(self, w: Tensor) -> None:
        """Set the module's own parameters to one vector w."""
        for parameter, values in zip(self._split(None), self._split(w), strict=True):
            parameter.copy_(values)

    def forward(
        self, incidence: Tensor, latency: Tensor | None = None, w: Tensor | None = None
    ) -> CureDistribution:
        """The distribution of event times for covariates (n, p) and (n, q)."""
        return CureDistribution(*self._predictors(incidence, latency, w), self._curve(w))

    def _predictors(self, x: Tensor, z: Tensor | None, w: Tensor | None) -> tuple[Tensor, Tensor]:
        _, beta, gamma = self._split(w)
        x, z = self._standardized(x, z)
        log_theta = beta[..., :1] + beta[..., 1:] @ x.to(beta.dtype).T
        return log_theta, (gamma @ z.to(gamma.dtype).T).to(beta.dtype)

    def _curve(self, w: Tensor | None) -> BaselineCurve:
        return self.head.baseline(self.head.baseline.constrain(self._split(w)[0]))

    def log_likelihood(self, data: CureData, w: Tensor | None = None) -> Tensor:
        """Each row's log-likelihood times its weight, (..., n)."""
        rows = self(data.incidence, data.latency, w).log_prob(
            data.time, data.event, entry=data.entry, upper=data.upper, background=data.background
        )
        return rows if data.weights is None else rows * data.weights.to(rows.dtype)

    def log_posterior(self, data: CureData, tau: Tensor | float, w: Tensor | None = None) -> Tensor:
        """The penalized log-posterior log p(data | w) + log p(w | τ), up to a constant, (...)."""
        phi, beta, gamma = self._split(w)
        deviation = (torch.cat([beta, gamma], -1) - self.prior_mean) / self.prior_sd
        log_prior = -self.head._penalty(phi, tau) - deviation.square().sum(-1) / 2
        log_tau = torch.as_tensor(tau, dtype=phi.dtype, device=phi.device).log()
        normalizer = len(self.head.penalty_root) / 2 * log_tau
        return self.log_likelihood(data, w).sum(-1) + log_prior + normalizer

    def coefficients(self, w: Tensor | None = None) -> dict[str, Tensor]:
        """Under "incidence" (β0, β), "latency" (γ) and "phi" (K), for the columns as given."""
        phi, beta, gamma = self._split(w)
        p = beta.shape[-1] - 1
        slopes = torch.cat([beta[..., 1:], gamma], -1) / self.spread
        shifts = slopes * self.centre
        intercept = beta[..., :1] - shifts[..., :p].sum(-1, keepdim=True)
        return {
            "incidence": torch.cat([intercept, slopes[..., :p]], -1),
            "latency": slopes[..., p:],
            # The basis sums to 1, so moving z's origin shifts every coefficient alike.
            "phi": self.head.baseline.constrain(phi) - shifts[..., p:].sum(-1, keepdim=True),
        }

    def _split(self, w: Tensor | None) -> tuple[Tensor, ...]:
        own = (self.head.phi, self.incidence, self.latency)
        if w is None:
            return own
        sizes = [len(part) for part in own]
        if w.shape[-1:] != (sum(sizes),):
            raise ValueError(f"w must have shape (..., {sum(sizes)}); got {tuple(w.shape)}.")
        return w.split(sizes, -1)

    def _standardized(self, x: Tensor, z: Tensor | None) -> tuple[Tensor, Tensor]:
        p, q = len(self.incidence) - 1, len(self.latency)
        z = x.new_zeros((*x.shape[:1], 0)) if z is None else z
        if x.ndim != 2 or x.shape[1] != p or z.shape != (len(x), q):
            raise ValueError(
                f"incidence and latency must have shapes (n, {p}) and (n, {q}); "
                f"got {tuple(x.shape)} and {tuple(z.shape)}."
            )
        return (x - self.centre[:p]) / self.spread[:p], (z - self.centre[p:]) / self.spread[p:]


def distributions(
    model: PromotionTimeCure, w: Tensor
) -> Callable[[Tensor, Tensor], CureDistribution]:
    """The model's `forward` at w, for many blocks of rows: the baseline is evaluated once."""
    curve = model._curve(w)
    return lambda x, z: CureDistribution(*model._predictors(x, z, w), curve)
