"""The options that steer the algorithms, checked and with their defaults filled in."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .arrays import Matrix, Vector
from .codes import no_time_limit
from .requests import Rows


@dataclass(slots=True)
class Settings:
    """See ``nlpqlp`` for the meanings. Arrays cover the free variables only."""

    maxiter: int
    tol: float
    batch_size: int
    line_search: str
    stpmin: float
    maxls: int
    merit: str
    nonmonotone: int
    restart_scale: float
    scale: bool
    x_scale: Vector | None  # if the user gives it
    qp_tol: float
    hess0: Matrix | None  # on the sparse path a CSR matrix, or an earlier run's LinearOperator
    multipliers0: Vector | None
    noise: float | None
    hess_scaling: str | int
    as_slsqp: bool = False  # whether tol is the ftol of a call that was meant for SLSQP
    hess_method: str = "auto"
    # Whether a round costs the same however many of its batch_size points are used. That is so on
    # workers, and not for a vectorized model whose batch size was left to us.
    has_spare_workers: bool = False
    constr_tol: Vector | None = None  # a scalar for all constraints, or one entry for each
    violation_tol: float | None = None  # takes the place of tol in the test of feasibility
    ftarget: float = -math.inf
    reports_iterations: bool = True  # whether anybody waits for the record of each
    # Raises LimitReached once maxtime has passed. It is for long work between two requests.
    check_time: Callable[[], object] = no_time_limit

    @property
    def sizing(self) -> bool:
        """Whether B is fitted to the curvature beyond what the BFGS update does."""
        return self.scale and self.hess_scaling == "auto"

    def check_multipliers(self, m: int) -> None:
        """Raises ValueError unless the given multipliers suit a problem with m constraint rows."""
        if self.multipliers0 is not None and self.multipliers0.size != m:
            raise ValueError(
                f"multipliers0, or those of warm_start, must have shape ({m},), "
                f"not {self.multipliers0.shape}"
            )

    def allowed_violations(self, rows: Rows) -> Vector | None:
        """``constr_tol`` for each constraint row, or None if the solver is to choose."""
        if self.constr_tol is None or not self.constr_tol.ndim:
            return self.constr_tol
        assert rows.owners is not None
        allowed: Vector = self.constr_tol[rows.owners[rows.n_obj :] - 1]
        return allowed
