"""The stop codes, and the exception by which a model says that it is undefined."""

from enum import IntEnum
from typing import Literal, NamedTuple


class IFail(IntEnum):
    """Why a run ended; ``result.ifail`` holds a member and ``result.status`` its number.

    Codes 0 to 7 are those of Schittkowski's NLPQLP, and 11 to 13 are 10 plus the error of the
    QP solver.

    Attributes
    ----------
    SUCCESS : 0
        The point is feasible, and measurements around it show a local minimum.
    ITERATION_LIMIT : 1
        ``maxiter`` iterations were made.
    UPHILL : 2
        The search direction does not lower the merit function.
    HESSIAN_UNDERFLOW : 3
        The quasi-Newton matrix could not be updated.
    LINE_SEARCH : 4
        No step along the search direction lowers the merit function enough.
    INFEASIBLE : 7
        ``x`` is a local minimum of the violation, and ``result.conflict`` says what conflicts.
    QP_ITERATION_LIMIT : 11
        The QP solver cycled.
    QP_INACCURATE : 12
        The QP solver overflowed.
    QP_INCONSISTENT : 13
        Even the relaxed subproblem was found to have no solution.
    TARGET_REACHED : 93
        A feasible iterate is at or below ``ftarget``. It need not be a minimum.
    INTERRUPTED : 94
        An exception or Ctrl-C ended the run. Only ``error.partial_result`` has this code.
    EVALUATION_LIMIT : 95
        The next batch would pass ``maxfev``.
    TIME_LIMIT : 96
        ``maxtime`` has passed.
    UNDEFINED : 97
        The model is undefined at the start and near it, or wherever the solver tried to go on.
    UNBOUNDED : 98
        The objective falls without limit on the feasible set.
    CALLBACK : 99
        The callback raised ``StopIteration``, or ``callback(x, state)`` returned a true value.

    Examples
    --------
    >>> from scipy_nlpqlp import IFail, nlpqlp
    >>> nlpqlp(lambda x: -x[0], [1.0]).ifail is IFail.UNBOUNDED
    True
    """

    SUCCESS = 0
    ITERATION_LIMIT = 1
    UPHILL = 2
    HESSIAN_UNDERFLOW = 3
    LINE_SEARCH = 4
    INFEASIBLE = 7
    QP_ITERATION_LIMIT = 11
    QP_INACCURATE = 12
    QP_INCONSISTENT = 13
    TARGET_REACHED = 93
    INTERRUPTED = 94
    EVALUATION_LIMIT = 95
    TIME_LIMIT = 96
    UNDEFINED = 97
    UNBOUNDED = 98
    CALLBACK = 99


# Runs that end with one of these codes return their last iterate. All others return their best.
ENDS_AT_LAST_ITERATE = IFail.SUCCESS, IFail.TARGET_REACHED, IFail.UNBOUNDED, IFail.CALLBACK

# What keeps a run that has succeeded from the tolerance.
Cause = Literal["kink", "noise", "rounding", "derivatives", "corrected derivatives"]


class Certificate(NamedTuple):
    """That a point is a local minimum. Only `_certify` issues one, and with it the code 0."""

    ifail: IFail
    accuracy: float  # how far the objective may be above that minimum
    cause: Cause | None


class EvaluationError(Exception):
    """Raised by an objective, constraint or derivative to say "undefined here".

    It counts as NaN: the solver shortens its step, or takes a difference on the other side.
    Every other exception reaches the caller of ``minimize``, with the best point so far in its
    attribute ``partial_result``.

    Examples
    --------
    >>> import math
    >>> from scipy_nlpqlp import EvaluationError, nlpqlp
    >>> def cost(x):
    ...     if x[0] <= 0:
    ...         raise EvaluationError("the mesh folds over")
    ...     return x[0] - math.log(x[0])
    >>> nlpqlp(cost, [9.0]).x.round(3)
    array([1.])
    """


class IterationFailed(Exception):
    """An iteration could not be completed. The solver recovers, or ends with this code."""

    def __init__(self, ifail: IFail) -> None:
        self.ifail = ifail


class PathLeft(Exception):
    """A resumed run wants a point that is not on file, although the file has iterates ahead."""


class LimitReached(Exception):
    """The run must end with this code before the pending request is answered."""

    def __init__(self, ifail: IFail) -> None:
        self.ifail = ifail


def no_time_limit() -> None:
    """Stands in for a check that would raise `LimitReached` at ``maxtime``."""
