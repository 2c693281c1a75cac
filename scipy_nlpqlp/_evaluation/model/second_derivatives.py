"""Calls one function's ``hess`` or ``hessp``, and makes a matrix of whatever form it returns.

This runs where the model runs. An operator is used up there, since its products are the user's
code: they may be slow, and the operator may not pickle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator

from ..._base.arrays import Vector
from ..._base.codes import EvaluationError
from ..._base.csr import copied
from .products import Colouring, TooDenseError, dense_matrix, sparse_matrix


class GivenHessian(NamedTuple):
    """``hess(x, *args)``, ``hess(x, v, *args)`` of a constraint, or ``hessp(x, p, *args)``."""

    name: str
    function: Callable[..., Any]
    is_product: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class HessianCall:
    """Asks function ``index`` for its Hessian; a constraint for that of  weights'values."""

    index: int
    weights: Vector | None = None
    # What becomes of an operator: a sparse matrix, a dense one, or with None nothing at all.
    as_sparse: bool | None = False
    colouring: Colouring | None = None  # of the pattern that the operator has shown so far


class HessianOutcome(NamedTuple):
    """``matrix`` is None if it is undefined, or of no use for the reason in ``fault``."""

    matrix: Any
    calls: int = 1
    is_operator: bool = False
    fault: str | None = None


# A dense array of at least so many rows, with at most this share of entries, is passed on as a
# sparse one. Otherwise hundreds of constraints would each hold, send and record n by n zeros.
LEAST_HOLLOW, MOSTLY_ZERO = 100, 0.1
TOO_DENSE = "is an operator with too many entries for a sparse matrix"


class UnusableError(Exception):
    """What was returned is no Hessian. The text follows the function's name in a message."""


def call_hessian(
    given: GivenHessian, args: tuple[Any, ...], x: Vector, call: HessianCall
) -> HessianOutcome:
    calls, is_operator = 0, given.is_product

    def counted(*vectors: Vector) -> Any:
        nonlocal calls
        calls += 1
        return given.function(x.copy(), *(vector.copy() for vector in vectors), *args)

    try:
        if given.is_product:
            return HessianOutcome(_from_products(counted, x.size, call), calls, True)
        returned = counted() if call.weights is None else counted(call.weights)
        if is_operator := isinstance(returned, LinearOperator):
            _check_shape(returned.shape, x.size)
            matrix = _from_products(lambda p: returned.matvec(p.copy()), x.size, call)
            return HessianOutcome(matrix, calls, True)
        return HessianOutcome(_read_matrix(returned, x.size), calls)
    except EvaluationError:
        return HessianOutcome(None, calls, is_operator)
    except UnusableError as error:
        return HessianOutcome(None, calls, is_operator, str(error))
    except TooDenseError:
        return HessianOutcome(None, calls, True, TOO_DENSE)


def _from_products(product: Callable[[Vector], Any], n: int, call: HessianCall) -> Any:
    def checked(direction: Vector) -> Vector:
        column = _numbers(product(direction))
        if column.size != n and not _is_lone_nan(column):
            raise UnusableError(f"must return shape ({n},), not {column.shape}")
        if not np.isfinite(column).all():
            raise EvaluationError
        return column.ravel()

    if call.as_sparse is None:
        return None
    return sparse_matrix(checked, n, call.colouring) if call.as_sparse else dense_matrix(checked, n)


def _read_matrix(returned: Any, n: int) -> Any:
    """A copy in float64, dense or CSR. None if a lone NaN or inf speaks for all entries."""
    if issparse(returned) and returned.ndim == 2:
        _check_shape(returned.shape, n)
        matrix = copied(returned)
        if matrix.data.dtype != float:
            matrix.data = _numbers(matrix.data)
        return matrix
    entries = _numbers(returned)
    if _is_lone_nan(entries):
        return None
    # Automatic differentiation of a function with one value in an array adds an axis of length 1.
    if entries.size != n * n or entries.squeeze().shape not in ((n, n), ()):
        _check_shape(entries.shape, n)
    is_hollow = n >= LEAST_HOLLOW and np.count_nonzero(entries) <= MOSTLY_ZERO * entries.size
    return csr_array(entries.reshape(n, n)) if is_hollow else entries.reshape(n, n)


def _check_shape(shape: tuple[int, ...], n: int) -> None:
    if shape != (n, n):
        raise UnusableError(f"must return shape ({n}, {n}), not {shape}")


def _is_lone_nan(entries: Vector) -> bool:
    return not entries.ndim and not np.isfinite(entries)


def _numbers(returned: Any) -> Vector:
    """A copy in float64. A masked or complex entry is undefined, as among the values."""
    if issparse(returned):
        returned = returned.toarray()
    elif isinstance(returned, np.ma.MaskedArray):
        returned = np.where(np.ma.getmaskarray(returned), np.nan, returned.data)
    try:
        entries = np.asarray(returned)
        if entries.dtype.kind == "c":
            return np.where(entries.imag == 0, entries.real, np.nan).astype(float)
        if entries.dtype.kind in "fiubO" and returned is not None:
            return entries.astype(float)
    except (TypeError, ValueError):
        pass
    raise UnusableError(f"must return an array of real numbers, not {type(returned).__name__}")
