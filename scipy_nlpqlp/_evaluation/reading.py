"""Checks what the user's functions returned, and makes arrays of float64 of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import EPSILON, Matrix
from .model import Function, jacobian_name

_FLOAT = np.dtype(float)


class Reader:
    """Reads one function. ``size`` is its number of rows, once known."""

    def __init__(self, function: Function, size: int | None) -> None:
        self.function, self.size = function, size
        self.precision = EPSILON

    def of_points(self, returned: Sequence[Any], is_complex: bool) -> Matrix:
        """The values, (points, rows), from what each point returned."""
        first = returned[0]
        if len(returned) > 1 and any(value.shape != first.shape for value in returned):
            return np.vstack([self.of_points([value], is_complex) for value in returned])
        if first.ndim > 1 and first.size not in first.shape:
            raise ValueError(
                f"{self.function.name} must return {self._expected()}, not shape {first.shape}"
            )
        if self.size is None:
            self.size = first.size
        if first.size != self.size:
            hint = "; for a pair (value, gradient) pass jac=True" * self._may_be_pair(first)
            raise ValueError(
                f"{self.function.name} must return {self._expected()}, "
                f"not shape {first.shape}{hint}"
            )
        stacked = first if len(returned) == 1 else np.array(returned)
        return self._numbers(stacked, is_complex).reshape(len(returned), self.size)

    def _may_be_pair(self, value: Any) -> bool:
        return self.function.name == "fun" and value.size == 2 and not self.function.paired

    def _expected(self) -> str:
        if self.function.name == "fun":
            return "a scalar"
        return "a scalar or a 1-D array" if self.size is None else f"shape ({self.size},) as before"

    def of_block(self, returned: Any, n: int, count: int, is_complex: bool) -> Matrix:
        """The values, (points, rows), from one vectorized call."""
        rows = returned[None] if returned.ndim == 1 else returned
        if rows.ndim != 2 or rows.shape[1] != count or self.size not in (None, len(rows)):
            if self.function.name == "fun":
                expected = f"(S,) = ({count},)"
            else:
                expected = f"(m, S) = ({'m' if self.size is None else self.size}, {count})"
            raise ValueError(
                f"{self.function.name} is vectorized: given x of shape (n, S) = ({n}, {count}) it "
                f"must return shape {expected}, not {returned.shape}. Reduce along axis=0."
            )
        self.size = len(rows)
        return self._numbers(rows, is_complex).T

    def jacobian(self, returned: Any, n: int) -> Matrix:
        """The Jacobian, (rows, n), NaN if it is undefined."""
        assert self.size is not None
        shape = self.size, n
        if returned is None:
            return np.full(shape, np.nan)
        if returned.shape != shape and not (
            returned.size == self.size * n
            and (returned.size in returned.shape or returned.size <= 1)
        ):
            expected = (n,) if self.function.name == "fun" else shape
            hint = "; it looks transposed" * (returned.shape == shape[::-1])
            raise ValueError(
                f"{jacobian_name(self.function)} must return shape {expected}, "
                f"not {returned.shape}{hint}"
            )
        if returned.dtype != _FLOAT:
            returned = _real(returned, jacobian_name(self.function))
        rows: Matrix = returned.reshape(shape)
        return rows

    def _numbers(self, values: Matrix, is_complex: bool) -> Matrix:
        if values.dtype == _FLOAT and not is_complex:
            return values
        if is_complex:
            if values.dtype.kind != "c" and self.function.group is not None and values.size:
                raise ValueError(
                    f"the complex step ('cs') needs {self.function.name} to carry complex x "
                    f"through, but it returned {values.dtype}"
                )
            return values.astype(complex)
        if values.dtype.kind == "f":
            self.precision = max(self.precision, float(np.finfo(values.dtype).eps))
        return _real(values, self.function.name)


def _real(values: Matrix, name: str) -> Matrix:
    if values.dtype.kind == "c":
        # A root or a logarithm has left its domain.
        return np.where(values.imag == 0, values.real, np.nan).astype(float)
    if values.dtype.kind in "fiub":
        return values.astype(float)
    try:
        if values.dtype.kind == "O":
            return np.array([float(value) for value in values.flat]).reshape(values.shape)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must return real numbers, not {values.ravel()[:3].tolist()!r}")
