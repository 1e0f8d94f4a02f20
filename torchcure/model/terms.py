"""The kinds of term that a model is a sum of.

A term of the incidence or latency part reads `width` columns of that part's matrix, and has `size`
coefficients. Where they lie is the business of `Layout`.
"""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.priors import Penalty, baseline_prior
from torchcure.model.spec import Spec

Part = Literal["baseline", "incidence", "latency"]


@dataclass(frozen=True)
class Term:
    name: str
    part: Part
    size: int

    @property
    def width(self) -> int:
        return self.size

    def expand(self, scaled: Tensor) -> Tensor:
        """From its standardised columns (n, width) to what its coefficients multiply, (n, size)."""
        return scaled

    def penalty(self, span: slice, spec: Spec, like: Tensor) -> Penalty | None:
        """Its prior, if that has a weight τ to be learnt."""
        return None


class LogHazard(Term):
    """The baseline's free coefficients φ."""

    def penalty(self, span: slice, spec: Spec, like: Tensor) -> Penalty:
        return baseline_prior(spec).like(like).smoothness


class Fixed(Term):
    """Columns with independent normal priors. Those of the incidence part follow an intercept."""

    @property
    def width(self) -> int:
        return self.size - (self.part == "incidence")

    def expand(self, scaled: Tensor) -> Tensor:
        return pad(scaled, (self.size - self.width, 0), value=1.0)
