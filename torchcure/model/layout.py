"""Where each term lies in the vector w = [φ, β0, β, γ]. No other code knows."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchcure.model.priors import Penalty
from torchcure.model.spec import Spec, free_size
from torchcure.model.terms import Fixed, LogHazard, Part, Term


class Sections(NamedTuple):
    """A vector, or a gradient in it, cut where the likelihood treats it differently."""

    baseline: Tensor
    incidence: Tensor
    latency: Tensor


class Layout:
    def __init__(self, spec: Spec, p: int, q: int) -> None:
        self.spec = spec
        self.terms: list[Term] = [
            LogHazard("phi", "baseline", free_size(spec)),
            Fixed("incidence", "incidence", 1 + p),
            Fixed("latency", "latency", q),
        ]
        self.spans = _slices(term.size for term in self.terms)
        self.sizes = [sum(term.size for term in self.of(part)) for part in Sections._fields]
        self.size = sum(self.sizes)

    def of(self, part: str) -> list[Term]:
        return [term for term in self.terms if term.part == part]

    def width(self, part: Part) -> int:
        """The number of columns in a part's matrix."""
        return sum(term.width for term in self.of(part))

    def split(self, w: Tensor, dim: int = -1) -> Sections:
        if w.ndim == 0 or w.shape[dim] != self.size:
            raise ValueError(f"w must have shape (..., {self.size}); got {tuple(w.shape)}.")
        return Sections(*w.split_with_sizes(self.sizes, dim))

    def expand(self, part: Part, scaled: Tensor) -> Tensor:
        """From a part's standardised matrix to what its section of w multiplies."""
        terms = self.of(part)
        pieces = zip(terms, scaled.split([term.width for term in terms], 1), strict=True)
        return torch.cat([term.expand(columns) for term, columns in pieces], 1)

    def penalties(self, like: Tensor) -> list[Penalty]:
        """One for each τ, the baseline's first."""
        pairs = zip(self.terms, self.spans, strict=True)
        return [p for term, span in pairs if (p := term.penalty(span, self.spec, like))]


def _slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
