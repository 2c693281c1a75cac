"""A BFGS matrix that also learns the columns of the Hessian which spare workers have measured.

The columns are taken along directions that the active constraints leave free, since only those
decide on the step. They are conjugate in B to each other and to the last ones, so on a quadratic
function nothing is measured twice, and nothing that was learnt is lost.
"""

import numpy as np
from scipy.linalg import eigh, qr, solve_triangular
from scipy.linalg.lapack import dgesv

from ..._base.arrays import Matrix, Vector, all_finite, product
from ..._base.requests import lagrangian_weights
from ..._derivatives.curvature import CurvatureProbes, Measurement
from ..iterate import Iterate
from ..line import Move
from ..objective_scale import ObjectiveScale
from ..problem import ScaledProblem
from ..step import Step
from .quasi_newton import QuasiNewton

# One measurement lowers the curvature of B to this share at most.
LEAST_SHARE = 0.01
# Along a direction of which only the curvature was measured, it changes B by this factor at most.
MOST_RESIZING = 10.0
# Moves count as dependent if less than this share of one lies outside the span of the others.
MOVE_INDEPENDENCE = 1e-6


class PartlyMeasured(QuasiNewton):
    def __init__(
        self, problem: ScaledProblem, objective: ObjectiveScale, probes: CurvatureProbes
    ) -> None:
        super().__init__(problem, objective)
        self._probes = probes
        self._recent: Matrix = np.empty((0, problem.definition.start.size))

    def update(self, move: Move, new: Iterate, shrink: float = 1.0) -> None:
        super().update(move, new, shrink)
        step, probes = move.line.step, self._probes
        if new.is_noisy or self._problem.sampler.corrections is not None:
            probes.switch_off()
        if not probes.is_on:
            return
        if (measurement := probes.at(new.point.x)) is not None and not measurement.is_whole:
            self._learn_columns(measurement, new, lagrangian_weights(step.multipliers))
            self._recent = np.vstack((measurement.moves[: measurement.columns], self._recent))
        probes.suggest(self._free_directions(new, step))

    def _learn_columns(self, measurement: Measurement, new: Iterate, weights: Vector) -> None:
        """The BFGS update for several steps at once, in variables that make B the identity."""
        whitened, count = dgesv(self.factor, measurement.moves.T)[2], measurement.columns
        basis, triangle = qr(whitened, mode="economic", check_finite=False)
        if not np.all(
            np.abs(triangle.diagonal()) > MOVE_INDEPENDENCE * np.linalg.norm(whitened, axis=0)
        ):
            return
        diagonal = np.empty(0)
        if measurement.by_gradients:
            images = product(self.factor.T, measurement.gradient_changes(new.point, weights).T)
        else:
            products = measurement.products(new.point, weights)
            columns = solve_triangular(triangle, products[:, :count], "T", check_finite=False)
            images = product(basis, columns)
            diagonal = (products.diagonal() / (whitened**2).sum(axis=0))[count:]
        images = solve_triangular(triangle[:count, :count], images.T, "T", check_finite=False).T
        if all_finite(images) and all_finite(diagonal):
            self._replace_curvatures(basis[:, :count], images, basis[:, count:], diagonal)

    def _replace_curvatures(
        self, steps: Matrix, images: Matrix, others: Matrix, diagonal: Vector
    ) -> None:
        """Give B these ``images`` of the ``steps``, and this ``diagonal`` along the ``others``.

        Without the latter, B would keep a wrong size in all directions but a few.
        """
        block = product(steps.T, images)
        coupling = images - product(steps, block)
        curvatures, vectors = eigh(0.5 * (block + block.T), check_finite=False)
        steps, coupling = product(steps, vectors), product(coupling, vectors)
        curvatures = np.maximum(np.abs(curvatures), LEAST_SHARE)
        self._bfgs.transform(steps, steps * (curvatures**-0.5 - 1.0) - coupling / curvatures)
        if diagonal.size:
            left = diagonal - (product(others.T, coupling) ** 2 / curvatures).sum(axis=1)
            sizes = np.clip(np.abs(left), 1.0 / MOST_RESIZING, MOST_RESIZING)
            self._bfgs.transform(others, others * (sizes**-0.5 - 1.0))

    def _free_directions(self, new: Iterate, step: Step) -> Matrix:
        """A basis of the free directions, with those first that were not measured of late."""
        factor, n = self.factor, new.x_scale.size
        is_active = step.multipliers != 0
        is_active[: self._problem.rows.n_eq] = True
        rows = np.asarray(new.point.jacobian[1 + np.flatnonzero(is_active)])
        at_bounds = step.bound_multipliers.reshape(2, n).any(axis=0)
        normals = np.vstack((product(rows, factor), factor[at_bounds]))[:n]
        free = n - len(normals)
        self._recent = self._recent[: max(free - 1, 0)]
        recent = dgesv(factor, self._recent.T)[2] if self._recent.size else self._recent.T
        basis = qr(np.hstack((normals.T, recent, np.zeros((n, 1)))), check_finite=False)[0]
        return product(factor, basis[:, len(normals) :][:, ::-1]).T
