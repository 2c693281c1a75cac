"""A set of active constraints, and the minimiser on it.

In the variables z with d = factor z, the objective is |z|^2 / 2 + c'z with c = factor' gradient.
A row a has the normal factor' a, and a bound's normal is just a row of the factor. With the
active normals N = [Q1 Q2] [R; 0] and their values b, the minimiser on the active set is

    z = Q1 y - Q2 Q2'c,    y = -inverse(R') b,    multipliers  inverse(R) (y + Q1'c).

z is computed afresh from the factors each time: a running sum loses all its digits when the
unconstrained minimiser is far away, as it is when B is nearly singular.
Forming d = factor z still loses digits with the condition of the factor. They are won back by
iterative refinement on the active constraints, lest those that they imply look violated.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import EPSILON, Indices, Matrix, Vector, largest
from .._base.dense import times, times_matrix
from .factors import Factors
from .program import Program, QPError, Solution
from .reflections import Reflections

# A normal with less than this share of its length outside the span of the others is left out of
# a block. It may be dependent up to the error of a difference quotient; if it is not, it will be
# violated and come in on its own.
BLOCK_INDEPENDENCE = 1e-5
# In a large program, this multiple of the tolerance of the rows will do if it is less.
ABOVE_TOLERANCE = 100.0
# A violation of this share of a constraint's scale is the rounding of its value.
VALUE_ROUNDING = 4 * EPSILON
# Tolerances grow with the step only up to this scaled length, or a step that runs far along one
# variable would excuse any violation in the others.
LONGEST_TOLERATED = 10.0
# Active constraints that are missed by more than this share of their scale call for refinement.
ACTIVE_MISS_SHARE = 1e-13
# Each refinement gains the digits that the factor's condition leaves, so a few are enough.
ACTIVE_REFINEMENTS = 3
# A product with this many multiplications is worth a look at its zeros, and is taken as a sparse
# one if less than the second share of the entries are left.
LARGE_PRODUCT, SPARSE_PRODUCT = 2e6, 0.06


class ActiveSet:
    """``members`` are in the order of the columns of ``factors`` and of the multipliers ``dual``.

    ``implied`` are constraints that depend on the members and are violated by rounding only.
    """

    factors: Factors | Reflections
    whitened: Vector
    dual: Vector

    def __init__(self, program: Program) -> None:
        self.program = program
        self.m, self.n = program.rows.shape
        self.cost = times(program.factor, program.gradient, True)
        self.values = np.concatenate((program.values, -program.lower, program.upper))
        self.scale = np.concatenate((program.row_scale, program.x_scale, program.x_scale))
        self.members: list[int] = []
        self.implied: list[int] = []

    def normals(self, constraints: list[int] | Indices) -> Matrix:
        """The normals of ``constraints``, one to a row."""
        numbers, factor = np.asarray(constraints, np.intp), self.program.factor
        is_row = numbers < self.m
        if count := np.count_nonzero(is_row):
            products = _product(self.program.rows.take(numbers[is_row], 0), factor)
            if count == numbers.size:
                return products
        normals: Matrix = factor.take(numbers - self.m, 0, mode="wrap")
        normals[numbers >= self.m + self.n] *= -1.0
        if count:
            normals[is_row] = products
        return normals

    def normal(self, constraint: int) -> Vector:
        factor, variable = self.program.factor, constraint - self.m
        normal: Vector
        if variable < 0:
            normal = times(factor, self.program.rows[constraint], True)
        else:
            normal = factor[variable] if variable < self.n else -factor[variable - self.n]
        return normal

    def independence(self, least: float) -> float:
        """The share outside the span of the others that lets a normal into a block.

        Exact rows are not dependent merely because B makes their normals nearly so.
        """
        share = max(ABOVE_TOLERANCE * largest(self.program.tolerance), least)
        return min(share, BLOCK_INDEPENDENCE)

    def minimise(self) -> None:
        """Find the minimiser and the multipliers on the members."""
        if not self.members:
            self.whitened, self.dual = -self.cost, self.cost[:0]
            return
        factors, count = self.factors, len(self.members)
        rotated = factors.rotate(self.cost)
        offset = factors.solve(self.values.take(self.members), transposed=True)
        self.dual = factors.solve(rotated[:count] - offset)
        rotated[:count] = offset
        self.whitened = -factors.rotate_back(rotated)

    def rightly_signed(self) -> list[bool]:
        """For each member, whether its multiplier lets it stay."""
        n_eq = self.program.n_eq
        return [j < n_eq or u >= 0 for j, u in zip(self.members, self.dual.tolist())]

    def step(self) -> tuple[Vector, float]:
        """The minimiser in the program's variables, and its scaled length."""
        step = self.unwhitened(self.whitened)
        return step, largest(np.abs(step / self.program.x_scale))

    def unwhitened(self, whitened: Vector) -> Vector:
        return times(self.program.factor, whitened)

    def slacks(self, step: Vector) -> Vector:
        """The value of every constraint at ``step``."""
        slack: Vector = np.concatenate((times(self.program.rows, step), step, -step))
        slack += self.values
        return slack

    def refine(self, step: Vector, length: float) -> Vector:
        """Move ``step`` onto the members if it has drifted, and return the slacks."""
        slack, factors = self.slacks(step), self.factors
        for _ in range(ACTIVE_REFINEMENTS if self.members else 0):
            missed = slack.take(self.members)
            if largest(np.abs(missed) / self.scale.take(self.members)) <= ACTIVE_MISS_SHARE * (
                1.0 + length
            ):
                break
            rotated = np.zeros(self.n)
            rotated[: factors.count] = offset = factors.solve(missed, transposed=True)
            correction = factors.rotate_back(rotated)
            self.whitened -= correction
            self.dual -= factors.solve(offset)
            step -= self.unwhitened(correction)
            slack = self.slacks(step)
        return slack

    def margins(self, slack: Vector, length: float, met: list[int] | Indices) -> Vector:
        """How far each constraint is from counting as violated, in scales; 0 for those ``met``."""
        program, m = self.program, self.m
        margin: Vector = slack / self.scale
        if m:
            if program.n_eq:
                margin[: program.n_eq] = -np.abs(margin[: program.n_eq])
            margin[:m] += min(length, LONGEST_TOLERATED) * program.tolerance
        margin.put(met, 0.0)
        return margin

    def solution(self, step: Vector, error: QPError) -> Solution:
        solution = assemble(self.program, step, self.whitened, self.members, self.dual)
        solution.error = error
        return solution


