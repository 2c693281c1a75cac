"""Safeguards that measure the noise when a run shows signs of it, and adapt the differences."""

from collections.abc import Callable

import numpy as np

from ..._base.requests import Asking
from ..._sqp.iterate import Iterate
from ..._sqp.problem import ScaledProblem
from ..._sqp.safeguard import Change, Situation
from ..progress import ProgressMonitor
from .estimation import NoiseEstimator

# From this relative error on, forward differences with steps for machine precision had no correct
# digit. All that was learnt from them is void.
RUINOUS_ERROR = 1e-9

# Says whether there is a reason to suspect noise at an iterate.
Suspicion = Callable[[ScaledProblem, ProgressMonitor, Iterate], bool]


def after_any_failure(problem: ScaledProblem, monitor: ProgressMonitor, iterate: Iterate) -> bool:
    """Noise is the commonest reason for a failed search, and costs only a few points to measure."""
    return True


def is_differenced(problem: ScaledProblem, monitor: ProgressMonitor, iterate: Iterate) -> bool:
    """Differences of noisy values make constraints seem to contradict each other."""
    return bool(problem.sampler.groups) and not problem.rows.linear.all()


def has_few_digits(problem: ScaledProblem, monitor: ProgressMonitor, iterate: Iterate) -> bool:
    """The first differences have shown that the model rounds its values."""
    return problem.has_few_digits


class NoiseCheck:
    """Measures the noise on a ``suspicion``, but only once between two real gains."""

    def __init__(
        self,
        problem: ScaledProblem,
        monitor: ProgressMonitor,
        estimator: NoiseEstimator,
        suspicion: Suspicion,
    ) -> None:
        self._problem, self._monitor = problem, monitor
        self._estimator, self._suspicion = estimator, suspicion

    def is_triggered(self, situation: Situation) -> bool:
        # The option noise=0 declares the model exact.
        if self._monitor.was_noise_measured or self._problem.settings.noise == 0:
            return False
        return self._suspicion(self._problem, self._monitor, situation.iterate)

    def respond(self, situation: Situation) -> Asking[Change]:
        old, was_noisy = situation.iterate, situation.iterate.is_noisy
        is_more = yield from self._estimator.measure(old)
        iterate = self._problem.measure(old.point).with_step(old.step)
        self._monitor.note_noise_measured(iterate, was_noisy)
        if not (is_more and iterate.is_noisy):
            return Change(remeasured=iterate)
        return (yield from self._adapt(situation._replace(iterate=iterate), was_noisy))

    def _adapt(self, situation: Situation, was_noisy: bool) -> Asking[Change]:
        problem, multipliers = self._problem, situation.multipliers
        errors = self._estimator.relative_errors
        is_void = not was_noisy and bool(problem.sampler.groups) and errors.max() > RUINOUS_ERROR
        if not was_noisy:
            problem.differences.adapt_to_precision(errors)
        if is_void:
            problem.forget_curvature()
            multipliers = np.zeros(multipliers.size)
        iterate = yield from problem.differentiate_again(situation.iterate, multipliers)
        self._monitor.note_noise_adapted(iterate)
        return Change(
            iterate=iterate,
            starts_afresh=is_void,
            resets_relaxation=is_void,
            resets_merit=True,
            resumes=True,
        )
