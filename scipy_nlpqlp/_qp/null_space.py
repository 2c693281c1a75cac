"""The orthogonal projection onto the moves that keep some rows and some variables as they are."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgeqp3, dgeqrf, dorgqr
from scipy.sparse import block_array, diags_array, eye_array

from .._base.arrays import LAPACK_BLOCK, Mask, Matrix, Vector
from .._base.dense import LEAST_THREADED, cholesky, solve_transposed, upper_products
from .._base.tall import as_sparse
from .active import BLOCK_INDEPENDENCE

# Sparse rows may depend on each other, so their matrix is made quasi-definite by this much.
NULL_SPACE_REGULARISATION = 1e-10
# Inner products square the condition. They serve if this share of each square is outside the rest.
CLEARLY_INDEPENDENT = 1e-6


class NullSpace:
    """Works in the scaled variables. ``dimension`` may be too low if sparse rows are dependent."""

    def __init__(
        self, rows: Matrix, row_scale: Vector, x_scale: Vector, is_free: Mask, is_sparse: bool
    ) -> None:
        self._is_free, self.dimension = is_free, int(np.count_nonzero(is_free))
        self._holds_variables = self.dimension < is_free.size
        self._basis: Matrix | None = None  # orthonormal columns that span the dense rows
        self._remove_sparse: Callable[[Vector], Vector] | None = None
        if not (row_scale.size and self.dimension):
            return
        x_scale = self._masked(x_scale)
        if is_sparse:
            self._remove_sparse = _sparse_projection(rows, row_scale, x_scale)
            self.dimension -= row_scale.size
        else:
            self._basis = _span(np.asarray(rows) * x_scale / row_scale[:, None])
            self.dimension -= self._basis.shape[1]

    def project(self, move: Vector) -> Vector:
        move = self._masked(move)
        if self._remove_sparse is not None:
            return self._masked(self._remove_sparse(move))
        if self._basis is not None:
            return self._masked(move - self._basis.dot(move.dot(self._basis)))
        return move

    def basis(self) -> Matrix:
        """Orthonormal moves that span the space, one to a line. Only for dense rows."""
        count = int(np.count_nonzero(self._is_free))
        if self._basis is None or not self._basis.size:
            lines = np.eye(count)
        else:
            packed, reflectors, _, _ = dgeqrf(self._basis[self._is_free], LAPACK_BLOCK * count)
            square = np.zeros((count, count), order="F")
            square[:, : reflectors.size] = packed
            lines = dorgqr(square, reflectors, LAPACK_BLOCK * count)[0].T[reflectors.size :]
        if not self._holds_variables:
            return lines
        moves = np.zeros((len(lines), self._is_free.size))
        moves[:, self._is_free] = lines
        return moves

    def _masked(self, moves: Matrix) -> Matrix:
        return moves * self._is_free if self._holds_variables else moves


def _span(normals: Matrix) -> Matrix:
    """An orthonormal basis, by QR with pivoting. SciPy's wrapper takes longer than a small one."""
    # More rows than variables are dependent anyway, and their products would be m by m.
    may_be_independent = LEAST_THREADED <= len(normals) <= normals.shape[1]
    if may_be_independent and (columns := _span_by_products(normals)) is not None:
        return columns
    room = LAPACK_BLOCK * (len(normals) + 1)
    packed, _, reflectors, _, _ = dgeqp3(normals.T, room)
    rank = sum(abs(pivot) > BLOCK_INDEPENDENCE for pivot in packed.diagonal().tolist())
    basis: Matrix = dorgqr(packed[:, : reflectors.size], reflectors, room)[0]
    return basis[:, :rank]


def _span_by_products(normals: Matrix) -> Matrix | None:
    """By Cholesky's method, if the normals are clearly independent.

    Pivoting takes several times as long, and waits for BLAS's threads at every column.
    """
    products = upper_products(normals)
    root = cholesky(products)
    if root is None or not np.all(root.diagonal() ** 2 > CLEARLY_INDEPENDENT * products.diagonal()):
        return None
    return solve_transposed(root, normals).T


def _sparse_projection(
    rows: Matrix, row_scale: Vector, x_scale: Vector
) -> Callable[[Vector], Vector]:
    import qdldl

    normals = diags_array(1.0 / row_scale) @ as_sparse(rows) @ diags_array(x_scale)
    m, n = normals.shape
    blocks = [[eye_array(n), normals.T], [normals, -NULL_SPACE_REGULARISATION * eye_array(m)]]
    solver = qdldl.Solver(block_array(blocks, format="csc"))
    return lambda move: solver.solve(np.append(move, np.zeros(m)))[:n]
