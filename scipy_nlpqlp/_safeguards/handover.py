"""Says when a run gets no closer to feasibility by itself, and needs the restoration phase."""

import numpy as np

from .._base.arrays import Vector, inner, largest
from .._base.codes import IFail
from .._base.feasibility import violations
from .._sqp.history import History
from .._sqp.iterate import Iterate
from .._sqp.safeguard import Change, Need, NoHandover, Situation
from .._sqp.termination import TerminationCriteria

# A step is troubled if it is relaxed, or follows one that was cut to less than this share.
TROUBLED_ALPHA = 0.5
# A run is suspect if so many troubled steps have not cut its violation to this share.
SUSPECT_STEPS, SUSPECT_PROGRESS = 3, 0.5
# It stagnates if so many relaxed ones have not cut it to this share.
STAGNANT_STEPS, FAIR_PROGRESS = 10, 0.9
# Troubled steps that are more than so many iterations apart have different causes.
TROUBLED_SPELL = 5
# Near a conflict the multipliers grow without limit. So steps that are not relaxed are suspect only
# if their KKT measure has grown by this factor.
SUSPECT_GROWTH = 10.0
# A run that has never been feasible is running away if its violation is this multiple of its least,
# and it is at this scaled distance from there.
RUNAWAY_VIOLATION, RUNAWAY_DISTANCE = 10.0, 3.0
# One that has been feasible has run away if it is stuck at this scaled distance from that.
FAR_OUTSIDE = 1.0


class Handover(NoHandover):
    """It is asked at each infeasible iterate, and after the remedies for a failed iteration.

    Many runs recover from troubled steps, on a better path than a restoration would put them on. So
    those count only while it is open whether the problem has a feasible point.
    """

    def __init__(self, termination: TerminationCriteria, history: History, n_eq: int) -> None:
        self._termination, self._history, self._n_eq = termination, history, n_eq
        self.reset()

    def reset(self) -> None:
        self._is_open = self._may_suspect = self._may_run_away = True
        self._reference: Iterate | None = None  # where the violation last fell by a fair share
        self._stuck_steps = self._latest = 0
        self._funnel: Vector | None = None  # the weights of the violations, whose sum may be 1
        self._next_funnel: Vector | None = None  # should the run go on from a restoration

    def note_restored(self) -> None:
        self._funnel = self._next_funnel

    def close(self) -> None:
        self._is_open = False

    def is_triggered(self, situation: Situation) -> bool:
        iterate, step = situation.iterate, situation.step
        is_relaxed, is_blocked = step is not None and step.is_relaxed, _is_blocked(situation)
        was_cut = 0 < self._history.records[-1].alpha < TROUBLED_ALPHA
        if not (self._is_open and (is_blocked or is_relaxed or was_cut)):
            return False
        self._may_suspect &= not self._history.has_feasible
        if self._termination.is_acceptably_feasible(iterate):
            return False
        if is_blocked or (was_cut and self._may_run_away and self._is_running_away(iterate)):
            return True
        if self._history.has_feasible:
            return False
        return (is_relaxed or self._may_suspect) and self._is_stuck(iterate)

    def respond(self, situation: Situation) -> Change:
        iterate, history = situation.iterate, self._history
        self.need = Need.SUSPICION if self._may_suspect else Need.STAGNATION
        if history.best is not None and self._is_running_away(iterate):
            self.need, self._may_run_away = Need.RUNAWAY, False
            self._next_funnel = _weights(history.best)
        elif history.has_feasible and iterate.infeasibility > FAR_OUTSIDE:
            self._next_funnel = _weights(iterate) / SUSPECT_PROGRESS
        if _is_blocked(situation):
            self.need = Need.FAILURE
        self._reference, self._may_suspect = None, False
        return Change(stop=IFail.INFEASIBLE)

    def is_too_violated(self, values: Vector, iterate: Iterate) -> bool:
        """Whether a trial is as far from feasible as a point from which the run has run away.

        After a restoration, the penalties may well be too low again to keep it from doing so.
        """
        if self._funnel is None:
            return False
        most = max(inner(self._funnel, iterate.violations), 1.0)
        return inner(self._funnel, violations(values[1:], self._n_eq)) > most

    def _is_running_away(self, iterate: Iterate) -> bool:
        best = self._history.best
        if self._may_suspect or self._history.has_feasible or best is None:
            return False
        is_far = largest(abs(iterate.point.x - best.point.x) / best.x_scale) > RUNAWAY_DISTANCE
        return is_far and inner(_weights(best), iterate.violations) > RUNAWAY_VIOLATION

    def _is_stuck(self, iterate: Iterate) -> bool:
        nit, latest, self._latest = self._history.nit, self._latest, self._history.nit
        old, share = self._reference, SUSPECT_PROGRESS if self._may_suspect else FAIR_PROGRESS
        is_new = old is None or nit > latest + TROUBLED_SPELL
        if old is None or is_new or inner(_weights(old), iterate.violations) < share:
            self._reference, self._stuck_steps = iterate, 0
            return False
        self._stuck_steps += nit > latest
        assert iterate.step is not None
        assert old.step is not None
        has_grown = iterate.step.is_relaxed or iterate.step.kkt > SUSPECT_GROWTH * old.step.kkt
        return has_grown and self._stuck_steps >= (
            SUSPECT_STEPS if self._may_suspect else STAGNANT_STEPS
        )


def _is_blocked(situation: Situation) -> bool:
    return situation.ifail is not None or situation.step is None or situation.step.is_blocked


def _weights(iterate: Iterate) -> Vector:
    """Those that make the violations of this iterate add up to 1, whatever their units."""
    weights: Vector = 1.0 / np.maximum(iterate.row_scale[1:], iterate.violations)
    return weights / inner(weights, iterate.violations)
