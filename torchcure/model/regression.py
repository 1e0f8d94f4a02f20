"""The cure model with two linear predictors."""

from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchcure._settings import check_count, check_number
from torchcure.model.data import CureData
from torchcure.model.distribution import CureDistribution
from torchcure.model.head import CureHead, begin_at
from torchcure.model.layout import Layout, Sections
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
        self.layout = Layout(spec, p, q)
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
        begin_at(model.head, start)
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
        for parameter, values in zip(self._sections(None), self._sections(w), strict=True):
            parameter.copy_(values)

    def forward(
        self, incidence: Tensor, latency: Tensor | None = None, w: Tensor | None = None
    ) -> CureDistribution:
        """The distribution of event times for covariates (n, p) and (n, q)."""
        return distributions(self, w)(incidence, latency)

    def log_likelihood(self, data: CureData, w: Tensor | None = None) -> Tensor:
        """Each row's log-likelihood times its weight, (..., n)."""
        rows = self(data.incidence, data.latency, w).log_prob(
            data.time, data.event, entry=data.entry, upper=data.upper, background=data.background
        )
        return rows if data.weights is None else rows * data.weights.to(rows.dtype)

    def log_posterior(self, data: CureData, tau: Tensor | float, w: Tensor | None = None) -> Tensor:
        """The penalized log-posterior log p(data | w) + log p(w | τ), up to a constant, (...)."""
        w = self.vector() if w is None else w
        _, beta, gamma = self.layout.split(w)
        deviation = (torch.cat([beta, gamma], -1) - self.prior_mean) / self.prior_sd
        twice = deviation.square().sum(-1) + self.head.baseline.prior.level.roughness(w)
        if not isinstance(tau, Tensor):
            tau = w.new_tensor(check_number("tau", tau, 0))
        (penalty,) = self.layout.penalties(w)
        twice = twice + tau * penalty.roughness(w) - penalty.rank * tau.log()
        return self.log_likelihood(data, w).sum(-1) - twice / 2

    def coefficients(self, w: Tensor | None = None) -> dict[str, Tensor]:
        """Under "incidence" (β0, β), "latency" (γ) and "phi" (K), for the columns as given."""
        phi, beta, gamma = self._sections(w)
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

    def _sections(self, w: Tensor | None) -> Sections:
        own = Sections(self.head.phi, self.incidence, self.latency)
        return own if w is None else self.layout.split(w)


def expanded(model: PromotionTimeCure, x: Tensor, z: Tensor | None) -> tuple[Tensor, Tensor]:
    """What the incidence and latency coefficients multiply, from the columns as given."""
    layout = model.layout
    p, q = layout.width("incidence"), layout.width("latency")
    z = x.new_zeros((*x.shape[:1], 0)) if z is None else z
    if x.ndim != 2 or x.shape[1] != p or z.shape != (len(x), q):
        raise ValueError(
            f"incidence and latency must have shapes (n, {p}) and (n, {q}); "
            f"got {tuple(x.shape)} and {tuple(z.shape)}."
        )
    x, z = (x - model.centre[:p]) / model.spread[:p], (z - model.centre[p:]) / model.spread[p:]
    return layout.expand("incidence", x), layout.expand("latency", z)


def distributions(
    model: PromotionTimeCure, w: Tensor | None
) -> Callable[[Tensor, Tensor | None], CureDistribution]:
    """The model's `forward` at w, for many blocks of rows: the baseline is evaluated once."""
    phi, beta, gamma = model._sections(w)
    curve = model.head.baseline(model.head.baseline.constrain(phi))

    def of(incidence: Tensor, latency: Tensor | None) -> CureDistribution:
        x, z = (columns.to(beta.dtype).T for columns in expanded(model, incidence, latency))
        return CureDistribution((beta @ x).to(beta.dtype), (gamma @ z).to(beta.dtype), curve)

    return of
