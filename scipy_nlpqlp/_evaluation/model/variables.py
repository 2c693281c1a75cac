"""The user's variables, of which the algorithms see only those that are free to move."""

import numpy as np

from ..._base.arrays import EPSILON, Matrix, Vector, clipped

# Bounds closer than this share of their magnitude leave no room for distinct difference points.
NO_ROOM_BETWEEN_BOUNDS = 64 * EPSILON


class Variables:
    def __init__(self, x0: Vector, lower: Vector, upper: Vector) -> None:
        self.start: Vector = clipped(x0, lower, upper)
        self.lower, self.upper = lower, upper
        self.free = upper > lower + NO_ROOM_BETWEEN_BOUNDS * abs(self.start)
        self.n, self.n_free = x0.size, int(np.count_nonzero(self.free))
        self.all_free = self.n_free == self.n

    def expand(self, points: Matrix) -> Matrix:
        """Put the fixed variables back into one point, or into each line of an array."""
        if self.all_free:
            return points
        full = np.empty((*points.shape[:-1], self.n), points.dtype)
        full[...] = self.start
        full[..., self.free] = points
        return full
