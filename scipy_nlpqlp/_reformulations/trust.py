"""Levenberg and Marquardt's damping  B + lambda / length^2,  which keeps a step within a radius.

A nearly singular J sends the Gauss-Newton step far along a direction that gains little, and
shortening that step does not turn it. As in Moré, "The Levenberg-Marquardt algorithm:
implementation and theory", lambda is found from the radius, and the radius from how well the steps
keep their promises. The line search stays, and the length that it accepts is the next radius.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from .._arrays import TINY, Matrix, Vector, largest
from .._qp import Program, solve_qp
from .._sqp.advance import REACH
from .._sqp.direction import Director
from .._sqp.iterate import Iterate
from .._sqp.line import Line
from .._sqp.requests import Point
from .._sqp.scaling import FADE
from .._sqp.secant import Learner
from .._sqp.settings import Settings
from .._sqp.subproblem import Step, Subproblem
from .arc import Arc, promise
from .folding import Folded, folded
from .gauss_newton import GaussNewton

# The radius at the start. Parameters that jump early tend to land on a plateau, or beyond a pole.
FIRST_RADIUS = 0.25
# A step within this factor of the radius is as good as one on it.
SLACK = 1.1
LONGEST_RADIUS = REACH / SLACK
# The damping is sought down to this share of one that is sure to be enough.
LEAST_DAMPING = 1e-40
# A variable's length is at least this share of its size, so that it can always get across 0.
SHORTEST_LENGTH = 1e-8
# The errors of the gradient may move a variable by this many sizes. Else the iterates would run off
# along a combination of parameters that the residuals do not depend on.
DRIFT = 0.1
# The radius shrinks after a step that keeps less than the first share of its promise, and grows
# after one that keeps the second, by this factor.
POOR, GOOD, FACTOR = 0.25, 0.75, 2.0
# It grows further if the residuals would still be linear to this share.
NONLINEARITY = 0.05
# A promise of fewer errors than this is kept or broken by luck.
TELLING = 2.0


class TrustRegion(Director):
    """``damping`` is the last lambda. ``errors`` gives those of the Lagrangian's gradient."""

    def __init__(
        self, subproblem: Subproblem, hessian: GaussNewton, errors: Callable[[], Vector]
    ) -> None:
        super().__init__(subproblem)
        self.hessian, self.errors = hessian, errors
        self.radius, self.damping = FIRST_RADIUS, 0.0
        self._lengths: Vector = np.zeros(1)

    def direct(self, iterate: Iterate, factor: Matrix, unit: float) -> Step:
        point, size, hessian = folded(iterate.point), iterate.size, self.hessian
        program = self.subproblem.pose(point, factor, size, iterate.row_scale)
        hessian.linearise(point, size, self.errors() / (DRIFT * size), self._normals(program))
        if hessian.restart is None:
            self._lengths = np.minimum(
                np.maximum(_lengths(point, size), FADE * self._lengths), size
            )
            self.damping = self._damping_for_radius(program)
        else:
            self._lengths, self.radius = size, 1.0
            self.damping = max(
                self._damping_for_radius(program), largest(hessian.restart * size**2)
            )
        hessian.factor = hessian.damped(self.damping / self._lengths**2)
        return super().direct(iterate, hessian.factor, unit)

    def _normals(self, program: Program) -> Matrix:
        """Those of the constraints and bounds that were active in the last subproblem."""
        m, n = program.rows.shape
        active = np.array(self.subproblem.active, np.intp)
        return np.vstack(
            (program.rows[active[active < m]], np.eye(n)[(active[active >= m] - m) % n])
        )

    def _damping_for_radius(self, program: Program) -> float:
        """The way to feasibility does not count: no damping could shorten it."""
        values, size = np.maximum(program.values, 0.0), self._lengths
        values[: program.n_eq] = 0.0

        def excess(logarithm: float) -> float:
            factor = self.hessian.damped(math.exp(logarithm) / size**2)
            found = solve_qp(replace(program, factor=factor, values=values), self.subproblem.active)
            length = 1.0 / TINY if found.error else largest(np.abs(found.step / size))
            ratio = math.log((length + TINY) / self.radius)
            return ratio if abs(ratio) > math.log(SLACK) else 0.0

        enough = math.hypot(*(program.gradient * size).tolist()) / self.radius
        if not 0 < LEAST_DAMPING * enough < math.inf:
            return 0.0
        least, most = math.log(LEAST_DAMPING * enough), math.log(enough)
        if excess(least) <= 0:
            return 0.0
        if excess(most) >= 0:
            return enough
        return math.exp(brentq(excess, least, most, xtol=math.log(SLACK), disp=False))

    def review(self, line: Line, alpha: float, new: Folded) -> None:
        """Set the radius by how the accepted length has done."""
        self.hessian.restart = None
        if promise(line, line.first) < TELLING * line.slack:
            # Only a longer step could show a gain.
            self.radius = min(self.radius * (FACTOR**2 if self.damping else 1.0), LONGEST_RADIUS)
            return
        merit = min(trial.merit for trial in line.trials if trial.alpha == alpha)
        share = (line.value - merit) / promise(line, alpha)
        growth = 1.0 / FACTOR if share < POOR else FACTOR if share >= GOOD else 1.0
        is_whole = alpha >= line.first
        if share >= GOOD and is_whole and not isinstance(line, Arc):
            growth = max(growth, _linear_reach(folded(line.point), new))
        radius = growth * alpha * largest(np.abs(line.step.direction) / self._lengths)
        # A step that ended well short of the radius says nothing against it.
        self.radius = max(radius, self.radius) if is_whole and share >= POOR else radius
        self.radius = min(self.radius, LONGEST_RADIUS)


def _lengths(point: Folded, size: Vector) -> Vector:
    """What the radius is measured in: a variable's magnitude, unless that has little effect.

    Sizes remember the start, but a factor that has fallen by decades must move in proportion.
    """
    telling = np.linalg.norm(point.terms) / (np.linalg.norm(point.slopes, axis=0) + TINY)
    lengths: Vector = np.maximum(np.maximum(np.abs(point.x), telling), SHORTEST_LENGTH * size)
    return lengths


def _linear_reach(old: Folded, new: Folded) -> float:
    """Over how many such steps the residuals are nearly linear."""
    linear = old.slopes.dot(new.x - old.x)
    remainder = np.linalg.norm(new.terms - old.terms - linear)
    return float(NONLINEARITY * np.linalg.norm(linear) / (remainder + TINY))


class TrustLearner(Learner):
    """Passes each step on to the radius and to S. B has no size to fit or to restart from."""

    def __init__(self, region: TrustRegion, settings: Settings) -> None:
        super().__init__(region.hessian, settings)
        self._region = region

    def learn(self, line: Line, alpha: float, new: Point, errors: Vector | None) -> None:
        region = self._region
        region.review(line, alpha, folded(new))
        errors = region.errors() if errors is None else errors
        region.hessian.learn(folded(line.point), folded(new), line.step.multipliers, errors)

    def rescale(self, line: Line, new: Point, size: Vector, unit: float) -> None:
        pass
