"""The merit function along a search direction, the trials on it, and the move that they lead to."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._base.arrays import Matrix, Vector, all_finite, clipped, has_any
from .._base.requests import Problem
from .._derivatives.points import Point, Sample
from .arc import Arc
from .iterate import Iterate
from .merit import MeritFunction
from .step import Step

# The share mu of the promised decrease that a step must deliver.
ARMIJO_SHARE = 1e-4
# If a step must be cut to less than this share, the linearised constraints are in doubt.
SEVERE_CUT = 1e-2

# Says whether a trial with these values is out of the question, as seen from an iterate.
Veto = Callable[[Vector, Iterate], bool]


@dataclass(slots=True)
class Trial:
    alpha: float
    merit: float  # infinite where the model is undefined
    sample: Sample


@dataclass(slots=True)
class Line:
    """The function phi(alpha), with phi(0) = ``value`` and phi'(0) = ``slope``.

    Its trials lie on the straight line from the iterate along the step, unless it has an ``arc``.
    """

    bounds: Problem
    iterate: Iterate
    step: Step
    merit: MeritFunction
    value: float
    slope: float
    error: float  # of the difference between two merit values
    shortest: float  # the limits of alpha
    longest: float
    trials: list[Trial] = field(default_factory=list)
    arc: Arc | None = None
    is_too_violated: Veto | None = None

    @property
    def first(self) -> float:
        """The first length to try."""
        return self.longest if self.longest < 1.0 else 1.0

    def points(self, alphas: list[float]) -> Matrix:
        if self.arc is not None:
            return self.arc.points(alphas, self.bounds)
        if alphas == [1.0]:
            return self.step.target[None]
        if len(alphas) == 1:
            return self._within_bounds(alphas[0] * self.step.direction)[None]
        points = self._within_bounds(np.multiply.outer(alphas, self.step.direction))
        if 1.0 in alphas:
            points[alphas.index(1.0)] = self.step.target
        return points

    def _within_bounds(self, moves: Matrix) -> Matrix:
        points, bounds = self.iterate.point.x + moves, self.bounds
        return clipped(points, bounds.lower, bounds.upper) if bounds.is_bounded else points

    def add_trials(self, alphas: list[float], samples: list[Sample]) -> list[Trial]:
        return list(map(self.add_trial, alphas, samples))

    def add_trial(self, alpha: float, sample: Sample) -> Trial:
        merit = self.merit.value(sample.values, alpha) if all_finite(sample.values) else math.inf
        is_vetoed = self.is_too_violated and self.is_too_violated(sample.values, self.iterate)
        if is_vetoed and merit < math.inf:
            # It counts as a rise, of as much as it should have fallen and beyond the errors.
            merit = max(merit, self.value - alpha * self.slope + 2.0 * self.error)
        trial = Trial(alpha, merit if math.isfinite(merit) else math.inf, sample)
        self.trials.append(trial)
        return trial

    def accepts(self, trial: Trial, reference: float | None = None) -> bool:
        """Armijo's condition, against phi(0) or a higher ``reference``."""
        reference = self.value if reference is None else reference
        return trial.merit <= reference + ARMIJO_SHARE * trial.alpha * self.slope + self.error

    def is_newton_step(self, trial: Trial) -> bool:
        """Whether it is the full step onto active constraints, which no other length would meet."""
        return trial.alpha == 1.0 and has_any(self.step.multipliers)

    def curvature(self, trial: Trial) -> float:
        """The coefficient of alpha^2 in the parabola through phi(0), phi'(0) and the trial."""
        return ((trial.merit - self.value) / trial.alpha - self.slope) / trial.alpha


@dataclass(slots=True)
class Move:
    """A trial that was accepted on a line, and the ``point`` there with its derivatives."""

    line: Line
    trial: Trial
    point: Point

    @property
    def was_cut_short(self) -> bool:
        line = self.line
        return self.trial.alpha < SEVERE_CUT * line.first and line.step.penalties is None
