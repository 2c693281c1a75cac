"""The Hessian model of a least-squares fit:  B + lambda / length^2,  with B from `gauss_newton`.

The damping lambda keeps the step within the trust region. As in Moré, "The Levenberg-Marquardt
algorithm: implementation and theory", it is found from the radius, and not the other way round.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from ..._base.arrays import TINY, Matrix, Vector, largest
from ..._qp import Program, solve_qp
from ..._sqp.iterate import Iterate
from ..._sqp.line import Move
from ..._sqp.problem import ScaledProblem
from ..._sqp.step import Step
from ..._sqp.subproblem import pose
from .gauss_newton import GaussNewton
from .trust_region import TrustRegion

# A step within this factor of the radius is as good as one on it.
RADIUS_TOLERANCE = 1.1
# The damping is sought down to this share of one that is sure to be enough.
LEAST_DAMPING = 1e-40
# B is made large enough that the errors of the gradient move a variable by no more than this scaled
# length. Otherwise the iterates would run off in a direction that the residuals do not depend on.
ERROR_STEP_LENGTH = 0.1


class Solved(Protocol):
    """Whoever solves the subproblems."""

    @property
    def active(self) -> Sequence[int]:
        """The constraints and bounds that were active in the last one."""


class LevenbergMarquardt:
    """Makes the matrix anew at each iterate."""

    factor: Matrix

    def __init__(self, problem: ScaledProblem, subproblem: Solved, region: TrustRegion) -> None:
        self._problem, self._subproblem, self._region = problem, subproblem, region
        self._gauss_newton = GaussNewton(region.lengths.size)
        self._is_damped = False

    def matrix(self) -> Matrix:
        """B without the damping."""
        return self._gauss_newton.matrix()

    def holds_back(self, step: Step) -> bool:
        """Whether the trust region has shortened the step that was last computed."""
        return self._is_damped

    def start(self, roots: Vector, given: Matrix | None) -> None:
        self.reset(roots)
        self._region.start()
        if given is not None:
            self._gauss_newton.adopt(given)

    def reset(self, roots: Vector) -> None:
        """The diagonal matrix is not put in the place of B, but damps the next step."""
        self.factor, self._restart_diagonal = np.diag(roots), 1.0 / roots**2
        self._gauss_newton.reset()
        self._region.open()

    def evaluate(self, iterate: Iterate, multipliers: Vector) -> None:
        x_scale, region = iterate.x_scale, self._region
        program = pose(self._problem, iterate, self.factor)
        least = self._problem.gradient_errors(iterate, multipliers) / (ERROR_STEP_LENGTH * x_scale)
        self._gauss_newton.linearise(iterate.point, x_scale, least, self._active_normals(program))
        region.centre_on(iterate)
        damping = self._damping(program)
        if region.is_open:
            damping = max(damping, largest(self._restart_diagonal * x_scale**2))
        self.factor = self._gauss_newton.factor(damping / region.lengths**2)
        self._is_damped = damping > 0

    def update(self, move: Move, new: Iterate) -> None:
        multipliers = move.line.step.multipliers
        self._region.update(move, self._is_damped)
        errors = self._problem.gradient_errors(new, multipliers)
        self._gauss_newton.update(move.line.iterate.point, new.point, multipliers, errors)

    def skip_update(self) -> None:
        """No step waits to be learnt from."""

    def _active_normals(self, program: Program) -> Matrix:
        """The gradients of the constraints and bounds that were active in the last subproblem."""
        m, n = program.rows.shape
        active = np.array(self._subproblem.active, np.intp)
        of_bounds = np.eye(n)[(active[active >= m] - m) % n]
        return np.vstack((program.rows[active[active < m]], of_bounds))

    def _damping(self, program: Program) -> float:
        """The lambda at which the step ends on the edge of the region, or 0 if it ends within."""
        radius, lengths, guess = self._region.radius, self._region.lengths, self._subproblem.active
        # The way to feasibility does not count, since no damping could shorten it.
        values = np.maximum(program.values, 0.0)
        values[: program.n_eq] = 0.0

        def excess(logarithm: float) -> float:
            program.check_time()
            factor = self._gauss_newton.factor(math.exp(logarithm) / lengths**2)
            found = solve_qp(replace(program, factor=factor, values=values), guess)
            length = 1.0 / TINY if found.error else largest(np.abs(found.step / lengths))
            ratio = math.log((length + TINY) / radius)
            return ratio if abs(ratio) > math.log(RADIUS_TOLERANCE) else 0.0

        enough = math.hypot(*(program.gradient * lengths).tolist()) / radius
        if not 0 < LEAST_DAMPING * enough < math.inf:
            return 0.0
        least, most = math.log(LEAST_DAMPING * enough), math.log(enough)
        if excess(least) <= 0:
            return 0.0
        if excess(most) >= 0:
            return enough
        return math.exp(brentq(excess, least, most, xtol=math.log(RADIUS_TOLERANCE), disp=False))
