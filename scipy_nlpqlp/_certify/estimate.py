"""What measurements along some directions say of the gain that is left."""

from dataclasses import dataclass, field
from typing import NamedTuple

from .._base.arrays import Vector
from .findings import Doubt


class Candidate(NamedTuple):
    """A move that should lower the Lagrangian with these multipliers by ``gain``."""

    gain: float
    move: Vector
    multipliers: Vector


@dataclass(slots=True)
class Estimate:
    """The directions of the ``candidates`` are conjugate, so their gains add up.

    ``response`` is how much the Lagrangian was seen to bend over the scale of each variable.
    ``least_curvature`` is that of the flattest direction that bends, over a scaled length of 1.
    ``doubt`` says why the figures cannot be trusted, if they cannot.
    """

    response: Vector
    candidates: list[Candidate] = field(default_factory=list)
    least_curvature: float = float("inf")
    doubt: Doubt | None = None

    @property
    def gain(self) -> float:
        return sum(candidate.gain for candidate in self.candidates)
