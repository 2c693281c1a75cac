"""The dual active-set method for strictly convex quadratic programs.

Source: Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
quadratic programs".

In the variables z with d = factor z, the objective is |z|^2 / 2 + c'z with c = factor' gradient.
A row a has the normal factor' a, and a bound's normal is just a row of the factor. With the
active normals N = [Q1 Q2] [R; 0] and their values b, the minimiser on the active set is

    z = Q1 y - Q2 Q2'c,    y = -inverse(R') b,    multipliers  inverse(R) (y + Q1'c).

The method keeps the multipliers of inequalities non-negative. It takes in the most violated
constraint, dropping those whose multiplier reaches zero on the way, until none is violated.
z is computed afresh from the factors each time: the paper's running sum loses all its digits
when the unconstrained minimiser is far away, as it is when B is nearly singular.
Forming d = factor z still loses digits with the condition of the factor. They are won back by
iterative refinement on the active constraints, lest those that they imply look violated.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dgemm, dgemv

from .._arrays import EPSILON, TINY, Matrix, Vector, largest
from .factors import Factors
from .program import Program, QPError, Solution

# A normal with less than this share of its length outside the span of the others is left out of
# a block start. It may be dependent up to the error of a difference quotient; if it is not, it
# will be violated and come in on its own.
BLOCK_INDEPENDENCE = 1e-5
# Below this share, a normal is dependent up to rounding.
INDEPENDENCE = 1e-13
# A violation of this share of a constraint's scale is the rounding of its value.
ROUNDING = 4 * EPSILON
# A dependent constraint inherits the rounding of all that imply it, magnified by their condition.
INHERITED_ROUNDING = 1e-10
# Tolerances grow with the step only up to this many sizes, or a step that runs far along one
# variable would excuse any violation in the others.
LONGEST_TOLERATED = 10.0
# Active constraints that are missed by more than this share of their scale call for refinement.
DRIFT = 1e-13
# Each refinement gains the digits that the factor's condition leaves, so a few are enough.
REFINEMENTS = 3
# Exact arithmetic needs about one change per constraint of the solution; far more means cycling.
CHANGES_PER_VARIABLE = 40


def solve_qp(program: Program, guess: Sequence[int] = ()) -> Solution:
    """Solve ``program``, starting from the constraints in ``guess`` and the equalities."""
    return _DualMethod(program).solve(guess)


class _DualMethod:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.m, self.n = program.rows.shape
        self.cost: Vector = dgemv(1.0, program.factor.T, program.gradient)
        self.values = np.concatenate((program.values, -program.lower, program.upper))
        self.scale = np.concatenate((program.row_scale, program.size, program.size))
        self.active: list[int] = []
        self.implied: list[int] = []

    def solve(self, guess: Sequence[int]) -> Solution:
        self._start_from(guess)
        for _ in range(CHANGES_PER_VARIABLE * (self.n + 1)):
            step = dgemv(1.0, self.program.factor.T, self.whitened, trans=1)
            length = largest(np.abs(step / self.program.size))
            if not math.isfinite(length):
                return self._solution(step, QPError.INACCURATE)
            worst, slack = self._most_violated(self._refine(step, length), length)
            if worst < 0:
                return self._solution(step, QPError.NONE)
            if math.isnan(slack):
                return self._solution(step, QPError.INACCURATE)
            if not self._take_in(worst, slack, length):
                return self._solution(step, QPError.INCONSISTENT)
        return self._solution(step, QPError.ITERATION_LIMIT)

    def _start_from(self, guess: Sequence[int]) -> None:
        """Factorise a whole set at once, and thin it until its multipliers have the right sign."""
        n_eq, values = self.program.n_eq, self.values
        usable = [j for j in sorted(set(guess)) if n_eq <= j < values.size and values[j] < math.inf]
        self.active = [*range(n_eq), *usable][: self.n]
        normals = self._normals(self.active)
        while True:
            self.factors: Factors = Factors(normals)
            keep = self._independent(normals)
            if all(keep):
                self._minimise()
                keep = [j < n_eq or u >= 0 for j, u in zip(self.active, self.dual.tolist())]
                if all(keep):
                    return
            self.active = [j for j, kept in zip(self.active, keep) if kept]
            normals = normals[keep]

    def _independent(self, normals: Matrix) -> list[bool]:
        if not self.active:
            return []
        lengths = np.sqrt(np.vecdot(normals, normals))
        verdicts: list[bool] = (self.factors.pivots() > BLOCK_INDEPENDENCE * lengths).tolist()
        return verdicts

    def _normals(self, constraints: list[int]) -> Matrix:
        """The normals of constraints given in ascending order, one to a row."""
        m, n, factor = self.m, self.n, self.program.factor
        rows = [j for j in constraints if j < m]
        normals = np.empty((len(constraints), n))
        if rows:
            normals[: len(rows)] = dgemm(1.0, factor.T, self.program.rows.take(rows, 0).T).T
        for position in range(len(rows), len(constraints)):
            normals[position] = self._normal(constraints[position])
        return normals

    def _normal(self, constraint: int) -> Vector:
        factor, variable = self.program.factor, constraint - self.m
        normal: Vector
        if variable < 0:
            normal = dgemv(1.0, factor.T, self.program.rows[constraint])
        else:
            normal = factor[variable] if variable < self.n else -factor[variable - self.n]
        return normal

    def _minimise(self) -> None:
        """Find the minimiser and the multipliers on the active set."""
        if not self.active:
            self.whitened, self.dual = -self.cost, self.cost[:0]
            return
        factors, count = self.factors, len(self.active)
        rotated = factors.rotate(self.cost)
        offset = factors.solve(self.values.take(self.active), transposed=True)
        self.dual = factors.solve(rotated[:count] - offset)
        rotated[:count] = offset
        self.whitened = -factors.rotate_back(rotated)

    def _slacks(self, step: Vector) -> Vector:
        """The value of every constraint at ``step``."""
        change = dgemv(1.0, self.program.rows.T, step, trans=1) if self.m else step[:0]
        slack: Vector = np.concatenate((change, step, -step))
        slack += self.values
        return slack

    def _refine(self, step: Vector, length: float) -> Vector:
        """Move ``step`` onto the active constraints if it has drifted, and return the slacks."""
        slack, factors = self._slacks(step), self.factors
        for _ in range(REFINEMENTS if self.active else 0):
            missed = slack.take(self.active)
            if largest(np.abs(missed) / self.scale.take(self.active)) <= DRIFT * (1.0 + length):
                break
            rotated = np.zeros(self.n)
            rotated[: factors.count] = offset = factors.solve(missed, transposed=True)
            correction = factors.rotate_back(rotated)
            self.whitened -= correction
            self.dual -= factors.solve(offset)
            step -= dgemv(1.0, self.program.factor.T, correction, trans=1)
            slack = self._slacks(step)
        return slack

    def _most_violated(self, slack: Vector, length: float) -> tuple[int, float]:
        """The constraint to take in and its slack; -1 if all are met."""
        program, m = self.program, self.m
        margin = slack / self.scale
        if m:
            if program.n_eq:
                margin[: program.n_eq] = -np.abs(margin[: program.n_eq])
            margin[:m] += min(length, LONGEST_TOLERATED) * program.tolerance
        margin.put(self.active + self.implied, 0.0)
        worst = int(margin.argmin())
        if margin[worst] >= -ROUNDING * (1.0 + length):
            return -1, 0.0
        return worst, float(slack[worst])

    def _take_in(self, constraint: int, slack: float, length: float) -> bool:
        """Make a violated constraint active. False if it contradicts the active ones."""
        normal = self._normal(constraint)
        # An equality may be violated from above: its multiplier then grows downwards.
        side, violation = -math.copysign(1.0, slack), abs(slack)
        negligible = INDEPENDENCE**2 * normal.dot(normal) + TINY**2
        is_rounding = violation <= INHERITED_ROUNDING * (1.0 + length) * self.scale[constraint]
        while True:
            count = self.factors.count
            rotated = self.factors.rotate(normal)
            rate = float(rotated[count:].dot(rotated[count:]))
            dependent = rate <= negligible
            if dependent and is_rounding:
                self.implied.append(constraint)
                return True
            decline = side * self.factors.solve(rotated[:count])
            blocker, room = self._first_to_vanish(decline)
            if not dependent and violation <= room * rate:
                self.factors.append(rotated)
                self.active.append(constraint)
                self._minimise()
                return True
            if blocker < 0:
                return False
            violation -= room * rate
            self._drop(blocker, self.dual - room * decline)

    def _first_to_vanish(self, decline: Vector) -> tuple[int, float]:
        """Which active inequality's multiplier reaches zero first, and after how long."""
        blocker, room, n_eq = -1, math.inf, self.program.n_eq
        for position, (j, u, rate) in enumerate(
            zip(self.active, self.dual.tolist(), decline.tolist())
        ):
            if rate > 0 and j >= n_eq and u < room * rate:
                blocker, room = position, max(u, 0.0) / rate
        return blocker, room

    def _drop(self, position: int, dual: Vector) -> None:
        self.dual = np.concatenate((dual[:position], dual[position + 1 :]))
        self.factors.delete(position)
        del self.active[position]
        self.implied.clear()

    def _solution(self, step: Vector, error: QPError) -> Solution:
        m, n, n_eq = self.m, self.n, self.program.n_eq
        multipliers = np.zeros(m + 2 * n)
        for j, u in zip(self.active, self.dual.tolist()):
            multipliers[j] = u if j < n_eq or u > 0 else 0.0
            # Users compare x with its bounds, so an active bound is met to the last bit.
            if j >= m + n:
                step[j - m - n] = self.values[j]
            elif j >= m:
                step[j - m] = -self.values[j]
        return Solution(step, self.whitened, multipliers, self.active, error)
