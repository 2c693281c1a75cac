"""What an answer is worth, decided on the exact functions and without the solver's word."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .problem import Problem

# The tolerances of Schittkowski's comparisons: of the objective, and of the violation.
OBJECTIVE, VIOLATION = 1e-2, 1e-4
# The largest KKT residual of a solution whose value is not among the known ones.
STATIONARY = 1e-4
# Six digits, for the objective and the violation. A smaller known value counts as 0.
ACCURATE = 1e-6


class Verdict(NamedTuple):
    feasible: bool = False
    solved: bool = False
    best: bool = False
    accurate: bool = False


def violation(problem: Problem, x: np.ndarray) -> float:
    constraints = problem.values(x)[1:]
    equal, unequal = constraints[: problem.n_eq], constraints[problem.n_eq :]
    return float(np.r_[0.0, np.abs(equal), -unequal, problem.lower - x, x - problem.upper].max())


def kkt_residual(problem: Problem, x: np.ndarray) -> float:
    """The least error in stationarity and complementarity that any multipliers leave.

    Both are changes of the objective, the first for a relative change of x, and they are set
    against the objective's own size. A multiplier on a slack constraint is charged with u * g.
    """
    values, rows = problem.values(x), problem.jacobian(x)
    if not (np.isfinite(values).all() and np.isfinite(rows).all()):
        return np.inf
    size, identity, n_eq = np.maximum(np.abs(x), 1.0), np.eye(x.size), problem.n_eq
    # An equality counts as two opposite inequalities without slack.
    normals = np.vstack((-rows[1 : 1 + n_eq], rows[1:], identity, -identity)) * size
    slacks = np.r_[np.zeros(2 * n_eq), values[1 + n_eq :], x - problem.lower, problem.upper - x]
    usable = np.isfinite(slacks) & normals.any(axis=1)
    system = np.vstack((normals[usable].T, np.diag(np.maximum(slacks[usable], 0.0))))
    target = np.r_[rows[0] * size, np.zeros(usable.sum())] / max(1.0, abs(values[0]))
    if not usable.any():
        return float(np.linalg.norm(target))
    return float(nnls(system / np.abs(system).max(axis=0), target, maxiter=100 * target.size)[1])


def margin(value: float) -> float:
    return OBJECTIVE * (abs(value) if abs(value) > ACCURATE else 1.0)


def judge(problem: Problem, x: np.ndarray) -> Verdict:
    objective, worst = problem.values(x)[0], violation(problem, x)
    if not (np.isfinite(objective) and worst < VIOLATION):
        return Verdict()
    best = any(objective < value + margin(value) for value in problem.known[:1])
    local = any(abs(objective - value) < margin(value) for value in problem.known)
    accurate = worst < ACCURATE and any(
        abs(objective - value) < ACCURATE * max(1.0, abs(value)) for value in problem.known
    )
    solved = best or local or accurate or kkt_residual(problem, x) < STATIONARY
    return Verdict(True, solved, best, accurate)
