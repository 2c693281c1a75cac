"""The subproblem of the 1-norm, in time linear in the number of terms.

    minimise  sum (p + q) + d'B d / 2   subject to  r + J d = p - q,  p, q >= 0,  and the rest

has two auxiliary variables for each term, too many for a dense active-set method. So they alone
are treated by Mehrotra's predictor-corrector method ("On the implementation of a primal-dual
interior point method"), which drives  p (1 - w)  and  q (1 + w)  to 0 together. Eliminating p, q
and w from a Newton step leaves a program in d with the constraints as they were, and the matrix

    B + J' T J,    T = 1 / (p / (1 - w) + q / (1 + w)).

Unlike a pivoting method it is not held up when many terms are 0 at once, as with exact data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import EPSILON, TINY, Matrix, Vector, largest
from ..._qp import Program, QPError, Solution, solve_qp
from ..._scaling.errors import LEAST_MAGNITUDE
from .roots import inverse, triangle

MOST_STEPS = 60
# A step goes this share of the way to where p, q or 1 -+ w would reach 0.
TO_BOUNDARY = 0.995
# The duality gap at which to stop, as a share of the gain.
DUALITY_GAP_SHARE = 1e-6


@dataclass(slots=True)
class _Interior:
    """A step d, the parts (p, q) of its terms, and their duals (1 - w, 1 + w)."""

    step: Vector
    parts: Matrix
    duals: Matrix

    @property
    def weights(self) -> Vector:
        weights: Vector = 0.5 * (self.duals[1] - self.duals[0])
        return weights

    def gap(self) -> float:
        return float(np.vdot(self.parts, self.duals))

    def room(self, change: "_Interior") -> float:
        """How much of a change keeps all positive."""
        falls = -min((change.parts / self.parts).min(), (change.duals / self.duals).min())
        return 1.0 / max(float(falls), TINY)

    def moved(self, change: "_Interior", share: float) -> "_Interior":
        step, parts = self.step + share * change.step, self.parts + share * change.parts
        return _Interior(step, parts, self.duals + share * change.duals)


def solve_magnitudes(
    program: Program,
    terms: Vector,
    slopes: Matrix,
    guess: Sequence[int],
    linear: Vector | None = None,
) -> Solution:
    """The solution and its weights, with  sum |terms + slopes d|  in place of  gradient'd.

    With ``linear``, the objective also has the term  linear'd.
    """
    linear = np.zeros(program.x_scale.size) if linear is None else linear
    # The shortest step onto the constraints starts the method, or shows that there is none.
    solution = solve_qp(replace(program, gradient=np.zeros(program.x_scale.size)), guess)
    if solution.error:
        return solution
    try:
        newton = _Newton(program, terms, slopes, linear)
    except np.linalg.LinAlgError:
        return replace(solution, error=QPError.INACCURATE)
    inner, value = newton.start(solution.step), float(np.abs(terms).sum())
    scale = np.abs(slopes).sum(axis=0).dot(program.x_scale)
    rounding, best = EPSILON * (value + LEAST_MAGNITUDE * scale), np.inf
    for _ in range(MOST_STEPS):
        program.check_time()
        found, change = newton.predict_and_correct(inner, solution.active)
        if found.error:
            break
        # The end of the whole step meets the constraints' conditions exactly.
        end = inner.moved(change, 1.0)
        reached, weights = terms + slopes.dot(end.step), np.clip(end.weights, -1.0, 1.0)
        gap = np.abs(reached).sum() - weights.dot(reached)
        gap += np.sum((weights - end.weights).dot(slopes).dot(program.factor) ** 2)
        if gap < best:
            best, solution = gap, newton.whole(found, end.step, weights)
        enough = (
            DUALITY_GAP_SHARE * abs(value - np.abs(reached).sum() - linear.dot(end.step)) + rounding
        )
        if gap <= enough or inner.gap() <= EPSILON * enough:
            break
        inner = inner.moved(change, min(TO_BOUNDARY * inner.room(change), 1.0))
    if best < np.inf:
        return solution
    return replace(found, weights=np.sign(terms))


class _Newton:
    """The Newton steps for one program."""

    def __init__(self, program: Program, terms: Vector, slopes: Matrix, linear: Vector) -> None:
        self._program, self._terms, self._slopes, self._linear = program, terms, slopes, linear
        self._root = np.linalg.inv(program.factor)

    def start(self, step: Vector) -> _Interior:
        reached = self._terms + self._slopes.dot(step)
        margin = (
            np.abs(reached).mean()
            or largest(np.abs(self._slopes).dot(self._program.x_scale))
            or 1.0
        )
        parts = np.maximum([reached, -reached], 0.0) + margin
        return _Interior(step, parts, np.ones(parts.shape))

    def whole(self, found: Solution, step: Vector, weights: Vector) -> Solution:
        """The solution for a whole step, of which the program has ``found`` the last part."""
        return replace(found, step=step, whitened=self._root.dot(step), weights=weights)

    def predict_and_correct(self, inner: _Interior, guess: list[int]) -> tuple[Solution, _Interior]:
        program, step = self._program, inner.step
        diagonal = 1.0 / (inner.parts / inner.duals).sum(axis=0)
        stacked = np.vstack((np.sqrt(diagonal)[:, None] * self._slopes, self._root))
        shifted = replace(
            program,
            factor=inverse(triangle(stacked)),
            values=program.values + program.rows.dot(step),
            lower=program.lower - step,
            upper=program.upper - step,
        )
        found, change = self._towards(0.0, inner, diagonal, shifted, guess)
        if found.error:
            return found, change
        gap = inner.gap()
        centring = (inner.moved(change, min(inner.room(change), 1.0)).gap() / gap) ** 3
        products = centring * gap / inner.parts.size - change.parts * change.duals
        return self._towards(products, inner, diagonal, shifted, found.active)

    def _towards(
        self,
        products: Matrix | float,
        inner: _Interior,
        diagonal: Vector,
        shifted: Program,
        guess: list[int],
    ) -> tuple[Solution, _Interior]:
        """The step that aims at these products of the parts and their duals."""
        aimed = products / inner.duals
        misfit = self._terms + self._slopes.dot(inner.step) - aimed[0] + aimed[1]
        gradient = (inner.weights + diagonal * misfit).dot(self._slopes) + self._linear
        gradient += self._root.dot(inner.step).dot(self._root)
        found = solve_qp(replace(shifted, gradient=gradient), guess)
        rise = diagonal * (misfit + self._slopes.dot(found.step))
        duals = np.array([-rise, rise])
        parts = aimed - inner.parts * (1.0 + duals / inner.duals)
        return found, _Interior(found.step, parts, duals)
