"""A shortcut for small programs, whose time goes into calls of NumPy and not into arithmetic.

The guess is mostly right, or wrong by a constraint or two. So the minimiser on it is found with
the fewest calls, by the formulas of ``active``, and checked on Python's own floats. Only a point
that passes the tests of the dual method is returned; all that is delicate is left to that method.
"""

import math
from collections.abc import Sequence
from itertools import repeat
from operator import add, le, neg, truediv

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dscal
from scipy.linalg.lapack import dgeqrf, dormqr, dtrtrs

from .._base.arrays import TINY, Matrix, Vector
from .active import ACTIVE_MISS_SHARE, BLOCK_INDEPENDENCE, LONGEST_TOLERATED, VALUE_ROUNDING, usable
from .program import Program, Solution

# The guess is mended without regard to the objective, which may cycle, so the tries are few. With
# up to CHEAP_SHORTCUT rows and bounds, the second number still costs less than the dual method.
SHORTCUT_TRIES, CHEAP_TRIES, CHEAP_SHORTCUT = 5, 12, 64
# Taking in one violated constraint seldom mends more than so many. Only cheap tries hope for that.
SPARED_VIOLATIONS = 3


def solve_quickly(program: Program, cost: Vector, guess: Sequence[int]) -> Solution | None:
    """The solution, or None if it takes more than mending ``guess`` a little."""
    n, n_eq = cost.size, program.n_eq
    values = [*program.values.tolist(), *map(neg, program.lower.tolist()), *program.upper.tolist()]
    members = usable(guess, values, n_eq, n)
    is_cheap = len(values) <= CHEAP_SHORTCUT
    for left in reversed(range(CHEAP_TRIES if is_cheap else SHORTCUT_TRIES)):
        if len(members) > n or not (found := _minimise(program, cost, members, values)):
            return None
        whitened, dual = found
        if len(dual) > n_eq and not all(map(le, repeat(0.0), dual[n_eq:])):
            members = [j for j, u in zip(members, dual) if u >= 0 or j < n_eq]
            continue
        step = program.factor.dot(whitened)
        violated = _violated(program, step, members, values)
        if violated is None or (not is_cheap and len(violated) > SPARED_VIOLATIONS * left):
            return None
        if not violated:
            return _assemble(program, step, whitened, members, dual)
        members = sorted([*members, min(violated)[1]])
    return None


def solve_unconstrained(program: Program, cost: Vector) -> Solution | None:
    """The solution, if no constraint is in the way."""
    whitened = -cost
    step = program.factor.dot(whitened)
    moves, m = step.tolist(), program.values.size
    if (
        math.isfinite(sum(moves))
        and all(map(le, program.lower.tolist(), moves))
        and all(map(le, moves, program.upper.tolist()))
        and (not m or all(map(le, program.rows.dot(-step).tolist(), program.values.tolist())))
    ):
        return Solution(step, whitened, np.zeros(m + 2 * cost.size), [])
    return None


def _minimise(
    program: Program, cost: Vector, members: list[int], values: list[float]
) -> tuple[Vector, list[float]] | None:
    """The whitened minimiser on ``members`` and their multipliers. None if they are dependent."""
    if not members:
        return -cost, []
    if (count := len(members)) == 1:
        return _minimise_on_one(program, cost, members[0], values[members[0]])
    normals = _normals(program, members)
    packed, reflectors, _, _ = dgeqrf(normals.T)
    for pivot, normal in zip(packed.diagonal().tolist(), normals.tolist()):
        if not abs(pivot) > BLOCK_INDEPENDENCE * math.hypot(*normal):
            return None
    rotated = dormqr("L", "T", packed, reflectors, cost, 1)[0]
    offset = dtrtrs(packed, [values[j] for j in members], 0, 1)[0]
    dual = dtrtrs(packed, rotated[:count] - offset)[0]
    rotated[:count] = offset
    return dscal(-1.0, dormqr("L", "N", packed, reflectors, rotated, 1)[0]), dual.tolist()


def _minimise_on_one(
    program: Program, cost: Vector, member: int, value: float
) -> tuple[Vector, list[float]] | None:
    """The same for a single member, which needs no factors.

    The minimiser is a difference, so it is projected once more for the digits that this has lost.
    """
    m, n = program.rows.shape
    if member < m:
        normal = program.rows[member].dot(program.factor)
    else:
        normal = program.factor[member - m] if member < m + n else -program.factor[member - m - n]
    if not TINY < (square := ddot(normal, normal)) < math.inf:
        return None
    multiplier = (ddot(normal, cost) - value) / square
    whitened = daxpy(normal, -cost, n, multiplier)
    return daxpy(normal, whitened, n, -(ddot(normal, whitened) + value) / square), [multiplier]


def _normals(program: Program, members: list[int]) -> Matrix:
    """The normals of ``members``, which are in ascending order."""
    m, n = program.rows.shape
    if members[-1] < m:
        rows = program.rows.take(members, 0)
    else:
        rows = np.zeros((len(members), n))
        for place, j in enumerate(members):
            if j < m:
                rows[place] = program.rows[j]
            else:
                rows[place, (j - m) % n] = 1.0 if j < m + n else -1.0
    normals: Matrix = rows.dot(program.factor)
    return normals


def _violated(
    program: Program, step: Vector, members: list[int], values: list[float]
) -> list[tuple[float, int]] | None:
    """The margins and numbers of the violated constraints; None if ``step`` is inaccurate."""
    moves, x_scale = step.tolist(), program.x_scale.tolist()
    changes = program.rows.dot(step).tolist() + moves
    if not math.isfinite(sum(changes)) or program.n_eq > len(members):
        return None
    length = max(map(abs, map(truediv, moves, x_scale)))
    changes += map(neg, moves)
    slacks = list(map(add, changes, values))
    scales, drift = (
        program.row_scale.tolist() + x_scale + x_scale,
        ACTIVE_MISS_SHARE * (1.0 + length),
    )
    for j in members:
        if not abs(slacks[j]) <= drift * scales[j]:
            return None
        slacks[j] = 0.0
    if min(slacks) >= 0:
        return []
    violated, least, m = [], -VALUE_ROUNDING * (1.0 + length), program.values.size
    for j, slack in enumerate(slacks):
        if not slack >= 0:
            leeway = min(length, LONGEST_TOLERATED) * program.tolerance.item(j) if j < m else 0.0
            margin = slack / scales[j] + leeway
            if not math.isfinite(margin):
                return None
            if margin < least:
                violated.append((margin, j))
    return violated


def _assemble(
    program: Program, step: Vector, whitened: Vector, members: list[int], dual: list[float]
) -> Solution:
    """As `active.assemble` does, but one member after another, which is faster for a few."""
    m, n = program.rows.shape
    multipliers = np.zeros(m + 2 * n)
    for j, u in zip(members, dual):
        multipliers[j] = u
        if j >= m + n:
            step[j - m - n] = program.upper[j - m - n]
        elif j >= m:
            step[j - m] = program.lower[j - m]
    return Solution(step, whitened, multipliers, members)
