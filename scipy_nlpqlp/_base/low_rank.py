"""A sparse symmetric matrix with a term of low rank, such as a limited-memory BFGS matrix."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from .arrays import Matrix, Vector

# A square sparse matrix by rows: the entries, their columns, and where each row begins.
PlainRows = tuple[Vector, Vector, Vector]


class LowRankUpdate(LinearOperator):  # type: ignore[misc]
    """base + sum signs[k] v_k v_k',  where each v_k is a line of ``vectors``.

    A result may hold it, so it must stay picklable under this name.
    """

    def __init__(self, base: Any, vectors: Matrix, signs: Vector) -> None:
        super().__init__(float, base.shape)
        self.base, self.vectors, self.signs = base, vectors, signs

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays only, since what SciPy's classes keep changes between its versions."""
        return {"rows": to_plain_rows(self.base), "vectors": self.vectors, "signs": self.signs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases stored all attributes. SciPy's among them are made anew, not taken over.
        base = state["base"] if "base" in state else from_plain_rows(state["rows"])
        LowRankUpdate.__init__(self, base, state["vectors"], state["signs"])

    def _matvec(self, x: Vector) -> Vector:
        x = x.ravel()
        product: Vector = self.base @ x + (self.signs * (self.vectors @ x)) @ self.vectors
        return product

    def _adjoint(self) -> "LowRankUpdate":
        return self

    def diagonal(self) -> Vector:
        diagonal: Vector = self.base.diagonal() + self.signs @ self.vectors**2
        return diagonal


def diagonal_matrix(entries: Vector) -> Any:
    """As a sparse array by rows."""
    places = np.arange(entries.size + 1)
    return csr_array((entries, places[:-1], places), (entries.size, entries.size))


def to_plain_rows(matrix: Any) -> PlainRows:
    rows = csr_array(matrix)
    return rows.data, rows.indices, rows.indptr


def from_plain_rows(rows: PlainRows) -> Any:
    n = rows[-1].size - 1
    return csr_array(rows, (n, n))
