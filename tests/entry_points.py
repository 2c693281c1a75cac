"""One way to call every entry point: with residuals, which each makes small in its own sense."""

from functools import partial

import numpy as np
from scipy.optimize import minimize

from scipy_nlpqlp import Solver, fit, fsqp, minimax, nlpqlp, replace_slsqp, solve_system


def squares(residuals):
    return lambda x: np.sum(residuals(x) ** 2, axis=0)


def by_function(method, residuals, x0, **arguments):
    return method(squares(residuals), x0, **arguments)


def by_slsqp(residuals, x0, bounds=None, constraints=(), **options):
    with replace_slsqp(**options):
        return minimize(
            squares(residuals), x0, method="SLSQP", bounds=bounds, constraints=constraints
        )


def by_solver(residuals, x0, constraints=(), **arguments):
    """The constraints are dicts with one row each, and the equalities come first."""
    n_eq = sum(own["type"] == "eq" for own in constraints)
    solver = Solver(x0, n_eq=n_eq, n_ineq=len(constraints) - n_eq, **arguments)
    while not solver.done:
        points = solver.ask().x.T
        rows = [[own["fun"](x) for x in points] for own in constraints]
        solver.tell([squares(residuals)(x) for x in points], rows or None)
    return solver.result


def by_system(residuals, x0, constraints=(), **arguments):
    """The residuals are left out: it looks for the least x that meets the constraints."""
    return solve_system(constraints, x0, min_norm=True, **arguments)


MINIMISERS = {
    "nlpqlp": partial(by_function, nlpqlp),
    "fsqp": partial(by_function, fsqp),
    "fit, 1-norm": partial(fit, norm=1),
    "fit, 2-norm": fit,
    "fit, largest": partial(fit, norm=np.inf),
    "minimax": partial(minimax, absolute=True),
    "minimax by fsqp": partial(minimax, absolute=True, method=fsqp),
    "Solver": by_solver,
    "replace_slsqp": by_slsqp,
}
ENTRY_POINTS = MINIMISERS | {"solve_system": by_system}
# These never call the objective where an inequality is broken.
FEASIBLE = "fsqp", "minimax by fsqp"
# SciPy answers a call of SLSQP itself if the bounds fix every variable.
TAKE_FIXED_POINTS = [name for name in ENTRY_POINTS if name != "replace_slsqp"]
