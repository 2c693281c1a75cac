"""``result.hess`` of a sparse run: it acts as an array, but becomes one only when it must."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import issparse

from ..._base.arrays import Mask, Matrix, Vector
from ..._base.low_rank import PlainRows, from_plain_rows, to_plain_rows
from ..._evaluation.memory import require_square

# Up to this many variables the dense matrix is kept once it is indexed, so that a loop over its
# entries is quick. It then takes 32 MB.
KEPT_DENSE = 2000


class LazyHessian(NDArrayOperatorsMixin):
    """A symmetric matrix of shape (n, n). Products, rows and the diagonal need no dense array.

    ``of_free`` is a sparse matrix or a ``LinearOperator`` in the ``free`` variables, and the fixed
    ones have the identity. Writing to it makes it dense for good.

    A result may hold it, so it must stay picklable under this name.
    """

    ndim = 2
    dtype = np.dtype(float)

    def __init__(self, of_free: Any, free: Mask) -> None:
        self.of_free, self.free = of_free, free
        self.shape, self.size = (free.size, free.size), free.size**2

    def __reduce__(self) -> tuple[Any, ...]:
        # What SciPy's classes keep changes between its versions, so none of them is stored.
        if issparse(self.of_free):
            return restore_sparse, (to_plain_rows(self.of_free), self.free)
        return LazyHessian, (self.of_free, self.free)

    def __repr__(self) -> str:
        return f"<Hessian of shape {self.shape}; toarray() gives its entries>"

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def _is_written(self) -> bool:
        return isinstance(self.of_free, np.ndarray)

    @property
    def T(self) -> Any:
        return self.of_free.T if self._is_written else self

    def copy(self) -> "LazyHessian":
        return LazyHessian(self.of_free.copy() if self._is_written else self.of_free, self.free)

    def toarray(self) -> Matrix:
        """A new dense array. Raises MemoryError if there is no room for it."""
        require_square(len(self))
        if not issparse(self.of_free):
            return self._rows(np.arange(len(self)))
        if self.free.all():
            return self.of_free.toarray()  # type: ignore[no-any-return]
        matrix = np.eye(len(self))
        matrix[np.ix_(self.free, self.free)] = self.of_free.toarray()
        return matrix

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Matrix:
        return np.asarray(self.toarray(), dtype)

    def dot(self, other: Any) -> Any:
        factor = other.toarray() if issparse(other) else np.asarray(other)
        if factor.ndim not in (1, 2) or len(factor) != len(self):
            return self.toarray().dot(factor)  # NumPy knows what it means, or what to say.
        product = factor.astype(np.result_type(factor, float))
        product[self.free] = self.of_free @ factor[self.free]
        return product

    def diagonal(self, offset: int = 0) -> Vector:
        if offset or not hasattr(self.of_free, "diagonal"):
            return self.toarray().diagonal(offset)
        entries = np.ones(len(self))
        entries[self.free] = self.of_free.diagonal()
        return entries

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **keywords: Any) -> Any:
        if ufunc is np.matmul and method == "__call__" and not keywords and not self._is_written:
            left, right = inputs
            if left is self and np.ndim(right) in (1, 2):
                return self.dot(right)
            if np.ndim(left) in (1, 2):
                return self.dot(np.transpose(left)).T
        if "out" in keywords:
            keywords["out"] = tuple(
                own._writable() if isinstance(own, LazyHessian) else own for own in keywords["out"]
            )
        dense = [own.toarray() if isinstance(own, LazyHessian) else own for own in inputs]
        return getattr(ufunc, method)(*dense, **keywords)

    def __getitem__(self, key: Any) -> Any:
        if self._is_written:
            return self.of_free[key]
        if len(self) <= KEPT_DENSE:
            return self._dense[key].copy()
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, slice):
            if len(rest) == 1 and isinstance(rest[0], int | np.integer):
                return self[rest[0], first]  # A column is the same as a row.
            return self._rows(np.arange(len(self))[first])[(slice(None), *rest)]
        index = np.asarray(first)
        if index.dtype.kind not in "iu":
            return self.toarray()[key]
        rows, places = np.unique(np.arange(len(self))[index], return_inverse=True)
        return self._rows(rows)[(places.reshape(index.shape), *rest)]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._writable()[key] = value

    def __getattr__(self, name: str) -> Any:
        # Libraries look for all sorts of attributes, which must not cost a dense array.
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        is_for_writing = self._is_written or name in ("flat", "fill", "put")
        return getattr(self._writable() if is_for_writing else self.toarray(), name)

    @cached_property
    def _dense(self) -> Matrix:
        return self.toarray()

    def _rows(self, indices: Vector) -> Matrix:
        if self._is_written:
            return self.of_free[indices]  # type: ignore[no-any-return]
        rows, axis = np.empty((indices.size, len(self))), np.zeros(len(self))
        for line, index in enumerate(indices):
            axis[index] = 1.0
            rows[line], axis[index] = self.dot(axis), 0.0
        return rows

    def _writable(self) -> Matrix:
        if not self._is_written:
            self.of_free, self.free = self.toarray(), np.ones(len(self), bool)
        return self.of_free  # type: ignore[no-any-return]


def restore_sparse(rows: PlainRows, free: Mask) -> LazyHessian:
    """Pickles call this function, so it must keep its name and its arguments."""
    return LazyHessian(from_plain_rows(rows), free)
