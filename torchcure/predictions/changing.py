"""Laws whose hazard changes course: with a subject's covariates, or as an effect wanes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcure.nn.distribution import Among, CureDistribution

# The hazard ratio is held at its middle value in each of so many parts of its way to 1.
_WANING_PARTS = 32


@dataclass(frozen=True, eq=False)
class History:
    """Subjects who have each spell's hazard from its start until the next one's."""

    laws: Sequence[CureDistribution]
    breaks: Tensor  # (n, spells): the starts, from 0

    def survival(
        self, times: Tensor, among: Among = "population", *, survived: Tensor | None = None
    ) -> Tensor:
        refuse_susceptible(among)
        starts = self.breaks if survived is None else self.breaks.maximum(survived.reshape(-1, 1))
        ends = pad(self.breaks[:, 1:], (0, 1), value=math.inf)
        parts = (
            law.survival(times.minimum(end[:, None]), survived=start)
            for law, start, end in zip(self.laws, starts.T, ends.T, strict=True)
        )
        return reduce(torch.mul, parts)

    def hazard(self, times: Tensor, among: Among = "population") -> Tensor:
        refuse_susceptible(among)
        values = self.laws[0].hazard(times)
        for law, start in zip(self.laws[1:], self.breaks.T[1:], strict=True):
            values = law.hazard(times).where(times > start[:, None], values)
        return values

    def cure_given(self, survived: Tensor | None) -> Tensor:
        return self.survival(self.breaks.new_tensor([math.inf]), survived=survived).squeeze(-1)


@dataclass(frozen=True, eq=False)
class Waned:
    """Rows with the first law's hazard until a, and the second's from b.

    In between, the log of their ratio goes linearly from its value at a to 0.
    """

    laws: tuple[CureDistribution, CureDistribution]
    breaks: Tensor  # a and b

    def survival(
        self, times: Tensor, among: Among = "population", *, survived: Tensor | None = None
    ) -> Tensor:
        accrued = self._accrued(times)
        if survived is not None:
            start = survived.reshape(-1, 1) if survived.ndim else survived[None]
            accrued = (accrued - self._accrued(start)).clamp(min=0)
        return accrued.neg().exp()

    def _accrued(self, times: Tensor) -> Tensor:
        (own, other), (edges, *tables) = self.laws, self._parts
        early, late = times.minimum(edges[0]), times.maximum(edges[0])
        part = torch.bucketize(late, edges, right=True) - 1
        ratio, before, total = (x.gather(-1, part.expand(*x.shape[:-1], -1)) for x in tables)
        return _cumulative(own, early) + total + ratio * (_cumulative(other, late) - before)

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Where each part starts, its ratio, and the comparator's and the waned hazard by then."""
        own, other = self.laws
        shares = self.breaks.new_tensor(range(_WANING_PARTS + 1)) / _WANING_PARTS
        edges = self.breaks[0].lerp(self.breaks[1], shares)
        # Where neither has any hazard left, any ratio will do.
        gap = (own.log_hazard(edges[:1]) - other.log_hazard(edges[:1])).nan_to_num(0.0)
        ratio = (gap * (1 - shares - 0.5 / _WANING_PARTS).clamp(min=0)).exp()
        before = _cumulative(other, edges)
        return edges, ratio, before, pad((before.diff() * ratio[..., :-1]).cumsum(-1), (1, 0))


def _cumulative(law: CureDistribution, times: Tensor) -> Tensor:
    return -law.survival(times).clamp(min=torch.finfo(times.dtype).tiny).log()


def refuse_susceptible(among: Among, asker: str = "history=True") -> None:
    if among != "population":
        raise ValueError(
            f"With {asker}, who is susceptible changes along the way, so among must be "
            f"'population'; got {among!r}."
        )
