"""Nonlinear equalities by the exact penalty of Mayne and Polak.

    merit = max f_i + sum p_j s_j h_j,    s_j h_j >= 0

Zhou and Tits, "User's Guide for FSQP Version 3.0c", fix each side s_j at the start and only raise
p_j. Here s_j is the side that the iterate is on, and p_j also follows the multiplier down.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from ..._base.arrays import TINY, Vector
from ..._base.codes import IterationFailed
from ..._base.requests import Rows
from ..._qp import Program
from ..._sqp.iterate import Iterate
from ..._sqp.line import Move
from ..._sqp.relaxation import (
    GOOD_DELTA,
    NEARLY_FEASIBLE,
    STATIONARY_DELTA,
    has_excessive_multipliers,
    objective_per_row,
)
from ..._sqp.step import Step
from .subproblem import FeasibleSubproblem, Linearisation

# A penalty is at least this multiple of its multiplier, so that the equality pulls the iterates in.
ABOVE_MULTIPLIER = 1.5
# Where there are no multipliers to go by, penalties start at the guide's epsilon_2 and grow by its
# delta. They are in units of the objective per scale of the row.
FIRST_EQUALITY_PENALTY, EQUALITY_PENALTY_GROWTH, LAST_EQUALITY_PENALTY = 10.0, 5.0, 1e10
# The non-monotone search looks back on so many iterates, the present one included.
NONMONOTONE_MEMORY = 4


class EqualityPenalty:
    """The merit function. It ``applies`` to the nonlinear equalities.

    It also keeps the rows of the last iterates, to weigh them with the present penalties.
    """

    def __init__(self, rows: Rows) -> None:
        self.n_eq, self.applies = rows.n_eq, ~rows.linear[: rows.n_eq]
        self._past: deque[Vector] = deque(maxlen=NONMONOTONE_MEMORY)
        self.reset()

    def reset(self) -> None:
        self.penalties: Vector = np.zeros(self.n_eq)
        self._past.clear()

    forget = reset

    def set_penalties(self, penalties: Vector) -> None:
        self.penalties = penalties

    def follow(self, multipliers: Vector) -> None:
        """Raise the penalties to what these multipliers need at once, but lower them gradually."""
        needed = ABOVE_MULTIPLIER * np.abs(multipliers[: self.n_eq]) * self.applies
        self.penalties = np.maximum(needed, np.sqrt(needed * self.penalties))

    def start_line(self, iterate: Iterate, step: Step) -> tuple[float, float]:
        return self.value(iterate.point.values, 0.0), self.slope(iterate, step.rates)

    def slope(self, iterate: Iterate, rates: Vector) -> float:
        """The change that the linearised rows predict over a whole step."""
        before, changes = iterate.point.values[1 : 1 + self.n_eq], rates[1 : 1 + self.n_eq]
        return float(rates[0] + self.penalties.dot(np.abs(before + changes) - np.abs(before)))

    def value(self, values: Vector, alpha: float) -> float:
        return float(values[0] + self.penalties.dot(np.abs(values[1 : 1 + self.n_eq])))

    def accept(self, alpha: float) -> None:
        """There are no estimates to move."""

    def highest(self, iterate: Iterate, count: int) -> float:
        """Take in an iterate, and give the largest merit of the last ``count``."""
        self._past.append(iterate.point.values[: 1 + self.n_eq].copy())
        return max(self.value(values, 0.0) for values in list(self._past)[-count:])


class PenalisedDirection:
    """Finds the SQP direction d0, and the penalties that go with it.

    ``linearisation`` is what the last d0 solves. The tilt and the corrections start from it.
    """

    linearisation: Linearisation

    def __init__(self, subproblem: FeasibleSubproblem, merit: EqualityPenalty) -> None:
        self.subproblem, self._merit = subproblem, merit
        self.reset()

    @property
    def subproblems_solved(self) -> int:
        return self.subproblem.count

    def reset(self, penalty: float = FIRST_EQUALITY_PENALTY) -> None:
        self._was_cut_short, self._penalty = False, penalty
        self._weights: Vector | None = None

    def note_move(self, move: Move) -> None:
        self._was_cut_short = move.was_cut_short

    def compute(self, program: Program, iterate: Iterate, unit: float) -> Step:
        self.linearisation = Linearisation.at(iterate.point, program)
        if not self._merit.applies.any():
            return self.subproblem.solve(self.linearisation)
        if (step := self._plain(iterate, unit)) is None:
            return self._penalised(unit)
        self._merit.follow(step.multipliers)
        self.reset(max(self._penalty / EQUALITY_PENALTY_GROWTH, FIRST_EQUALITY_PENALTY))
        return step

    def _plain(self, iterate: Iterate, unit: float) -> Step | None:
        """The step that meets the linearised equalities, unless they cannot be trusted."""
        is_far = iterate.infeasibility > NEARLY_FEASIBLE
        if is_far and self._was_cut_short:
            return None
        try:
            step = self.subproblem.solve(self.linearisation)
        except IterationFailed:
            return None
        return None if is_far and has_excessive_multipliers(step, unit) else step

    def _penalised(self, unit: float) -> Step:
        """Raise the penalties until the step removes a fair share of the violation."""
        merit, program = self._merit, self.linearisation.program
        values = program.values[: merit.n_eq]
        if self._weights is None:
            # They are kept while steps are penalised, so that those all lower the same function.
            self._weights = objective_per_row(program, unit, power=1)[: merit.n_eq] * merit.applies
        while True:
            penalties = self._penalty * self._weights
            merit.set_penalties(penalties)
            signed = np.where(values < 0, -penalties, penalties)
            self.linearisation = replace(self.linearisation, signed_penalties=signed)
            step = self.subproblem.solve(self.linearisation)
            left = penalties.dot(np.abs(values + step.rates[1 : 1 + merit.n_eq]))
            step.delta = float(left / (penalties.dot(np.abs(values)) + TINY))
            step.penalties = penalties
            if step.delta < GOOD_DELTA or self._penalty > LAST_EQUALITY_PENALTY:
                step.is_blocked = step.delta > STATIONARY_DELTA
                return step
            self._penalty *= EQUALITY_PENALTY_GROWTH
