"""Checks what the user's functions returned, and makes arrays of float64 of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ..._base.arrays import EPSILON, Matrix
from .functions import Function, jacobian_name

FLOAT = np.dtype(float)
# The complex step reads the imaginary part, so that must be undefined too.
_COMPLEX_NAN = complex(np.nan, np.nan)


class Reader:
    """Reads one function. ``size`` is its number of rows, once known.

    A complex number is read as NaN, so the name of what gave it goes into ``complex_sources``.
    """

    def __init__(
        self, function: Function, size: int | None, complex_sources: set[str] | None = None
    ) -> None:
        self.function, self.size = function, size
        self._complex_sources = set() if complex_sources is None else complex_sources
        self.precision = EPSILON
        self.size_is_guessed = False

    def of_points(self, returned: Sequence[Any], is_complex: bool) -> Matrix:
        """The values, (points, rows), from what each point returned."""
        first = returned[0]
        if len(returned) > 1 and any(value.shape != first.shape for value in returned):
            return np.vstack([self.of_points([value], is_complex) for value in returned])
        stacked = first if len(returned) == 1 else np.array(returned)
        if first.size != self.size or first.ndim > 1:
            if self.size_is_guessed or (not first.ndim and _is_undefined(stacked)):
                return self._undefined(len(returned), is_complex)
            self._check_shape(first)
        return self._numbers(stacked, is_complex).reshape(len(returned), first.size)

    def _check_shape(self, value: Any) -> None:
        if not _is_line(value) or self.size not in (None, value.size):
            hint = "; for a pair (value, gradient) pass jac=True" * self._may_be_pair(value)
            raise ValueError(
                f"{self.function.name} must return {self._expected()}, "
                f"not shape {value.shape}{hint}"
            )
        self._learn_size(value.size)

    def _learn_size(self, size: int) -> None:
        if not size and not self.function.name.startswith("constraints"):
            raise ValueError(f"{self.function.name} must return at least one value")
        self.size = size

    def _undefined(self, count: int, is_complex: bool) -> Matrix:
        """A lone NaN or inf speaks for all rows, as in ``except ValueError: return np.nan``."""
        if self.size is None:
            # Undefined at the start. The guess lasts for one answer, whatever else that holds.
            self.size, self.size_is_guessed = np.size(self.function.lower), True
        return np.full((count, self.size), _COMPLEX_NAN if is_complex else np.nan)

    def _may_be_pair(self, value: Any) -> bool:
        return self.function.is_scalar and value.size == 2 and not self.function.paired

    def _expected(self) -> str:
        if self.function.is_scalar:
            return "a scalar"
        return "a scalar or a 1-D array" if self.size is None else f"shape ({self.size},) as before"

    def of_block(self, returned: Any, n: int, count: int, is_complex: bool) -> Matrix:
        """The values, (points, rows), from one vectorized call."""
        rows = returned[None] if returned.ndim == 1 else returned
        if rows.ndim != 2 or rows.shape[1] != count or self.size not in (None, len(rows)):
            if self.function.is_scalar:
                expected = f"(S,) = ({count},)"
            else:
                expected = f"(m, S) = ({'m' if self.size is None else self.size}, {count})"
            raise ValueError(
                f"{self.function.name} is vectorized: given x of shape (n, S) = ({n}, {count}) it "
                f"must return shape {expected}, not {returned.shape}. Reduce along axis=0."
            )
        self._learn_size(len(rows))
        return self._numbers(rows, is_complex).T

    def jacobian(self, returned: Any, n: int, is_sparse: bool = False) -> Matrix:
        """The Jacobian, (rows, n), NaN if it is undefined. A sparse one stays sparse."""
        assert self.size is not None
        shape = self.size, n
        if returned is None:
            return _undefined_jacobian(shape, is_sparse)
        if type(returned) is np.ndarray:
            if returned.dtype is FLOAT:
                if returned.shape == shape:
                    return returned
                if returned.shape == (n,) and self.size == 1:
                    return returned[None]
        elif returned.shape == shape:
            return returned  # type: ignore[no-any-return]
        elif min(shape) > 1:
            raise self._wrong_shape(returned.shape, shape)
        else:
            returned = returned.toarray()
        if returned.dtype != FLOAT:
            if not returned.ndim and issparse(returned.item()):
                returned = returned.item().toarray()
            # Unlike a value, a derivative can well be a mask, such as that of x > 0.
            self._note_complex(returned, jacobian_name(self.function))
            returned = _real(returned, self._derivative_name(), "fiub")
        # Only a single row or column may come in another shape: else its order would be a guess.
        if returned.shape == shape or (
            min(shape) <= 1 and returned.size == self.size * n and _is_line(returned)
        ):
            rows: Matrix = returned.reshape(shape)
            return rows
        if not returned.ndim and _is_undefined(returned):
            return _undefined_jacobian(shape, is_sparse)
        raise self._wrong_shape(returned.shape, shape)

    def _wrong_shape(self, found: tuple[int, ...], shape: tuple[int, int]) -> ValueError:
        expected = shape[1:] if self.function.is_scalar else shape
        hint = "; it looks transposed" * (found == shape[::-1])
        name = self._derivative_name()
        return ValueError(f"{name} must return shape {expected}, not {found}{hint}")

    def _derivative_name(self) -> str:
        if self.function.paired:
            return f"as its gradient (jac=True), {self.function.name}"
        return jacobian_name(self.function)

    def _numbers(self, values: Matrix, is_complex: bool) -> Matrix:
        if values.dtype == FLOAT and not is_complex:
            return values
        if is_complex:
            return self._complex(values)
        if values.dtype.kind == "f":
            self.precision = max(self.precision, float(np.finfo(values.dtype).eps))
        self._note_complex(values, self.function.name)
        return _real(values, self.function.name, "fiu")

    def _note_complex(self, values: Matrix, name: str) -> None:
        if values.dtype.kind == "c" and (abs(values.imag) > 0).any():  # NaN is no such number.
            self._complex_sources.add(name)

    def _complex(self, values: Matrix) -> Matrix:
        is_real = values.dtype.kind != "c" and not _is_undefined(values)
        if is_real and self.function.group is not None and values.size:
            raise ValueError(
                f"the complex step ('cs') needs {self.function.name} to carry complex x "
                f"through, but it returned {values.dtype}"
            )
        numbers = values.astype(complex)
        numbers[~np.isfinite(numbers)] = _COMPLEX_NAN
        return numbers


def _undefined_jacobian(shape: tuple[int, int], is_sparse: bool) -> Matrix:
    """A sparse one has NaN in the first row and the first column, so that each of them has some."""
    if not is_sparse or min(shape) <= 1:
        return np.full(shape, np.nan)
    m, n = shape
    places = np.r_[np.zeros(n, int), 1:m], np.r_[:n, np.zeros(m - 1, int)]
    return csr_array((np.full(m + n - 1, np.nan), places), shape)  # type: ignore[no-any-return]


def _is_line(values: Matrix) -> bool:
    """Whether at most one axis is longer than 1."""
    return values.size <= 1 or values.size in values.shape


def _is_undefined(values: Matrix) -> bool:
    return values.dtype.kind in "fc" and not np.count_nonzero(np.isfinite(values))


def _real(values: Matrix, name: str, kinds: str) -> Matrix:
    """``kinds`` are the kinds of dtype that pass as numbers."""
    if values.dtype.kind == "c":
        # A root or a logarithm has left its domain.
        return np.where(values.imag == 0, values.real, np.nan).astype(float)
    if values.dtype.kind in kinds:
        return values.astype(float)
    if values.dtype.kind == "b":
        # Read as 0 and 1, a comparison would be met everywhere, and be ignored without a word.
        raise TypeError(f"{name} must return numbers, not True or False: for a >= b, return a - b")
    try:
        if values.dtype.kind == "O":
            return np.array([float(value) for value in values.flat]).reshape(values.shape)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must return real numbers, not {values.ravel()[:3].tolist()!r}")
