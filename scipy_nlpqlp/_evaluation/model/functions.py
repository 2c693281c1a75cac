"""Calls the user's functions, here or on a worker.

A model keeps no state and pickles, so that it does the same here and on a worker. It hands every
function a fresh copy of x and copies what comes back, since users write to the one and reuse the
other. Shapes are checked later, by the receiver.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from ..._base.arrays import Vector
from ..._base.codes import EvaluationError
from ..._base.csr import copied
from .dropped import without_dropped
from .second_derivatives import GivenHessian, HessianCall, HessianOutcome, call_hessian


@dataclass(slots=True)
class Function:
    """The objective, or one of the constraints as the user passed it."""

    name: str
    fun: Callable[..., Any] | None  # None for a linear constraint, which has a matrix
    args: tuple[Any, ...] = ()
    jac: Callable[..., Any] | None = None
    hess: GivenHessian | None = None
    paired: bool = False  # fun returns its value and its gradient
    vectorized: bool = False
    group: int | None = None  # the scheme that differences it
    matrix: Any = None
    pattern: Any = None  # CSR: which of its values may depend on which free variables
    lower: Vector | float = 0.0
    upper: Vector | float = 0.0
    keep_feasible: bool = False  # whether any of its rows has that flag
    keeps_inequality: bool = False  # whether any that has it is no equality
    # The forms of an objective:
    is_scalar: bool = False
    weights: Vector | None = None  # the factors on its several values
    absolute: bool = False  # its rows are followed by their negatives
    norm: float | None = None  # that of a fit, which a checkpoint stores for its readers


class Job(NamedTuple):
    """The functions, by index, whose values and then whose derivatives are wanted at a point.

    Derivatives that go with values are a guess at the next request, and may be left out.
    A job with ``hessians`` has nothing else.
    """

    values: tuple[int, ...]
    derivatives: tuple[int, ...] = ()
    hessians: tuple[HessianCall, ...] = ()


class Failure(NamedTuple):
    """Why the model gave no answer at all. ``reason`` is a clause for the run's message."""

    reason: str
    is_timeout: bool = False


class Outcome(NamedTuple):
    """One array for each of a job's values, and derivatives by index. None is undefined."""

    values: list[Any] | None
    derivatives: dict[int, Any]
    failure: Failure | None = None
    hessians: Sequence[HessianOutcome] = ()


class Model:
    def __init__(self, functions: Sequence[Function]) -> None:
        self._functions = functions

    def run(self, job: Job, x: Vector) -> Outcome:
        """Call the functions one after the other, so that one cached simulation serves them all.

        x is one point, or a block with one point to a column if the functions are vectorized.
        Derivatives are then those at its first point.
        """
        if job.hessians:
            return Outcome([], {}, hessians=[self._hessian(call, x) for call in job.hessians])
        derivatives: dict[int, Any] = {}
        try:
            values = [self._value(index, x, derivatives) for index in job.values]
        except EvaluationError:
            return Outcome(None, {})
        if job.derivatives and self._are_defined(job.values, values, x.ndim > 1):
            for index in job.derivatives:
                derivatives[index] = self.derivative(index, x[:, 0] if x.ndim > 1 else x)
        return Outcome(values, derivatives)

    def _hessian(self, call: HessianCall, x: Vector) -> HessianOutcome:
        function = self._functions[call.index]
        assert function.hess is not None
        return call_hessian(function.hess, function.args, x, call)

    def _are_defined(self, indices: Sequence[int], values: list[Any], is_block: bool) -> bool:
        return all(
            _is_defined(without_dropped(value, self._functions[index].weights), is_block)
            for index, value in zip(indices, values)
        )

    def _value(self, index: int, x: Vector, derivatives: dict[int, Any]) -> Any:
        function = self._functions[index]
        assert function.fun is not None
        value = function.fun(x.copy(), *function.args)
        if function.paired:
            try:
                value, gradient = value
            except (TypeError, ValueError):
                raise ValueError(
                    f"with jac=True, {function.name} must return a pair (value, gradient)"
                ) from None
            derivatives[index] = snapshot(gradient, f"the gradient from {function.name}")
        return snapshot(value, function.name)

    def derivative(self, index: int, x: Vector) -> Any:
        function = self._functions[index]
        assert function.jac is not None
        try:
            rows = function.jac(x.copy(), *function.args)
        except EvaluationError:
            return None
        if type(rows) is np.ndarray:
            return rows.copy()
        if not issparse(rows):
            return snapshot(rows, jacobian_name(function))
        if rows.ndim != 2 or rows.dtype.kind not in "fiub":
            return rows.toarray()
        matrix = copied(rows)
        matrix.data = matrix.data.astype(float, copy=False)
        return matrix


def _is_defined(value: Any, is_block: bool) -> bool:
    """Whether it holds only finite real numbers; of a block, in the first column."""
    first = value[..., :1] if is_block and value.ndim else value
    return first.dtype.kind in "fiub" and bool(np.isfinite(first).all())


def jacobian_name(function: Function) -> str:
    is_constraint = function.name.startswith("constraints")
    return f"the jac of {function.name}" if is_constraint else "jac"


def snapshot(value: Any, name: str) -> Any:
    """An array of what a function returned, which no later call can change."""
    if type(value) is np.ndarray:
        return value.copy()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        return np.asarray(value).copy()
    except ValueError as error:
        hint = "; for a pair (value, gradient) pass jac=True" if name == "fun" else ""
        raise ValueError(f"{name} must return numbers that form one array{hint}") from error
