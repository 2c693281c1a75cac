"""What the certifier answers if it gives no certificate."""

from typing import NamedTuple

from .._base.arrays import Vector
from .._derivatives.points import Sample


class Refutation(NamedTuple):
    """The point is no minimum, or the scales were too small to tell. One field at least is set."""

    better: Sample | None  # a feasible point that is clearly lower
    min_scale: Vector | None  # the lengths over which the variables were found to matter


class Doubt(NamedTuple):
    """The measurements contradict each other, as at a kink, under noise or with a wrong slope."""

    reason: str
