"""One run of FSQP: phase 1 if the start needs it, and then the descent."""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ..._base.arrays import Vector, all_finite
from ..._base.codes import IFail
from ..._base.requests import Answer, Asking, Problem, Request
from ..._base.settings import Settings
from ..._derivatives.points import Sample
from ..._sqp.conclusion import Conclusion, without_objective
from ..._sqp.history import Record
from ..._sqp.iterate import Iterate
from ..._sqp.run import Run
from .descent import descend
from .feasible_set import FeasibleSet
from .objective import Norm
from .phase_one import PhaseOne

# Phase 1 may take so many iterations to bring a trial back.
RESTORING_ITERATIONS = 20


class FeasibleRun:
    """The records begin at the first feasible point."""

    def __init__(
        self, problem: Problem, settings: Settings, is_monotone: bool, norm: Norm | None = None
    ) -> None:
        self._norm = norm
        self._problem, self._settings, self._is_monotone = problem, settings, is_monotone
        self._set = FeasibleSet()
        self._phase_one = PhaseOne(problem, settings, self._set, escapes=True, forgives=True)
        self._descent: Run | None = None

    @property
    def records(self) -> list[Record]:
        return [] if self._descent is None else self._descent.records

    def iterations(self) -> Generator[Request | Record, Answer, IFail]:
        ifail = yield from self._phase_one.find()
        if ifail is not None:
            return ifail
        start = self._phase_one.best
        self._descent = descend(
            replace(self._problem, start=start.x),
            self._settings,
            self._set,
            start,
            self._restore,
            self._norm,
            is_monotone=self._is_monotone,
        )
        return (yield from self._descent.iterations())

    def _restore(self, x: Vector, x_scale: Vector, has_no_interior: bool) -> Asking[Sample | None]:
        settings = replace(self._settings, maxiter=RESTORING_ITERATIONS, x_scale=x_scale)
        problem = replace(self._problem, start=x)
        phase_one = PhaseOne(problem, settings, self._set, escapes=False, forgives=has_no_interior)
        return phase_one.best if (yield from phase_one.find()) is None else None

    def conclude(self, ifail: IFail) -> Conclusion:
        descent, d0norm, ktnorm = self._descent, math.nan, math.nan
        if descent is not None and (descent.history.pending or descent.history.best):
            end, answer = descent.conclude(ifail), descent.answer(ifail)
            if isinstance(answer, Iterate) and (step := answer.step) is not None:
                d0norm = float(np.linalg.norm(step.direction))
                ktnorm = float(np.linalg.norm(answer.lagrangian_gradient(step)))
        else:
            end = self._without_objective(ifail)
        end.nqp += self._phase_one.nqp
        end.extras = {"d0norm": d0norm, "ktnorm": ktnorm, "nit_phase1": self._phase_one.nit}
        return end

    def _without_objective(self, ifail: IFail) -> Conclusion:
        """The end of a run that never came to call the objective."""
        best, n_obj = self._phase_one.best, self._set.rows.n_obj
        constraints = best.values[1:]
        end = without_objective(best.x, constraints, best.outputs, n_obj)
        end.conflict = self._phase_one.conflict
        if ifail == IFail.UNDEFINED and not (self._phase_one.nit and all_finite(constraints)):
            end.undefined_start = np.append(np.zeros(n_obj), constraints)
        return end
