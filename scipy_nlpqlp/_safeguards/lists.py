"""The safeguards that all methods share, in the order in which the loop asks them."""

from collections.abc import Callable
from functools import partial

from .._sqp.hessian.newton import Newton
from .._sqp.line_search import LineSearch
from .._sqp.merit import MeritFunction
from .._sqp.parts import HessianModel
from .._sqp.run import Start
from .._sqp.safeguard import Safeguard, Safeguards
from .._sqp.termination import TerminationCriteria
from . import diagnosis
from .auxiliary import AuxiliaryPoints, PointsWithinBounds
from .differences import BiasCheck, BiasTest, CentralDifferences, NarrowDifferences, may_be_biased
from .inexact import DerivativeCorrection, StalledAtGradientError
from .kinks.descent import KinkDescent
from .misleading_hessians import QuasiNewtonRetry, StopMeasuring, UnconfirmedHessian
from .noise import adaptation
from .noise.ending import AverageAtLimit, FinalProjection, NoisyAnswer, StalledAtNoiseLevel
from .noise.estimation import NoiseEstimator
from .nonmonotone import NonmonotoneRule, UphillStep
from .progress import ProgressMonitor
from .restarts import BetterPointSeen, HessianRestart, RandomPerturbation, RestartFromBest
from .saddles import SaddleCheck
from .scales.unbalanced import UnbalancedVariables
from .step_limits import step_limits


class StandardSafeguards:
    """Makes the progress ``monitor``, the safeguarded ``line_search``, and the lists."""

    def __init__(
        self, start: Start, termination: TerminationCriteria, merit: MeritFunction
    ) -> None:
        self._start, problem, history = start, start.problem, start.history
        self._problem, self._history, self._termination = problem, history, termination
        self.monitor = ProgressMonitor(
            termination, start.iterate, problem.settings.nonmonotone, problem.rows.n_eq
        )
        self._rule = NonmonotoneRule(self.monitor)
        limits, fallback = (
            step_limits(problem, history, self.monitor),
            self._rule.choose_under_noise,
        )
        self.line_search = LineSearch(problem, merit, history, limits, fallback)

    def lists(
        self,
        hessian: HessianModel,
        points: AuxiliaryPoints | None = None,
        bias_test: BiasTest | None = None,
        gain_test: diagnosis.GainTest | None = None,
    ) -> Safeguards:
        """A method may bring its own way to evaluate points, and its own two tests."""
        problem, history, monitor = self._problem, self._history, self.monitor
        termination, maxiter = self._termination, problem.settings.maxiter
        points = points or PointsWithinBounds(problem)
        bias_test = bias_test or partial(may_be_biased, problem, hessian, termination)
        check_noise = partial(
            adaptation.NoiseCheck, problem, monitor, NoiseEstimator(problem, points)
        )
        answer = NoisyAnswer(problem, termination, monitor, points)
        unbalanced = UnbalancedVariables(problem, termination, monitor, points)
        correction = DerivativeCorrection(problem, termination, monitor, history)
        better = BetterPointSeen(problem, termination, monitor, history)
        return Safeguards(
            monitor,
            at_start=[check_noise(adaptation.has_few_digits)],
            before_success=[
                better,
                check_noise(adaptation.is_unconfirmed),
                BiasCheck(problem, monitor, bias_test),
                correction,
                unbalanced,
                FinalProjection(answer, history, maxiter),
            ],
            at_iteration_limit=[AverageAtLimit(answer, history)],
            remedies=partial(self._remedies, points, check_noise, answer, correction, gain_test),
            before_giving_up=[better, unbalanced],
        )

    def _remedies(
        self,
        points: AuxiliaryPoints,
        check_noise: Callable[[adaptation.Suspicion], Safeguard],
        answer: NoisyAnswer,
        correction: DerivativeCorrection,
        gain_test: diagnosis.GainTest | None,
    ) -> list[Safeguard]:
        """They go from the cheapest to the most drastic."""
        problem, history, monitor = self._problem, self._history, self.monitor
        termination = self._termination
        gain_test = gain_test or partial(diagnosis.has_nothing_to_gain, termination)
        limit = diagnosis.IterationLimit(history, problem.settings.maxiter)
        return [
            diagnosis.FailedPolish(termination),
            limit,
            NarrowDifferences(problem, monitor),
            KinkDescent(problem, termination, monitor, history, points),
            check_noise(adaptation.after_any_failure),
            correction,
            CentralDifferences(problem, monitor),
            HessianRestart(problem, termination, monitor),
            diagnosis.StalledFarOut(termination),
            diagnosis.StalledAtSolution(termination, monitor, gain_test),
            StalledAtGradientError(correction, termination, monitor),
            StalledAtNoiseLevel(answer, termination),
            limit,  # The move to the mean of the iterates may have been the last iteration.
            RandomPerturbation(problem, termination, monitor, points),
            diagnosis.StalledInfeasible(termination, monitor, history),
            UphillStep(self._rule, self.line_search, monitor),
            RestartFromBest(problem, termination, monitor, history),
            diagnosis.StalledAtUndefined(monitor),
            diagnosis.UnprovenInfeasibility(),
        ]

    def add_second_order(self, safeguards: Safeguards, hessian: HessianModel) -> None:
        """Add the safeguards that rest on the curvature of a smooth objective."""
        start, termination, monitor = self._start, self._termination, self.monitor
        newton = hessian if isinstance(hessian, Newton) else None
        are_given = start.problem.definition.calls_hessians
        # It comes after the other checks, as it needs a point that is stationary beyond doubt.
        safeguards.before_success.append(SaddleCheck(start, termination, monitor, newton))
        if (probes := start.problem.sampler.curvature) and not are_given:
            stop = StopMeasuring(probes, newton, start.history)
            safeguards.after_move.append(stop)
            safeguards.on_failure.insert(0, stop)
        if newton is None:
            return
        if are_given:
            safeguards.before_success.append(UnconfirmedHessian(newton))
        retry = QuasiNewtonRetry(start, newton, termination.objective, monitor)
        safeguards.after_move.append(retry)
        safeguards.before_giving_up.append(retry)
