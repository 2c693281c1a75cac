"""The SQP iteration.

    1. Solve the quadratic subproblem at x, for a direction d and multipliers u.
    2. If x looks optimal, propose it to the judge, and stop if that certifies it.
    3. Search along d for a point that lowers the merit function.
    4. Go there, and update the matrix B of the subproblem.

This is the algorithm of Schittkowski, "Implementation of a sequential quadratic programming code
for parallel computing", and Algorithm 18.3 of Nocedal and Wright, "Numerical Optimization".
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from .._base.arrays import EPSILON, Matrix, Vector, has_any
from .._base.codes import Certificate, IFail, IterationFailed
from .._base.requests import Answer, Asking, Request
from .._qp import Program
from .history import History, Record
from .iterate import Iterate
from .line import Move
from .objective_scale import FIRST_STEP
from .parts import Parts
from .problem import ScaledProblem
from .safeguard import Change, Diagonal, Proposal, Safeguard, Situation
from .step import Step
from .subproblem import pose


class Loop:
    """Owns the present ``iterate``, the last search direction and the multipliers.

    ``certificate`` is that of the iterate, once the run has succeeded.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        parts: Parts,
        history: History,
        start: Iterate,
        multipliers: Vector,
    ) -> None:
        self.problem, self.parts, self._history = problem, parts, history
        self._objective, self._monitor = parts.termination.objective, parts.safeguards.monitor
        self.iterate, self._multipliers = start, multipliers
        self._step: Step | None = None
        self.certificate: Certificate | None = None
        self._start_hessian(problem.settings.hess0)

    def iterations(
        self, change: Change | None = None
    ) -> Generator[Request | Record, Answer, IFail]:
        """Yield requests, and each iteration's record when it is complete. Return the stop code.

        Code 7 only asks for a restoration, after which the loop goes on with a ``change``.
        """
        history, safeguards, reported = self._history, self.parts.safeguards, -1
        reports = self.problem.settings.reports_iterations
        if change is None:
            yield from self._consult(safeguards.at_start)
        else:
            self._resume(change)
        while True:
            try:
                step = yield from self._solve_subproblem()
                if reports and reported < history.nit:
                    reported = history.nit
                    yield history.records[-1]
                if self._looks_optimal(step):
                    ifail = yield from self._conclude()
                elif (ifail := self._test_limits()) is None:
                    if self.iterate.infeasibility and self._needs_restoration():
                        ifail = yield from self._consult(safeguards.on_stuck, IFail.INFEASIBLE)
                    else:
                        self._accept((yield from self._search(step)))
                        if safeguards.after_move:
                            ifail = yield from self._consult(safeguards.after_move)
                elif ifail is not IFail.TARGET_REACHED:
                    ifail = yield from self._confirm(ifail)
            except IterationFailed as failure:
                ifail = yield from self._recover(failure.ifail)
            if ifail is not None:
                return ifail

    def _solve_subproblem(self) -> Asking[Step]:
        """Step 1. It is repeated if it has leant on multipliers or gradients that are outdated."""
        problem, hessian = self.problem, self.parts.hessian
        while True:
            iterate, unit = self.iterate, self._objective.unit(self.iterate)
            asking = hessian.evaluate(iterate, self._multipliers)
            exact = None if asking is None else (yield from asking)
            program = pose(problem, iterate, hessian.factor, exact)
            step = self.parts.direction.compute(program, iterate, unit)
            if step.is_relaxed and self.parts.termination.is_within_constr_tol(iterate):
                step = self._forgiving_step(program, unit)
            if exact is not None and exact.is_provisional and not step.is_relaxed:
                self._multipliers = step.multipliers
                continue
            stale = iterate.point.stale
            if stale is None or not has_any(step.multipliers[stale]):
                break
            yield from problem.sampler.refresh(iterate.point)
            self.iterate = problem.measure(iterate.point)
        self._step = iterate.step = step
        self._multipliers, active = step.multipliers, problem.rows.n_eq
        if step.multipliers.size > active:
            active += int(np.count_nonzero(step.multipliers[active:]))
        self._history.complete(iterate, active)
        return step

    def _forgiving_step(self, program: Program, unit: float) -> Step:
        """The constraints contradict each other by less than the user allows, so that may stay."""
        values = np.where(self.iterate.violations > 0, 0.0, program.values)
        step = self.parts.direction.compute(replace(program, values=values), self.iterate, unit)
        step.keeps_violations = True
        return step

    def _looks_optimal(self, step: Step) -> bool:
        """Step 2."""
        termination = self.parts.termination
        return termination.is_optimal(self.iterate, step) and not termination.is_at_target(
            self.iterate
        )

    def _conclude(self) -> Asking[IFail | None]:
        """The code to stop with, or None to go on. A proposal that is in doubt has failed."""
        change = yield from self._propose(Proposal())
        if change is None:
            raise IterationFailed(IFail.LINE_SEARCH)
        return self._code(change)

    def _test_limits(self) -> IFail | None:
        if self.parts.termination.is_at_target(self.iterate):
            return IFail.TARGET_REACHED
        if self.parts.termination.is_unbounded(self.iterate):
            return IFail.UNBOUNDED
        if self._history.nit >= self.problem.settings.maxiter:
            return IFail.ITERATION_LIMIT
        return None

    def _needs_restoration(self) -> bool:
        situation = Situation(self.iterate, self._step, self._multipliers, None)
        handover = self.parts.safeguards.handover
        if is_needed := handover.is_triggered(situation):
            handover.respond(situation)
        return is_needed

    def _resume(self, change: Change) -> None:
        self._apply(change)
        if change.resumes:  # It is at another point.
            self.parts.merit.forget()
            self.parts.safeguards.handover.note_restored()
            self._multipliers = np.zeros(self._multipliers.size)
            if self._monitor:
                self._monitor.note_jump(self.iterate)
                self._monitor.note_gain()

    def retry(self) -> Asking[bool]:
        """Whether a safeguard has another way to go on than a restoration, and has taken it."""
        safeguards = self.parts.safeguards.before_giving_up
        return (yield from self._consult(safeguards, IFail.INFEASIBLE)) is None

    def stay_at(self, iterate: Iterate) -> None:
        """End the run at this point, which is to be its answer."""
        self._jump_to(iterate)
        self._history.prefer(iterate)

    def _search(self, step: Step) -> Asking[Move]:
        """Step 3."""
        monitor = self._monitor
        if (
            step.is_blocked
            or _is_lost_in_rounding(self.iterate, step)
            or (monitor and monitor.is_stalled(self.iterate, step))
        ):
            raise IterationFailed(IFail.LINE_SEARCH)
        line = self.parts.search.prepare(self.iterate, step)
        if monitor:
            monitor.note_search(line)
        return self.parts.search.run(line)

    def _accept(self, move: Move) -> None:
        """Step 4."""
        parts, old, step, alpha = self.parts, self.iterate, move.line.step, move.trial.alpha
        new = self.iterate = self.problem.advance_to(move.point, self._multipliers)
        self._history.append(new, len(move.line.trials), alpha, step.delta)
        parts.merit.accept(alpha)
        parts.direction.note_move(move)
        if self._monitor:
            self._monitor.note_move(old, move, new)
        parts.hessian.update(move, new)

    def _start_hessian(self, given: Matrix | None) -> None:
        first = Diagonal(self._objective.first_unit / FIRST_STEP)
        self.parts.hessian.start(self._roots(first), given)

    def _roots(self, diagonal: Diagonal) -> Vector:
        x_scale, is_scaled = self.iterate.x_scale, self.problem.settings.scale
        roots = x_scale / math.sqrt(diagonal.unit) if is_scaled else np.ones(x_scale.size)
        return np.asarray(roots / np.sqrt(diagonal.multiple))

    # The rest lets the safeguards step in. Without any, a code to stop with is final.

    def _confirm(self, ifail: IFail) -> Asking[IFail | None]:
        """None if the run is to go on although the test has said to stop."""
        if ifail is IFail.ITERATION_LIMIT:
            return (yield from self._consult(self.parts.safeguards.at_iteration_limit, ifail))
        return (yield from self._consult(self.parts.safeguards.before_giving_up, ifail))

    def _recover(self, failure: IFail) -> Asking[IFail | None]:
        """None if the run can go on after a failed iteration, or else the code to stop with."""
        if self._monitor:
            self._monitor.note_failure()
        ifail = yield from self._consult(self.parts.safeguards.on_failure, failure)
        if ifail in (None, IFail.INFEASIBLE) or self.certificate is not None:
            return ifail
        return (yield from self._consult(self.parts.safeguards.before_giving_up, ifail))

    def _consult(
        self, safeguards: Sequence[Safeguard], ifail: IFail | None = None
    ) -> Asking[IFail | None]:
        """None if one of them resumes the iteration, or else the code to stop with."""
        change = yield from self._first_final(safeguards, ifail)
        return ifail if change is None else self._code(change)

    def _first_final(
        self, safeguards: Sequence[Safeguard], ifail: IFail | None
    ) -> Asking[Change | None]:
        """Ask each in turn and make its change, until one resumes or ends the run."""
        for safeguard in safeguards:
            situation = Situation(self.iterate, self._step, self._multipliers, ifail)
            if not safeguard.is_triggered(situation):
                continue
            response = safeguard.respond(situation)
            change = response if isinstance(response, Change) else (yield from response)
            if change is None:
                continue
            assert change.certificate is None
            self._apply(change)
            if change.proposal is not None:
                change = (yield from self._propose(change.proposal)) or change
            if change.is_final:
                return change
        return None

    def _propose(self, proposal: Proposal) -> Asking[Change | None]:
        change = yield from self._first_final(self.parts.safeguards.before_proposal, None)
        if change is None:
            situation = Situation(self.iterate, self._step, self._multipliers, None)
            if (change := (yield from self.parts.judge.examine(situation, proposal))) is not None:
                self._apply(change)
                self.certificate = change.certificate
        return change

    def _code(self, change: Change) -> IFail | None:
        return change.stop if self.certificate is None else self.certificate.ifail

    def _apply(self, change: Change) -> None:
        parts = self.parts
        if change.remeasured is not None:
            self.iterate = change.remeasured
        if change.iterate is not None:
            self._jump_to(change.iterate)
        if change.move is not None:
            self._accept_from_safeguard(change.move)
        if change.best is not None:
            self._history.prefer(change.best)
        if change.starts_afresh:
            self._multipliers = np.zeros(self._multipliers.size)
            parts.termination.restart(self.iterate)
            parts.safeguards.handover.reset()
            self._start_hessian(None)
        if change.hessian is not None:
            parts.hessian.reset(self._roots(change.hessian))
        if change.resets_relaxation:
            parts.direction.reset()
        if change.resets_merit:
            parts.merit.reset()

    def _jump_to(self, iterate: Iterate) -> None:
        """A move to another point counts as an iteration, although no search has made it."""
        if not iterate.point.is_at(self._history.records[-1].x):
            self._history.append(iterate)
        else:
            self._history.consider(iterate)
        self.iterate = iterate
        self.parts.hessian.skip_update()

    def _accept_from_safeguard(self, move: Move) -> None:
        try:
            self._accept(move)
        except IterationFailed:  # B could not be updated.
            diagonal = Diagonal(self._objective.unit(self.iterate))
            self._apply(Change(hessian=diagonal, resets_relaxation=True, resets_merit=True))


def _is_lost_in_rounding(iterate: Iterate, step: Step) -> bool:
    """A step that is tiny beside the scales may still move x, and remove the last violation."""
    if step.length > EPSILON:
        return False
    return not iterate.infeasibility or iterate.point.is_at(step.target)
