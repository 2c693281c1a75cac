"""Reverse communication: the user runs the loop, and the solver says what to evaluate."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._base.arrays import Matrix

if TYPE_CHECKING:
    from .._interface.ask_tell.requests import UserRequest


class Solver:
    r"""NLPQLP for a model that cannot be called as a function: `ask` for points, `tell` values.

    It minimises :math:`f(x)` within the bounds, subject to :math:`g_j(x) = 0` for the first `n_eq`
    constraints and :math:`g_j(x) \ge 0` for the other `n_ineq`. The iteration is that of `nlpqlp`.

    Parameters
    ----------
    x0 : array_like, shape (n,)
        The start. It is clipped to the bounds.
    bounds : sequence of (min, max) or `scipy.optimize.Bounds`, optional
        No point outside them is ever asked for.
    n_eq, n_ineq : int, default 0
        The numbers of equalities and inequalities; m is their sum.
    gradients : bool, default False
        Whether the solver may ask for gradients. Otherwise it asks for difference points.
    **options
        Those of `nlpqlp`, as keywords or in ``options={...}``, except ``workers``, ``timeout`` and
        ``vectorized``. ``batch_size`` (default 1) is the most points in one request. With
        ``checkpoint``, a new solver for the same problem asks for a recorded point or two, to
        check the model, and then goes on from the recorded progress. The linear algebra is always
        dense, and ``hess_method`` cannot be "exact" or "lbfgs". ``constr_tol`` is a number, or has
        one entry for each of the m constraints.

    Attributes
    ----------
    done : bool
        Whether the run has ended.
    result : OptimizeResult
        As from `nlpqlp`, once the run has ended. All of g counts as one constraint, so its values
        are ``result.constr[0]``.

    Raises
    ------
    ValueError, TypeError
        If an argument is wrong. The message names it.

    See Also
    --------
    nlpqlp : The same method for a model that is a Python function.

    Examples
    --------
    The point nearest to (2, 1) with x + y <= 2, from up to four points at a time:

    >>> from scipy_nlpqlp import Solver
    >>> solver = Solver([0.0, 0.0], n_ineq=1, batch_size=4)
    >>> while not solver.done:
    ...     x, y = solver.ask().x
    ...     solver.tell((x - 2) ** 2 + (y - 1) ** 2, [2 - x - y])
    >>> solver.result.x.round(3)
    array([1.5, 0.5])

    The same with gradients:

    >>> solver = Solver([0.0, 0.0], n_ineq=1, gradients=True)
    >>> while not solver.done:
    ...     request = solver.ask()
    ...     x, y = request.x[:, 0]
    ...     if request.ifail == -1:
    ...         solver.tell((x - 2) ** 2 + (y - 1) ** 2, 2 - x - y)
    ...     else:
    ...         solver.tell([2 * (x - 2), 2 * (y - 1)], [[-1, -1]])
    >>> solver.result.multipliers.round(3)
    array([1.])
    """

    def __init__(
        self,
        x0: ArrayLike,
        bounds: Any = None,
        n_eq: int = 0,
        n_ineq: int = 0,
        gradients: bool = False,
        **options: Any,
    ) -> None:
        from .._interface.ask_tell.run import begin  # Keeps the package quick to import.

        self._run = begin(x0, bounds, n_eq, n_ineq, gradients, options)
        self._request: UserRequest | None = None
        self._result: OptimizeResult | None = None
        self._is_asked = False
        self._advance(None)

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that `result` is there."""
        return self._result is not None

    @property
    def result(self) -> OptimizeResult:
        """As from `nlpqlp`, with all of g in ``constr[0]``. Raises RuntimeError until `done`."""
        if self._result is None:
            raise RuntimeError("there is no result yet: call ask() and tell() until done is true")
        return self._result

    def ask(self) -> UserRequest:
        """Say what to evaluate next. Until `tell` is called, every call gives the same request.

        Returns
        -------
        request
            With three attributes, whose arrays are the caller's to keep or change:

            ifail : int
                -1 asks for the values of f and g. -2, only with ``gradients=True``, asks for
                their gradients.
            x : ndarray, shape (n, S)
                The points, one to a column. S is at most ``batch_size``, and 1 for gradients.
            active : ndarray of bool, shape (m,)
                The constraints whose gradients are needed. All true when values are asked for.

        Raises
        ------
        RuntimeError
            If the run has ended.
        """
        request = self._pending("ask")
        self._is_asked = True
        return replace(request, x=np.array(request.x, order="C"), active=request.active.copy())

    def tell(self, f: ArrayLike, g: ArrayLike | None = None) -> None:
        """Answer the last request. The arrays are copied, and NaN in them means "undefined here".

        Parameters
        ----------
        f : array_like
            The objective's values, shape (S,); or its gradient df, shape (n,).
        g : array_like, optional
            The constraints' values, shape (m, S), equalities first; or their gradients dg, shape
            (m, n), in which rows that are not ``request.active`` are ignored. Not needed if m is
            0. An axis of length 1 may be left out.

        Raises
        ------
        ValueError, TypeError
            If an array has the wrong shape or type. The request stays open.
        RuntimeError
            If no request is open.
        ValueError
            If the answer shows that ``checkpoint`` was written by another model, or another run
            has written to it. That ends this solver. An exception that ends it, Ctrl-C included,
            has the result so far in its attribute ``partial_result``.
        """
        from .._interface.ask_tell.requests import read_reply

        request = self._pending("tell")
        if not self._is_asked:
            raise RuntimeError("tell() has no request to answer: call ask() first")
        self._advance(read_reply(request, f, g))

    def _pending(self, method: str) -> UserRequest:
        if self._request is None:
            reason = "is done; read its result" if self.done else "was ended by an earlier error"
            raise RuntimeError(f"{method}() was called, but the solver {reason}")
        return self._request

    def _advance(self, reply: list[Matrix] | None) -> None:
        self._request, self._is_asked = None, False
        try:
            self._request = self._run.send(reply)  # type: ignore[arg-type]
        except StopIteration as end:
            self._result = end.value
