"""The values and derivatives that a checkpoint has at a point, whichever run asked for them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..._base.arrays import Matrix, Vector
from ..model.functions import Function
from .records import DERIVATIVE, ROWS, VALUES, Record, as_dense, as_real, is_defined

# Two points on opposite sides make a central difference if their distances agree to this factor.
CENTRAL_DISTANCE_FACTOR = 1.5


class Table:
    """Holds the defined records. Rows are the functions' outputs, in the user's order."""

    def __init__(self, records: Sequence[Record], functions: Sequence[Function]) -> None:
        self._functions = functions
        self._at: defaultdict[bytes, list[Record]] = defaultdict(list)
        self._jobs: defaultdict[tuple[int, ...], list[Record]] = defaultdict(list)
        for record in filter(is_defined, records):
            self._at[record.point.tobytes()].append(record)
            if record.kind == VALUES:
                self._jobs[record.functions].append(record)
        self._points = {job: np.array([r.point for r in own]) for job, own in self._jobs.items()}

    def values(self, x: Vector) -> dict[int, Vector]:
        """The outputs of the functions that were called at x, and of the linear constraints."""
        known = {i: f.matrix @ x for i, f in enumerate(self._functions) if f.matrix is not None}
        for record in self._at.get(x.tobytes(), ()):
            if record.kind == VALUES:
                known.update(zip(record.functions, (as_real(a).ravel() for a in _arrays(record))))
        return known

    def jacobian(self, x: Vector, spans: Sequence[slice]) -> Matrix:
        """The derivatives of all outputs, which lie in these ``spans``. NaN is what is unknown."""
        jacobian, values = np.full((spans[-1].stop, x.size), np.nan), self.values(x)
        for job, records in self._jobs.items():
            if values.keys() >= set(job):
                rows = np.r_[tuple(spans[index] for index in job)]
                centre = np.concatenate([values[index] for index in job])
                for variable, slopes in _differences(x, centre, self._points[job], records):
                    jacobian[rows, variable] = slopes
        for place, given in self._given(x, spans):
            shape, dense = jacobian[place].shape, as_real(as_dense(given))
            if dense.size == shape[0] * shape[1]:  # Any other has ended its run with an error.
                jacobian[place] = dense.reshape(shape)
        return jacobian

    def _given(
        self, x: Vector, spans: Sequence[slice]
    ) -> Iterator[tuple[slice | list[int], Matrix]]:
        """Rows, and the derivatives that the user has given for them."""
        for span, function in zip(spans, self._functions):
            if function.matrix is not None:
                yield span, function.matrix
        for record in self._at.get(x.tobytes(), ()):
            if record.kind == ROWS:
                yield list(record.functions), _arrays(record)[0]
            elif has_derivatives(record):
                yield spans[record.functions[0]], _arrays(record)[-1]


def has_derivatives(record: Record) -> bool:
    """Whether it is of a given derivative, or has the gradient of jac=True after its values."""
    is_paired = record.kind == VALUES and len(_arrays(record)) > len(record.functions)
    return is_paired or record.kind in (DERIVATIVE, ROWS)


def _arrays(record: Record) -> Sequence[Matrix]:
    return record.arrays or ()


def _differences(
    x: Vector, centre: Vector, points: Matrix, records: Sequence[Record]
) -> Iterator[tuple[int, Vector]]:
    """The slopes along each variable, from the nearest points that differ from x in it alone."""
    moved = points != x
    lines = np.flatnonzero(moved.sum(axis=1) == 1)
    variables = moved[lines].argmax(axis=1)
    for variable in np.unique(variables).tolist():
        own = lines[variables == variable]
        offsets = points[own, variable] - x[variable]
        nearest = offsets[np.abs(offsets).argmin()]
        is_near = np.abs(offsets) <= CENTRAL_DISTANCE_FACTOR * abs(nearest)
        changes = np.array([_outputs(records[line]) - centre for line in own[is_near]])
        # The real part of this quotient is also the formula of the complex step.
        yield variable, (changes / offsets[is_near, None]).real.mean(axis=0)


def _outputs(record: Record) -> Vector:
    return np.concatenate([array.ravel() for array in _arrays(record)[: len(record.functions)]])
