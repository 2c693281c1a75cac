"""Builds the result of a run, in the user's variables and constraints."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse import eye_array

from ..._base.arrays import Mask, Matrix, Vector, largest
from ..._base.codes import IFail
from ..._base.feasibility import violations
from ..._evaluation.budget import Budget
from ..._evaluation.memory import square_fits
from ..._evaluation.model.layout import Layout
from ..._evaluation.model.variables import Variables
from ..._sqp.conclusion import Conclusion
from ..._sqp.history import TOLERABLE_VIOLATION, Record
from .conflicts import describe_conflict
from .explanation import explain
from .lazy_hessian import KEPT_DENSE, LazyHessian

_SHOWN_CONSTRAINTS = 3
# The history takes over points of more variables than this, since copies would double its memory.
_LONGEST_COPIED = 1000


class Result(OptimizeResult):  # type: ignore[misc]
    """Prints on one screen, however long the history."""

    def __repr__(self) -> str:
        shown = OptimizeResult(self)
        if "history" in self:
            shown["history"] = f"<{len(self['history'])} records>"
        if self.get("hess") is not None:
            shown["hess"] = f"<array of shape {np.shape(self['hess'])}>"
        for name in {"constr", "constr_multipliers"} & self.keys():
            shown[name] = _abridge(self[name])
        if "ifail" in self:
            shown["ifail"] = repr(self["ifail"])
        return repr(shown)


def _abridge(arrays: list[Vector]) -> str:
    shown = [
        np.array2string(a, precision=3, threshold=4, edgeitems=2)
        for a in arrays[:_SHOWN_CONSTRAINTS]
    ]
    return f"[{', '.join(shown)}{', ...' * (len(arrays) > _SHOWN_CONSTRAINTS)}]"


def history_entry(record: Record, variables: Variables, copy: bool = True) -> dict[str, Any]:
    """A record under the names of the papers' columns."""
    x = variables.expand(record.x)
    return {
        "it": record.iteration,
        "x": x.copy() if copy else x,
        "f": record.fun,
        "scv": record.scv,
        "na": record.active,
        "i": record.trials,
        "alpha": record.alpha,
        "delta": record.delta,
        "kkt": record.kkt,
    }


def build_result(
    end: Conclusion,
    records: list[Record],
    ifail: IFail,
    variables: Variables,
    layout: Layout,
    budget: Budget,
    allowed: Vector | None = None,
) -> Result:
    """``allowed`` holds the violation that ``constr_tol`` allows each row, if it was given."""
    broken = violations(end.constraints, layout.n_eq)
    is_broken = None if allowed is None else broken > allowed
    multipliers = np.zeros(broken.size) if end.multipliers is None else end.multipliers.copy()
    jac, lower, upper = _by_variable(end, multipliers, variables)
    x = variables.expand(end.x).copy()
    # The callback, or an exception while the model is checked, may have had the last word.
    certificate = end.certificate if ifail is IFail.SUCCESS else None
    conflict = (
        describe_conflict(end, broken, layout, variables) if ifail is IFail.INFEASIBLE else None
    )
    return Result(
        x=x,
        fun=np.float64(end.fun),  # Code written for SLSQP calls NumPy's methods on it.
        jac=jac,
        success=certificate is not None,
        status=int(ifail),
        ifail=ifail,
        verdict=_verdict(end, ifail, broken, is_broken),
        accuracy=math.inf if certificate is None else certificate.accuracy,
        message=explain(end, ifail, x, broken, is_broken, layout, budget, conflict),
        conflict=[] if conflict is None else conflict.members,
        nit=max(len(records) - 1, 0),
        nfev=budget.nfev,
        njev=end.njev,
        nhev=budget.nhev,
        nqp=end.nqp,
        nrounds=budget.nrounds,
        nreused=0,
        kkt=0.0 if ifail == IFail.SUCCESS and math.isnan(end.kkt) else end.kkt,
        maxcv=largest(broken) + 0.0,
        multipliers=multipliers,
        constr=layout.split(end.outputs),
        constr_multipliers=layout.user_multipliers(multipliers),
        lower_multipliers=lower,
        upper_multipliers=upper,
        noise=end.noise,
        hess=_hessian(end.hessian, variables),
        history=[
            history_entry(record, variables, x.size <= _LONGEST_COPIED) for record in records[1:]
        ],
        **end.extras,
    )


def _verdict(end: Conclusion, ifail: IFail, broken: Vector, is_broken: Mask | None) -> str:
    """What kind of point x is. One at which the model is undefined counts as infeasible."""
    if ifail is IFail.SUCCESS and end.certificate is not None:
        return "optimal" if end.certificate.cause is None else "acceptable"
    if ifail is IFail.TARGET_REACHED:
        return "feasible"
    is_feasible = (
        largest(broken) <= TOLERABLE_VIOLATION if end.is_feasible is None else end.is_feasible
    )
    if is_broken is not None:
        is_feasible = not (is_broken.any() or np.isnan(broken).any())
    is_defined = end.undefined_start is None or math.isfinite(end.fun)
    return "feasible" if is_feasible and is_defined and ifail != IFail.INFEASIBLE else "infeasible"


def _by_variable(
    end: Conclusion, multipliers: Vector, variables: Variables
) -> tuple[Vector, Vector, Vector]:
    """The gradient and the multipliers of the bounds. NaN is what was never computed."""
    n = variables.n
    if variables.all_free and end.gradient is not None and end.bound_multipliers is not None:
        of_bounds = end.bound_multipliers.copy()
        return end.gradient.copy(), of_bounds[:n], of_bounds[n:]
    free, jac = variables.free, np.full(n, np.nan)
    of_bounds = np.zeros((2, n))
    if end.bound_multipliers is not None:
        of_bounds[:, free] = end.bound_multipliers.reshape(2, -1)
    if end.gradient is not None:
        jac[free] = end.gradient
    if end.fixed_columns is not None:
        binding = multipliers != 0
        balance = end.fixed_columns[0] - multipliers[binding] @ end.fixed_columns[1:][binding]
        jac[~free], of_bounds[:, ~free] = end.fixed_columns[0], np.maximum([balance, -balance], 0.0)
    elif not variables.all_free:
        of_bounds[:, ~free] = np.nan
    return jac, of_bounds[0], of_bounds[1]


def _hessian(of_free: Any, variables: Variables) -> Matrix | LazyHessian | None:
    """B, with the identity for fixed variables so that it stays positive definite.

    None if it is only the fixed variables that make it too large: the run must not be lost to that.
    """
    if isinstance(of_free, np.ndarray) and variables.all_free:
        return of_free
    if of_free is None and variables.n > KEPT_DENSE:
        return LazyHessian(eye_array(variables.n, format="csr"), np.ones(variables.n, bool))
    if not isinstance(of_free, np.ndarray | None):
        return LazyHessian(of_free, variables.free)
    if not square_fits(variables.n):
        return None
    matrix = np.eye(variables.n)
    if of_free is not None:
        matrix[np.ix_(variables.free, variables.free)] = of_free
    return matrix
