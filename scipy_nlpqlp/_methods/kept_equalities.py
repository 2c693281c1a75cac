"""What a run needs if only equalities have ``keep_feasible``, and it may take the sparse path.

FSQP is dense. So on that path NLPQLP does the work, at points that meet the linear equalities.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from .._base.arrays import Matrix, Vector, largest
from .._base.codes import IFail
from .._base.feasibility import LINEAR_EQUALITY_TOLERANCE
from .._base.requests import Answer, Problem, Request, Subset
from .._base.tall import row_scales, stand_in
from .._sqp.conclusion import Algorithm, Conclusion, without_objective
from .._sqp.history import Record
from .._sqp.projection import Polyhedron

# The QP solver's error is relative to its step, so up to this many projections follow each other.
PROJECTION_PASSES = 3


class LinearEqualities:
    """The points within the bounds at which  matrix x = targets.  The matrix is sparse."""

    def __init__(self, matrix: Any, targets: Vector, problem: Problem) -> None:
        self._normals, self._targets = stand_in(matrix), targets
        self._lower, self._upper = problem.lower, problem.upper
        self._first_scale = np.where(problem.start != 0, abs(problem.start), 1.0)

    def nearest(self, points: Matrix) -> Matrix:
        """A point stays as it is if it meets them, or if no point does."""
        return np.array([self._project(x) for x in points])

    def _project(self, x: Vector) -> Vector:
        exact = np.zeros(self._targets.size)
        for _ in range(PROJECTION_PASSES):
            misses = self._normals.dot(x) - self._targets
            allowed = LINEAR_EQUALITY_TOLERANCE * row_scales(self._normals, abs(x))
            if largest(abs(misses) - allowed) <= 0:
                break
            box = self._lower - x, self._upper - x
            polyhedron = Polyhedron(self._normals, misses, misses.size, *box, exact)
            x_scale = np.maximum(abs(x), self._first_scale)
            if (step := polyhedron.nearest(0.0 * x, x_scale, is_sparse=True)) is None:
                break
            x = np.clip(x + step, self._lower, self._upper)
        return x


class RunByPath:
    """Lets the constraints at ``start`` settle the path, and then begins the run that suits it.

    The objective is not called before, since on the dense path all inequalities are kept too.
    """

    def __init__(self, start: Vector, begin: Callable[[bool], Algorithm]) -> None:
        self._start, self._begin = start, begin
        self._run: Algorithm | None = None

    @property
    def records(self) -> list[Record]:
        return [] if self._run is None else self._run.records

    def iterations(self) -> Generator[Request | Record, Answer, IFail]:
        self._first = yield Request(self._start[None], subset=Subset.CONSTRAINTS)
        run = self._begin(self._first.rows.is_sparse)
        events = run.iterations()
        answer = yield next(events)
        self._run = run  # Only now has it a point to conclude with.
        try:
            while True:
                answer = yield events.send(answer)
        except StopIteration as end:
            return IFail(end.value)

    def conclude(self, ifail: IFail) -> Conclusion:
        if self._run is not None:
            return self._run.conclude(ifail)
        first, n_obj = self._first, self._first.rows.n_obj
        return without_objective(self._start, first.values[0, n_obj:], first.outputs[0, n_obj:], 1)
