"""The NLPQLP iteration: subproblem, line search on a merit function, quasi-Newton update.

From Schittkowski, "Implementation of a sequential quadratic programming code for parallel
computing", with the active set

    J = the equalities, and the inequalities with g_j < epsilon or u_j > 0                   (7)

of the constraints whose gradients are asked for at a new point.
"""

import math
from collections.abc import Generator

import numpy as np

from .._arrays import EPSILON, Mask, Vector, all_finite, largest
from .._codes import IFail, Setback
from .history import TOLERABLE, History, Record
from .line import Line, Trial
from .line_search import search
from .recovery import Recovery
from .requests import Answer, Asking, Point, Problem, Request
from .sampler import Sampler
from .scaling import Scaling
from .secant import end_curvature, gradient_change
from .settings import Settings
from .state import State
from .subproblem import Step, violations

# No trial is further away than this many sizes: B may be nearly singular, and models break far out.
REACH = 10.0
# The shortest trial, in sizes: with forward differences, whose own step is then in sight, and else.
SHORTEST_FORWARD = 1e-8
SHORTEST = 1e-12
# Idle steps in a row that count as a failed line search.
IDLE_STEPS = 2
# A plain step that is cut to less than this share casts doubt on the linearised constraints.
SEVERE_CUT = 1e-2
# The curvature at the end of a step is estimated if the step is this long, in sizes, and its mean
# curvature is this many errors; else the estimate would be mostly error.
CUBIC_STEP = 1e-4
CUBIC_ERRORS = 500.0
# epsilon in (7): a constraint is near if this many steps of the last length, but at most one size,
# could reach it.
NEAR_STEPS = 10.0
# An active constraint with a smaller scale may have no gradient at all, and bind only through the
# bias of forward differences.
FAINT_SCALE = 1e-5


