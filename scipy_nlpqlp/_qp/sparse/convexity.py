"""Chooses what to add to a Hessian, so that the program is convex and its step not too long.

Only the moves that keep to the working set count, or Newton's rate would be lost. A multiple of the
identity, the *shift*, is raised until the KKT matrix has the inertia of a convex program (Wächter
and Biegler, "On the implementation of an interior-point filter line-search algorithm"). It is
raised further if the step within the working set leaves the radius, by Newton's method on the
inverse of its length (Moré and Sorensen, "Computing a trust region step").
"""

from dataclasses import replace

import numpy as np

from ..._base.arrays import TINY, Vector, inner, largest
from .kkt import COARSE_REGULARISATION, FINE_REGULARISATION, Convexification, Estimate, KKTSystem
from .scaled import ScaledProgram, WorkingSet

# The first search for a shift starts here. Each goes up by the factor, which takes it past any
# curvature in so many trials.
FIRST_SHIFT, SHIFT_GROWTH, MOST_TRIALS = 1e-4, 4.0, 60
# A step may exceed the radius by this factor. So many shifts are tried to make it short enough.
RADIUS_OVERSHOOT, SHIFT_FITS = 1.5, 4
# Members of the working set that are within this distance of being active may be held.
HOLDING_DISTANCE = 1e-3
# The stiffnesses that are tried for them. A higher one would let them go only very slowly.
HOLDING_STIFFNESSES = 0.1, 10.0, 1000.0
# The shortest move onto the working set is of use if its relative residual is below this.
USABLE_PROJECTION = 1e-6
# It is not worth a factorisation if the set is nearer than this share of the step.
NEGLIGIBLE_MOVE = 1e-8


class Convexifier:
    def __init__(self) -> None:
        self._convex, self._convex_everywhere = _ShiftSearch(), _ShiftSearch()

    def solve(
        self, program: ScaledProgram, members: WorkingSet, added: Convexification, start: Vector
    ) -> tuple[KKTSystem, Estimate]:
        """The system of a working set with at least what is ``added``, and its solution."""
        system = self._convex(program, members, added)
        estimate = system.solve(start)
        for _ in range(SHIFT_FITS):
            if not program.length(estimate.v) > RADIUS_OVERSHOOT * program.radius:
                break
            if not (more := _shift_for_radius(system)) > 0:
                break
            added = added._replace(shift=system.added.shift + more)
            system = self._convex(program, members, added)
            estimate = system.solve(start)
        return system, estimate

    def for_all_sets(
        self, program: ScaledProgram, members: WorkingSet, shift: float
    ) -> Convexification:
        """What makes the program convex wherever the equalities hold.

        ``shift`` has been enough for the ``members``. To keep it so small, their slacks are given a
        cost (Gill and Wong, "Convexification schemes for SQP methods").
        """
        equalities, held = program.equalities(), _nearly_active(program, members)
        choices = [Convexification(shift)]
        if any(own.any() for own in held):
            choices += [
                Convexification(shift, stiffness, held) for stiffness in HOLDING_STIFFNESSES
            ]
        for added in choices[:-1]:
            if KKTSystem(program, equalities, added, COARSE_REGULARISATION).is_convex():
                return added
        return self._convex_everywhere(program, equalities, choices[-1]).added


class _ShiftSearch:
    """Finds the least shift that is enough, to within a factor. It starts near the last one."""

    def __init__(self) -> None:
        self._last = 0.0  # in the units of the objective
        self._was_needed = False

    def __call__(
        self, program: ScaledProgram, members: WorkingSet, added: Convexification
    ) -> KKTSystem:
        def shifted(shift: float) -> KKTSystem:
            return KKTSystem(program, members, added._replace(shift=shift), COARSE_REGULARISATION)

        last = self._last / program.unit or FIRST_SHIFT * SHIFT_GROWTH**2
        is_likely = self._was_needed and last > SHIFT_GROWTH**2 * added.shift
        if is_likely and not shifted(last / SHIFT_GROWTH).is_convex():
            shift = last
        elif unshifted := _if_convex(program, members, added):
            self._was_needed &= added.shift >= last / SHIFT_GROWTH**2
            return unshifted
        else:
            shift = max(SHIFT_GROWTH * added.shift, last / SHIFT_GROWTH**2, FINE_REGULARISATION)
        for _ in range(MOST_TRIALS):
            if (system := shifted(shift)).is_convex():
                break
            shift *= SHIFT_GROWTH
        self._last, self._was_needed = shift * program.unit, True
        return system


