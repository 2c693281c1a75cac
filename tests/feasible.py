"""Runs fsqp on the shared problems, with an objective that fails at an infeasible point."""

import numpy as np
import pytest
from problems import derivative
from scipy.optimize import Bounds, minimize

from scipy_nlpqlp import fsqp

both_searches = pytest.mark.parametrize("search", ["monotone", "nonmonotone"])


def guarded(fun, room):
    """``fun``, for points or blocks at which all of ``room`` is at least 0."""

    def checked(x):
        assert room is None or np.all(np.real(room(np.real(x))) >= 0), f"called at {x}"
        return fun(x)

    return checked


def solve(problem, exact=False, callback=None, **options):
    constraints = [
        {"type": kind, "fun": rows, **({"jac": derivative(rows)} if exact else {})}
        for kind, rows in (("eq", problem.eq), ("ineq", problem.ineq))
        if rows
    ]
    return minimize(
        guarded(problem.fun, problem.ineq),
        np.array(problem.start, float),
        method=fsqp,
        jac=guarded(derivative(problem.fun), problem.ineq) if exact else None,
        bounds=Bounds(*problem.box),
        constraints=constraints,
        callback=callback,
        options=options,
    )
