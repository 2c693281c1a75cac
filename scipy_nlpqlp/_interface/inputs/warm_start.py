"""Reads ``warm_start``, ``multipliers0`` and ``hess0``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse
from scipy.sparse.linalg import splu

from ..._base.arrays import EPSILON, Matrix, Vector
from ..._evaluation.model.variables import Variables
from ..output.lazy_hessian import LazyHessian
from . import checks

# Rounding can leave an ill-conditioned matrix from an earlier run just short of definite. So its
# diagonal is raised by this share for each variable.
DEFINITE_MARGIN = 10 * EPSILON


def read_multipliers(given: Mapping[str, Any]) -> Vector | None:
    name, value = _source(given, "multipliers0", "multipliers")
    if value is None:
        return None
    multipliers: Vector = np.atleast_1d(checks.array(name, value))
    if multipliers.ndim > 1:
        raise ValueError(f"{name} must be a 1-D array, not shape {multipliers.shape}")
    return multipliers


def has_sparse_hessian(given: Mapping[str, Any]) -> bool | None:
    """Whether the first matrix is given in the form of the sparse path; None if there is none."""
    _, value = _source(given, "hess0", "hess")
    if isinstance(value, LazyHessian):
        return not isinstance(value.of_free, np.ndarray)
    return None if value is None else bool(issparse(value))


def read_hessian(given: Mapping[str, Any], variables: Variables, is_sparse: bool) -> Any:
    """Symmetric, positive definite and in the free variables, or None.

    It is an array on the dense path. On the sparse path it is a CSR matrix, or the operator that
    an earlier sparse run has ended with.
    """
    (name, value), n = _source(given, "hess0", "hess"), variables.n
    if value is None:
        return None
    if not (issparse(value) or isinstance(value, LazyHessian)):
        value = np.atleast_2d(checks.array(name, value))
    if value.shape != (n, n):
        raise ValueError(f"{name} must have shape ({n}, {n}), not {value.shape}")
    if isinstance(value, LazyHessian):
        if is_sparse and hasattr(value.of_free, "matvec"):
            # An operator cannot be cut to other variables.
            return value.of_free if np.array_equal(value.free, variables.free) else None
        value = _entries(value)
    matrix = _definite(_free_part(name, value, variables, is_sparse))
    # An earlier run may well have ended with the Lagrangian's own Hessian, which is indefinite.
    if matrix is None and name == "hess0" and not isinstance(given[name], LazyHessian):
        raise ValueError(f"{name} must be positive definite")
    return matrix


def _source(given: Mapping[str, Any], option: str, field: str) -> tuple[str, Any]:
    """The name and the value of an option, or else of a field of ``warm_start``."""
    if (earlier := given["warm_start"]) is None:
        return option, given[option]
    if not isinstance(earlier, Mapping):
        raise TypeError(f"warm_start must be an earlier result, not {type(earlier).__name__}")
    if given[option] is not None:
        return option, given[option]
    return f"warm_start.{field}", earlier.get(field)


def _entries(hessian: LazyHessian) -> Any:
    """In all variables, and sparse if it can be."""
    if not issparse(hessian.of_free):
        return hessian.toarray()
    spread = diags_array(np.ones(len(hessian)), format="csc")[:, hessian.free]
    return spread @ hessian.of_free @ spread.T + diags_array(1.0 * ~hessian.free)


def _free_part(name: str, matrix: Any, variables: Variables, is_sparse: bool) -> Any:
    free = variables.free
    if not issparse(matrix):
        part = matrix[np.ix_(free, free)]
        return csr_array(part) if is_sparse else part
    part = csr_array(matrix, copy=True)
    part.data = checks.array(name, part.data)
    return part[free][:, free] if is_sparse else part[free][:, free].toarray()


def _definite(matrix: Any) -> Any:
    """Its symmetric part, or None if that is not positive definite."""
    symmetric, n = 0.5 * (matrix + matrix.T), matrix.shape[0]
    if issparse(symmetric):
        symmetric = csr_array(symmetric + diags_array(DEFINITE_MARGIN * n * symmetric.diagonal()))
        return symmetric if _has_positive_pivots(symmetric) else None
    symmetric[np.diag_indices_from(symmetric)] *= 1.0 + DEFINITE_MARGIN * n
    return symmetric if _has_cholesky_factor(symmetric) else None


def _has_cholesky_factor(matrix: Matrix) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _has_positive_pivots(matrix: Any) -> bool:
    """With pivots from the diagonal alone, the LU factors show the inertia."""
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # It is singular.
        return False
    return np.array_equal(factors.perm_r, factors.perm_c) and bool((factors.U.diagonal() > 0).all())
