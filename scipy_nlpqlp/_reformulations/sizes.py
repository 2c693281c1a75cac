"""The sizes of parameters, whose starts are guesses at their values and often tiny in their units."""

import numpy as np

from .._sqp.requests import Point
from .._sqp.scaling import Scaling
from .folding import folded

# A start is small by chance only if it makes up less than this share of the terms.
NEGLIGIBLE = 1e-4


class ParameterScaling(Scaling):
    def refine(self, point: Point) -> None:
        """The terms tell more than their folded gradient, in which their slopes may cancel."""
        guess, point = self.floor, folded(point)
        super().refine(point)
        if self.floor is not guess:
            parts = np.abs(point.slopes * point.x)
            whole = np.linalg.norm(np.abs(point.terms) + parts.sum(axis=1))
            is_telling = np.linalg.norm(parts, axis=0) > NEGLIGIBLE * whole
            self.size = self.floor = np.where(is_telling, guess, self.floor)
