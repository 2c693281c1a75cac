"""The dual active-set method for strictly convex quadratic programs.

Source: Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex
quadratic programs".

The method keeps the multipliers of inequalities non-negative. It takes in the most violated
constraint, dropping those whose multiplier reaches zero on the way, until none is violated.
Every change raises the objective, so it ends from any start whose multipliers have that sign.
"""

import math
from itertools import compress

import numpy as np

from .._base.arrays import TINY, Vector
from .active import BLOCK_INDEPENDENCE, VALUE_ROUNDING, ActiveSet
from .factors import Factors
from .program import QPError, Solution

# With less than this share of its length outside the span of the others, a normal is dependent up
# to rounding.
NORMAL_INDEPENDENCE = 1e-13
# A dependent constraint inherits the rounding of all that imply it, magnified by their condition.
INHERITED_ROUNDING = 1e-10
# Exact arithmetic needs about one change per constraint of the solution; far more means cycling.
CHANGES_PER_VARIABLE = 40


def start_from(active: ActiveSet, constraints: list[int]) -> None:
    """Factorise a whole set at once, and thin it until its multipliers have the right sign."""
    normals = active.normals(constraints)
    while True:
        active.members, active.factors = constraints, Factors.of(normals)
        keep = active.factors.independent(normals, BLOCK_INDEPENDENCE) if constraints else []
        if all(keep):
            active.minimise()
            keep = active.rightly_signed()
            if all(keep):
                return
        constraints, normals = list(compress(constraints, keep)), normals[keep]


def finish(active: ActiveSet) -> Solution:
    """Take in violated constraints one by one, until there is none."""
    seen: set[int] = set()
    for _ in range(CHANGES_PER_VARIABLE * (active.n + 1)):
        active.program.check_time()
        step, length = active.step()
        if not math.isfinite(length):
            return active.solution(step, QPError.INACCURATE)
        slack = active.refine(step, length)
        margin = active.margins(slack, length, active.members + active.implied)
        worst = int(margin.argmin())
        if margin[worst] >= -VALUE_ROUNDING * (1.0 + length):
            return active.solution(step, QPError.NONE)
        if math.isnan(slack[worst]):
            return active.solution(step, QPError.INACCURATE)
        if not _take_in(active, worst, float(slack[worst]), length):
            return active.solution(step, QPError.INCONSISTENT)
        # Thousands of rows may pass through one point. None is violated by more than the worst,
        # so when that keeps proving to be rounding, the rest need not be examined.
        if len(active.implied) > active.n and active.implied[-1] == worst:
            return active.solution(step, QPError.NONE)
        # Each change raises the objective, so only rounding can bring a set back, and then forever.
        if (reached := hash((len(active.implied), *active.members))) in seen:
            break
        seen.add(reached)
    return active.solution(step, QPError.ITERATION_LIMIT)


def _take_in(active: ActiveSet, constraint: int, slack: float, length: float) -> bool:
    """Make a violated constraint active. False if it contradicts the active ones."""
    factors = active.factors = active.factors.explicit()
    normal = active.normal(constraint)
    # An equality may be violated from above: its multiplier then grows downwards.
    side, violation = -math.copysign(1.0, slack), abs(slack)
    negligible = NORMAL_INDEPENDENCE**2 * normal.dot(normal) + TINY**2
    is_rounding = violation <= INHERITED_ROUNDING * (1.0 + length) * active.scale[constraint]
    while True:
        count = factors.count
        rotated = factors.rotate(normal)
        rate = float(rotated[count:].dot(rotated[count:]))
        dependent = rate <= negligible
        if dependent and is_rounding:
            active.implied.append(constraint)
            return True
        decline = side * factors.solve(rotated[:count])
        blocker, room = _first_to_vanish(active, decline)
        if not dependent and violation <= room * rate:
            factors.append(rotated)
            active.members.append(constraint)
            active.minimise()
            return True
        if blocker < 0:
            return False
        violation -= room * rate
        dual = active.dual - room * decline
        active.dual = np.concatenate((dual[:blocker], dual[blocker + 1 :]))
        factors.delete(blocker)
        del active.members[blocker]
        active.implied.clear()


def _first_to_vanish(active: ActiveSet, decline: Vector) -> tuple[int, float]:
    """Which active inequality's multiplier reaches zero first, and after how long."""
    # The lower limit keeps the quotients finite.
    falling = decline > TINY
    if active.program.n_eq:
        falling &= np.array(active.members) >= active.program.n_eq
    places = falling.nonzero()[0]
    if not places.size:
        return -1, math.inf
    rooms = active.dual[places] / decline[places]
    first = rooms.argmin()
    return int(places[first]), max(float(rooms[first]), 0.0)
