"""The method for ``scipy.optimize.minimize``."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._interface.entry_points.method import Method
from .._interface.solve import solve


def nlpqlp(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | str | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    r"""Minimise a function under constraints by sequential quadratic programming.

    It looks for a local solution of

    .. math:: \min_x f(x) \quad \text{subject to} \quad g(x) = 0, \quad h(x) \ge 0, \quad
       x_l \le x \le x_u.

    Pass this function as ``method`` to `scipy.optimize.minimize` in place of ``"SLSQP"``, or call
    it directly. It takes every form of input that SLSQP takes.

    Parameters
    ----------
    fun : callable
        The objective, ``fun(x, *args) -> float``. Where it is undefined it may return NaN or inf,
        or raise `EvaluationError`; so may the constraints and the derivatives.
    x0 : array_like, shape (n,)
        The start. It is clipped to the bounds.
    args : tuple, optional
        Further arguments of `fun` and `jac`.
    jac : callable, bool or str, optional
        The gradient ``jac(x, *args)``; True if `fun` returns ``(value, gradient)``; or the name of
        a difference formula. ``minimize`` drops such a name, so use `diff_method` there.
    hess : callable, str or `scipy.optimize.HessianUpdateStrategy`, optional
        The Hessian ``hess(x, *args)``, as an array, a sparse matrix or a ``LinearOperator``; or
        the name of a difference formula. An update strategy selects the solver's own update.
    hessp : callable, optional
        The Hessian's product with a vector, ``hessp(x, p, *args)``, if `hess` is no function.
    bounds : sequence of (min, max) or `scipy.optimize.Bounds`, optional
        No function is ever called outside them. Write the ``(all_lower, all_upper)`` of
        `scipy.optimize.least_squares` as ``Bounds(all_lower, all_upper)``.
    constraints : dict, LinearConstraint, NonlinearConstraint or an iterable of them, optional
        A dict has ``type`` (``"eq"``, or ``"ineq"`` for ``fun(x) >= 0``) and ``fun``, and may have
        ``jac``, ``hess``, ``args`` and ``vectorized``. A constraint's ``hess(x, v, *args)`` is the
        Hessian of ``v @ fun(x)``, in any form of `hess`. ``keep_feasible=True`` on a constraint
        object hands the run to `fsqp`.
    callback : callable, optional
        Called after each iteration as ``callback(x)`` or ``callback(intermediate_result)``. It
        may raise ``StopIteration`` to end the run at that point. One that needs two arguments is
        called as by ``trust-constr``, as ``callback(x, state)``, and may also return True to stop.
    **options
        See below. None selects an option's default. A direct call may also gather them in
        ``options={...}``.

    Returns
    -------
    OptimizeResult
        ``x`` is the solution, and ``fun`` and ``jac`` are the objective and its gradient there.
        ``constr`` holds the constraints' values, and ``maxcv`` is their largest violation.

        ``success`` is true only if x is feasible, and measurements around it show a local minimum.
        ``accuracy`` estimates how far ``fun`` may be above that minimum, and is inf without
        success. ``verdict`` is "optimal", or "acceptable" if a kink, noise, rounding or inexact
        derivatives keep x from `tol`. A run that fails returns its best point, which is "feasible"
        or "infeasible". ``message`` says why the run ended, ``ifail`` says so as an `IFail`, and
        ``status`` is that code's number. ``kkt`` is by how much the iteration expects the objective
        still to change, and ``noise`` is the relative error that was found in the model.

        With code 7, x is a local minimum of the violation, and ``conflict`` lists requirements that
        cannot hold together there: ``("constraints", i, j)`` for value j of constraint i, and
        ``("bounds", k)`` for a bound of ``x[k]``. The message says how far each would have to give
        way, the multipliers are 0, and ``kkt`` is NaN. With any other code the list is empty.

        The Lagrange multipliers are in ``multipliers`` in SLSQP's order, and in
        ``constr_multipliers`` in the order of your constraints. Those of the bounds are in
        ``lower_multipliers`` and ``upper_multipliers``. ``hess`` is the last estimate of the
        Lagrangian's Hessian.

        The run took ``nit`` iterations, each with a record in ``history``. It used ``nfev`` values
        of the objective, of which ``nreused`` came from a checkpoint, ``njev`` gradients and
        ``nhev`` Hessians. It solved ``nqp`` subproblems, and waited ``nrounds`` times for the
        model.

    Other Parameters
    ----------------
    maxiter : int, default 500
        The limit on iterations.
    maxfev : int, optional
        The limit on evaluations of the objective.
    maxtime : float, optional
        The limit on the run's time, in seconds.
    timeout : float, optional
        The limit on the seconds for one point, which counts as undefined if it takes longer. It
        needs `workers`.
    tol, ftol, acc : float, default 1e-8
        Three names for the accuracy that is asked of the objective, relative to its size. `acc`
        wins over `ftol`, and that over `tol`.
    constr_tol : float or sequence of float, optional
        The violation that a success may have, in the constraints' own units: a number, or one for
        each of `constraints`. By default it follows from `tol`.
    ftarget : float, optional
        Ends the run at the first feasible iterate whose objective is at or below this value, with
        the code ``TARGET_REACHED``. That claims no minimum, so ``success`` is false.
    disp : bool, default False
        Whether to print.
    iprint : int, default 1
        With `disp`: 1 prints a summary, 2 also the iteration table and the final analysis.
    progress : bool, default False
        Whether to show a bar with f, the violation and the KKT measure. Needs tqdm.
    diff_method : {"auto", "2-point", "3-point", "5-point", "cs", "richardson"}, default "auto"
        How missing derivatives are found. "auto" goes from forward to central differences when
        it needs them.
    eps, finite_diff_rel_step : float or array_like, optional
        Absolute or relative difference steps, in place of the solver's own.
    vectorized : bool, default False
        Whether `fun` maps x of shape (n, S) to (S,), and each constraint to (m, S).
    workers : int, map-like callable or executor, optional
        Evaluates the points of a batch in parallel: a number of processes, or -1 for one on each
        core; a callable ``workers(function, points)``; a `concurrent.futures` executor, such as
        mpi4py's; or a Dask client. With `vectorized`, each worker gets a block of columns.
    batch_size : int, optional
        How many points can run at once. By default it is the number of workers, or enough for a
        whole gradient if `vectorized`. Give it if `workers` is a callable of your own.
    checkpoint : path, optional
        A file in which every finished evaluation is recorded. To resume a run, make the same
        call again.
    line_search : {"auto", "classic"}, default "auto"
        "classic" selects the papers' sequential line search, or their parallel one for a batch.
    stpmin : float, default `tol`
        The shortest step of the classic parallel line search.
    maxls : int, default 20
        The limit on rounds of trial steps in one line search.
    merit : {"augmented", "l1"}, default "augmented"
        The function by which the line search weighs the objective against the violations.
    nonmonotone : int, default 40
        If a line search fails, it may accept a step that is no worse than the worst of this many
        earlier iterates. 0 forbids that.
    restart_scale : float, optional
        After a failed iteration, the quasi-Newton matrix is reset to this multiple of a diagonal
        that suits the scales (default 1), or with ``scale=False`` of the identity (default 1e4).
        0 forbids such restarts.
    hess_scaling : {"auto", "none", "initial", "adaptive"} or int, default "auto"
        "auto" fits the size of the quasi-Newton matrix in every update. The others are the papers'
        scaled restarts: never, after the first step, when the curvature is tiny, or at this period.
    hess_method : {"auto", "bfgs", "lbfgs", "differences", "exact"}, default "auto"
        Where curvature comes from: a dense or a limited-memory quasi-Newton matrix, differences,
        or the given Hessians alone. "auto" uses the Hessians that are given, and spare workers.
    sparse : {"auto", True, False}, default "auto"
        Whether the linear algebra is sparse, which needs the extra ``sparse``. "auto" decides
        from the size and the density at the start.
    noise : float, optional
        The relative error of the model's values. By default it is measured when the run shows
        signs of it; 0 declares the model exact.
    scale : bool or array_like, default True
        True finds each variable's scale, the distance over which the functions change
        appreciably. An array gives the scales. False uses none, and makes `tol` absolute.
    qp_tol : float, default 1e-13
        The relative tolerance of the quadratic subproblem.
    warm_start : OptimizeResult, optional
        An earlier result, with whose multipliers and Hessian this run starts. Pass its x as `x0`.
    multipliers0 : array_like, optional
        The multipliers to start with, in the order of ``result.multipliers``.
    hess0 : array_like or sparse matrix, shape (n, n), optional
        The quasi-Newton matrix to start with. It must be positive definite.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong, or a function returns the wrong shape. The message names it.
        Also if `checkpoint` is in use, is no checkpoint, or is of another problem or model.
    OSError
        If `checkpoint` cannot be written, as on a full disk. Its earlier records stay sound.
    MemoryError
        If the problem cannot fit into the memory that this process may use.
    ImportError
        If ``sparse=True`` or ``hess_method="lbfgs"`` lacks the extra ``sparse``.
    BaseException
        Whatever the functions or the callback raise, and Ctrl-C. The exception has the result so
        far in its attribute ``partial_result``.

    Warns
    -----
    OptimizeWarning
        For an unknown option; for a Hessian of the wrong shape or kind, which is not used; for a
        damaged `checkpoint`, whose sound records are used; and if neither `workers` nor
        `batch_size` tells how many points can run at once.

    Notes
    -----
    The method is that of [1]_ and [2]_, with the departures that the manual lists.

    References
    ----------
    .. [1] K. Schittkowski, "Implementation of a sequential quadratic programming code for
       parallel computing".
    .. [2] K. Schittkowski, "A robust implementation of a sequential quadratic programming
       algorithm with successive error restoration".

    Examples
    --------
    The largest parcel whose length and girth add up to 72 at most:

    >>> from scipy.optimize import minimize
    >>> from scipy_nlpqlp import nlpqlp
    >>> result = minimize(
    ...     lambda x: -x[0] * x[1] * x[2],
    ...     [10, 10, 10],
    ...     method=nlpqlp,
    ...     bounds=[(0, 100)] * 3,
    ...     constraints={"type": "ineq", "fun": lambda x: 72 - x[0] - 2 * x[1] - 2 * x[2]},
    ... )
    >>> result.x.round(1), result.multipliers.round(1)
    (array([24., 12., 12.]), array([144.]))
    """
    return solve(Method(), fun, x0, args, jac, bounds, constraints, callback, options, hess, hessp)
