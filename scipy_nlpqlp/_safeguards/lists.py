"""The safeguards that all methods share, in the order in which the loop asks them."""

from collections.abc import Callable
from functools import partial

from .._certify.certifier import Certifier
from .._sqp.auxiliary import AuxiliaryPoints, PointsWithinBounds
from .._sqp.hessian.newton import Newton
from .._sqp.line_search import LineSearch
from .._sqp.merit import MeritFunction
from .._sqp.parts import HessianModel
from .._sqp.run import Start
from .._sqp.safeguard import Safeguard, Safeguards
from .._sqp.termination import TerminationCriteria
from . import diagnosis
from .differences import CentralDifferences, NarrowDifferences
from .handover import Handover
from .inexact import DerivativeCorrection
from .kinks.descent import KinkDescent
from .misleading_hessians import QuasiNewtonRetry, StopMeasuring
from .noise import adaptation
from .noise.ending import AverageAtLimit, FinalProjection, NoisyAnswer, StalledAtNoiseLevel
from .noise.estimation import NoiseEstimator
from .nonmonotone import NonmonotoneRule, UphillStep
from .progress import ProgressMonitor
from .restarts import HessianRestart, RestartFromBest
from .review import Review
from .scales import OversizedScales, SteepScales, UndersizedScales
from .step_limits import step_limits

# A run that reaches a limit of at least so many iterations may have been circling round its answer.
# A lower limit was set to save evaluations.
LONG_RUN = 100


class StandardSafeguards:
    """Makes the progress ``monitor``, the safeguarded ``line_search``, and the lists."""

    def __init__(
        self,
        start: Start,
        termination: TerminationCriteria,
        merit: MeritFunction,
        points: AuxiliaryPoints | None = None,
    ) -> None:
        """A method may bring its own way to evaluate points."""
        self._points = points or PointsWithinBounds(start.problem)
        self._start, problem, history = start, start.problem, start.history
        self._problem, self._history, self._termination = problem, history, termination
        self.monitor = ProgressMonitor(
            termination, start.iterate, problem.settings.nonmonotone, problem.rows.n_eq
        )
        self._handover = Handover(termination, history, problem.rows.n_eq)
        self._rule = NonmonotoneRule(self.monitor)
        limits, fallback = (
            step_limits(problem, history, self.monitor),
            self._rule.choose_under_noise,
        )
        self.line_search = LineSearch(
            problem, merit, history, limits, fallback, self._handover.is_too_violated
        )

    def judge(self, hessian: HessianModel) -> Review:
        """The certifier, and what puts its refutations to use."""
        parts = self._problem, self._termination, self._history
        certifier = Certifier(*parts, hessian, self._points)
        return Review(*parts, self.monitor, certifier)

    def lists(self) -> Safeguards:
        problem, history, monitor = self._problem, self._history, self.monitor
        termination, maxiter, points = self._termination, problem.settings.maxiter, self._points
        check_noise = partial(
            adaptation.NoiseCheck, problem, monitor, NoiseEstimator(problem, points)
        )
        answer = NoisyAnswer(problem, termination, monitor, points)
        frozen = UndersizedScales(problem, termination, monitor, points, history)
        correction = DerivativeCorrection(problem, termination, monitor, history)
        return Safeguards(
            monitor,
            self._handover,
            at_start=[check_noise(adaptation.has_few_digits)],
            after_move=[frozen, correction] if problem.definition.calls_derivatives else [frozen],
            before_proposal=[FinalProjection(answer, history, maxiter)],
            on_stuck=[check_noise(adaptation.is_differenced)],
            at_iteration_limit=[
                diagnosis.ProposeStall(termination, lambda _: maxiter >= LONG_RUN),
                AverageAtLimit(answer, history),
            ],
            remedies=partial(self._remedies, check_noise, answer, frozen, correction),
        )

    def _remedies(
        self,
        check_noise: Callable[[adaptation.Suspicion], Safeguard],
        answer: NoisyAnswer,
        frozen: Safeguard,
        correction: Safeguard,
    ) -> list[Safeguard]:
        """They go from the cheapest to the most drastic."""
        problem, history, monitor = self._problem, self._history, self.monitor
        termination, points = self._termination, self._points
        limit = diagnosis.IterationLimit(history, problem.settings.maxiter)
        return [
            diagnosis.ProposeStall(termination, termination.needs_no_remedy),
            limit,
            SteepScales(problem, termination, monitor, points),
            OversizedScales(problem, termination, monitor, points),
            frozen,
            NarrowDifferences(problem, monitor),
            KinkDescent(problem, termination, monitor, history, points),
            check_noise(adaptation.after_any_failure),
            correction,
            CentralDifferences(problem, monitor),
            HessianRestart(problem, termination, monitor),
            StalledAtNoiseLevel(answer),
            diagnosis.ProposeStall(termination, lambda _: True),
            diagnosis.StalledFarOut(termination),
            limit,  # The move to the mean of the iterates may have been the last iteration.
            self._handover,
            UphillStep(self._rule, self.line_search, monitor),
            RestartFromBest(problem, termination, monitor, history),
            diagnosis.StalledAtUndefined(monitor),
        ]

    def add_second_order(self, safeguards: Safeguards, hessian: HessianModel) -> None:
        """Add the safeguards that rest on the curvature of a smooth objective."""
        start, termination, monitor = self._start, self._termination, self.monitor
        newton = hessian if isinstance(hessian, Newton) else None
        are_given = start.problem.definition.calls_hessians
        if (probes := start.problem.sampler.curvature) and not are_given:
            stop = StopMeasuring(probes, newton, start.history)
            safeguards.after_move.append(stop)
            safeguards.on_failure.insert(0, stop)
        if newton is None:
            return
        retry = QuasiNewtonRetry(start, newton, termination.objective, monitor)
        safeguards.after_move.append(retry)
        safeguards.before_giving_up.append(retry)
