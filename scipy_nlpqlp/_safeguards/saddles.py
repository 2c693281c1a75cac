"""Looks for negative curvature before a run claims success, and follows it.

From a symmetric start, such as equal weights or zero angles, every gradient is symmetric too. The
run then never leaves the symmetric points, and may end at a saddle or a maximum. Along directions
in which it has moved, it would have slid off. So only the other directions need a look.

The Lagrangian's curvature is measured along a few of them. Without a Hessian this finds most
saddles, but it cannot find all.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesvd

from .._base.arrays import BLOCK, Indices, Mask, Matrix, Vector, all_finite, inner, largest
from .._base.codes import IFail
from .._base.requests import NOTHING, Asking, Request, lagrangian_weights
from .._derivatives.curvature import Measurement
from .._qp.null_space import NullSpace
from .._sqp.hessian.newton import Newton
from .._sqp.iterate import Iterate
from .._sqp.run import Start
from .._sqp.safeguard import Change, Situation
from .._sqp.step import Step
from .._sqp.termination import TerminationCriteria
from .progress import ProgressMonitor
from .projection import onto_constraints
from .restarts import clear_gain, go_on_from
from .ritz import Directions, least_curvature

# A direction is explored if the iterates have spread along it by this scaled length. Only so many
# of them are looked at.
EXPLORED, MOST_ITERATES = 1e-4, 50
# The most directions to look along: by values, by gradients, and with a Hessian at hand. With r
# directions the first take r (r + 1) / 2 points.
BY_VALUES, BY_GRADIENTS, BY_HESSIAN = 2, 3, 40
# The scaled length of those probes. Over a longer one, the third derivatives of a valley would
# pass for a negative curvature, and over a shorter one the errors of the gradient.
PROBE = 5e-4
# The scaled lengths of the moves that are tried along a direction of negative curvature.
ESCAPES = 0.2, 0.02


class SaddleCheck:
    """Before success: resumes from a nearby point at which the Lagrangian is clearly lower."""

    def __init__(
        self,
        start: Start,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        newton: Newton | None,
    ) -> None:
        self._problem, self._history = start.problem, start.history
        self._termination, self._monitor, self._newton = termination, monitor, newton
        self._left_at = math.inf  # the objective at the last saddle

    def is_triggered(self, situation: Situation) -> bool:
        # Noise breaks any symmetry, and would pass for a curvature.
        return not situation.iterate.is_noisy

    def respond(self, situation: Situation) -> Asking[Change | None]:
        iterate, step = situation.iterate, situation.step
        assert step is not None
        margin = clear_gain(self._termination, iterate, step, iterate.lagrangian_error(step))
        # A run that has come back to its last saddle was misled by a constraint that barely binds.
        if not iterate.objective < self._left_at - margin:
            return None
        if (free := self._free_space(iterate, step, margin)) is None:
            return None
        moves, products = yield from self._curvatures(iterate, step, free)
        if not (moves.size and all_finite(products)):
            return None
        curvature, direction = least_curvature(moves, products)
        if not 0.5 * curvature * ESCAPES[0] ** 2 < -margin:
            return None
        return (yield from self._escape(iterate, step, direction, margin))

    def _hessian(self) -> Any:
        return None if self._newton is None else self._newton.hessian

    def _free_space(self, iterate: Iterate, step: Step, margin: float) -> NullSpace | None:
        """The moves that keep to all that binds. None if none of them can curve downwards."""
        rows, x_scale = self._problem.rows, iterate.x_scale
        held, is_free = _held_rows(iterate, step, margin, rows.n_eq), _free(iterate, step, margin)
        binding = held.size + x_scale.size - np.count_nonzero(is_free)
        if binding >= x_scale.size:
            return None
        if self._hessian() is not None and not step.is_concave:
            active = step.multipliers[rows.n_eq :], step.bound_multipliers
            if binding == rows.n_eq + sum(map(np.count_nonzero, active)):
                return None
        normals, scales = iterate.point.jacobian[held], iterate.row_scale[held]
        return NullSpace(normals, scales, x_scale, is_free, rows.is_sparse)

    def _curvatures(
        self, iterate: Iterate, step: Step, free: NullSpace
    ) -> Asking[tuple[Matrix, Matrix]]:
        """Scaled moves v_i, one to a line, and the products v_i'H v_j."""
        x_scale = iterate.x_scale
        if (hessian := self._hessian()) is not None:
            search = Directions(free, np.empty((0, x_scale.size)), BY_HESSIAN)
            while (move := search.propose()) is not None:
                search.add(move, (hessian @ (move * x_scale)) * x_scale)
            return search.products()
        if (explored := self._explored(free, iterate)) is None:
            return NOTHING, NOTHING
        weights = lagrangian_weights(step.multipliers)
        if self._problem.sampler.groups:
            asking = self._by_values(Directions(free, explored, BY_VALUES), iterate, weights)
        else:
            asking = self._by_gradients(Directions(free, explored, BY_GRADIENTS), iterate, weights)
        return (yield from asking)

    def _by_gradients(
        self, search: Directions, iterate: Iterate, weights: Vector
    ) -> Asking[tuple[Matrix, Matrix]]:
        sampler, point, x_scale = self._problem.sampler, iterate.point, iterate.x_scale
        centre = weights @ point.jacobian
        if sampler.corrections is not None:
            centre += weights @ sampler.corrections  # The probes come as the user gives them.
        while (move := search.propose()) is not None:
            move = self._within_bounds(move, iterate)
            answer = yield Request(jacobians_at=(point.x + move * x_scale)[None])
            sampler.count_gradients(1)
            search.add(move, (weights @ answer.jacobians[0] - centre) * x_scale)
        return search.products()

    def _by_values(
        self, search: Directions, iterate: Iterate, weights: Vector
    ) -> Asking[tuple[Matrix, Matrix]]:
        while (move := search.propose()) is not None:
            search.add(self._within_bounds(move, iterate), np.zeros(move.size))
        moves, products = search.products()
        if not moves.size:
            return moves, products
        x, box = iterate.point.x, self._problem.definition
        measurement = Measurement(x, moves * iterate.x_scale, len(moves), False, False)
        answer = yield Request(np.clip(measurement.points(), box.lower, box.upper))
        measurement.found = answer.values
        return moves, measurement.products(iterate.point, weights)

    def _explored(self, free: NullSpace, iterate: Iterate) -> Matrix | None:
        """An orthonormal basis of the free directions in which the run has moved; None for all."""
        records, x = self._history.records[:-1], iterate.point.x
        if not records:
            return np.empty((0, x.size))
        chosen = [record.x for record in records[:: len(records) // MOST_ITERATES + 1]]
        moves = free.project_each((np.array(chosen) - x) / iterate.x_scale)
        _, extents, directions, _ = dgesvd(moves, True, False, BLOCK * sum(moves.shape))
        count = sum(extent > EXPLORED for extent in extents.tolist())
        return None if count >= free.dimension else directions[:count]

    def _within_bounds(self, direction: Vector, iterate: Iterate) -> Vector:
        """A probe along it or against it, without the variables that would reach a bound."""
        x, box = iterate.point.x, self._problem.definition
        move = PROBE * direction / largest(np.abs(direction))
        if not box.is_bounded:
            return move
        reach = 2.0 * move * iterate.x_scale
        ahead, behind = (
            sign * move * ((box.lower <= x + sign * reach) & (x + sign * reach <= box.upper))
            for sign in (1.0, -1.0)
        )
        return np.asarray(ahead if inner(ahead, ahead) >= inner(behind, behind) else behind)

    def _escape(
        self, iterate: Iterate, step: Step, direction: Vector, margin: float
    ) -> Asking[Change | None]:
        problem, point = self._problem, iterate.point
        project = onto_constraints(problem, only_linear=False)
        moves = [
            sign * length * direction * iterate.x_scale for length in ESCAPES for sign in (1, -1)
        ]
        points = [x for move in moves if (x := project(point, move, iterate.x_scale)) is not None]
        if not points:
            return None
        weights = lagrangian_weights(step.multipliers)
        samples = yield from problem.sampler.evaluate(np.array(points))
        rises = np.array([inner(weights, sample.values - point.values) for sample in samples])
        best = int(np.where(np.isfinite(rises), rises, np.inf).argmin())
        if not -np.inf < rises[best] < -margin:
            return None
        if self._history.nit >= problem.settings.maxiter:
            return Change(stop=IFail.ITERATION_LIMIT)
        if (new := (yield from problem.sampler.differentiate(samples[best]))) is None:
            return None
        self._left_at, lower = iterate.objective, problem.move_to(new, step.multipliers)
        self._monitor.note_jump(lower)
        self._monitor.note_gain()
        return go_on_from(lower, self._termination)


def _held_rows(iterate: Iterate, step: Step, margin: float, n_eq: int) -> Indices:
    """The equalities, and the inequalities with a clear multiplier."""
    if step.multipliers.size == n_eq:
        return np.arange(1, 1 + n_eq)
    is_held = np.abs(step.multipliers) * iterate.row_scale[1:] > margin / ESCAPES[-1]
    is_held[:n_eq] = True
    held: Indices = is_held.nonzero()[0] + 1
    return held


def _free(iterate: Iterate, step: Step, margin: float) -> Mask:
    """The variables whose bounds have no clear multiplier."""
    n = iterate.x_scale.size
    of_bounds = step.bound_multipliers[:n] + step.bound_multipliers[n:]
    is_free: Mask = of_bounds * iterate.x_scale <= margin / ESCAPES[-1]
    return is_free
