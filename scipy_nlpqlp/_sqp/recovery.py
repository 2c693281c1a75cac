"""What to try when an iteration fails, from the cheapest remedy to the most drastic.

After Schittkowski, "A robust implementation of a sequential quadratic programming algorithm with
successive error restoration": a restart of B, and the non-monotone condition

    phi(alpha) <= max of the last p values phi(0)  +  mu alpha phi'(0).                     (11)
"""

import math

import numpy as np

from .._codes import IFail
from .line import Line, Trial
from .requests import Asking
from .state import State

# Lengths, in sizes, of the random moves away from a point where the violation is stationary.
# A saddle gives way to the first; the last may reach another basin.
PERTURBATIONS = (0.01, 0.1, 1.0)
SEED = 0
# Non-monotone steps in one run. Each may undo progress, so a run that needs more is going round.
UPHILL_STEPS = 3
# Before there are past merit values, the reference is raised by this share of f's scale.
FIRST_LEEWAY = 0.1
# A stalled relaxed step that leaves this share of the violation is taken for infeasibility.
STUCK_DELTA = 0.99


class Recovery:
    """Remembers which remedies a run has used up."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._perturbations = 0
        self._uphill_steps = 0

    def attempt(self, ifail: IFail) -> Asking[IFail | Trial | None]:
        """None to go on, a trial of the failed line to accept after all, or the code to end on."""
        state = self._state
        state.idle = 0
        if ifail != IFail.INFEASIBLE and ((yield from self.sharpen()) or self._restart()):
            return None
        iterate, step = state.iterate, state.iterate.step
        if not state.judge.is_feasible(iterate):
            if (yield from self._perturb()):
                return None
            if step is not None and (step.delta > STUCK_DELTA or state.line is None):
                return IFail.INFEASIBLE
        elif step is not None and state.judge.is_exhausted(iterate, step, state.line):
            return IFail.SUCCESS
        return self._climb(state.line) or self._name(ifail, state.line)

    def sharpen(self) -> Asking[bool]:
        """Go on with better differences, if there are any."""
        state = self._state
        if not state.sampler.sharpen():
            return False
        state.review_accuracy()
        state.move_to((yield from state.sampler.redo(state.iterate.point)))
        state.line = None
        return True

    def _restart(self) -> bool:
        state, iterate = self._state, self._state.iterate
        if state.restarted or not state.settings.restart_scale:
            return False
        if iterate.step is None or not state.judge.is_feasible(iterate):
            unit = state.judge.unit(iterate)
        else:
            # No longer than a size, and too short to matter if the gradient test is met.
            unit = max(state.judge.scale(iterate), iterate.residual(iterate.step))
        state.reset_hessian(unit or state.judge.first_unit, state.settings.restart_scale)
        state.merit.forget()
        state.restarted, state.line = True, None
        return True

    def _perturb(self) -> Asking[bool]:
        """Leave a point where the linearised constraints show no way on."""
        state = self._state
        while self._perturbations < len(PERTURBATIONS):
            iterate = state.iterate
            generator = np.random.default_rng([SEED, self._perturbations])
            move = PERTURBATIONS[self._perturbations] * generator.normal(size=iterate.size.size)
            self._perturbations += 1
            x = state.director.subproblem.project(iterate.point, move * iterate.size, iterate.size)
            if x is None or not np.any(x != iterate.point.x):
                continue
            if point := (yield from state.sampler.visit(x)):
                state.move_to(point)
                state.director.forget()
                state.reset_hessian(state.judge.unit(state.iterate))
                state.line = None
                return True
        return False

    def _climb(self, line: Line | None) -> Trial | None:
        """The longest trial that meets the non-monotone condition."""
        state = self._state
        if line is None or line.point is not state.iterate.point:
            return None
        if not state.settings.nonmonotone or self._uphill_steps >= UPHILL_STEPS:
            return None
        self._uphill_steps += 1
        leeway = FIRST_LEEWAY * state.judge.scale(state.iterate)
        reference = max(state.merits, default=line.value + leeway)
        return next((trial for trial in line.trials if line.accepts(trial, reference)), None)

    @staticmethod
    def _name(ifail: IFail, line: Line | None) -> IFail:
        """A search that ran into undefined trials until its steps were tiny ends as undefined."""
        if ifail == IFail.LINE_SEARCH and line is not None:
            undefined = sum(trial.merit == math.inf for trial in line.trials)
            if 2 * undefined > len(line.trials):
                return IFail.UNDEFINED
        return ifail
