"""What the algorithms know of a problem, what they ask about it and what they are told.

Every function of the problem is a *row*: row 0 is the objective, then come the equalities
g(x) = 0 and the inequalities g(x) >= 0. An objective of several functions takes the first
``n_obj`` rows, which are called its *terms*. Arrays of points and of values hold one point to a
line.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .arrays import Indices, Mask, Matrix, Vector, has_any
from .sparsity import Sparsity


@dataclass(frozen=True, slots=True, eq=False)
class Scheme:
    """How a group of rows is differenced. A step that is None is chosen by the solver."""

    method: str
    absolute_step: Vector | None = None
    relative_step: Vector | None = None
    sparsity: Sparsity | None = None  # of a group that is one function


@dataclass(slots=True)
class Problem:
    """What is known before the first evaluation. Fixed variables are already taken out."""

    start: Vector
    lower: Vector
    upper: Vector
    schemes: Sequence[Scheme]
    calls_derivatives: bool  # whether the user gives any derivative
    has_linear: bool
    calls_hessians: bool = False  # whether the user gives any second derivative as a function
    wants_differenced_hessian: bool = False  # whether some hess names a difference scheme
    batches_gradients: bool = True  # whether given derivatives at several points share a round
    # Moves points, one to a line, to the nearest ones at which the objective may be called.
    admissible: Callable[[Matrix], Matrix] | None = None
    has_lower: bool = field(init=False)
    has_upper: bool = field(init=False)
    is_bounded: bool = field(init=False)

    def __post_init__(self) -> None:
        self.has_lower = has_any(np.isfinite(self.lower))
        self.has_upper = has_any(np.isfinite(self.upper))
        self.is_bounded = self.has_lower or self.has_upper


@dataclass(slots=True)
class Rows:
    """What the first evaluation reveals about the rows.

    An objective of several functions has no rows until it has been asked for. Answers then come
    with a new description.
    """

    n_eq: int
    linear: Mask
    skippable: bool  # whether the user gives the gradient of some nonlinear inequality
    groups: Sequence[Indices | slice]  # the rows that each scheme of the problem differences
    precision: Vector  # the relative rounding error of the number type that each row came in
    components: Indices | None = None  # each row's place in its function, if a scheme is sparse
    n_obj: int = 1
    has_hessian: Mask | None = None  # the rows whose second derivatives the user gives, if any
    # Whether the run is on the sparse path. Every Jacobian is then the stand-in of `tall.py`.
    is_sparse: bool = False
    owners: Indices | None = None  # the function that each row is of; the objective is 0


class Probes(NamedTuple):
    """Difference points, at which only the rows of ``problem.schemes[group]`` are wanted."""

    group: int
    points: Matrix


class WeightedRows(NamedTuple):
    """The function  weights'rows  at x. With the `lagrangian_weights` it is the Lagrangian."""

    x: Vector
    weights: Vector


def lagrangian_weights(multipliers: Vector) -> Vector:
    return np.concatenate(([1.0], -multipliers))


class Subset(Enum):
    """The functions that a request is about. The rows of the others are answered with no meaning.

    Linear constraints cost nothing, and are always included.
    """

    ALL = 0
    OBJECTIVE = 1
    CONSTRAINTS = 2


# Each request is tested for it, and a member of an enumeration is slow to look up.
ALL_FUNCTIONS = Subset.ALL


@dataclass(slots=True)
class Request:
    """Work whose parts do not depend on each other, and may all run at once."""

    points: Matrix | None = None
    probes: Sequence[Probes] = ()
    derive_at: Vector | None = None
    active: Mask | None = None  # the constraints whose gradients are needed; None for all
    likely: bool = False  # whether derivatives at the first of the points may well be asked next
    subset: Subset = Subset.ALL
    hessian_of: WeightedRows | None = None  # only rows that have a given Hessian count
    jacobians_at: Matrix | None = None  # points beside an iterate, for differences of gradients


# The values and outputs of an answer to a request without points.
NO_ANSWERS = np.empty((0, 0))


@dataclass(slots=True)
class Answer:
    """Whatever is undefined is NaN. Rows of ``jacobian`` that are differenced are zero."""

    rows: Rows
    values: Matrix
    outputs: Matrix  # what the user's functions returned; carried along for the result
    probe_values: Sequence[Matrix]  # of the group's rows only
    jacobian: Matrix | None
    fixed_columns: Matrix | None  # the Jacobian's columns for fixed variables; carried along too
    skipped: Mask | None  # the constraints whose gradients were left out as not needed
    # Symmetric. It is a sparse array of SciPy's on the sparse path, and None if it is undefined.
    hessian: Any = None
    jacobians: Sequence[Matrix] = ()  # one like ``jacobian`` for each point of ``jacobians_at``


_Result = TypeVar("_Result")
# A computation that needs the model. It yields requests, is sent their answers, and has a result.
Asking: TypeAlias = Generator[Request, Answer, _Result]


def relay(asking: Asking[_Result], answer: Callable[[Request], Asking[Answer]]) -> Asking[_Result]:
    """Run ``asking``, and let ``answer`` translate each of its requests."""
    try:
        request = next(asking)
        while True:
            request = asking.send((yield from answer(request)))
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
