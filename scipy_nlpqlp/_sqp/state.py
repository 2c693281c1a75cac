"""The parts of a run and their joint state, which the loop and the recovery both act on."""

import math
from collections import deque

import numpy as np

from .._arrays import Vector
from .direction import Director
from .hessian import Hessian
from .iterate import Iterate
from .line import Line
from .merit import choose_merit
from .requests import Point, Problem
from .sampler import Sampler
from .scaling import Scaling
from .settings import Settings
from .stopping import Judge
from .subproblem import Subproblem

# The first step is this many sizes long. One that is too long costs a trial; one that is too
# short costs iterations.
FIRST_STEP = 2.0
# The subproblem's tolerance for a row is this multiple of the error of the row's gradient.
GRADIENT_ERRORS = 10.0


class State:
    """
    ``line``: the last line search since the last real gain.
    ``merits``: the last merit values, for the non-monotone search.
    ``idle``: how many steps in a row have gained nothing.
    ``restarted``: whether B has been reset since the last real gain.
    """

    def __init__(
        self, problem: Problem, settings: Settings, sampler: Sampler, scaling: Scaling, start: Point
    ) -> None:
        self.problem, self.settings = problem, settings
        self.sampler, self.scaling = sampler, scaling
        self.n_eq = sampler.rows.n_eq
        self.director = Director(Subproblem(problem, sampler.rows))
        self.review_accuracy()
        self.multipliers = _first_multipliers(settings, start.values.size - 1, self.n_eq)
        self.merit = choose_merit(settings, self.multipliers, self.n_eq)
        self.move_to(start)
        self.judge = Judge(self.iterate, settings)
        self.hessian = Hessian(sizing=settings.scale)
        if settings.hess0 is not None:
            self.hessian.adopt(settings.hess0)
        else:
            self.reset_hessian(self.judge.first_unit / FIRST_STEP)
        self.line: Line | None = None
        self.merits: deque[float] = deque(maxlen=settings.nonmonotone)
        self.idle = 0
        self.restarted = False

    def review_accuracy(self) -> None:
        """Take up a change in how well values and derivatives are known."""
        self._precision: Vector = self.sampler.precision()
        tolerance = GRADIENT_ERRORS * self.sampler.accuracy()[1:]
        self.director.subproblem.tolerance = np.maximum(tolerance, self.settings.qp_tol)

    def move_to(self, point: Point) -> None:
        floor = self.scaling.floor
        self.scaling.follow(point, self.multipliers)
        if self.scaling.floor is not floor:
            self.sampler.rescale(self.scaling.floor / floor)
        self.iterate = Iterate(point, self.scaling.size, self.n_eq, self._precision)

    def reset_hessian(self, unit: float, multiple: float = 1.0) -> None:
        """Make B diagonal: ``unit`` per squared size, or the papers' identity, times a multiple."""
        size = self.scaling.size
        roots = size / math.sqrt(unit) if self.settings.scale else np.ones(size.size)
        self.hessian.reset(roots / math.sqrt(multiple))


def _first_multipliers(settings: Settings, m: int, n_eq: int) -> Vector:
    given = settings.multipliers0
    if given is None:
        return np.zeros(m)
    if given.shape != (m,):
        raise ValueError(
            f"multipliers0, or those of warm_start, must have shape ({m},), not {given.shape}"
        )
    return np.concatenate((given[:n_eq], np.maximum(given[n_eq:], 0.0)))
