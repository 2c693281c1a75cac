"""Variables in which the run's matrix is the identity, as a preconditioner on the face."""

import numpy as np

from .._base.arrays import TINY, Matrix, Vector, product
from .._base.dense import times
from .._qp.null_space import NullSpace
from .face import Face


class Metric:
    """A vector s stands for the move  factor s,  or without a factor for  x_scale * s."""

    def __init__(self, face: Face, x_scale: Vector, factor: Matrix | None) -> None:
        self._face, self._x_scale, self._factor = face, x_scale, factor
        self._space = face.free_space
        if factor is not None:
            rows = np.vstack((product(np.asarray(face.normals[0]), factor), factor[~face.is_free]))
            scales, ones = np.linalg.norm(rows, axis=1) + TINY, np.ones(x_scale.size)
            self._space = NullSpace(rows, scales, ones, ones > 0, is_sparse=False)

    def project(self, vector: Vector) -> Vector:
        return self._space.project(vector)

    def of_gradient(self, gradient: Vector) -> Vector:
        if self._factor is None:
            return self.project(gradient * self._x_scale)
        return self.project(times(self._factor, gradient, True))

    def to_move(self, vector: Vector) -> Vector:
        if self._factor is not None:
            # A factor that is nearly singular would let the move leave the face.
            vector = self._face.free_space.project(times(self._factor, vector) / self._x_scale)
        return vector * self._x_scale
