"""What any algorithm must offer in order to be driven, and what it hands over when it ends."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from .._base.arrays import Matrix, Vector
from .._base.codes import Certificate, IFail
from .._base.conflict import Conflict
from .._base.requests import Answer, Request
from .history import Record


@dataclass(slots=True)
class Conclusion:
    """The answer of a run, in the free variables and the rows. None is what was never computed."""

    x: Vector
    fun: float
    constraints: Vector  # the values of the rows g
    outputs: Vector
    weights: Vector  # of the objective's terms
    njev: int
    nqp: int = 0
    kkt: float = math.nan
    noise: float = 0.0
    certificate: Certificate | None = None
    conflict: Conflict | None = None  # with code 7, unless the bounds fix every variable
    is_feasible: bool | None = None  # by the scales and the errors of the rows, if they are known
    multipliers: Vector | None = None
    bound_multipliers: Vector | None = None  # of the lower bounds, then of the upper
    gradient: Vector | None = None
    fixed_columns: Matrix | None = (
        None  # the derivatives of f and g by the fixed variables, NaN if unknown
    )
    hessian: Matrix | None = None
    undefined_start: Vector | None = None  # all rows as answered, if the run could not begin
    direction: Vector | None = None  # the last search direction
    extras: dict[str, Any] = field(default_factory=dict)  # further fields of the result


def without_objective(x: Vector, constraints: Vector, outputs: Vector, n_obj: int) -> Conclusion:
    """The end at a point where only the constraints were called. ``outputs`` are theirs."""
    unknown = np.full(n_obj, math.nan)
    return Conclusion(x, math.nan, constraints, np.append(unknown, outputs), unknown, 0)


class Algorithm(Protocol):
    """One run of an algorithm."""

    @property
    def records(self) -> list[Record]:
        """The start, and where each iteration ended."""

    def iterations(self) -> Generator[Request | Record, Answer, IFail]:
        """Yield requests, and each record when it is complete. Return the stop code."""

    def conclude(self, ifail: IFail) -> Conclusion:
        """The answer, however the run has ended: a limit may cut it off at any request.

        It may be called more than once.
        """