def usable(guess: Sequence[int], values: Vector | list[float], n_eq: int, n: int) -> list[int]:
    """The equalities and what exists of ``guess``, in ascending order and at most n."""
    total = len(values)
    known = [j for j in sorted(set(guess)) if n_eq <= j < total and values[j] < math.inf]
    return [*range(n_eq), *known][:n]


def assemble(
    program: Program, step: Vector, whitened: Vector, members: list[int], dual: Vector
) -> Solution:
    """The solution whose active constraints are ``members``, with the multipliers ``dual``."""
    (m, n), n_eq = program.rows.shape, program.n_eq
    multipliers, numbers = np.zeros(m + 2 * n), np.array(members, np.intp)
    multipliers[numbers] = dual
    np.fmax(multipliers[n_eq:], 0.0, out=multipliers[n_eq:])
    # Users compare x with its bounds, so an active bound is met to the last bit.
    if (bounds := numbers[numbers >= m] - m).size:
        step[bounds % n] = np.concatenate((program.lower, program.upper))[bounds]
    return Solution(step, whitened, multipliers, members)


def _product(rows: Matrix, factor: Matrix) -> Matrix:
    """rows factor. Even where they are given as dense, the rows of large models are mostly 0."""
    count, n = rows.shape
    if (
        count * n * n > LARGE_PRODUCT
        and (places := np.flatnonzero(rows != 0)).size < SPARSE_PRODUCT * rows.size
    ):
        starts = places.searchsorted(np.arange(0, rows.size + 1, n))
        return csr_array((rows.take(places), places % n, starts), rows.shape) @ factor  # type: ignore[no-any-return]
    return times_matrix(rows, factor)
