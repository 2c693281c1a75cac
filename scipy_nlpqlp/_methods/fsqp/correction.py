"""FSQP's second-order correction, which brings a trial back into the feasible set.

The subproblem is solved again with the remainders of the trial added to the rows, as `_sqp.arc`
describes, and with margins that aim inside. At the full step this is the program for d-tilde of
Zhou and Tits, "User's Guide for FSQP Version 3.0c".
"""

import numpy as np

from ..._base.arrays import Vector
from ..._base.codes import IterationFailed
from ..._derivatives.points import Sample
from ..._sqp.arc import Arc, constraint_remainders, term_remainders
from ..._sqp.line import Line
from ..._sqp.step import Step
from .subproblem import Linearisation
from .tilting import TiltedDirection, row_norms, scaled_norm

# The guide's nu and tau_2: a correction aims inside by min(nu |d|, |d|^tau).
CORRECTION_NU, CORRECTION_TAU = 0.01, 2.5
# If a corrected trial is still infeasible, this multiple of its violation is added to the margin.
SHORTFALL_MULTIPLE = 2.0
# The margins may cost this share of d'B d.
DEAREST_CORRECTION_MARGINS = 0.05


class Correction:
    """Bends the ``arc`` of one search. That is straight until it ``is_made``."""

    def __init__(self, line: Line, tilt: TiltedDirection, sqp_step: Step) -> None:
        """``sqp_step`` is d0, and the step of the line is d0 after its tilt."""
        self._iterate, self._step, self._sqp_step = line.iterate, line.step, sqp_step
        self._tilt, self._merit = tilt, tilt.merit
        self.arc = Arc(line.iterate.point.x, line.step.direction, line.step.target)
        self.is_made = False
        self._shortfalls: Vector | float = 0.0

    def expected_gain(self, length: float, sample: Sample) -> float:
        """By how much the merit of a feasible trial would fall if it were corrected."""
        step, n_eq = self._step, self._merit.n_eq
        wanted = self._iterate.point.values[1:] + length * self._sqp_step.rates[1:]
        gain = step.multipliers.dot(sample.values[1:] - wanted)
        excess = np.abs(sample.values[1 : 1 + n_eq]) - np.abs(wanted[:n_eq])
        gain += self._merit.penalties.dot(excess)
        if (terms := _known_terms(sample)) is not None and step.weights is not None:
            gain += sample.values[0] - step.weights.dot(terms)
        return float(gain)

    def correct(self, length: float, sample: Sample) -> bool:
        """Correct the trial at ``length``. False if the correction is too long to be trusted."""
        iterate, step, plain = self._iterate, self._step, self._tilt.sqp_direction.linearisation
        point = iterate.point
        remainders = constraint_remainders(point, sample)
        of_terms: Vector | float = 0.0
        if _known_terms(sample) is not None and step.weights is not None:
            changes = term_remainders(point, sample)
            subproblem = self._tilt.sqp_direction.subproblem
            of_terms = subproblem.term_shifts(changes, step.weights) / length
        # The linearisation ignores the violations that the iterate was allowed. They are made up
        # for here, so that they do not add up from step to step.
        ignored = point.values[1:] - plain.program.values
        shifted = plain.shifted((remainders + ignored) / length, of_terms)
        margins = self._margins(length, sample, remainders) / length + self._tilt.margins
        corrected = self._solve(shifted.shifted(-margins)) or self._solve(shifted)
        if corrected is None:
            return False
        change = corrected.direction - step.direction
        if not scaled_norm(change, iterate) <= scaled_norm(step.direction, iterate):
            return False
        end = corrected.target if length == 1.0 else point.x + length * corrected.direction
        self.arc, self.is_made = Arc(point.x, step.direction, end, length), True
        return True

    def _solve(self, linearisation: Linearisation) -> Step | None:
        try:
            return self._tilt.sqp_direction.subproblem.solve(linearisation)
        except IterationFailed:
            return None

    def _margins(self, length: float, sample: Sample, remainders: Vector) -> Vector:
        """Room for the error of the correction itself, which is less than the remainder."""
        iterate, step, n_eq = self._iterate, self._step, self._merit.n_eq
        distance = length * scaled_norm(step.direction, iterate)
        margins = min(CORRECTION_NU * distance, distance**CORRECTION_TAU) * row_norms(
            iterate.point.jacobian[1:], iterate
        )
        margins = np.minimum(margins, np.abs(remainders))
        margins[:n_eq] = 0.0
        # Where the objective is nearly level along the boundary, they could cost all the gain.
        cost, gain = np.abs(step.multipliers).dot(margins), length * step.curvature
        if cost > DEAREST_CORRECTION_MARGINS * gain:
            margins *= DEAREST_CORRECTION_MARGINS * gain / cost
        if self.is_made and length == self.arc.reach:
            self._shortfalls = self._shortfalls + SHORTFALL_MULTIPLE * np.maximum(
                -sample.values[1:], 0.0
            )
        else:
            self._shortfalls = 0.0
        margins += self._shortfalls
        margins[:n_eq] = 0.0
        return margins


def _known_terms(sample: Sample) -> Vector | None:
    """None if the objective has a single term, or has no value at the sample."""
    return sample.terms if np.isfinite(sample.values[0]) else None
