"""A start for the dual method that is found by changing many constraints at a time.

It serves the large programs that are too ill-conditioned or degenerate for ``projected``.
Each round takes in the violated constraints together, then drops all whose multipliers have the
wrong sign until none has. That mostly ends at the solution after a few rounds. Unlike a single
change, a round need not raise the objective; when it does not, the next takes in fewer, and in the
end the rest is left to the dual method.
"""

import math
from itertools import compress

import numpy as np

from .active import ActiveSet
from .reflections import Reflections

# Smaller violations, in scales, may be drift, which only the dual method can tell.
CLEAR_BLOCK_VIOLATION = 1e-12
# Every round lengthens the product that stands for Q, and so makes the next one dearer.
BLOCK_ROUNDS = 30
# After a round without gain, the next takes in this many times fewer constraints.
INTAKE_CUT = 4
# A smaller share of a normal outside the span of the others may be the rounding of a block.
LEAST_BLOCK_INDEPENDENCE = 1e-11


def start_in_blocks(active: ActiveSet, constraints: list[int]) -> None:
    """Go from ``constraints`` to a set whose multipliers have the right sign."""
    factors = active.factors = Reflections(active.n)
    _take_in(active, factors, constraints)
    most, reached = active.n, _objective(active)
    for _ in range(BLOCK_ROUNDS):
        active.program.check_time()
        entering = _violated(active)[: min(most, active.n - factors.count)]
        if not entering:
            return
        _take_in(active, factors, entering)
        before, reached = reached, _objective(active)
        if not reached > before:
            most = len(entering) // INTAKE_CUT


def _take_in(active: ActiveSet, factors: Reflections, entering: list[int]) -> None:
    """Add those of ``entering`` that are independent, then thin the whole set."""
    if entering:
        normals = active.normals(entering)
        lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
        independent = (
            factors.extend(normals) > active.independence(LEAST_BLOCK_INDEPENDENCE) * lengths
        )
        keep = [True] * len(active.members) + independent.tolist()
        active.members = active.members + entering
        _retain(active, factors, keep)
    active.minimise()
    while _retain(active, factors, active.rightly_signed()):
        active.minimise()


def _retain(active: ActiveSet, factors: Reflections, keep: list[bool]) -> bool:
    """Drop the members that are not to be kept. False if there are none."""
    if all(keep):
        return False
    factors.retain(np.array(keep))
    active.members = list(compress(active.members, keep))
    return True


def _violated(active: ActiveSet) -> list[int]:
    """The worst first: of dependent ones the first stays, and the last are cheapest to drop."""
    step, length = active.step()
    if not math.isfinite(length):
        return []
    margin = active.margins(active.slacks(step), length, active.members)
    violated = np.flatnonzero(margin < -CLEAR_BLOCK_VIOLATION * (1.0 + length))
    ranked: list[int] = violated[np.argsort(margin[violated], kind="stable")].tolist()
    return ranked


def _objective(active: ActiveSet) -> float:
    return float(active.whitened.dot(0.5 * active.whitened + active.cost))
