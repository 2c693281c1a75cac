"""A function that remembers its calls, and small problems with known solutions."""

import numpy as np
from scipy.optimize import minimize

from scipy_nlpqlp import nlpqlp

TARGET = np.array([1.0, 2.0, 3.0])
# The point nearest to TARGET at which budget(x) >= 0, and the multiplier there.
ON_BUDGET = np.array([0.0, 1.0, 2.0])
PRICE = 2.0


class Recorded:
    """Keeps each argument in ``points``, and adds (name, x) to a ``log`` shared with others."""

    def __init__(self, function, name="", log=None):
        self.function, self.name = function, name
        self.points, self.log = [], [] if log is None else log

    def __call__(self, x, *args):
        self.points.append(x.copy())
        self.log.append((self.name, x.copy()))
        return self.function(x, *args)


def distance(x):
    """Like the other values here, it takes one point or a block of columns."""
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (x[2] - 3) ** 2


def distance_gradient(x):
    return 2 * (x.T - TARGET).T


def budget(x):
    return 3 - x[0] - x[1] - x[2]


def budget_gradient(x):
    return -np.ones(3)


def ineq(fun, **more):
    return {"type": "ineq", "fun": fun, **more}


def eq(fun, **more):
    return {"type": "eq", "fun": fun, **more}


def run(fun=distance, x0=(0.5, 0.5, 0.5), **arguments):
    return minimize(fun, x0, method=nlpqlp, **arguments)


def valley(x):
    """Rosenbrock's function, which takes dozens of iterations from VALLEY_START to (1, 1)."""
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def valley_gradient(x):
    return np.array([400 * x[0] * (x[0] ** 2 - x[1]) + 2 * (x[0] - 1), 200 * (x[1] - x[0] ** 2)])


VALLEY_START = (-1.2, 1.0)


def assert_solved(result, x, atol=1e-3):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, x, rtol=0, atol=atol)
