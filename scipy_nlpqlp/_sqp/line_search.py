"""The line search of NLPQLP: from a search direction to the next point and its derivatives.

The gradients that are asked for there are those of the active set

    J = the equalities, and the inequalities with g_j < epsilon or u_j > 0,

which is (7) of Schittkowski, "Implementation of a sequential quadratic programming code for
parallel computing". `step_length` has the rules by which lengths are tried.
"""

import math
from collections.abc import Callable, Sequence

from .._base.arrays import ZERO, Mask
from .._base.codes import IFail, IterationFailed
from .._base.requests import Asking
from .history import History
from .iterate import Iterate
from .line import Line, Move, Trial, Veto
from .merit import MeritFunction
from .problem import ScaledProblem
from .step import Step
from .step_length import find_step_length

# The shortest trial, as a scaled length. With forward differences it is about as long as their
# step, since their gradient says nothing about shorter ones.
SHORTEST_FORWARD = 1e-8
SHORTEST_TRIAL = 1e-12
# This gives epsilon in (7): an inequality is near if so many steps of the last length could reach
# it, within a scaled length of 1.
NEAR_STEPS = 10.0

# Gives the longest alpha that may be tried along a step from an iterate.
StepLimit = Callable[[Iterate, Step], float]
# Is shown a line on which no trial meets Armijo's condition, and may still choose one.
Fallback = Callable[[Line], Trial | None]


class LineSearch:
    def __init__(
        self,
        problem: ScaledProblem,
        merit: MeritFunction,
        history: History,
        limits: Sequence[StepLimit] = (),
        fallback: Fallback | None = None,
        is_too_violated: Veto | None = None,
    ) -> None:
        self._is_too_violated = is_too_violated
        self._problem, self._merit, self._history = problem, merit, history
        self._limits, self._fallback = limits, fallback

    def prepare(self, iterate: Iterate, step: Step) -> Line:
        problem = self._problem
        value, slope = self._merit.start_line(iterate, step)
        if not slope < 0:
            raise IterationFailed(IFail.UPHILL)
        shortest = SHORTEST_FORWARD if problem.differences.can_use_central() else SHORTEST_TRIAL
        # Beyond the full step, the constraints that it keeps to would be broken.
        is_confined = step.is_constrained or step.is_relaxed or problem.definition.has_linear
        longest = 1.0 if is_confined else math.inf
        for limit in self._limits:
            if (allowed := limit(iterate, step)) < longest:
                longest = allowed
        error, shortest = 2.0 * iterate.lagrangian_error(step), shortest / step.length
        line = Line(
            problem.definition, iterate, step, self._merit, value, slope, error, shortest, longest
        )
        line.is_too_violated = self._is_too_violated
        return line

    def run(self, line: Line) -> Asking[Move]:
        sampler, settings = self._problem.sampler, self._problem.settings
        while trial := (yield from find_step_length(line, sampler, settings)):
            if move := (yield from self.move_to(line, trial)):
                return move
        trial = self._fallback(line) if self._fallback else None
        if trial and (move := (yield from self.move_to(line, trial))):
            return move
        raise IterationFailed(IFail.LINE_SEARCH)

    def move_to(self, line: Line, trial: Trial) -> Asking[Move | None]:
        """Get the derivatives at a trial. If they are undefined, the trial counts as undefined."""
        sampler = self._problem.sampler
        self._history.set_pending(trial.sample)
        active = self._active_set(line, trial) if sampler.rows.skippable else None
        point = yield from sampler.differentiate(trial.sample, line.iterate.point, active)
        if point is None:
            trial.merit = math.inf
            self._history.set_pending(None)
            return None
        return Move(line, trial, point)

    def _active_set(self, line: Line, trial: Trial) -> Mask:
        near, reach = line.iterate.row_scale[1:], NEAR_STEPS * trial.alpha * line.step.length
        if reach < 1.0:
            near = reach * near
        active: Mask = (trial.sample.values[1:] <= near) | (line.step.multipliers > ZERO)
        if n_eq := self._problem.rows.n_eq:
            active[:n_eq] = True
        return active
