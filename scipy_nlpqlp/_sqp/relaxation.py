"""Chooses between the plain and the elastic subproblem, and steers the penalty of the latter.

The constraints are relaxed if their linearisations contradict each other, or nearly so. The penalty
is raised until the step removes a fair share of the violation, or promises a fair gain.
"""

import numpy as np

from .._base.arrays import OUT_OF_REACH, TINY, Vector
from .._qp import Program
from .iterate import Iterate
from .line import Move
from .step import Step
from .subproblem import Subproblem

# Penalties are in units of the objective per squared scale of a row. At the first, the objective
# still has a say in where the step goes. At the last it has none.
FIRST_RELAXATION_PENALTY = 1e2
LAST_RELAXATION_PENALTY = 1e10
PENALTY_GROWTH = 10.0
# A relaxed step that leaves less than this share of the violation needs no higher penalty.
GOOD_DELTA = 0.9
# One that leaves more than this share has not lowered the violation. At the last penalty, that
# calls for the restoration phase.
STATIONARY_DELTA = 0.9999
# One that leaves more than this share has raised the violation to lower the objective.
WORSE_DELTA = 1.000001
# After so many steps in a row that only lowered the objective, promised gains no longer count.
LEVEL_STEPS = 2
# A step that promises the first share of the penalty term needs no higher penalty either. If that
# term already dominates the objective, raising it changes little, and the second share will do.
FAIR_PROMISE = 1e-2
FAINT_PROMISE = 1e-7
# A term dominates the objective if it is this many times the objective's change.
DOMINANT_TERM = 1e4
# At a smaller scaled distance from feasibility, linearisations are trusted if they are consistent.
NEARLY_FEASIBLE = 1e-6


def has_excessive_multipliers(step: Step, unit: float) -> bool:
    """Whether meeting the linearised constraints costs far more than the objective could change.

    That happens where they are nearly inconsistent. ``unit`` is the change of the objective over a
    step of scaled length 1.
    """
    return step.kkt > DOMINANT_TERM * unit * max(step.length, 1.0)


def objective_per_row(program: Program, unit: float, power: int) -> Vector:
    """``unit`` over a power of each row's scale, or of its value if that is the larger."""
    scales = np.maximum(program.row_scale, np.abs(np.minimum(program.values, OUT_OF_REACH)))
    ratios: Vector = unit / np.where(scales > TINY, scales, 1.0) ** power
    return ratios


class ConstraintRelaxation:
    """The search direction of NLPQLP."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem
        self.reset()

    @property
    def subproblems_solved(self) -> int:
        return self._subproblem.count

    def reset(self, penalty: float = FIRST_RELAXATION_PENALTY) -> None:
        self._was_cut_short = False
        self._penalty = penalty
        self._weights: Vector | None = None
        self._level_steps = 0

    def note_move(self, move: Move) -> None:
        self._was_cut_short = move.was_cut_short

    def compute(self, program: Program, iterate: Iterate, unit: float) -> Step:
        is_far = iterate.infeasibility > NEARLY_FEASIBLE
        if is_far and self._was_cut_short:
            return self._relax(program, iterate, unit)
        step = self._subproblem.solve(program, iterate.point)
        if step is None or (is_far and has_excessive_multipliers(step, unit)):
            return self._relax(program, iterate, unit)
        # The penalty falls only gradually, in case the next step must be relaxed again.
        self.reset(
            min(
                max(self._penalty / PENALTY_GROWTH, FIRST_RELAXATION_PENALTY),
                LAST_RELAXATION_PENALTY,
            )
        )
        return step

    def _relax(self, program: Program, iterate: Iterate, unit: float) -> Step:
        if self._weights is None:
            # They are kept while steps are relaxed, so that those all lower the same function.
            self._weights = objective_per_row(program, unit, power=2)
        while True:
            penalties = self._penalty * self._weights
            step = self._subproblem.solve_relaxed(program, iterate.point, penalties)
            cost = float(penalties.dot(iterate.violations**2))
            if self._is_good_enough(step, cost, unit) or self._penalty > LAST_RELAXATION_PENALTY:
                self._level_steps = self._level_steps + 1 if step.delta > STATIONARY_DELTA else 0
                step.is_blocked = (
                    step.delta > STATIONARY_DELTA and self._penalty > LAST_RELAXATION_PENALTY
                )
                return step
            self._penalty *= PENALTY_GROWTH

    def _is_good_enough(self, step: Step, cost: float, unit: float) -> bool:
        """``cost`` is the penalty term at the iterate."""
        if step.delta < GOOD_DELTA:
            return True
        share = FAINT_PROMISE if cost > DOMINANT_TERM * unit else FAIR_PROMISE
        is_promising = step.curvature > share * cost and self._level_steps < LEVEL_STEPS
        return is_promising and step.delta <= WORSE_DELTA
