"""Asks for the user's rows on behalf of the restoration phase, which has no use for f."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Matrix, Vector, all_finite
from ..._base.feasibility import violations
from ..._base.requests import Answer, Asking, Problem, Request, Rows, Subset
from ..._base.settings import Settings
from ..._derivatives.points import Point
from ..._scaling.variables import VariableScales


class Visit(NamedTuple):
    """The user's rows at x. The objective's ``terms`` are NaN if it was not called."""

    x: Vector
    terms: Vector
    constraints: Vector
    outputs: Vector

    @classmethod
    def of(cls, point: Point) -> "Visit":
        return cls(point.x, point.terms, point.values[1:], point.outputs)

    def violations(self, n_eq: int) -> Vector:
        return violations(self.constraints, n_eq)


class ConstraintModel:
    """The user's problem. Only the functions in ``subset`` are called.

    A constraint may read what the objective has cached at the same point. So that subset is all of
    them, unless the objective must not be called or has proved to be undefined.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        scales: VariableScales,
        rows: Rows,
        subset: Subset,
    ) -> None:
        self.problem, self.settings, self.scales = problem, settings, scales
        self.rows, self.subset = rows, subset
        self.njev = 0  # the gradients of the objective that were taken along

    def ask(self, request: Request, near: Visit | None = None) -> Asking[Answer]:
        """The objective's ``jac`` is not called ``near`` a point where it has no value."""
        has_values = request.points is not None or bool(request.probes)
        is_spared = not has_values and near is not None and not all_finite(near.terms)
        answer = yield replace(request, subset=Subset.CONSTRAINTS if is_spared else self.subset)
        self.rows = answer.rows
        self.njev += self.subset is Subset.ALL and request.derive_at is not None
        return answer

    def visit(self, points: Matrix) -> Asking[list[Visit]]:
        return self.visits(points, (yield from self.ask(Request(points))))

    def visits(self, points: Matrix, answer: Answer) -> list[Visit]:
        terms, constraints = np.split(answer.values, [answer.rows.n_obj], axis=1)
        outputs = answer.outputs
        if self.subset is Subset.CONSTRAINTS:
            terms = np.full(terms.shape, np.nan)
        return list(map(Visit, points, terms, constraints, outputs))
