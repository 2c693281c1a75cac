"""One run of the loop: what comes before its first iteration, and its answer after the last."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from .._base.arrays import Vector, all_finite
from .._base.codes import ENDS_AT_LAST_ITERATE, Certificate, IFail
from .._base.requests import Answer, Asking, Problem, Request, Rows
from .._base.settings import Settings
from .._derivatives.points import UNIT_WEIGHT, Sample
from .._derivatives.sampler import Sampler
from .._scaling.variables import VariableScales
from .conclusion import Conclusion
from .history import TOLERABLE_VIOLATION, History, Record
from .iterate import Iterate
from .loop import Loop
from .parts import Parts
from .problem import ScaledProblem


class Start(NamedTuple):
    """What is known when the parts of the loop are made."""

    problem: ScaledProblem
    history: History
    iterate: Iterate
    multipliers: Vector


class Run:
    """The parts depend on the rows and their scales, so ``assemble`` is called after the start.

    ``certify_fixed`` judges the only point of a problem without free variables. ``loop`` is None
    until the start has proved to be defined.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        sampler: Sampler,
        scales: VariableScales,
        assemble: Callable[[Start], Parts],
        certify_fixed: Callable[[Sample, Rows, Settings], Certificate | None],
        has_constant_objective: bool = False,
    ) -> None:
        self._problem, self._settings = problem, settings
        self._sampler, self._scales, self._assemble = sampler, scales, assemble
        self._has_constant_objective = has_constant_objective
        self._certify_fixed = certify_fixed
        self._certificate: Certificate | None = None
        self.history = History()
        self.loop: Loop | None = None

    @property
    def records(self) -> list[Record]:
        return self.history.records

    @property
    def nqp(self) -> int:
        return 0 if self.loop is None else self.loop.parts.direction.subproblems_solved

    def iterations(self) -> Generator[Request | Record, Answer, IFail]:
        start = yield from self._start()
        if isinstance(start, IFail):
            return start
        problem, history, iterate, multipliers = start
        self.loop = Loop(problem, self._assemble(start), history, iterate, multipliers)
        return (yield from self.loop.iterations())

    def _start(self) -> Generator[Request | Record, Answer, Start | IFail]:
        sample = yield from self._sampler.evaluate_start(self._problem.start)
        return (yield from self._start_at(sample))

    def _start_at(self, sample: Sample) -> Asking[Start | IFail]:
        self.history.set_pending(sample)
        n_eq = self._sampler.rows.n_eq
        if not all_finite(sample.values):
            return IFail.UNDEFINED
        self._settings.check_multipliers(sample.values.size - 1)
        if not sample.x.size:
            return self._judge_fixed(sample)
        parts = self._problem, self._settings, self._sampler, self._scales
        problem = ScaledProblem(*parts, self._has_constant_objective)
        point = yield from problem.differentiate_start(sample)
        if point is None:
            return IFail.UNDEFINED
        multipliers = _first_multipliers(self._settings, sample.values.size - 1, n_eq)
        iterate = problem.move_to(point, multipliers)
        self.history.append(iterate)
        return Start(problem, self.history, iterate, multipliers)

    def _judge_fixed(self, sample: Sample) -> IFail:
        certificate = self._certify_fixed(sample, self._sampler.rows, self._settings)
        if certificate is None:
            return IFail.INFEASIBLE
        if sample.values[0] <= self._settings.ftarget:
            return IFail.TARGET_REACHED
        self._certificate = certificate
        return certificate.ifail

    def answer(self, ifail: IFail) -> Iterate | Sample:
        """The point that a run returns if it ends with this code."""
        history = self.history
        if self.loop is not None and ifail in ENDS_AT_LAST_ITERATE:
            return self.loop.iterate
        if history.best is None or history.pending_is_best(self._sampler.rows.n_eq):
            assert history.pending is not None
            return history.pending
        return history.best

    def conclude(self, ifail: IFail) -> Conclusion:
        answer = self.answer(ifail)
        end = self._at_iterate(answer) if isinstance(answer, Iterate) else self._at_sample(answer)
        end.certificate = self._certificate
        if (loop := self.loop) is not None:
            end.nqp, end.noise = self.nqp, loop.problem.noise_level(loop.iterate)
            end.hessian = loop.parts.hessian.matrix()
            end.certificate = loop.certificate
        elif ifail == IFail.UNDEFINED and isinstance(answer, Sample):
            end.undefined_start = answer.unfolded_values
        return end

    def _at_sample(self, sample: Sample) -> Conclusion:
        form, values = self._sampler.form, sample.values
        weights = (
            UNIT_WEIGHT if form is None or sample.terms is None else form.weights(sample.terms)
        )
        njev = self._sampler.njev
        return Conclusion(sample.x, float(values[0]), values[1:], sample.outputs, weights, njev)

    def _at_iterate(self, iterate: Iterate) -> Conclusion:
        point, step = iterate.point, iterate.step
        end = self._at_sample(point.sample())
        end.is_feasible = iterate.is_feasible(TOLERABLE_VIOLATION, TOLERABLE_VIOLATION)
        end.weights, end.gradient = iterate.weights, iterate.objective_gradient(step)
        multipliers = np.zeros(end.constraints.size) if step is None else step.multipliers
        end.fixed_columns = self._sampler.by_fixed_variables(point, iterate.weights, multipliers)
        if step is not None:
            end.kkt, end.multipliers = step.kkt, step.multipliers
            end.bound_multipliers, end.direction = step.bound_multipliers, step.direction
        return end


def _first_multipliers(settings: Settings, m: int, n_eq: int) -> Vector:
    given = settings.multipliers0
    if given is None:
        return np.zeros(m)
    return np.concatenate((given[:n_eq], np.maximum(given[n_eq:], 0.0)))
