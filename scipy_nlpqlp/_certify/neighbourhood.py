"""Measures the Lagrangian and its gradient near a proposed point."""

import math

import numpy as np

from .._base.arrays import EPSILON, TINY, Matrix, Vector, all_finite, clipped, inner
from .._base.requests import Asking
from .._base.tall import row_scales
from .._derivatives.points import Point, Sample
from .._derivatives.stencils import PIECE_ENTRIES
from .._sqp.auxiliary import AuxiliaryPoints
from .._sqp.hessian.quasi_newton import gradient_change
from .._sqp.iterate import Iterate
from .._sqp.problem import ScaledProblem
from .estimate import Candidate
from .face import Face
from .thresholds import Thresholds


class Neighbourhood:
    """Points are given as *moves* from the proposed one. Whatever is undefined is NaN.

    ``weights`` are those of the objective's terms, if the subproblem has chosen them at a kink. The
    Lagrangian is then that of their weighted sum, which is smooth and never above the objective.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        points: AuxiliaryPoints,
        iterate: Iterate,
        weights: Vector | None,
        face: Face,
        limits: Thresholds,
    ) -> None:
        self.problem, self.iterate, self.face, self.limits = problem, iterate, face, limits
        self.points, self._weights = points, weights
        self.centre: Point = iterate.point.weighted(weights)
        self._queued: list[Matrix] = []
        self._early: dict[bytes, Sample] = {}
        self.has_workers = problem.settings.batch_size > 1
        self.slope_miss: float | None = None
        self.furthest, self.nearest = 0.0, math.inf

    def note_probe(self, length: float) -> None:
        """``furthest`` is the longest scaled length at which the model has been called."""
        self.furthest = max(self.furthest, length)

    def note_bend(self, length: float) -> None:
        """``nearest`` is the shortest scaled length over which the Lagrangian has bent enough."""
        self.nearest = min(self.nearest, length)

    def gradient(self, multipliers: Vector) -> Vector:
        """That of the Lagrangian at the proposed point, without the bounds."""
        gradient: Vector = np.append(1.0, -multipliers) @ self.centre.jacobian
        return gradient

    def error(self, move: Vector) -> float:
        """That of a change of the Lagrangian. The rounding of x grows with a long move."""
        if self.face.scaled_length(move) < 1.0:
            return self.limits.error
        terms = row_scales(self.centre.jacobian, abs(move))
        rounding = float(terms[0]) + inner(abs(self.face.multipliers), terms[1:])
        return self.limits.error + EPSILON * rounding

    def expect(self, moves: Matrix) -> None:
        """Let workers take these with the next request, as they will probably be asked for."""
        if self.has_workers and len(moves):
            self._queued.append(self.point_at(moves))

    def point_at(self, moves: Matrix) -> Matrix:
        """The point for a move, or for each of several."""
        points, box = self.centre.x + moves, self.problem.definition
        return clipped(points, box.lower, box.upper) if box.is_bounded else points

    def samples(self, moves: Matrix) -> Asking[list[Sample]]:
        """A feasible method may give those of points close by."""
        points = self.point_at(moves)
        if not (self._queued or self._early):
            return (yield from self.points.samples(points, self.iterate))
        keys = [x.tobytes() for x in points]
        if not all(key in self._early for key in keys):
            wanted = {x.tobytes(): x for block in (points, *self._queued) for x in block}
            missing = {key: x for key, x in wanted.items() if key not in self._early}
            found = yield from self.points.samples(np.array([*missing.values()]), self.iterate)
            self._early.update(zip(missing, found))
            self._queued = []
        return [self._early[key] for key in keys]

    def sample_at(self, x: Vector) -> Asking[Sample]:
        [sample] = yield from self.points.samples(x[None], self.iterate)
        return sample

    def row_changes(self, samples: list[Sample]) -> Matrix:
        """Those of the rows of the Lagrangian, with a line for each sample."""
        values = np.array([sample.values for sample in samples])
        if self._weights is not None:
            values[:, 0] = [
                self._weights.dot(own.unfolded_values[: self._weights.size])
                if math.isfinite(own.values[0])
                else math.nan
                for own in samples
            ]
        if not all_finite(values):
            values[~np.isfinite(values).all(axis=1)] = np.nan
        changes: Matrix = values - self.centre.values
        return changes

    def changes(self, moves: Matrix, multipliers: Vector) -> Asking[list[float]]:
        """Those of the Lagrangian. With very many rows, only a few points are held at a time."""
        entries = self.centre.unfolded.values.size + self.centre.x.size
        piece = max(PIECE_ENTRIES // entries, self.problem.settings.batch_size)
        found: list[float] = []
        for start in range(0, len(moves), piece):
            rows = self.row_changes((yield from self.samples(moves[start : start + piece])))
            found += (rows[:, 0] - rows[:, 1:].dot(multipliers)).tolist()
        return found

    def lowest(self, moves: Matrix) -> Asking[Candidate]:
        """The move that lowers the Lagrangian on the face most. An undefined one gains nothing."""
        multipliers = self.face.multipliers
        falls = -np.nan_to_num((yield from self.changes(moves, multipliers)))
        best = falls.argmax()
        return Candidate(max(falls.item(best), 0.0), moves[best], multipliers)

    def gradient_changes(self, moves: Matrix, multipliers: Vector) -> Asking[tuple[Matrix, Matrix]]:
        """The moves as they were made, and the change of the Lagrangian's gradient over each."""
        made, images = moves.copy(), np.full(moves.shape, np.nan)
        piece = max(PIECE_ENTRIES // self._jacobian_entries(), self.problem.settings.batch_size)
        for start in range(0, len(moves), piece):
            points = self.point_at(moves[start : start + piece])
            found = yield from self.points.gradients(points, self.iterate)
            for line, point in enumerate(found, start):
                if point is not None:
                    made[line] = point.x - self.centre.x
                    beside = point.weighted(self._weights)
                    images[line] = gradient_change(self.centre, beside, multipliers)
                    if point.values is not self.iterate.point.values:
                        self._note_miss(beside, made[line])
        return made, images

    def _note_miss(self, beside: Point, move: Vector) -> None:
        """``slope_miss`` adds up what the objective's mean slopes have missed of its changes."""
        slope = 0.5 * inner(beside.jacobian[0] + self.centre.jacobian[0], move)
        miss = abs(beside.values.item(0) - self.centre.values.item(0) - slope)
        self.slope_miss = (self.slope_miss or 0.0) + miss / (self.face.scaled_length(move) + TINY)

    def _jacobian_entries(self) -> int:
        return self.centre.unfolded.values.size * self.centre.x.size
