"""Reads the objective and the constraints, in every form that SLSQP takes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array, identity, issparse

from ..._base.arrays import Vector, all_finite
from ..._base.requests import Scheme
from ..._base.sparsity import Sparsity
from ..._derivatives.stencils import FORMULAS
from ..._evaluation.model.functions import Function
from ..._evaluation.model.variables import Variables
from .checks import flag, reals, steps

_OBJECTS = Mapping | NonlinearConstraint | LinearConstraint | Bounds


class FunctionReader:
    """Collects ``schemes``: functions that are differenced alike share their points.

    ``hessians`` collects each constraint's ``hess``, unchecked.
    """

    def __init__(self, variables: Variables, scheme: Scheme, vectorized: bool) -> None:
        self._variables, self._default, self._vectorized = variables, scheme, vectorized
        self.schemes: list[Scheme] = []
        self.hessians: list[Any] = []

    def read(
        self, form: Function, fun: Any, args: Any, jac: Any, constraints: Any
    ) -> list[Function]:
        """``form`` is filled in, and becomes the objective."""
        functions = [self._objective(form, fun, args if isinstance(args, tuple) else (args,), jac)]
        if isinstance(constraints, _OBJECTS):
            constraints = [constraints]
        elif constraints is None:
            constraints = []
        elif isinstance(constraints, str) or not np.iterable(constraints):
            raise _wrong_kind("constraints", constraints)
        for index, constraint in enumerate(constraints):
            functions.append(self._constraint(f"constraints[{index}]", constraint))
            is_dict = isinstance(constraint, Mapping)
            hess = constraint.get("hess") if is_dict else getattr(constraint, "hess", None)
            self.hessians.append(hess)
        return functions

    def exploit_sparsity(self, functions: list[Function], may_be_sparse: bool) -> None:
        """Give each function with a pattern difference points of its own.

        On the dense path that pays only if all points then add up to fewer than n. On the sparse
        path it is what keeps the Jacobian sparse.
        """
        differenced = [(f, f.group) for f in functions if f.group is not None]
        patterned = [(f, group) for f, group in differenced if f.pattern is not None]
        if not patterned or not (may_be_sparse or len(patterned) == len(differenced)):
            return
        sparsities = [Sparsity(function.pattern) for function, _ in patterned]
        points = sum(sparsity.count for sparsity in sparsities)
        if not may_be_sparse and points >= self._variables.n_free:
            return
        shared, self.schemes = self.schemes, []
        for function, group in differenced:
            if function.pattern is None:
                function.group = self._group(shared[group])
        for (function, group), sparsity in zip(patterned, sparsities):
            function.group = len(self.schemes)
            self.schemes.append(replace(shared[group], sparsity=sparsity))

    def _objective(self, function: Function, fun: Any, args: tuple[Any, ...], jac: Any) -> Function:
        # minimize wraps the function of jac=True in a cache of one point, which a batch would
        # overrun. Should that wrapper change, it is simply called like any fun and jac.
        if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
            fun, jac = getattr(fun, "fun", fun), True if hasattr(fun, "fun") else jac
        function.fun, function.args = _callable(fun, function.name), args
        function.vectorized = self._vectorized
        if jac is True or jac is np.True_:
            function.paired = True
        elif isinstance(jac, str):
            # As with SLSQP, the objective's scheme is also that of constraints without their own.
            self._default = self._scheme(jac, "jac")
            function.group = self._group(self._default)
        else:
            self._set_derivative(function, None if jac is False else jac, "jac")
        return function

    def _constraint(self, name: str, constraint: Any) -> Function:
        if isinstance(constraint, Mapping):
            return self._dictionary(name, constraint)
        if not isinstance(constraint, _OBJECTS):
            raise _wrong_kind(name, constraint)
        if isinstance(constraint, NonlinearConstraint):
            function = self._nonlinear(name, constraint)
        else:
            function = Function(name, None, matrix=self._matrix(name, constraint))
        function.lower, function.upper = _limits(name, constraint.lb, constraint.ub)
        function.keep_feasible = bool(np.count_nonzero(constraint.keep_feasible))
        function.keeps_inequality = _flags_inequality(constraint.keep_feasible, function)
        return function

    def _dictionary(self, name: str, constraint: Mapping[str, Any]) -> Function:
        kind, args = constraint.get("type"), constraint.get("args", ())
        if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
            error = ValueError if kind is None or isinstance(kind, str) else TypeError
            raise error(f"{name}['type'] must be 'eq' or 'ineq', not {kind!r}")
        if "fun" not in constraint:
            raise ValueError(f"{name} has no 'fun'")
        if not np.iterable(args):
            raise TypeError(f"{name}['args'] must be a tuple or a list, not {args!r}")
        function = Function(name, _callable(constraint["fun"], f"{name}['fun']"), tuple(args))
        function.upper = 0.0 if kind.lower() == "eq" else np.inf
        own = constraint.get("vectorized")
        function.vectorized = (
            self._vectorized if own is None else flag(f"{name}['vectorized']", own)
        )
        self._set_derivative(function, constraint.get("jac"), f"{name}['jac']")
        return function

    def _nonlinear(self, name: str, constraint: Any) -> Function:
        fun = _callable(constraint.fun, f"{name}.fun")
        function = Function(name, fun, vectorized=self._vectorized)
        # "2-point" is the class's default, so it expresses no wish and diff_method applies.
        jac = constraint.jac
        if isinstance(jac, str) and jac == "2-point":
            jac = None
        label = f"{name}.finite_diff_rel_step"
        step = steps(label, constraint.finite_diff_rel_step, self._variables)
        self._set_derivative(function, jac, f"{name}.jac", step)
        if function.group is not None and constraint.finite_diff_jac_sparsity is not None:
            label = f"{name}.finite_diff_jac_sparsity"
            function.pattern = self._pattern(label, constraint.finite_diff_jac_sparsity)
        return function

    def _pattern(self, label: str, given: Any) -> Any:
        """A CSR matrix of booleans, in the free variables."""
        entries = given if issparse(given) else np.asarray(given)
        entries = entries.reshape(1, -1) if entries.ndim < 2 else entries
        if entries.dtype.kind not in "fiub":
            raise TypeError(f"{label} must be a matrix of numbers or booleans, not {given!r}")
        if entries.ndim != 2 or entries.shape[1] != self._variables.n:
            n = self._variables.n
            raise ValueError(f"{label} must have {n} columns, like x0, not shape {entries.shape}")
        rows = csr_array(entries, copy=True) if issparse(entries) else csr_array(entries != 0)
        return (rows != 0)[:, self._variables.free]

    def _set_derivative(
        self, function: Function, jac: Any, label: str, relative_step: Vector | None = None
    ) -> None:
        if callable(jac):
            function.jac = jac
            return
        if not (jac is None or isinstance(jac, str)):
            raise TypeError(f"{label} must be a function, a difference scheme or None, not {jac!r}")
        scheme = self._default if jac is None else self._scheme(jac, label)
        if relative_step is not None:
            scheme = Scheme(scheme.method, None, relative_step)
        function.group = self._group(scheme)

    def _scheme(self, method: str, label: str) -> Scheme:
        if method not in FORMULAS:
            raise ValueError(f"{label} must be a function or one of {[*FORMULAS]}, not {method!r}")
        return Scheme(method, self._default.absolute_step, self._default.relative_step)

    def _group(self, scheme: Scheme) -> int:
        for index, known in enumerate(self.schemes):
            if known is scheme or (
                known.method == scheme.method
                and np.array_equal(known.absolute_step, scheme.absolute_step)  # type: ignore[arg-type]
                and np.array_equal(known.relative_step, scheme.relative_step)  # type: ignore[arg-type]
            ):
                return index
        self.schemes.append(scheme)
        return len(self.schemes) - 1

    def _matrix(self, name: str, constraint: Any) -> Any:
        n = self._variables.n
        given = identity(n) if isinstance(constraint, Bounds) else constraint.A
        if np.iscomplexobj(given):
            raise TypeError(f"{name}.A must hold real numbers: it is complex")
        matrix = csr_array(given, dtype=float) if issparse(given) else np.asarray(given, float)
        if matrix.ndim != 2 or matrix.shape[1] != n:
            raise ValueError(f"{name}.A must have {n} columns, like x0, not shape {matrix.shape}")
        if not all_finite(matrix.data if issparse(matrix) else matrix):  # type: ignore[arg-type]
            raise ValueError(f"{name}.A must be finite")
        return matrix


def _flags_inequality(flags: Any, function: Function) -> bool:
    """Flags that do not match the limits are taken to be on every row."""
    is_flagged, is_inequality = np.ravel(flags) != 0, np.ravel(function.lower != function.upper)
    if is_flagged.size != is_inequality.size:
        return bool(is_flagged.any() and is_inequality.any())
    return bool(np.any(is_flagged & is_inequality))


def _callable(candidate: Any, label: str) -> Any:
    if not callable(candidate):
        raise TypeError(f"{label} must be callable, not {candidate!r}")
    return candidate


def _wrong_kind(name: str, constraint: Any) -> TypeError:
    hint = "; wrap a function as {'type': 'ineq', 'fun': function}" * callable(constraint)
    return TypeError(
        f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
        f"not {type(constraint).__name__}{hint}"
    )


def _limits(name: str, lb: Any, ub: Any) -> tuple[Vector, Vector]:
    lower, upper = _limit(f"{name}.lb", lb, -np.inf), _limit(f"{name}.ub", ub, np.inf)
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError:
        raise ValueError(f"{name} has {lower.size} entries in lb, but {upper.size} in ub") from None
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        row = np.flatnonzero(empty)[0]
        raise ValueError(
            f"{name} can never be met: in row {row}, lb is {lower[row]} and ub is {upper[row]}"
        )
    return lower, upper


def _limit(label: str, side: Any, absent: float) -> Vector:
    """None stands for no limit. NaN is more likely a computation gone wrong."""
    limits = reals(label, side).ravel()
    if np.count_nonzero(np.isnan(limits)):
        limits[[limit is None for limit in np.ravel(side)]] = absent
        if np.count_nonzero(np.isnan(limits)):
            raise ValueError(f"{label} must not be NaN; write {absent} for no limit")
    return limits
