"""Refuses a problem whose arrays cannot fit, before they are allocated."""

from .memory_limits import tightest_limit

# Arrays alive at the peak: B's factor, Q and R of the subproblem, difference points and copies;
# the Jacobians at the last, the new and the best point, and temporaries.
SQUARE_ARRAYS = 7
JACOBIAN_ARRAYS = 5
# On the sparse path: vectors of length n, with the pairs of a limited-memory matrix and the factors
# of the subproblem; and arrays of n points, if a function without a pattern is differenced.
# The solver makes those in pieces, but a model that caches its points would hold them all.
SPARSE_VECTORS = 200
STENCIL_ARRAYS = 2
BYTES = 8
GIBIBYTE = 2**30
# Any machine has this many bytes to spare, so small problems need not ask the system.
ALWAYS_FITS = GIBIBYTE / 16
USE_SPARSE = (
    "Use a sparse solver: nlpqlp with sparse=True, from the extra scipy_nlpqlp[sparse], which "
    "`pip install \".[sparse]\"` installs in a clone; or else method='trust-constr' or Ipopt."
)
GIVE_DERIVATIVES = "Give jac, and for each constraint a sparse jac or finite_diff_jac_sparsity."


class TooLargeError(MemoryError, ValueError):
    """Memory is what is short, and the input is what must change."""


def require_memory(n: int, m: int, has_begun: bool = False) -> None:
    """A run that ``has_begun`` may hold its n by n arrays already, which must not count twice."""
    squares = BYTES * SQUARE_ARRAYS * n * n
    needed = squares + BYTES * JACOBIAN_ARRAYS * (m + 1) * n
    if needed > ALWAYS_FITS:
        _require(needed, squares if has_begun else 0, n, m, "the dense matrices", USE_SPARSE)


def require_sparse_memory(n: int, full_rows: int = 0, has_full_stencil: bool = False) -> None:
    """``full_rows`` counts the constraints that are differenced without a pattern."""
    vectors = SPARSE_VECTORS + JACOBIAN_ARRAYS * full_rows + STENCIL_ARRAYS * n * has_full_stencil
    if (needed := BYTES * vectors * n) <= ALWAYS_FITS:
        return
    if full_rows or has_full_stencil:
        _require(needed, 0, n, full_rows, "the differences", GIVE_DERIVATIVES)
    else:
        _require(needed, 0, n, 0, "the sparse matrices", "Use fewer variables, or more memory.")


def _require(needed: int, held: int, n: int, m: int, what: str, advice: str) -> None:
    limit = tightest_limit(held=held)
    if needed > limit.size:
        constraints = f" and {m:,} constraints" if m else ""
        raise TooLargeError(
            f"x0 has {n:,} free variables{constraints}, for which {what} need about "
            f"{needed / GIBIBYTE:,.1f} GiB of memory; {limit.source} {limit.size / GIBIBYTE:,.1f} "
            f"GiB. {advice}"
        )


def require_square(n: int) -> None:
    """For one dense copy of a sparse run's Hessian."""
    if (needed := BYTES * n * n) > ALWAYS_FITS and needed > tightest_limit().size:
        raise TooLargeError(
            f"result.hess would need {needed / GIBIBYTE:,.1f} GiB of memory as a dense array. Use "
            "its products (hess @ v), its rows (hess[i]) or hess.diagonal()."
        )


def square_fits(n: int) -> bool:
    """Whether there is ample room for an n by n matrix."""
    needed = BYTES * SQUARE_ARRAYS * n * n
    return needed <= ALWAYS_FITS or needed <= tightest_limit().size
