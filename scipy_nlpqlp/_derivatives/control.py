"""Adapts the differences of all groups to what is known of the errors in the values."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

import numpy as np

from .._base.arrays import ZERO, Indices, Vector
from .._base.requests import Asking, Rows
from .calibration import lengthen_steps
from .differences import Differences
from .points import Point
from .steps import IMPRECISE_ERROR

# The subproblem may miss a row by this multiple of the error in the row's gradient. Otherwise the
# error would make the row look independent of others that imply it.
GRADIENT_ERRORS = 10.0
# With a looser tolerance than this, steps would stop heeding the row.
LOOSEST_TOLERANCE = 0.03


class DifferenceControl:
    """Changes the formulas and steps of all groups together, and says how accurate they are.

    It works on unfolded points. ``weights`` are always the magnitudes of the rows' factors in the
    Lagrangian. The subproblem's relative tolerances, which follow the accuracy of the gradients,
    are ``objective_tolerance`` for the terms and ``constraint_tolerances`` for the other rows.
    """

    objective_tolerance: float
    constraint_tolerances: Vector

    def __init__(self, groups: list[Differences], rows: Rows, qp_tol: float) -> None:
        self._groups: list[tuple[Differences, Indices | slice]] = list(zip(groups, rows.groups))
        self._differences, self._rows, self._qp_tol = groups, rows, qp_tol
        self._update_tolerances()

    def _update_tolerances(self) -> None:
        tolerances = np.minimum(GRADIENT_ERRORS * self.relative_errors(), LOOSEST_TOLERANCE)
        tolerances, count = np.maximum(tolerances, self._qp_tol), self._rows.n_obj
        self.objective_tolerance = max(tolerances[:count].tolist())
        self.constraint_tolerances = tolerances[count:]

    def calibrate(self, point: Point, has_constant_objective: bool) -> Asking[bool]:
        """Redo the derivatives in ``point`` that rounding has spoilt.

        True if the values turn out to have few digits.
        """
        rows, has_few_digits = self._rows, False
        for group, members in self._groups:
            if group.is_sparse:
                continue  # It would take dense slopes, and points for single variables.
            must_vary = point.values < ZERO
            must_vary[: rows.n_obj + rows.n_eq] = True
            # One term of several may well be constant.
            must_vary[: rows.n_obj] = rows.n_obj == 1 and not has_constant_objective
            slopes, centre = np.asarray(point.jacobian[members]).T, point.values[members]
            has_few_digits |= yield from lengthen_steps(
                group, point.x, centre, slopes, must_vary[members], holds_objective(members)
            )
            point.jacobian[members] = slopes.T
        return has_few_digits

    def can_use_central(self) -> bool:
        """Whether some group takes forward differences, and is free to take central ones."""
        return any(map(Differences.can_use_central, self._differences))

    def use_central(self) -> None:
        for group, _ in self._groups:
            group.use_central()
        self._update_tolerances()

    def were_widened(self) -> bool:
        """Whether spare workers have taken the last differences of precise values further out."""
        return any(
            group.stencil.method not in (group.method, "2-point")
            and group.steps.precision <= IMPRECISE_ERROR
            for group, _ in self._groups
            if group.may_widen
        )

    def forbid_widening(self) -> None:
        for group, _ in self._groups:
            group.may_widen = False

    def adapt_to_precision(self, precision: Vector) -> None:
        """Suit the formulas and steps to rows with these relative errors."""
        for group, members in self._groups:
            group.adapt_to_precision(float(precision[members].max(initial=0.0)))
        self._update_tolerances()

    def raise_min_scale(self, least: Vector) -> None:
        for group, _ in self._groups:
            group.steps.raise_min_scale(least)

    def multiply_min_scale(self, factors: Vector) -> None:
        for group, _ in self._groups:
            group.steps.multiply_min_scale(factors)

    def set_origin(self, origin: Vector | None) -> None:
        """Count the variables from this point, where their steps go by their magnitude."""
        for group, _ in self._groups:
            group.steps.origin = origin

    def steps(self, x: Vector, only_automatic: bool = False) -> Vector:
        """For each variable, the longest of the groups' steps."""
        groups = [g for g, _ in self._groups if g.steps.automatic or not only_automatic]
        steps = [group.steps.at(x, group.method) for group in groups]
        return reduce(np.maximum, steps, np.zeros(x.size))

    def shortest_steps(self, x: Vector) -> Vector:
        """For each variable, the longest of the steps that the groups take within `shortest`."""
        steps = [group.steps.at(x, group.shortest_method()) for group, _ in self._groups]
        return reduce(np.maximum, steps, np.zeros(x.size))

    @contextmanager
    def shortest(self) -> Iterator[None]:
        """Within this block, gradients are taken from the closest points that the user allows."""
        for group, _ in self._groups:
            group.keeps_close = True
        try:
            yield
        finally:
            for group, _ in self._groups:
                group.keeps_close = False

    def fit_steps(self, point: Point, weights: Vector, errors: Vector) -> float:
        """Fit the steps to the last differences. Returns the largest factor of change."""
        factor = 1.0
        for group, members in self._groups:
            own = point.jacobian[members], weights[members], errors[members]
            factor = max(factor, group.fit(point.x, *own))
        return factor

    def relative_errors(self) -> Vector:
        """The relative error to expect in the derivatives of each row."""
        errors = self._rows.precision.copy()
        for group, members in self._groups:
            errors[members] = group.relative_error
        return errors

    def propagate(self, weights: Vector, errors: Vector) -> Vector | float:
        """The error that these errors of the values cause in each entry of the gradient of L."""
        return sum(
            group.stencil.error_gains() * weights[members].dot(errors[members])
            for group, members in self._groups
        )


def holds_objective(members: Indices | slice) -> bool:
    """Whether row 0 is among the rows of a group."""
    return isinstance(members, slice) or 0 in members[:1]
