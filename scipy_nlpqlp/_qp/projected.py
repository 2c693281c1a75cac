"""Finds the active set by projected Newton steps on the dual program, with the algebra of ``gram``.

    minimise  u'S u / 2 + q'u   subject to  u >= 0

Each round frees the multipliers of all violated constraints, and heads for the minimiser over the
free ones. Those that turn negative on the way are held at 0, as many as still lowers the objective.
So many constraints change at a time, and yet no set comes twice, even at a vertex where some must
leave before any can enter. The result counts only if it passes the tests of the dual method.
"""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from .._base.arrays import Indices, Vector
from .._base.dense import inner_products
from .active import ActiveSet
from .estimate import Estimate
from .gram import Gram
from .program import QPError, Solution

# A search that needs more factorisations is left to the dual method.
MOST_FACTORISATIONS = 200
# Of the k points where a multiplier reaches 0, those whose rank is such a power of k are tried.
BREAKPOINT_RANKS = np.linspace(0.0, 1.0, 8)
# So is the target itself.
WHOLE_STEP = np.ones(1)


def search_projected(active: ActiveSet, constraints: list[int]) -> Solution | list[int]:
    """The solution, or else the last set that was reached, for the dual method to go on from."""
    with suppress(LinAlgError):
        search = _Search(active, constraints)
        with suppress(LinAlgError):
            return search.run()
        return search.members
    return constraints


class _Search:
    """Raises LinAlgError when it can get no further."""

    _multipliers: Vector  # of the known inequalities, at the minimiser over the chosen ones

    def __init__(self, active: ActiveSet, constraints: list[int]) -> None:
        self._active, self._gram, self.members = active, Gram(active), constraints
        self._factorisations = 0
        self._thin(self._gram.places(np.array(constraints[active.program.n_eq :], np.intp)))

    def run(self) -> Solution:
        gram, has_dropped = self._gram, False
        while self._factorisations < MOST_FACTORISATIONS:
            self._active.program.check_time()
            estimate = Estimate(self._active, gram, self._multipliers)
            independent = gram.chosen[gram.independent()]
            has_dependent = independent.size < gram.chosen.size
            if has_dependent and estimate.is_inconsistent():
                return estimate.solution(QPError.INCONSISTENT)
            if (entering := estimate.violated()).size:
                self._take_in(entering, estimate.members)
            elif not has_dependent:
                self.members = estimate.members.tolist()
                estimate.refine()
                if not (entering := estimate.not_implied()).size:
                    return estimate.solution()
                self._take_in(entering, estimate.members)
            elif has_dropped:
                break  # The dependent ones have come back, so others must go in their place.
            else:
                has_dropped = True
                self._thin(independent)
        raise LinAlgError

    def _choose(self, chosen: Indices) -> Vector:
        self._factorisations += 1
        return self._gram.choose(chosen)

    def _thin(self, chosen: Indices) -> None:
        """Drop from these until no multiplier is negative."""
        while np.count_nonzero(negative := (multipliers := self._choose(chosen)) < 0):
            chosen = chosen[~negative[chosen]]
        self._multipliers = multipliers

    def _take_in(self, entering: Indices, members: Indices) -> None:
        gram, before, active = self._gram, self._gram.chosen, self._active
        # An equality is violated only if it has been taken for dependent, and is not quite.
        if np.count_nonzero(entering < active.program.n_eq):
            raise LinAlgError
        self.members = members.tolist()
        places = gram.places(entering)
        is_free, multipliers = np.zeros(gram.known.size, bool), np.zeros(gram.known.size)
        is_free[before] = is_free[places] = True
        multipliers[: self._multipliers.size] = self._multipliers
        while (negative := ((target := self._choose(is_free.nonzero()[0])) < 0).nonzero()[0]).size:
            multipliers, held = self._project(multipliers, target, negative)
            is_free[held] = False
        self._multipliers = target
        if gram.chosen.size == before.size and not np.count_nonzero(gram.chosen != before):
            raise LinAlgError

    def _project(self, start: Vector, target: Vector, negative: Indices) -> tuple[Vector, Indices]:
        """The best of some points towards ``target``, and the multipliers that it holds at 0."""
        ends = start[negative] / (start[negative] - target[negative])
        lengths = np.sort(ends)
        if lengths.size > BREAKPOINT_RANKS.size:
            lengths = lengths[(lengths.size**BREAKPOINT_RANKS).astype(int) - 1]
        lengths = np.concatenate((lengths, WHOLE_STEP))
        points = np.maximum(start + lengths[:, None] * (target - start), 0.0)
        # Only a triangle of S is held. Off the diagonal that is just the half which is wanted.
        products = self._gram.products
        slopes = inner_products(products.T, points).T - 0.5 * products.diagonal() * points
        best = np.einsum("ij,ij->i", points, slopes + self._gram.slacks).argmin()
        held = negative[~(ends > lengths[best])]
        points[best, held] = 0.0
        return points[best], held
