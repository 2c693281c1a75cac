"""One-sided differences of the second order, which stay within the bounds."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import EPSILON, Matrix, Vector

# The share of |x| that balances rounding against the error of the formula.
CHECK_STEP = EPSILON ** (1 / 3)
# Nearer to 0 than this, |x| says little of a variable's scale.
LEAST_SCALE = 0.1


class Box(NamedTuple):
    """The start and the bounds of the free variables."""

    x: Vector
    lower: Vector
    upper: Vector

    def steps(self, x: Vector) -> Vector:
        """For each variable a step that can be taken twice: away from 0, if there is room."""
        length = CHECK_STEP * np.maximum(np.abs(x), LEAST_SCALE)
        above, below = self.upper - x, x - self.lower
        is_upward = np.where(np.minimum(above, below) >= 3 * length, x >= 0, above >= below)
        steps: Vector = np.minimum(length, np.where(is_upward, above, below) / 3)
        return np.where(is_upward, steps, -steps)


def parabola_slope(centre: Vector, near: Matrix, far: Matrix) -> Matrix:
    """The change for each step, from the values after no, one and two steps."""
    slope: Matrix = 2.0 * (near - centre) - 0.5 * (far - centre)
    return slope