def _if_convex(
    program: ScaledProgram, members: WorkingSet, added: Convexification
) -> KKTSystem | None:
    choices = [FINE_REGULARISATION, COARSE_REGULARISATION]
    if not members.rows.any():
        choices = [FINE_REGULARISATION]  # Rounding then gives no pivot the wrong sign.
    elif program.is_rough:
        choices = [
            COARSE_REGULARISATION
        ]  # The errors of dependent rows would give huge multipliers.
    for regularisation in choices:
        if (system := KKTSystem(program, members, added, regularisation)).is_convex():
            return system
    return None


def along_the_set_only(
    program: ScaledProgram, members: WorkingSet, estimate: Estimate, shift: float
) -> tuple[Estimate, float]:
    """The solution as if the shift had acted only on the moves that keep to the working set.

    That leaves the step as it is. But the multipliers no longer pay for the shift along the
    shortest move onto the set. They would inflate the next Hessian, which would need a larger
    shift, and so on. Also returns the shift that has the same curvature along the step.
    """
    if shift < COARSE_REGULARISATION or not members.rows.any():
        return estimate, shift
    n, entries, linear = program.n, program.entries.copy(), program.linear.copy()
    if _distance(program, members) <= NEGLIGIBLE_MOVE * largest(np.abs(estimate.v[:n])):
        return estimate, shift
    entries[program.structure.of_hessian] = linear[:n] = 0.0
    nearest = replace(program, entries=entries, linear=linear, diagonal=np.zeros(linear.size))
    normal = KKTSystem(nearest, members, Convexification(1.0), FINE_REGULARISATION).solve(
        np.zeros(linear.size)
    )
    if not normal.error < USABLE_PROJECTION:
        return estimate, shift
    v, w = estimate.v.copy(), estimate.w.copy()
    v[n:] -= shift * normal.v[n:]
    w[:n] -= shift * normal.w[:n]
    across, whole = normal.v[:n] * program.lengths, v[:n] * program.lengths
    share = inner(across, across) / (inner(whole, whole) + TINY)
    return Estimate(v, w, estimate.error), shift * max(1.0 - share, 0.0)


def _distance(program: ScaledProgram, members: WorkingSet) -> float:
    """How far the worst of the members is from being active."""
    of_rows = largest(np.abs(program.linear[program.n :]) * members.rows)
    return max(of_rows, largest(np.abs(program.active_bounds(members))))


def _shift_for_radius(system: KKTSystem) -> float:
    """What to add to the shift. The part of the step that the constraints force stays as it is."""
    program = system.program
    move = system.response(-program.linear[: program.n])
    excess = program.length(move) / program.radius
    if not excess > RADIUS_OVERSHOOT:
        return 0.0
    force = move * program.lengths**2
    curvature = inner(force, move) / (inner(force, system.response(force)) + TINY)
    return curvature * (largest(np.abs(move) * program.lengths) / program.radius - 1.0)


def _nearly_active(program: ScaledProgram, members: WorkingSet) -> WorkingSet:
    """The cost of a slack that is far from 0 would pull the step uphill."""
    return WorkingSet(
        members.rows & program.is_inequality & (program.linear[program.n :] < HOLDING_DISTANCE),
        members.at_lower & (program.lower > -HOLDING_DISTANCE),
        members.at_upper & (program.upper < HOLDING_DISTANCE),
    )
