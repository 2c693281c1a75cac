"""The lengths of difference steps.

The step along x_i is  precision^exponent * length_i.  The precision is the relative error of the
values, and the exponent balances it against the formula's truncation error.

Once second differences are at hand, the steps can be *fitted*: each variable gets a precision of
its own. That is the error of the values over their variation along one scale of the variable. The
variation stands in for the third derivative, which is unknown.
"""

import numpy as np

from .._base.arrays import EPSILON, TINY, Vector, clipped
from .._base.requests import Scheme
from .stencils import FORMULAS

# Where x_i is near 0, the length for precise values is this share of the variable's least scale.
MIN_SCALE_SHARE = 0.1
# Values with a larger relative error count as imprecise. Their length is the whole least scale,
# because a step that is too short is now the greater risk.
IMPRECISE_ERROR = 1e-12
# No step is longer than this share of the variable's scale.
LONGEST_DIFFERENCE = 0.3
# A step below this share of x would be lost in rounding.
SHORTEST_DIFFERENCE = 4 * EPSILON
# The formulas that yield second differences, and the factor on their fitted steps.
FITTED_FORMULAS = {"3-point": 0.75, "5-point": 0.4}
# Second differences are noisy, so one fit changes a precision by these factors at most.
PRECISION_FALL, PRECISION_RISE = 1e-3, 30.0
# The least precision that a fit may give.
FINEST_PRECISION = 1e-24


class Steps:
    """The steps of one group of rows. They are ``automatic`` unless the user has chosen them.

    The length of a variable is its distance from the ``origin``, which is 0 if it is None.
    """

    def __init__(self, scheme: Scheme, min_scale: Vector) -> None:
        self._absolute, self._relative = scheme.absolute_step, scheme.relative_step
        self.automatic = self._absolute is None and self._relative is None
        self._set_min_scale(min_scale)
        self.origin: Vector | None = None
        self.precision = EPSILON
        self._fitted: Vector | None = None

    def at(self, x: Vector, method: str) -> Vector:
        """The step along each variable."""
        magnitude = abs(x)
        steps: Vector
        if self._absolute is not None:
            steps = np.maximum(self._absolute, SHORTEST_DIFFERENCE * magnitude)
        elif self._relative is not None:
            steps = self._relative * np.maximum(magnitude, self._near_zero)
        elif self._fitted is not None and method in FITTED_FORMULAS:
            shares = FITTED_FORMULAS[method] * self._fitted ** FORMULAS[method].exponent
            steps = np.minimum(shares, LONGEST_DIFFERENCE) * np.maximum(
                self._distance(x), self.min_scale
            )
            steps = np.maximum(steps, SHORTEST_DIFFERENCE * magnitude)
        else:
            least = self.min_scale if self.precision > IMPRECISE_ERROR else self._near_zero
            lengths = np.maximum(magnitude if self.origin is None else self._distance(x), least)
            steps = self.share(method) * lengths
            if self.origin is not None and method != "cs":
                # Far from 0, the rounding of x itself leaves the values fewer digits.
                shares = (EPSILON * magnitude / lengths) ** FORMULAS[method].exponent
                steps = np.maximum(steps, shares * lengths)
        return steps

    def _distance(self, x: Vector) -> Vector:
        distance: Vector = np.abs(x if self.origin is None else x - self.origin)
        return distance

    def share(self, method: str) -> float:
        """A step that is not fitted, as a share of its length."""
        share: float = (EPSILON if method == "cs" else self.precision) ** FORMULAS[method].exponent
        return share if share < LONGEST_DIFFERENCE else LONGEST_DIFFERENCE

    def set_precision(self, precision: float) -> None:
        self.precision, self._fitted = min(precision, 1.0), None

    def raise_min_scale(self, least: Vector) -> None:
        self._set_min_scale(np.maximum(self.min_scale, least))

    def multiply_min_scale(self, factors: Vector) -> None:
        self._set_min_scale(self.min_scale * factors)

    def _set_min_scale(self, min_scale: Vector) -> None:
        self.min_scale, self._near_zero = min_scale, MIN_SCALE_SHARE * min_scale

    def fit(
        self, x: Vector, method: str, slopes: Vector, curvatures: Vector, error: float
    ) -> float:
        """Fit the steps to values with this ``error`` and these first and second derivatives.

        Returns the largest factor by which a step has changed.
        """
        x_scale, before = np.maximum(self._distance(x), self.min_scale), self.at(x, method)
        variation = np.maximum(slopes, curvatures * x_scale) * x_scale
        present = (before / (FITTED_FORMULAS[method] * x_scale)) ** (
            1.0 / FORMULAS[method].exponent
        )
        wanted = np.maximum(error / (variation + TINY), FINEST_PRECISION)
        self._fitted = clipped(wanted, PRECISION_FALL * present, PRECISION_RISE * present)
        ratio = self.at(x, method) / before
        return float(np.maximum(ratio, 1.0 / ratio).max())
