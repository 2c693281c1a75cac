"""What is known of the noise in each row, from the user or from measurements.

The error of a value is its rounding, plus  relative * |value| + absolute.
"""

import numpy as np

from .._base.arrays import EPSILON, Mask, Vector, largest
from .._base.requests import Rows

# An error counts as noise if it is this many times the rounding that is to be expected.
ABOVE_ROUNDING = 1e4


class NoiseLevels:
    """The noise of the unfolded rows.

    ``of_derivatives`` is the error in each row's scale that comes from noise in given derivatives.
    ``is_significant`` says that some error is far above rounding; the run then counts as noisy.
    ``is_only_rounding`` says that no noise has been declared, and none has been looked for.
    """

    absolute: Vector
    relative: Vector
    of_derivatives: Vector

    def __init__(self, rows: Rows, declared: float | None) -> None:
        self._rows, self.is_declared = rows, bool(declared)
        self.absolute = self.relative = self.of_derivatives = np.zeros(rows.precision.size)
        if declared:
            self.relative = declared * self.may_be_noisy()
        worst = max(declared or 0.0, largest(rows.precision))
        self.is_significant = worst > ABOVE_ROUNDING * EPSILON
        self.is_only_rounding = not (self.is_declared or self.is_significant)

    def may_be_noisy(self) -> Mask:
        """All rows but the linear constraints, which we evaluate ourselves."""
        return np.concatenate((np.ones(self._rows.n_obj, bool), ~self._rows.linear))

    def errors(self, values: Vector, row_scale: Vector) -> Vector:
        """The absolute error of each value. Its rounding goes by its magnitude and its scale."""
        errors: Vector = abs(values)
        errors += row_scale
        errors *= self._rows.precision
        if not self.is_only_rounding:
            errors += self.relative * np.abs(values) + self.absolute
        return errors

    def summary(self, values: Vector, row_scale: Vector) -> float:
        """One figure for the result: relative, or absolute where value and scale are below 1."""
        magnitude = np.maximum(np.maximum(np.abs(values), row_scale), 1.0)
        absolute = (self.absolute + self.of_derivatives) / magnitude
        return largest(np.maximum(self.relative + absolute, self._rows.precision))

    def note_measurement(self) -> None:
        self.is_only_rounding = False

    def set_for_values(self, relative: Vector, absolute: Vector, is_significant: bool) -> None:
        self.relative, self.absolute = relative, absolute
        self.is_significant |= is_significant

    def set_for_derivatives(self, errors: Vector) -> None:
        self.of_derivatives = errors
        self.is_significant |= bool(errors.any())
