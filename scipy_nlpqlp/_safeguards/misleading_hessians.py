"""Safeguards that keep a Hessian from costing the answer which the run would find without it."""

import numpy as np

from .._base.arrays import largest
from .._base.codes import IFail
from .._derivatives.curvature import CurvatureProbes
from .._sqp.hessian.newton import Newton
from .._sqp.history import TOLERABLE_VIOLATION, History
from .._sqp.iterate import Iterate
from .._sqp.objective_scale import ObjectiveScale
from .._sqp.run import Start
from .._sqp.safeguard import Change, Situation
from .progress import ProgressMonitor

# Newton's method has lost its way if so many iterations have neither changed the objective by this
# share of its scale, nor lowered the violation by as much.
STAGNANT_ITERATIONS, STAGNANT_SHARE = 100, 0.01
# A run that is still moving is given up only if this many iterations are left for the second try.
LEAST_LEFT = 100
# So many steps in a row below this scaled length are a sign of a kink.
SHORT_STEPS, KINKED_STEP_LENGTH = 4, 1e-3


class StopMeasuring:
    """Spare workers measure no more Hessians once the model shows signs of a kink.

    On either side of a kink the curvature says nothing of it, while BFGS learns to follow it. The
    signs are a failed iteration, or several very short steps in a row. On a smooth model, Newton's
    method ends within a few of those.
    """

    def __init__(self, probes: CurvatureProbes, newton: Newton | None, history: History) -> None:
        self._probes, self._newton, self._history = probes, newton, history

    def is_triggered(self, situation: Situation) -> bool:
        if not self._probes.is_on:
            return False
        if situation.ifail is not None:
            return True
        path = np.array([record.x for record in self._history.records[-1 - SHORT_STEPS :]])
        lengths = np.abs(np.diff(path, axis=0) / situation.iterate.x_scale).max(axis=1)
        return bool(np.count_nonzero(lengths < KINKED_STEP_LENGTH) == SHORT_STEPS)

    def respond(self, situation: Situation) -> Change:
        self._probes.switch_off()
        if self._newton is not None:
            self._newton.abandon()
        return Change()


class QuasiNewtonRetry:
    """Starts again without second derivatives if Newton's steps have led nowhere.

    Far from a solution those steps take another path than quasi-Newton ones. It may end where the
    constraints cannot be met, or in a valley that runs off to infinity. This is asked after each
    move, and before a run gives up.
    """

    def __init__(
        self, start: Start, newton: Newton, objective: ObjectiveScale, monitor: ProgressMonitor
    ) -> None:
        self._start, self._newton, self._monitor = start, newton, monitor
        self._objective, self._is_used = objective, False

    def is_triggered(self, situation: Situation) -> bool:
        left = self._start.problem.settings.maxiter - self._start.history.nit
        if self._is_used or not self._newton.has_served:
            return False
        if situation.ifail is IFail.UNBOUNDED:
            # Far out, only a curved constraint can seem to hold where it does not.
            is_curved = ~self._start.problem.rows.linear
            return (
                left > 1 and largest(situation.iterate.violations[is_curved]) > TOLERABLE_VIOLATION
            )
        if situation.ifail is not None:
            return left > 1
        return left >= LEAST_LEFT and self._is_stagnant(situation.iterate)

    def _is_stagnant(self, iterate: Iterate) -> bool:
        records = self._start.history.records
        if len(records) <= STAGNANT_ITERATIONS:
            return False
        old, new = records[-1 - STAGNANT_ITERATIONS], records[-1]
        is_level = abs(old.fun - new.fun) <= STAGNANT_SHARE * self._objective.at(iterate)
        return is_level and (
            new.scv >= (1.0 - STAGNANT_SHARE) * old.scv or new.scv <= TOLERABLE_VIOLATION
        )

    def respond(self, situation: Situation) -> Change:
        self._newton.abandon()
        self._is_used, start = True, self._start
        iterate = start.problem.move_to(start.iterate.point, np.zeros(start.multipliers.size))
        self._monitor.note_jump(iterate)
        self._monitor.note_gain()
        return Change(
            iterate=iterate,
            starts_afresh=True,
            resets_relaxation=True,
            resets_merit=True,
            resumes=True,
        )
