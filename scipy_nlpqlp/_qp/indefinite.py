"""Programs whose Hessian H may be indefinite, solved through convex ones that share their step.

Let the columns of Z span the moves that keep to a guessed active set, and those of Y the rest, so
that d = Z z + Y y. The constraints fix y = y0, and only the reduced Hessian Z'H Z decides on z. Its
eigenvalues are made positive, and raised until no component of z exceeds the radius. Near a regular
solution that changes nothing. The term

    (y - y0)'E (y - y0) / 2

then makes the whole program convex. It vanishes on the active set, together with its gradient, so
it changes neither the step nor the multipliers there, and Newton's rate is kept (Gill and Wong,
"Convexification schemes for SQP methods").
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh, qr, solve_triangular
from scipy.linalg.lapack import dtrtri

from .._base.arrays import Matrix, Vector, inner, largest, product
from .._base.dense import cholesky
from .active import BLOCK_INDEPENDENCE, usable
from .program import Program, Solution
from .solve import solve_qp

# The active set is guessed up to this many times, each guess being the outcome of the last.
ACTIVE_SET_GUESSES = 4
# No eigenvalue is left below this share of the largest, as rounding would decide its sign.
LEAST_EIGENVALUE_SHARE = 1e-14
# Across the active set, the curvature would let a step go this many radii. A smaller one would make
# B needlessly ill-conditioned, and a larger one would hold the step to constraints it should leave.
RADII_ACROSS = 10.0
# A step that goes uphill must remove a scaled violation of this share of its length.
REMOVED_VIOLATION_SHARE = 1e-2
# A negative curvature counts with this share of its magnitude, so that the step leaves a ridge in
# a few iterations. With the whole magnitude, each would only double the distance from it.
CONCAVE_SHARE = 0.3
# A matrix stays definite under rounding if no eigenvalue is below this share of the largest.
DEFINITE_SHARE = 1e-12
_EMPTY = np.empty(0)


def solve_indefinite(program: Program, guess: Sequence[int]) -> Solution:
    """Solve a program that has a ``hessian``, starting from the constraints in ``guess``."""
    hessian, n = _scaled_hessian(program), program.x_scale.size
    values = np.concatenate((program.values, -program.lower, program.upper))
    members, tried = usable(guess, values, program.n_eq, n), []
    for _ in range(ACTIVE_SET_GUESSES):
        tried.append(members)
        convex, is_concave = _convex_on(members, program, hessian, values)
        solution = solve_qp(convex, members)
        members = usable(solution.active, values, program.n_eq, n)
        if solution.error or members in tried:
            break
    curvature = inner(solution.whitened, solution.whitened)
    curvature += inner(convex.gradient - program.gradient, solution.step)
    if curvature <= 0 and not solution.error and not _can_descend(program, solution.step):
        # The pull towards y0 has led over a ridge. Without it the program is plainly convex.
        solution = solve_qp(replace(convex, gradient=program.gradient), members)
        curvature = inner(solution.whitened, solution.whitened)
    return replace(solution, whitened=_EMPTY, curvature=abs(curvature), is_concave=is_concave)


def convexified(program: Program) -> Program:
    """The program with a factor in place of its ``hessian``, made convex in all directions."""
    factor, _ = _inverse_factor(_scaled_hessian(program), _least_across(program))
    return _with_factor(program, factor, program.gradient)


def made_definite(hessian: Matrix, x_scale: Vector, unit: float) -> Matrix:
    """The Hessian with positive eigenvalues. ``unit`` stands in for its size if it is 0."""
    scales = np.outer(x_scale, x_scale)
    curvatures, vectors = eigh(hessian * scales, check_finite=False, driver="evd")
    least = DEFINITE_SHARE * (largest(np.abs(curvatures)) or unit)
    if curvatures[0] >= least:
        return hessian
    roots = vectors * np.sqrt(np.maximum(np.abs(curvatures), least))
    return np.asarray(product(roots, roots.T) / scales)


def _scaled_hessian(program: Program) -> Matrix:
    scaled: Matrix = program.hessian * np.outer(program.x_scale, program.x_scale)
    return scaled


def _with_factor(program: Program, scaled: Matrix, gradient: Vector) -> Program:
    factor = np.ascontiguousarray(program.x_scale[:, None] * scaled)
    return replace(program, factor=factor, gradient=gradient, hessian=None)


def _least_across(program: Program) -> float:
    """The curvature with which the objective alone would lead RADII_ACROSS far."""
    slope = largest(np.abs(program.gradient * program.x_scale))
    return max(slope / (RADII_ACROSS * program.radius), program.least_curvature)


def _can_descend(program: Program, step: Vector) -> bool:
    """Whether the step lowers the objective, or removes a violation that a penalty can weigh."""
    values, n_eq = program.values / program.row_scale, program.n_eq
    worst = max(largest(np.abs(values[:n_eq])), largest(-values[n_eq:]))
    length = largest(np.abs(step / program.x_scale))
    return inner(program.gradient, step) < 0 or worst > REMOVED_VIOLATION_SHARE * length


def _convex_on(
    members: list[int], program: Program, hessian: Matrix, values: Vector
) -> tuple[Program, bool]:
    """The convex program that agrees with the given one where ``members`` are active.

    Also whether the reduced Hessian has a negative eigenvalue.
    """
    normal, tangent, offset = _split(program, members, values)
    pushed = product(hessian, normal)
    slopes = (program.gradient * program.x_scale + pushed.dot(offset)).dot(tangent)
    reduced = product(tangent.T, product(hessian, tangent))
    factor, added = _inverse_factor(reduced, program.least_curvature, slopes / program.radius)
    # An eigenvalue was negative if more has been added to it than it now has.
    is_concave = bool(np.any(added * (factor**2).sum(axis=0) ** 2 > 1.0))
    along = product(tangent, factor)
    # B is positive definite if the Schur complement of its reduced part is.
    coupling = product(along.T, pushed)
    complement = product(normal.T, pushed) - product(coupling.T, coupling)
    factor, added = _inverse_factor(complement, _least_across(program))
    across = product(normal - product(along, coupling), factor)
    pull = normal.dot(factor.dot(added * offset.dot(factor))) / program.x_scale
    return _with_factor(program, np.hstack((along, across)), program.gradient - pull), is_concave


def _split(program: Program, members: list[int], values: Vector) -> tuple[Matrix, Matrix, Vector]:
    """Y, Z and y0, in the scaled variables. Members that depend on the others are left out."""
    m, n = program.rows.shape
    if not members:
        return np.empty((n, 0)), np.eye(n), _EMPTY
    chosen = np.array(members)
    rows, bounds = chosen[chosen < m], chosen[chosen >= m] - m
    normals = np.zeros((chosen.size, n))
    normals[: rows.size] = np.asarray(program.rows[rows])
    normals[np.arange(rows.size, chosen.size), bounds % n] = np.where(bounds < n, 1.0, -1.0)
    scales = np.append(program.row_scale[rows], program.x_scale[bounds % n])
    normals *= program.x_scale / scales[:, None]
    basis, triangle, order = qr(normals.T, pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(triangle.diagonal()) > BLOCK_INDEPENDENCE))
    offset = -(values[chosen] / scales)[order[:rank]]
    if rank:
        offset = solve_triangular(triangle[:rank, :rank], offset, "T", check_finite=False)
    return basis[:, :rank], basis[:, rank:], offset


def _inverse_factor(
    matrix: Matrix, least: float, slopes: Vector | None = None
) -> tuple[Matrix, Vector]:
    """J with  J J' = inverse(matrix + E),  and e with  E = J diag(e) J'.

    Each eigenvalue becomes positive, and no less than ``least``, nor than the component of
    ``slopes`` along its eigenvector.
    """
    if not matrix.size:
        return matrix, _EMPTY
    if (factor := _unmodified_factor(matrix, least, slopes)) is not None:
        return factor, np.zeros(len(matrix))
    curvatures, vectors = eigh(matrix, check_finite=False, driver="evd")
    raised = np.maximum(curvatures, -CONCAVE_SHARE * curvatures)
    raised = np.maximum(raised, max(least, LEAST_EIGENVALUE_SHARE * largest(raised)))
    if slopes is not None:
        raised = np.maximum(raised, np.abs(slopes.dot(vectors)))
    return vectors / np.sqrt(raised), (raised - curvatures) * raised


def _unmodified_factor(matrix: Matrix, least: float, slopes: Vector | None) -> Matrix | None:
    """J for E = 0, if that is sure to do. It takes far less work than the eigenvalues."""
    if (root := cholesky(matrix)) is None:
        return None
    factor = np.triu(dtrtri(root, overwrite_c=True)[0])
    # The traces of the inverse and of the matrix bound the smallest and the largest eigenvalue.
    if not np.sum(factor * factor) * max(least, LEAST_EIGENVALUE_SHARE * matrix.trace()) <= 1.0:
        return None
    step = _EMPTY if slopes is None else factor.dot(slopes.dot(factor))
    return factor if inner(step, step) <= 1.0 else None
