"""The tensor-level terms that a model is a sum of. Groups and offsets have theirs in `terms/`.

A term of the incidence or latency part reads `width` columns of that part's matrix, and has `size`
coefficients. It says how its columns are scaled, what its coefficients multiply, and what their
prior is. Where they lie is the business of `Layout`.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.data import demand
from torchcure.model.priors import WALK_STEPS, Penalty
from torchcure.model.spec import Spec, baseline_class, is_parametric

Part = Literal["baseline", "incidence", "latency"]


class Columns(NamedTuple):
    """n rows' predictor, as dense · coefficients + Σ slopes · effects[levels] + Σ offsets."""

    dense: Tensor  # (n, k)
    levels: Tensor  # (n, g), integers
    slopes: Tensor  # (n, g)
    offsets: Tensor  # (n, o)

    @classmethod
    def of(cls, dense: Tensor) -> "Columns":
        nothing = dense[:, :0]
        return cls(dense, nothing.long(), nothing, nothing)

    def times(self, coefficients: Tensor, effects: Tensor) -> Tensor:
        """The predictor, (..., n), for coefficients (..., k) and every group's effects."""
        dtype = coefficients.dtype
        total = (coefficients @ self.dense.to(dtype).T).to(dtype)
        for levels, slopes in zip(self.levels.T, self.slopes.to(dtype).T, strict=True):
            total = total.addcmul(effects.index_select(-1, levels), slopes)
        return total + self.offsets.sum(1).to(dtype) if self.offsets.shape[1] else total


@dataclass(frozen=True)
class Term:
    """Columns as they are given, with coefficients u ~ N(0, σ²I) and a half-t σ that is learnt.

    A smooth is such a term. The other kinds change one thing or another.
    """

    name: str
    part: Part
    size: int
    # Whether a row has only one of the coefficients, and so holds a code in place of columns.
    is_sparse: ClassVar[bool] = False
    is_penalized: ClassVar[bool] = True
    # Whether its coefficients change the baseline from row to row or from draw to draw.
    is_variant: ClassVar[bool] = False

    @property
    def key(self) -> str:
        """Its name among a fit's draws."""
        return f"{self.part}:{self.name}"

    @property
    def width(self) -> int:
        return self.size

    @property
    def blank(self) -> list[float]:
        """The columns of a row for which its coefficients count for nothing."""
        return [0.0] * self.width

    def under(self, spec: Spec) -> "Term":
        """The term as it enters a model with that specification."""
        return self

    def scaling(self, mean: Tensor, sd: Tensor, spec: Spec) -> tuple[Tensor, Tensor]:
        """What to subtract from its columns and to divide them by, given their moments."""
        return torch.zeros_like(mean), torch.ones_like(sd)

    def expand(self, scaled: Tensor) -> Columns:
        """From its scaled columns, (n, width), to what its coefficients multiply."""
        return Columns.of(scaled)

    def as_given(self, values: Tensor, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """Its coefficients for the unscaled columns, and the constant that centring took away."""
        slopes = values / spread
        return slopes, (slopes * centre).sum(-1, keepdim=True)

    def sd_as_given(self, sd: Tensor, spread: Tensor) -> Tensor:
        return sd

    def unseen(self, scaled: Tensor, sd: Tensor, stream: int) -> Tensor | float:
        """What rows gain from effects that the fit never met, (draws, n), given σ, (draws,)."""
        return 0.0

    def penalty(self, span: slice, spec: Spec, like: Tensor) -> Penalty:
        return Penalty(span, like.new_zeros(self.size))


class LogHazard(Term):
    """The baseline's free coefficients φ."""

    def penalty(self, span: slice, spec: Spec, like: Tensor) -> Penalty:
        return baseline_class(spec).prior_for(spec).like(like).smoothness


@dataclass(frozen=True)
class Jumps(Term):
    """How far each step's log hazard lies from the spline. They follow φ in the head."""

    cuts: tuple[float, ...] | None = None


class Noise(Term):
    """Standard normals that the likelihood never sees, from which a tail draws its own error.

    With strata, the first is shared and each has one more, so that any two correlate by a half.
    """

    is_penalized, is_variant = False, True

    def by_stratum(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else (values[..., :1] + values[..., 1:]) / math.sqrt(2)


@dataclass(frozen=True)
class Strata(Term):
    """A baseline for each level. Its column holds the level's code.

    A level departs from a spline by a random walk with a learnt σ. Under a parametric baseline it
    has so many `parameters` of its own, which are not shrunk towards the others'.

    The departures are independent ones less their mean, which the data could not tell from the
    baseline. So the coefficients are those of one contrast fewer than there are levels.
    """

    parameters: int = 0

    is_variant = True

    @property
    def is_penalized(self) -> bool:  # type: ignore[override]
        return not self.parameters

    @property
    def each(self) -> int:
        """How many coefficients a level's departure has."""
        return self.parameters or WALK_STEPS

    @property
    def levels(self) -> int:
        return self.size // self.each + 1

    def under(self, spec: Spec) -> "Strata":
        parameters = spec.basis_size if is_parametric(spec) else 0
        size = (self.levels - 1) * (parameters or WALK_STEPS)
        return (
            self
            if parameters == self.parameters
            else replace(self, size=size, parameters=parameters)
        )

    @property
    def width(self) -> int:
        return 1

    def expand(self, scaled: Tensor) -> Columns:
        return Columns.of(scaled[:, :0])

    def by_level(self, values: Tensor) -> Tensor:
        """From the coefficients to (..., levels, `each`)."""
        return self._reflected(pad(values, (self.each, 0)).unflatten(-1, (self.levels, -1)))

    def vjp(self, by_level: Tensor) -> Tensor:
        return self._reflected(by_level).flatten(-2)[..., self.each :]

    def _reflected(self, x: Tensor) -> Tensor:
        """The reflection that swaps the first level's axis with the levels' mean."""
        root, (first, others) = math.sqrt(self.levels), x.tensor_split([1], -2)
        total = x.sum(-2, keepdim=True) / root
        return torch.cat([total, others + (first - total) / (root - 1)], -2)

    def codes(self, scaled: Tensor) -> Tensor:
        codes = scaled[:, 0]
        is_code = (codes >= 0) & (codes < self.levels) & (codes == codes.round())
        demand(is_code, f"{self.name} needs level codes")
        return codes.long()


@dataclass(frozen=True)
class Fixed(Term):
    """Columns with normal priors. Those of the incidence part follow an intercept, given a cure."""

    has_cure: bool = True

    is_penalized = False

    @property
    def width(self) -> int:
        return self.size - (self.part == "incidence" and self.has_cure)

    def scaling(self, mean: Tensor, sd: Tensor, spec: Spec) -> tuple[Tensor, Tensor]:
        return (mean, sd) if spec.standardize else super().scaling(mean, sd, spec)

    def expand(self, scaled: Tensor) -> Columns:
        return Columns.of(pad(scaled, (self.size - self.width, 0), value=1.0))

    def as_given(self, values: Tensor, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        room = (self.size - self.width, 0)
        return super().as_given(values, pad(centre, room), pad(spread, room, value=1.0))


class Ridge(Term):
    """Standardised columns over the root of their number, so that σ is the sd of their sum."""

    def scaling(self, mean: Tensor, sd: Tensor, spec: Spec) -> tuple[Tensor, Tensor]:
        return mean, sd * math.sqrt(self.size)


def sd_name(term: Term) -> str:
    """The name of a penalized term's σ."""
    return f"sd({term.name})"
