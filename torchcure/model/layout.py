"""Where each term lies in the vector w and among the columns. No other code knows.

The vector is [φ, β0, β, γ] for a plain model. A part's other dense terms follow its fixed effects,
then come the baseline's variants, and the groups of both parts come last, the largest at the very
end. A part's matrix has its fixed columns and then its other terms' in their given order, which is
also the order of the τ. That of the steps' jumps is the last.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.model.baselines import Baseline
from torchcure.model.numerics import product
from torchcure.model.priors import Penalty
from torchcure.model.spec import Spec, baseline_class, free_size, step_count, tail_of
from torchcure.model.tails import Forecast
from torchcure.model.terms import Columns, Fixed, Jumps, LogHazard, Noise, Strata, Term, sd_name

PARTS = ("incidence", "latency")
# Past this, a group's curvature is taken as diagonal, so that no levels × levels matrix is formed.
_MOST_CORE_LEVELS = 100


class Sections(NamedTuple):
    """A vector, cut where the likelihood treats it differently."""

    baseline: Tensor
    incidence: Tensor
    latency: Tensor
    variants: Tensor  # of the baseline: the strata's, and the tail's noise
    effects: Tensor  # of the groups


class Layout:
    """The terms of a model with p and q fixed columns, and any others.

    Attributes:
        spans: Each term's coefficients in w.
        columns: Each term's columns in the two parts' matrices, set side by side.
        core: The number of coefficients that come before the large groups.
    """

    def __init__(
        self,
        spec: Spec,
        p: int,
        q: int,
        others: Sequence[Term] = (),
        cuts: Sequence[float] | None = None,
    ) -> None:
        others, has_cure = [term.under(spec) for term in others], spec.family != "none"
        self.spec, self.others, self.cuts = spec, tuple(others), tuple(cuts) if cuts else None
        self.fixed = [
            Fixed("incidence", "incidence", has_cure + p, has_cure),
            Fixed("latency", "latency", q),
        ]
        self.strata = next((term for term in others if isinstance(term, Strata)), None)
        self.curves = 1 if self.strata is None else self.strata.levels
        self.terms = [LogHazard("phi", "baseline", free_size(spec)), *self.fixed, *others]
        if steps := step_count(spec, cuts):
            self.terms.append(Jumps("steps", "baseline", steps, self.cuts))
        self.noise = None
        if isinstance(tail_of(spec), Forecast):
            self.noise = Noise("noise", "baseline", self.curves + (self.strata is not None))
            self.terms.append(self.noise)
        self.penalized = [term for term in self.terms if term.is_penalized]
        variants = [term for term in self.terms if term.is_variant]
        dense = [
            [t for t in self.of(part) if not (t.is_sparse or t.is_variant)]
            for part in ("baseline", *PARTS)
        ]
        groups = sorted((t for t in others if t.is_sparse), key=lambda term: term.size)
        self.spans = _slices({t: t.size for section in (*dense, variants, groups) for t in section})
        self.columns = _slices({t: t.width for part in PARTS for t in self.of(part)})
        self.sizes = [sum(term.size for term in section) for section in (*dense, variants, groups)]
        self.widths = [sum(term.width for term in self.of(part)) for part in PARTS]
        self.size = sum(self.sizes)
        self.core = self.size - sum(t.size for t in groups if t.size > _MOST_CORE_LEVELS)

    def of(self, part: str) -> list[Term]:
        return [term for term in self.terms if term.part == part]

    def split(self, w: Tensor) -> Sections:
        if w.shape[-1:] != (self.size,):
            raise ValueError(f"w must have shape (..., {self.size}); got {tuple(w.shape)}.")
        return Sections(*w.split_with_sizes(self.sizes, -1))

    def row_names(
        self, fixed: Sequence[Sequence[str]], levels: Sequence[object] | None = None
    ) -> list[tuple[str, str]]:
        """The (part, name) of each fixed effect and σ, and then of the baseline's parameters.

        Args:
            fixed: The names of each part's fixed effects.
            levels: The labels of any strata.
        """
        rows = [
            (part, name)
            for part, names in zip(PARTS, fixed, strict=True)
            for name in (*names, *(sd_name(t) for t in self.penalized if t.part == part))
        ]
        suffixes = [f"[{x}]" for x in levels or range(self.curves)] if self.strata else [""]
        names = baseline_class(self.spec).names
        return rows + [("baseline", name + suffix) for suffix in suffixes for name in names]

    @property
    def fixed_columns(self) -> list[int]:
        """Where the fixed effects' columns lie in the two parts' matrices, set side by side."""
        return [k for term in self.fixed for k in range(sum(self.widths))[self.columns[term]]]

    @property
    def fixed_slopes(self) -> list[int]:
        """Where their coefficients lie in w. The intercept is not among them."""
        ends = ((self.spans[term].stop, term.width) for term in self.fixed)
        return [k for stop, width in ends for k in range(stop - width, stop)]

    def fixed_effects(self, w: Tensor) -> Tensor:
        """[β0, β, γ]."""
        return torch.cat([w[..., self.spans[term]] for term in self.fixed], -1)

    def expand(self, scaled: Tensor) -> list[Columns]:
        """From the two parts' scaled matrices, side by side, to what their sections multiply."""

        def columns(term: Term) -> Columns:
            own = term.expand(scaled[:, self.columns[term]])
            return own._replace(levels=own.levels + (self.spans[term].start - sum(self.sizes[:-1])))

        pieces = (zip(*map(columns, self.of(part)), strict=True) for part in PARTS)
        return [Columns._make(torch.cat(field, 1) for field in fields) for fields in pieces]

    def stratum(self, scaled: Tensor) -> Tensor | None:
        """Each row's, from the same matrices."""
        return (
            None if self.strata is None else self.strata.codes(scaled[:, self.columns[self.strata]])
        )

    def by_stratum(self, at: Sections, baseline: Baseline) -> Tensor:
        """Each stratum's free baseline coefficients, (..., strata, size)."""
        shared = at.baseline.unsqueeze(-2)
        if self.strata is None:
            return shared
        own = self.strata.by_level(at.variants[..., : self.strata.size])
        return shared + product(own, baseline.walk)

    def vjp(self, by_stratum: Tensor, baseline: Baseline) -> tuple[Tensor, Tensor]:
        """A gradient in `by_stratum`, as one in the baseline's section and one in the variants."""
        own = by_stratum[..., 0, :0]
        if self.strata is not None:
            own = self.strata.vjp(product(by_stratum, baseline.walk.T))
        return by_stratum.sum(-2), pad(own, (0, self.noise.size if self.noise else 0))

    def blank_rows(self, like: Tensor) -> list[Tensor]:
        """A row for each part, with every column at 0 and in no group."""
        return [like.new_tensor([[x for t in self.of(part) for x in t.blank]]) for part in PARTS]

    def penalties(self, like: Tensor) -> list[Penalty]:
        """One for each τ, the baseline's first."""
        return [term.penalty(self.spans[term], self.spec, like) for term in self.penalized]


class _Slices(dict[Term, slice]):
    def __missing__(self, term: Term) -> slice:
        """A term of the baseline has no columns."""
        return slice(0, 0)


def _slices(sizes: dict[Term, int]) -> dict[Term, slice]:
    ends = pairwise(accumulate(sizes.values(), initial=0))
    return _Slices({term: slice(*pair) for term, pair in zip(sizes, ends, strict=True)})
