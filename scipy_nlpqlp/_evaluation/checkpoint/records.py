"""The records of a checkpoint, as a run sees them. `format2` says how they are stored."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, issparse

from ..._base.arrays import Matrix, Vector
from ..model.dropped import without_dropped

# The kinds of record. Function 0 is the objective, and the constraints follow in the user's order.
VALUES = "values"  # an array for each of the functions, and last the gradient of jac=True
DERIVATIVE = "derivative"  # what one function's jac returned
ROWS = "rows"  # the gradients told to a Solver; ``functions`` numbers the rows of (df, dg)
HESSIAN = "hessian"  # the weights v of a constraint, and what one function's hess made of them
PROBLEM = "problem"  # no evaluation, but a `Description`
ITERATION = "iteration"  # no evaluation, but a `path.Iteration`
SPARSE = "sparse"  # no evaluation: it says that a run has taken the sparse path
# Records of these kinds are replayed, as Hessians are, and tell what the model is like. A file may
# hold others, which are kept and passed over.
EVALUATIONS = VALUES, DERIVATIVE, ROWS
NUMBER_KINDS = "biufc"

Arrays: TypeAlias = Sequence[Matrix] | None  # None is undefined; an array may be sparse
Key: TypeAlias = tuple[str, tuple[int, ...], bytes]


class Record(NamedTuple):
    kind: str
    functions: tuple[int, ...]
    point: Vector
    arrays: Arrays = None

    def key(self) -> Key:
        weights = self.arrays[0].tobytes() if self.kind == HESSIAN and self.arrays else b""
        return self.kind, self.functions, self.point.tobytes() + weights


def is_defined(record: Record) -> bool:
    """Whether it is an evaluation that gave only finite numbers, and real ones at a real point."""
    if record.kind not in EVALUATIONS or not record.arrays:
        return False
    arrays: list[Any] = [a.data if issparse(a) else a for a in record.arrays]
    if record.point.dtype.kind != "c" and any(a.dtype.kind == "c" and a.imag.any() for a in arrays):
        return False
    return all(np.isfinite(a).all() for a in arrays)


def as_weighted(record: Record, weights: Vector | None) -> Record:
    """The record as a fit with these weights judges it: a dropped residual is never undefined."""
    if weights is None or record.kind not in (VALUES, DERIVATIVE):
        return record
    if record.functions[0] != 0 or not record.arrays:
        return record
    # The objective's values come first, and the derivatives of jac=True after all values.
    count = len(record.functions)
    arrays = [
        array if 0 < place < count else without_dropped(array, weights)
        for place, array in enumerate(record.arrays)
    ]
    return record._replace(arrays=arrays)


def as_numbers(array: Matrix) -> Matrix | None:
    """The array in a type that can be written without pickling; None if it holds no numbers."""
    if array.dtype.kind in NUMBER_KINDS:
        return array
    if array.dtype.kind != "O":
        return None
    try:
        return np.array([float(entry) for entry in array.flat]).reshape(array.shape)
    except (TypeError, ValueError):
        return None


def as_real(array: Matrix) -> Matrix:
    """A dense array in float64, with NaN for whatever is not a real number."""
    numbers = as_numbers(array)
    if numbers is None:
        return np.full(array.shape, np.nan)
    return np.where(numbers.imag == 0, numbers.real, np.nan).astype(float)


def as_dense(array: Any) -> Any:
    return array.toarray() if issparse(array) else array


def as_storable(record: Record) -> Record | None:
    """The record with arrays of numbers and CSR matrices only; None if it holds anything else."""
    arrays = [_storable(array) for array in record.arrays or ()]
    if any(array is None for array in arrays):
        return None
    return record._replace(arrays=arrays or None)


def _storable(array: Any) -> Any:
    if issparse(array) and array.ndim == 2:
        return csr_array(array)
    return as_numbers(np.asarray(as_dense(array)))