class Run:
    """One run. ``state`` is None until the start has proved defined."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._scaling = Scaling(problem, settings)
        # The classic search sends trials and difference points in rounds of their own.
        width = settings.batch_size if settings.line_search == "auto" else 1
        self.sampler = Sampler(problem, self._scaling.floor, width)
        self.history = History()
        self.state: State | None = None

    def iterations(self) -> Generator[Request | Record, Answer, IFail]:
        """Yield requests, and each iteration's record when it is complete; return the stop code."""
        state = yield from self._start()
        if isinstance(state, IFail):
            return state
        self.state = state
        recovery, history, reported = Recovery(state), self.history, -1
        while True:
            try:
                step = yield from self._direct(state)
                if reported < history.nit:
                    reported = history.nit
                    yield history.records[-1]
                if state.judge.is_optimal(state.iterate, step):
                    if self._binds_faintly(state, step) and (yield from recovery.sharpen()):
                        continue
                    return IFail.SUCCESS
                if state.judge.is_unbounded(state.iterate):
                    return IFail.UNBOUNDED
                if history.nit >= self._settings.maxiter:
                    return IFail.ITERATION_LIMIT
                yield from self._move(state, self._aim(state, step))
            except Setback as setback:
                ifail = yield from self._recover(state, recovery, setback.ifail)
                if ifail is not None:
                    return ifail

    def _start(self) -> Asking[State | IFail]:
        sampler, scaling = self.sampler, self._scaling
        sample = yield from sampler.evaluate_ahead(self._problem.start)
        self.history.pending = sample
        if not all_finite(sample.values):
            return IFail.UNDEFINED
        if not sample.x.size:
            broken = largest(violations(sample.values[1:], sampler.rows.n_eq))
            return IFail.SUCCESS if broken <= TOLERABLE else IFail.INFEASIBLE
        sampler.fit_to_number_types(sample)
        point = yield from sampler.differentiate(sample)
        if point is None:
            return IFail.UNDEFINED
        yield from sampler.amplify(point)
        scaling.refine(point)
        sampler.widen(scaling.floor)
        state = State(self._problem, self._settings, sampler, scaling, point)
        self.history.append(state.iterate, 0, 0.0, 0.0)
        return state

    def _direct(self, state: State) -> Asking[Step]:
        """Solve the subproblem, and again if it leans on a gradient from an earlier point."""
        while True:
            iterate = state.iterate
            step = state.director.direct(iterate, state.hessian.factor, state.judge.unit(iterate))
            stale = iterate.point.stale
            if stale is None or not np.count_nonzero(step.multipliers[stale]):
                break
            yield from self.sampler.refresh(iterate.point)
            state.move_to(iterate.point)
            self.history.consider(state.iterate)
        iterate.step, state.multipliers = step, step.multipliers
        binding = state.n_eq + np.count_nonzero(step.multipliers[state.n_eq :])
        self.history.complete(iterate, step, int(binding))
        return step

    def _binds_faintly(self, state: State, step: Step) -> bool:
        return bool(np.count_nonzero(step.multipliers[state.iterate.row_scale[1:] < FAINT_SCALE]))

    def _aim(self, state: State, step: Step) -> Line:
        iterate = state.iterate
        if state.director.is_hopeless(step):
            raise Setback(IFail.INFEASIBLE)
        if state.idle >= IDLE_STEPS or step.length <= EPSILON:
            raise Setback(IFail.LINE_SEARCH)
        value, slope = state.merit.aim(iterate, step)
        if not slope < 0:
            raise Setback(IFail.UPHILL)
        shortest = (SHORTEST_FORWARD if self.sampler.can_sharpen() else SHORTEST) / step.length
        longest = REACH / step.length if self._settings.scale else math.inf
        if (
            state.director.subproblem.active
            or step.penalties is not None
            or self._problem.has_linear
        ):
            # Beyond the full step, what it keeps to would be broken.
            longest = min(longest, 1.0)
        slack = 2.0 * iterate.noise(step)
        return Line(
            self._problem, iterate.point, step, state.merit, value, slope, slack, shortest, longest
        )

    def _move(self, state: State, line: Line) -> Asking[None]:
        # After a restart the first line, along the gradient, is the evidence of what is left.
        if state.line is None or not state.restarted:
            state.line = line
        while trial := (yield from search(line, self.sampler, self._settings, self._was_cut())):
            if (yield from self._accept(state, line, trial)):
                return
        raise Setback(IFail.LINE_SEARCH)

    def _was_cut(self) -> bool:
        return self.history.records[-1].alpha < 1.0

    def _accept(self, state: State, line: Line, trial: Trial) -> Asking[bool]:
        """Go to the trial, unless its derivatives are undefined."""
        old, step, alpha = state.iterate, line.step, trial.alpha
        self.history.pending = trial.sample
        active = self._active_set(state, step, trial.sample.values, alpha)
        point = yield from self.sampler.differentiate(trial.sample, old.point, active)
        if point is None:
            trial.merit, self.history.pending = math.inf, None
            return False
        state.merit.advance(alpha)
        state.merits.append(line.value)
        state.director.distrust = alpha < SEVERE_CUT * line.first and step.penalties is None
        idle, gained = state.judge.weigh(old, line, line.value - trial.merit, alpha * step.length)
        state.idle = state.idle + 1 if idle else 0
        if gained:
            state.restarted, state.line = False, None
        state.move_to(point)
        self.history.append(state.iterate, len(line.trials), alpha, step.delta)
        self._learn(state, line, alpha, point)
        return True

    def _active_set(self, state: State, step: Step, values: Vector, alpha: float) -> Mask | None:
        if not self.sampler.can_skip:
            return None
        near = min(NEAR_STEPS * alpha * step.length, 1.0) * state.iterate.row_scale[1:]
        active: Mask = (values[1:] <= near) | (step.multipliers > 0)
        active[: state.n_eq] = True
        return active

    def _learn(self, state: State, line: Line, alpha: float, new: Point) -> None:
        old, step = line.point, line.step
        change = gradient_change(old, new, step.multipliers)
        if self._settings.scale and step.penalties is None and alpha * step.length > CUBIC_STEP:
            mean = alpha * float(change.dot(step.direction))
            if mean > CUBIC_ERRORS * line.slack:
                change *= end_curvature(old, new, step.multipliers, alpha * step.rates, mean)
        state.hessian.update(alpha * step.whitened, change)

    def _recover(self, state: State, recovery: Recovery, ifail: IFail) -> Asking[IFail | None]:
        while isinstance(remedy := (yield from recovery.attempt(ifail)), Trial):
            assert state.line is not None
            try:
                if (yield from self._accept(state, state.line, remedy)):
                    state.restarted, state.line, state.idle = False, None, 0
                    return None
            except Setback as setback:
                ifail = setback.ifail
        self.history.consider(state.iterate)
        return remedy
