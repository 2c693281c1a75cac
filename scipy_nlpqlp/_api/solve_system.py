"""Systems of equations and inequalities."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult


def solve_system(
    constraints: Any,
    x0: ArrayLike,
    *,
    min_norm: bool = False,
    args: Any = (),
    jac: Callable[..., Any] | str | bool | None = None,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Find a point that meets equations and inequalities, of which there may be any number.

    Parameters
    ----------
    constraints : dict, LinearConstraint, NonlinearConstraint, an iterable of them, or callable
        As for `nlpqlp`. A plain function stands for the equations ``constraints(x, *args) = 0``.
    x0 : array_like, shape (n,)
        The start.
    min_norm : bool, default False
        Whether to find the solution of locally least ``x @ x``, and not just any.
    args : tuple, optional
        Further arguments of a plain function and its `jac`.
    jac : callable, bool or str, optional
        The Jacobian ``jac(x, *args)`` of a plain function, or True if that returns
        ``(values, jacobian)``. For any form of `constraints`, it may name a difference formula.
    bounds, callback, **options
        As for `nlpqlp`. A constraint with ``keep_feasible=True`` hands the run to `fsqp`.

    Returns
    -------
    OptimizeResult
        With the fields of `nlpqlp`. ``fun`` is 0, or ``x @ x`` with `min_norm`. ``constr`` holds
        the values of the constraints and ``maxcv`` their largest violation. If no solution is
        found, ``message`` names the constraints that fail at ``x``. With code 7 that is a local
        minimum of the violation, and ``conflict`` lists the rows and bounds that conflict.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong, or a function returns the wrong shape. The message names it.

    Examples
    --------
    >>> from scipy_nlpqlp import solve_system
    >>> solve_system(lambda x: x[0] * x[1] - 4, [5.0, 1.0], min_norm=True).x.round(3)
    array([2., 2.])
    """
    from .._interface.entry_points.system import solve_as_minimisation

    return solve_as_minimisation(constraints, x0, min_norm, args, jac, bounds, callback, options)
