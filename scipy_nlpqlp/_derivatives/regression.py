"""The slope of a function along a line, with a bound on its error that the values themselves give.

A polynomial is fitted by least squares to more values than it has coefficients. Whatever would
spoil its slope, be it noise, rounding, a kink or too long a stretch, also shows in its residuals.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Matrix, Vector

# Where to evaluate, as shares of the stretch. On an even grid, rounded values can lie exactly on
# a line of the wrong slope.
REGRESSION_NODES = np.sqrt(np.array([1, 13, 67, 141, 251, 409, 531, 739, 997]) / 997)
MIDDLE_NODE = 4
REGRESSION_DEGREE = 3
# The bound is this many standard errors. With five residuals to spare, Gaussian noise exceeds it
# once in twenty million slopes.
STANDARD_ERRORS = 50.0


class Slopes(NamedTuple):
    """One entry for each row. ``error`` is infinite where a value was undefined."""

    slope: Vector
    error: Vector
    spread: Vector  # of the values


def fit_slopes(offsets: Vector, values: Matrix, precision: Vector, magnitude: float) -> Slopes:
    """The slopes at offset 0, from one line of ``values`` for each offset.

    ``precision`` is the relative rounding of each row, and ``magnitude`` that of the point, in the
    unit of the offsets: a model rounds its input too.
    """
    width = float(np.ptp(offsets))
    powers = np.vander(offsets / width, REGRESSION_DEGREE + 1, increasing=True)
    solution = np.linalg.pinv(powers)
    is_defined = np.isfinite(values).all(axis=0)
    values = np.where(is_defined, values, 0.0)
    changes = values - values[0]
    coefficients = solution @ changes
    residuals = changes - powers @ coefficients
    scatter = np.hypot.reduce(residuals, axis=0) / np.sqrt(offsets.size - REGRESSION_DEGREE - 1)
    spread = np.ptp(values, axis=0)
    rounding = precision * (np.abs(values).max(axis=0) + spread * magnitude / width)
    error = STANDARD_ERRORS * np.linalg.norm(solution[1]) * np.maximum(scatter, rounding) / width
    return Slopes(coefficients[1] / width, np.where(is_defined, error, np.inf), spread)
