"""The cure model with two linear predictors."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, Literal, NamedTuple, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchcure._settings import check_choice, check_count, check_number
from torchcure._torch_settings import no_autocast
from torchcure.model.baselines import Curve
from torchcure.model.data import CureData, case_weights, demand
from torchcure.model.layout import PARTS, Layout, Sections
from torchcure.model.numerics import at_least_float32, product
from torchcure.model.priors import Penalty
from torchcure.model.spec import Spec, check_spec, tail_of
from torchcure.model.tails import Forecast
from torchcure.model.terms import Columns, Ridge, Term
from torchcure.nn.distribution import CureDistribution
from torchcure.nn.head import CureHead
from torchcure.nn.recorded import begin_at, curve_at
from torchcure.nn.start import (
    choose_start,
    moments,
    pooled,
    pooled_outcomes,
    residualizer,
    subject_columns,
)

Shrink = Literal["incidence", "latency", "both"] | None
_OPTIONAL = ("residualizer", "is_reported")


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
        shrink: The part, or "both", whose columns share a ridge prior with a learnt σ.

    Example:
        The examples of the methods, `find_mode` and `sample` go on from this one.

        >>> import torchcure as tc
        >>> data = tc.simulation.simulate(300, seed=0)
        >>> rows = tc.CureData(data["time"], data["event"], data[["w1", "w2"]], data[["w1"]])
        >>> model = tc.PromotionTimeCure.from_data(rows)
        >>> model.head.horizon
        21.86
    """

    centre: Tensor  # (p + q,)
    spread: Tensor  # (p + q,)
    prior_mean: Tensor  # of the fixed effects
    prior_sd: Tensor
    # With interactions or powers: from the standardised fixed columns to their residuals.
    residualizer: Tensor | None
    # With priors of a user's own: 1 for each fixed effect whose prior is on its reported value.
    is_reported: Tensor | None

    def __init__(
        self,
        horizon: float,
        incidence_features: int = 0,
        latency_features: int = 0,
        spec: Spec | None = None,
        *,
        shrink: Shrink = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        p = check_count("incidence_features", incidence_features, 0)
        q = check_count("latency_features", latency_features, 0)
        self.head = CureHead(horizon, spec, device=device, dtype=dtype)
        self._allocate(p, q, _ridges(shrink, p, q))

    def _allocate(self, p: int, q: int, terms: Sequence[Term]) -> None:
        """Parameters and buffers for matrices of p and q columns, whose last are the terms'."""
        spec, like = self.spec, self.head.phi.detach()
        taken = [sum(term.width for term in terms if term.part == part) for part in PARTS]
        self._layout = Layout(spec, p - taken[0], q - taken[1], terms)
        _refuse_absent_parts(self._layout)
        _, beta, gamma, _, effects = self.layout.split(like.new_zeros(self.layout.size))
        self.incidence, self.latency = nn.Parameter(beta.clone()), nn.Parameter(gamma.clone())
        self.effects = nn.Parameter(effects.clone()) if len(effects) else None

        strata = self.layout.strata
        self.strata = nn.Parameter(like.new_zeros(strata.size)) if strata else None
        intercepts = int(spec.family != "none")
        sds = [spec.intercept_sd or tail_of(spec).intercept_sd] * intercepts
        sds += [spec.incidence_sd] * (p - taken[0]) + [spec.latency_sd] * (q - taken[1])
        means = [spec.intercept_mean or 0.0] * intercepts + [0.0] * (len(sds) - intercepts)
        self.register_buffer("centre", like.new_zeros(p + q))
        self.register_buffer("spread", like.new_ones(p + q))
        self.register_buffer("prior_mean", like.new_tensor(means))
        self.register_buffer("prior_sd", like.new_tensor(sds))
        for name in _OPTIONAL:
            self.register_buffer(name, None)

    @classmethod
    def from_data(
        cls,
        data: CureData,
        spec: Spec | None = None,
        *,
        shrink: Shrink = None,
        dtype: torch.dtype = torch.float64,
        group: dist.ProcessGroup | None = None,
    ) -> "PromotionTimeCure":
        """A model on the data's device, with their horizon, scaling and starting values.

        Args:
            group: The process group whose ranks each hold a shard of the rows.

        Example:
            >>> tc.PromotionTimeCure.from_data(rows, tc.Spec(tail="zero")).head.horizon
            21.86
        """
        terms = _ridges(shrink, data.incidence.shape[1], data.latency.shape[1])
        return model_for(data, spec, terms, dtype, group, cls)

    @property
    def spec(self) -> Spec:
        """The model's specification."""
        return self.head.spec

    @property
    def layout(self) -> Layout:
        """It follows the head's Spec, which a loaded state can change."""
        layout, spec, cuts = self._layout, self.spec, self.head.baseline.cuts
        if layout.spec is not spec or layout.cuts != cuts:
            p, q = (term.width for term in layout.fixed)
            layout = self._layout = Layout(spec, p, q, layout.others, cuts)
        return layout

    def vector(self) -> Tensor:
        """The module's own parameters as one vector w.

        Example:
            >>> model.vector().shape  # 14 + 1 + 2 + 1
            torch.Size([18])
        """
        return torch.cat(list(self._sections(None)))

    def assign(self, w: Tensor) -> None:
        """Set the module's own parameters to one vector w.

        Example:
            >>> twin = tc.PromotionTimeCure.from_data(rows)
            >>> twin.assign(model.vector() + 1)
            >>> torch.equal(twin.vector(), model.vector() + 1)
            True
        """
        with torch.inference_mode(self.incidence.is_inference()), torch.no_grad():
            given = self._sections(w)
            for parameter, values in zip(self._sections(None), given, strict=True):
                parameter.copy_(values)
            if self.layout.strata is not None and self.strata is not None:
                self.strata.copy_(given.variants[: len(self.strata)])

    def forward(
        self, incidence: Tensor, latency: Tensor | None = None, w: Tensor | None = None
    ) -> CureDistribution:
        """The distribution of event times for covariates (n, p) and (n, q).

        Example:
            >>> model(rows.incidence, rows.latency).survival([1.0, 5.0]).shape
            torch.Size([300, 2])
        """
        return distributions(self, w)(incidence, latency)

    def log_likelihood(self, data: CureData, w: Tensor | None = None) -> Tensor:
        """Each row's log-likelihood times its weight, (..., n).

        Example:
            >>> model.log_likelihood(rows).shape
            torch.Size([300])
        """
        rows = self(data.incidence, data.latency, w).log_prob(
            data.time, data.event, entry=data.entry, upper=data.upper, background=data.background
        )
        return rows if data.weights is None else rows * data.weights.to(rows.dtype)

    def log_posterior(self, data: CureData, tau: Tensor | float, w: Tensor | None = None) -> Tensor:
        """The penalized log-posterior log p(data | w) + log p(w | τ), up to a constant, (...).

        With shrunk terms, `tau` has a last axis: the baseline's τ, and then each term's 1 / σ².

        Example:
            >>> model.log_posterior(rows, 10.0, model.vector().expand(4, -1)).shape
            torch.Size([4])
        """
        w = self.vector() if w is None else w
        tau = tau if isinstance(tau, Tensor) else w.new_tensor(check_number("tau", tau, 0))
        if (count := len(self.layout.penalized)) == 1:
            tau = tau.unsqueeze(-1)
        elif tau.shape[-1:] != (count,):
            raise ValueError(f"tau must have shape (..., {count}): one for each penalty.")
        seen = tail_of(self.spec).seen(data, self.head.horizon)
        return self.log_likelihood(seen, w).sum(-1) + log_prior(self, data, tau, w)

    def coefficients(self, w: Tensor | None = None) -> dict[str, Tensor]:
        """Under "incidence" (β0, β), "latency" (γ) and "phi" (K), for the columns as given.

        A penalized term's are under its part and name, as in "incidence:ridge". Those of a
        parametric baseline are under "baseline", as a summary reports them.

        Example:
            >>> model.coefficients()["incidence"].shape
            torch.Size([3])
        """
        return coefficients_of(self, self.vector() if w is None else w, self.layout.others)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        kept = {"centre": self.centre, "spread": self.spread}
        super()._apply(fn, recurse)
        for name, values in kept.items():  # Half precision would round a centre of 2005 to 2008.
            if (moved := self.get_buffer(name)).itemsize < values.itemsize and moved.itemsize < 4:
                setattr(self, name, values.float().to(moved.device))
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        centre, spread = state.get(f"{prefix}centre"), state.get(f"{prefix}spread")
        if centre is not None and spread is not None and centre.shape == spread.shape:
            _refuse_rounded(centre, spread)
            columns = len(self.layout.fixed_columns)
            for name, shape in zip(
                _OPTIONAL, [(columns, columns), self.prior_sd.shape], strict=True
            ):
                is_saved = f"{prefix}{name}" in state
                setattr(self, name, self.centre.new_zeros(shape) if is_saved else None)
        super()._load_from_state_dict(state, prefix, *args)

    def _sections(self, w: Tensor | None) -> Sections:
        if w is not None:
            return self.layout.split(w)
        effects = self.latency.new_zeros(0) if self.effects is None else self.effects
        strata = None if self.layout.strata is None else self.strata
        variants, noise = self.latency.new_zeros(0) if strata is None else strata, self.layout.noise
        if noise is not None:  # A module holds none, and so forecasts by the median.
            variants = nn.functional.pad(variants, (0, noise.size))
        return Sections(self.head.phi, self.incidence, self.latency, variants, effects)

    def _curve(self, w: Tensor | None) -> Curve:
        layout, at, noise = self.layout, self._sections(w), None
        if w is not None and layout.noise is not None:
            noise = layout.noise.by_stratum(w[..., layout.spans[layout.noise]])
        if layout.strata is None:
            return curve_at(self.head, at.baseline, None if noise is None else noise[..., 0])
        return curve_at(self.head, layout.by_stratum(at, self.head.baseline), noise).stratified()


def _refuse_absent_parts(layout: Layout) -> None:
    """Refuse covariates in a part that the model lacks."""
    if layout.spec.family == "none" and layout.widths[0]:
        raise ValueError(
            'family="none" has no cure, and so no incidence part. Put the covariates in latency.'
        )
    if not tail_of(layout.spec).takes_latency and any(
        term.width and term is not layout.strata for term in layout.of("latency")
    ):
        raise ValueError(
            f'tail="{layout.spec.tail}" takes no latency covariate: with no plateau, the data '
            "cannot tell an effect on timing from one on cure. Keep covariates in the incidence "
            'part, and for groups whose hazards differ in shape write latency="strata(g)".'
        )


def _ridges(shrink: Shrink, p: int, q: int) -> list[Term]:
    check_choice("shrink", shrink, (None, *PARTS, "both"))
    ridges = (Ridge("ridge", "incidence", p), Ridge("ridge", "latency", q))
    chosen: list[Term] = [term for term in ridges if shrink in (term.part, "both")]
    if empty := [term.part for term in chosen if not term.size]:
        raise ValueError(f"shrink={shrink!r} needs columns, and the {empty[0]} part has none.")
    return chosen


def blank_model(
    horizon: float,
    widths: Sequence[int],
    spec: Spec | None,
    terms: Sequence[Term],
    like: Tensor,
    kind: type[PromotionTimeCure] = PromotionTimeCure,
) -> PromotionTimeCure:
    """A model of two matrices with these widths, in which the terms' columns follow the fixed."""
    p, q = widths
    model = kind(horizon, p, 0 if terms else q, spec, device=like.device, dtype=like.dtype)
    if terms:
        model._allocate(p, q, terms)
    return model


@torch.no_grad()
def model_for(
    data: CureData,
    spec: Spec | None,
    terms: Sequence[Term] = (),
    dtype: torch.dtype = torch.float64,
    group: dist.ProcessGroup | None = None,
    kind: type[PromotionTimeCure] = PromotionTimeCure,
    external: CureData | None = None,
    lower_order: Sequence[Sequence[Sequence[int]]] = (),
    priors: Mapping[int, tuple[float, float]] | None = None,
) -> PromotionTimeCure:
    """Build a model for the data, as `from_data` does, with any terms and priors.

    Args:
        external: Rows that the default horizon must also reach.
        lower_order: For each part and each of its fixed columns, the columns of lower order.
        priors: The mean and sd of some reported fixed effects, by their place among those.
    """
    start = choose_start(pooled_outcomes(data, group), check_spec(spec), external)
    widths = data.incidence.shape[1], data.latency.shape[1]
    model = blank_model(
        start.horizon, widths, spec, terms, data.time.new_empty(0, dtype=dtype), kind
    )
    spec, layout = model.spec, model.layout
    begin_at(model.head, start)
    model.incidence[:1] = start.log_theta
    if tail_of(spec).centres_intercept and spec.intercept_mean is None:
        model.prior_mean[0] = start.log_theta
    parts, weights = subject_columns(data)
    mean, sd = moments(parts, weights, group)
    for term, own in layout.columns.items():
        model.centre[own], model.spread[own] = term.scaling(mean[own], sd[own], spec)
    if spec.standardize and any(map(any, ([*map(len, part)] for part in lower_order))):
        blocks = []
        for term, matrix, lower in zip(layout.fixed, parts, lower_order, strict=True):
            own = layout.columns[term]
            standard = (matrix[:, : term.width].double() - mean[own]) / sd[own]
            blocks.append(residualizer(standard, weights, lower))
        model.residualizer = torch.block_diag(*blocks).to(dtype)
    if not model.head.baseline.absorbs_shift:  # Centring z would then change the model.
        model.centre[widths[0] :] = 0
    if priors:
        model.is_reported = torch.zeros_like(model.prior_sd)
        for place, (centre, spread) in priors.items():
            model.is_reported[place], model.prior_mean[place] = 1, centre
            model.prior_sd[place] = spread
    return model


def _refuse_rounded(centre: Tensor, spread: Tensor) -> None:
    """Half precision may cost a hundredth of an sd, which is about what it does to a parameter."""
    if centre.is_floating_point() and centre.itemsize < 4:
        error = centre.float().abs() * torch.finfo(centre.dtype).eps / 2
        message = f"In {centre.dtype} the columns' centre and spread are too coarse. Keep float32"
        demand((error < spread.float() / 100) & spread.isfinite(), message)


def _refuse_coarse_codes(term: Term, dtype: torch.dtype) -> None:
    """A rounded code would name another level."""
    if term.is_sparse and dtype.is_floating_point and term.size - 1 > 2 / torch.finfo(dtype).eps:
        raise TypeError(
            f"({term.name}) has {term.size:,} levels, and {dtype} cannot hold their codes past "
            f"{2 / torch.finfo(dtype).eps:,.0f}. Pass the {term.part} matrix in float32, "
            "whatever the module's own dtype."
        )


def _scaled(model: PromotionTimeCure, x: Tensor, z: Tensor | None) -> Tensor:
    p, q = model.layout.widths
    z = x.new_zeros((*x.shape[:1], 0)) if z is None else z
    if x.ndim != 2 or x.shape[1] != p or z.shape != (x.shape[0], q):
        raise ValueError(
            f"incidence and latency must have shapes (n, {p}) and (n, {q}); "
            f"got {tuple(x.shape)} and {tuple(z.shape)}."
        )
    _refuse_rounded(model.centre, model.spread)
    dtype = at_least_float32(reduce(torch.promote_types, (x.dtype, z.dtype, model.centre.dtype)))
    for term in model.layout.others:
        _refuse_coarse_codes(term, (x if term.part == "incidence" else z).dtype)
    return _standardised(model, torch.cat([x.to(dtype), z.to(dtype)], 1))


def _standardised(model: PromotionTimeCure, columns: Tensor) -> Tensor:
    """Both parts' columns, side by side, on the scale of the model's own parameters."""
    scaled = columns.sub(model.centre).div_(model.spread)
    if model.residualizer is not None:
        fixed = model.layout.fixed_columns
        scaled[:, fixed] = product(scaled[:, fixed], model.residualizer)
    return scaled


def expanded(
    model: PromotionTimeCure, x: Tensor, z: Tensor | None
) -> tuple[list[Columns], Tensor | None]:
    """What each part's coefficients multiply, and each row's stratum, from the columns as given."""
    scaled = _scaled(model, x, z)
    return model.layout.expand(scaled), model.layout.stratum(scaled)


def predictors_at(
    model: PromotionTimeCure, w: Tensor | None
) -> tuple[Curve, Callable[..., tuple[Tensor, Tensor, Curve]]]:
    """The baseline's curve at w, and a function of rows that gives the rest of their distribution.

    That function takes what `expanded` returns, and perhaps a gain for each part's predictor. It
    returns log θ, the log risk and the rows' own curve.
    """
    curve = model._curve(w)
    _, *slopes, _, effects = (x.to(at_least_float32(x.dtype)) for x in model._sections(w))

    def of_rows(
        columns: Sequence[Columns], stratum: Tensor | None, gains: Sequence[tuple[int, Tensor]] = ()
    ) -> tuple[Tensor, Tensor, Curve]:
        with no_autocast(effects.device.type):
            linear = [x.times(own, effects) for x, own in zip(columns, slopes, strict=True)]
        for part, gain in gains:
            linear[part] = linear[part] + gain
        own = curve.of_rows(stratum)
        return *own.predictors(*linear), own

    return curve, of_rows


def distributions(
    model: PromotionTimeCure,
    w: Tensor | None,
    log_tau: Tensor | None = None,
    kept: Tensor | slice = slice(None),
    stream: int = 0,
) -> Callable[..., CureDistribution]:
    """The model's `forward` at w, for many blocks of rows: the baseline is evaluated once.

    With each draw's log τ, (draws, J), a group that the fit never saw is drawn from its prior,
    with random numbers that follow from its label and `stream`. Only the `kept` draws are
    evaluated, and each has the effects that it has among all. The function also takes amounts to
    add to each part's linear predictor, (draws, rows).
    """
    layout, (_, of_rows) = model.layout, predictors_at(model, None if w is None else w[kept])

    def of(incidence: Tensor, latency: Tensor | None, *added: Tensor) -> CureDistribution:
        scaled, gains = _scaled(model, incidence, latency), list(enumerate(added))
        if log_tau is not None:
            for term, sd in zip(layout.penalized[1:], (log_tau.T[1:] / -2).exp(), strict=True):
                gain = term.unseen(scaled[:, layout.columns[term]], sd, stream)
                if isinstance(gain, Tensor):
                    gains.append((PARTS.index(term.part), gain[kept]))
        return CureDistribution(*of_rows(layout.expand(scaled), layout.stratum(scaled), gains))

    return of


def coefficients_of(
    model: PromotionTimeCure, w: Tensor, wanted: Sequence[Term] = ()
) -> dict[str, Tensor]:
    """`PromotionTimeCure.coefficients`, with only the wanted ones of the other terms."""
    layout, baseline = model.layout, model.head.baseline
    values, shifts = _as_given(model, w, wanted)
    beta, gamma = (values[term] for term in layout.fixed)
    intercept, shift = beta[..., :1] - shifts["incidence"], -shifts["latency"]
    if isinstance(baseline.tail, Forecast):  # Its own intercept only scales the hazard.
        zeros = w.new_zeros((*w.shape[:-1], layout.curves))
        log_whole = model._curve(w).predictors(zeros, zeros)[0].mean(-1, keepdim=True)
        intercept, shift = intercept + log_whole, intercept
    at = layout.split(w)
    found = {
        "incidence": torch.cat([intercept, beta[..., 1:]], -1),
        "latency": gamma,
        "phi": baseline.shifted(baseline.constrain(at.baseline), shift),
    }
    if baseline.names:
        each = baseline.shifted(layout.by_stratum(at, baseline), shift.unsqueeze(-2))
        found["baseline"] = baseline.reported(each).flatten(-2)
    return found | {term.key: values[term] for term in wanted if term.size and term.is_penalized}


def _as_given(
    model: PromotionTimeCure, w: Tensor, wanted: Sequence[Term] = ()
) -> tuple[dict[Term, Tensor], dict[str, Tensor]]:
    """The terms' coefficients for the unscaled columns, and what centring took from each part."""
    layout = model.layout
    if model.residualizer is not None:
        places, w = layout.fixed_slopes, w.clone()
        w[..., places] = product(w[..., places], model.residualizer.T)
    values, shifts = {}, {part: torch.zeros_like(w[..., :1]) for part in PARTS}
    for term, own in layout.columns.items():
        if term in wanted or not term.is_sparse:
            span = w[..., layout.spans[term]]
            values[term], shift = term.as_given(span, model.centre[own], model.spread[own])
            shifts[str(term.part)] = shifts[term.part] + shift
    return values, shifts


def fixed_prior(model: PromotionTimeCure) -> Penalty:
    """The fixed effects' normal prior, with a row for each of them.

    A default prior is on the module's own parameter. A user's is on the reported coefficient,
    which is an affine function of those.
    """
    layout, like = model.layout, model.prior_sd
    first, size = layout.sizes[0], sum(layout.sizes[1:3])
    units = nn.functional.pad(like.new_ones(size).diag(), (first, layout.size - first - size, 1, 0))
    values = layout.fixed_effects(units)
    if model.is_reported is not None:
        reported = coefficients_of(model, units)
        values = torch.cat([reported[part] for part in PARTS], -1).where(
            model.is_reported > 0, values
        )
    rows, target = (values[1:] - values[0]).T, model.prior_mean - values[0]
    own = layout.fixed_effects(torch.arange(layout.size, device=like.device)) - first
    if model.is_reported is not None:
        target = torch.linalg.solve(rows[:, own], target)
    centre = like.new_zeros(size).index_copy(0, own, target)
    return Penalty(slice(first, first + size), centre, rows / model.prior_sd.unsqueeze(-1))


def normal_priors(model: PromotionTimeCure) -> list[Penalty]:
    """The priors that have no τ. They lie on separate spans of w, and each has the weight 1."""
    layout = model.layout
    standard = [term for term in layout.terms if term.is_variant and not term.is_penalized]
    others = [term.penalty(layout.spans[term], layout.spec, model.centre) for term in standard]
    return [model.head.baseline.prior.level, fixed_prior(model), *others]


def log_prior(model: PromotionTimeCure, data: CureData, tau: Tensor, w: Tensor) -> Tensor:
    """log p(w | τ), (...), for τ shaped (..., penalties). A thin tail's weight is the rows'."""
    layout = model.layout
    twice = torch.stack([prior.roughness(w) for prior in normal_priors(model)]).sum(0)
    for penalty, weight in zip(layout.penalties(w), tau.unbind(-1), strict=True):
        twice = twice + weight * penalty.roughness(w) - penalty.rank * weight.log()
    if (tail := tail_prior(model, data)) is None:
        return -twice / 2
    return tail.log_density(model._curve(w), layout.split(w).latency) - twice / 2


class TailPrior(NamedTuple):
    """A thin tail's m · log F(T), for each stratum at its mean latency columns."""

    weight: Tensor  # (strata,): m
    mean: Tensor  # (strata, q): the fixed columns' means, and 0 for every other term

    def log_density(self, curve: Curve, gamma: Tensor) -> Tensor:
        return curve.log_spent(gamma @ self.mean.to(gamma.dtype).T) @ self.weight.to(gamma.dtype)


def tail_prior(
    model: PromotionTimeCure, data: CureData, group: dist.ProcessGroup | None = None
) -> TailPrior | None:
    """These rows' share of a thin tail's prior, or None for another tail."""
    layout, weights = model.layout, case_weights(data)[None]
    if layout.strata is not None:
        codes = data.latency[:, layout.columns[layout.strata].start - layout.widths[0]]
        weights = weights * (codes == torch.arange(layout.curves, device=codes.device)[:, None])
    share = 1 / (layout.curves * (1 if group is None else group.size()))
    if (weight := tail_of(model.spec).weight((weights * data.event).sum(1), share)) is None:
        return None
    own = layout.columns[layout.fixed[1]]
    z = data.latency[:, : layout.fixed[1].width].to(weights.dtype)
    mean = pooled(weights @ z, group) / pooled(weights.sum(1, keepdim=True), group).clamp(min=1e-30)
    columns = model.centre.to(mean.dtype).repeat(len(mean), 1)
    columns[:, own] = mean
    mean = _standardised(model, columns)[:, own]
    if layout.strata is None:
        # A column that was standardised has its mean at 0, in the whole data and so in any batch.
        mean = mean * ((model.centre[own] == 0) & (model.spread[own] == 1))
    return TailPrior(weight, nn.functional.pad(mean, (0, len(model.latency) - mean.shape[1])))
