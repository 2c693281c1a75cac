"""Asks for the constraints and the objective apart, and says where the objective may be called."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import EPSILON, Mask, Matrix, Vector
from ..._base.feasibility import is_feasible, strict_tolerances
from ..._base.requests import Answer, Asking, Request, Rows, Subset

# Linear inequalities that leave no room between them cannot all hold exactly. They may then be
# missed by this share of their scale.
NO_INTERIOR_TOLERANCE = 4 * EPSILON


class Part(NamedTuple):
    """The rows and the outputs of the objective, or of the constraints; one point to a line."""

    values: Matrix
    outputs: Matrix


class FeasibleSet:
    """``tolerances`` says how far each constraint may be broken at a point that counts as feasible.

    ``normals`` are the latest gradients of the constraints.
    """

    rows: Rows
    tolerances: Vector
    normals: Matrix | None = None

    def __init__(self) -> None:
        self._constraint_outputs: int | None = None
        self._granted: Vector | float = 0.0
        self.has_no_interior = False

    def constraints(self, points: Matrix) -> Asking[Part]:
        return self.split((yield Request(points, subset=Subset.CONSTRAINTS)))[1]

    def objective(self, points: Matrix) -> Asking[Part]:
        return self.split((yield Request(points, subset=Subset.OBJECTIVE)))[0]

    def both(self, points: Matrix) -> Asking[tuple[Part, Part]]:
        return self.split((yield Request(points)))

    def split(self, answer: Answer) -> tuple[Part, Part]:
        """The objective's part of an answer with points, and the constraints' part."""
        rows = self.rows = answer.rows
        values, outputs = answer.values, answer.outputs
        if self._constraint_outputs is None:
            # In the first answer, the objective has one output for each row that it has so far.
            self._constraint_outputs = outputs.shape[1] - rows.n_obj
            self.tolerances = strict_tolerances(rows.linear, rows.n_eq, 0.0)
        own = outputs.shape[1] - self._constraint_outputs
        objective = Part(values[:, : rows.n_obj], outputs[:, :own])
        return objective, Part(values[:, rows.n_obj :], outputs[:, own:])

    def outputs_of_constraints(self, outputs: Vector) -> Vector:
        """They are the last, whether or not those of the objective come before them."""
        return outputs[outputs.size - (self._constraint_outputs or 0) :]

    @property
    def has_inequalities(self) -> bool:
        return self.rows.linear.size > self.rows.n_eq

    def contains(self, constraints: Matrix, inequalities_only: bool = False) -> Mask:
        """For each line of values, whether it is defined and feasible."""
        tolerances, n_eq = self.tolerances, self.rows.n_eq
        if inequalities_only:
            tolerances = np.concatenate((np.full(n_eq, np.inf), tolerances[n_eq:]))
        return is_feasible(constraints, n_eq, tolerances)

    def update(self, normals: Matrix, x_scale: Vector, has_no_interior: bool = False) -> None:
        """Allow the linear constraints their rounding, at points of about this magnitude.

        The inequalities among them get none, until they prove to leave no room between them.
        """
        self.normals = normals
        self.has_no_interior |= has_no_interior
        linear, n_eq = self.rows.linear, self.rows.n_eq
        row_scale = np.abs(normals).dot(x_scale) if linear.any() else 0.0
        tolerances = np.maximum(strict_tolerances(linear, n_eq, row_scale), self._granted)
        if self.has_no_interior:
            tolerances = np.maximum(tolerances, NO_INTERIOR_TOLERANCE * linear * row_scale)
        self.tolerances = tolerances

    def grant(self, tolerances: Vector) -> None:
        """Allow these violations for good, to constraints that leave no room between them."""
        self._granted = np.maximum(self._granted, tolerances)
        self.tolerances = np.maximum(self.tolerances, tolerances)
