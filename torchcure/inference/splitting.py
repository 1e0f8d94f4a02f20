"""Hamiltonian paths for a law that is close to N(0, I).

The N(0, I) part of the dynamics is followed exactly, as a rotation of (v, momentum). Between
rotations, the rest of the force kicks the momentum.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Scheme(NamedTuple):
    """A kick, a turn, a kick and so on, as multiples of the angle of one step."""

    kicks: tuple[float, ...]
    turns: tuple[float, ...]

    @classmethod
    def of(cls, steps: int) -> "Scheme":
        """Leapfrog, or the schemes of Blanes, Casas and Sanz-Serna (2014), which err less."""
        if steps == 2:
            return cls((0.4236, 1.1528, 0.4236), (1.0, 1.0))
        if steps == 3:
            return cls((0.3566, 1.1434, 1.1434, 0.3566), (0.8886, 1.2228, 0.8886))
        return cls((0.5, *[1.0] * (steps - 1), 0.5), (1.0,) * steps)

    def travel_(
        self,
        v: Tensor,
        momentum: Tensor,
        force: Tensor,
        angle: Tensor,
        force_at: Callable[[Tensor], Tensor],
    ) -> None:
        """All but the last kick, in place. A force is the gradient of log p, and is overwritten."""
        angles = {turn: turn * angle for turn in set(self.turns)}
        rotations = {turn: (size.cos(), size.sin()) for turn, size in angles.items()}
        for step, turn in enumerate(self.turns):
            force = force_at(v) if step else force
            momentum.addcmul_(angle, force.add_(v), value=self.kicks[step])
            cos, sin = rotations[turn]
            advance = momentum * sin
            momentum.mul_(cos).addcmul_(v, sin, value=-1)
            v.mul_(cos).add_(advance)

    def arrive_(self, v: Tensor, momentum: Tensor, force: Tensor, angle: Tensor) -> None:
        """The last kick. It stands apart because the caller keeps the pieces of its force."""
        momentum.addcmul_(angle, force.add_(v), value=self.kicks[-1])


class Leapfrog(Scheme):
    """The same kicks, with the whole force, and straight lines between them."""

    def travel_(
        self,
        v: Tensor,
        momentum: Tensor,
        force: Tensor,
        angle: Tensor,
        force_at: Callable[[Tensor], Tensor],
    ) -> None:
        for step, turn in enumerate(self.turns):
            momentum.addcmul_(angle, force_at(v) if step else force, value=self.kicks[step])
            v.addcmul_(angle, momentum, value=turn)

    def arrive_(self, v: Tensor, momentum: Tensor, force: Tensor, angle: Tensor) -> None:
        momentum.addcmul_(angle, force, value=self.kicks[-1])
