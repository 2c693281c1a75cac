"""What the certifier answers if it gives no certificate."""

from enum import Enum, auto
from typing import NamedTuple

from .._base.arrays import Vector
from .._base.codes import Cause
from .._derivatives.points import Sample


class Refutation(NamedTuple):
    """The point is no minimum, or the scales were too small to tell. One field at least is set."""

    better: Sample | None  # a feasible point that is clearly lower
    min_scale: Vector | None  # the lengths over which the variables were found to matter


class Doubt(Enum):
    """Why the measurements neither prove nor refute the point."""

    INFEASIBLE = auto()
    UNRESOLVED_KINK = auto()  # The cuts do not place the kink closely enough.
    WRONG_SLOPES = auto()  # The derivatives disagree with the values.
    UNDELIVERED = auto()  # A clear gain is promised, and no trial has it.
    ROUGH = auto()  # The values do not follow a parabola, as at a kink or under unknown noise.
    DROWNED = auto()  # Nothing can be seen of the objective but its errors.
    TOO_FAR_OUT = auto()  # The run has drifted until x has too few digits to follow a valley.
    UNDEFINED = auto()  # A line is undefined however close to the point, or its figures overflow.


class Proof(NamedTuple):
    """How far the objective may be above the local minimum, and what limits that."""

    accuracy: float
    cause: Cause | None
