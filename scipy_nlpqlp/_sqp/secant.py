"""The change of the Lagrangian's gradient that the quasi-Newton matrix learns from.

    q = grad L(x + p, u) - grad L(x, u)

gives the mean curvature p'q along the step. The next step needs the curvature at its end, which
the cubic through both values and both slopes of L puts at

    4 p'q - 6 (L(x + p) - L(x) - grad L(x)'p)

(Biggs, "Minimization algorithms making use of non-quadratic properties of the objective
function"). That saves many iterations on the way down a quartic or exponential wall.
"""

from .._arrays import Vector
from .requests import Point

# The cubic is trusted to change the curvature by these factors at most.
LOWEST_FACTOR = 0.1
HIGHEST_FACTOR = 3.0


def gradient_change(old: Point, new: Point, multipliers: Vector) -> Vector:
    change = new.jacobian - old.jacobian
    of_lagrangian: Vector = change[0]
    return of_lagrangian - multipliers.dot(change[1:]) if multipliers.size else of_lagrangian


def end_curvature(old: Point, new: Point, multipliers: Vector, rates: Vector, mean: float) -> float:
    """The curvature at the end of the step over its ``mean``. ``rates`` is Jacobian times step."""
    remainders = new.values - old.values - rates
    remainder = float(remainders[0] - multipliers.dot(remainders[1:]))
    return min(max(4.0 - 6.0 * remainder / mean, LOWEST_FACTOR), HIGHEST_FACTOR)
