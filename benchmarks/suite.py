"""The problems of the benchmarks, the rule by which an answer counts, and Markdown tables."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from problems import POST_OFFICE, PUBLISHED, Problem, planted

Function = Callable[[np.ndarray], Any]

# The tolerances of Schittkowski's comparisons: of the objective, and of the violation.
OBJECTIVE, VIOLATION = 1e-2, 1e-4
MAXITER = 500


def valley_chain(n: int) -> Problem:
    """Rosenbrock's function in n variables, raised by 1."""
    return Problem(
        lambda x: 1 + np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        np.full(n, 0.5),
        1.0,
        lower=0,
    )


def ellipsoid(n: int) -> Problem:
    """The lowest point of a plane on an ellipsoid whose axes span a factor of 10."""
    weights = np.geomspace(1, 100, n)
    best = -np.sqrt(np.sum(1 / weights))
    return Problem(np.sum, np.full(n, 0.1), best, ineq=lambda x: 1 - weights @ x**2)


def entropy(n: int) -> Problem:
    """The distribution of most entropy with a given mean, which is a geometric one."""
    levels = np.linspace(0, 1, n)
    best = np.exp(-3 * levels) / np.exp(-3 * levels).sum()
    return Problem(
        lambda x: x @ np.log(x),
        np.full(n, 1 / n),
        best @ np.log(best),
        eq=lambda x: [x.sum() - 1, levels @ (x - best)],
        lower=1e-6,
        upper=1,
    )


def small_problems(seeds: int) -> list[Problem]:
    """The published problems of the tests, and a random convex one for each seed."""
    return [POST_OFFICE, *PUBLISHED.values(), *(planted(seed)[0] for seed in range(seeds))]


def larger_problems(n: int) -> list[Problem]:
    return [valley_chain(n), ellipsoid(n), entropy(n)]


def wrapped(problem: Problem, wrap: Callable[[Function], Function]) -> Problem:
    """The problem with each of its functions passed through ``wrap``."""
    functions = {part: getattr(problem, part) for part in ("fun", "eq", "ineq")}
    return replace(problem, **{part: wrap(f) for part, f in functions.items() if f})


def solve(problem: Problem, method: Any, **options: Any) -> OptimizeResult:
    """A run without derivatives."""
    kinds = [kind for kind in ("eq", "ineq") if getattr(problem, kind)]
    return minimize(
        problem.fun,
        np.array(problem.start, float),
        method=method,
        bounds=Bounds(*problem.box),
        constraints=[{"type": kind, "fun": getattr(problem, kind)} for kind in kinds],
        options={"maxiter": MAXITER, **options},
    )


def is_solved(problem: Problem, x: np.ndarray) -> bool:
    excess = problem.fun(x) - problem.best
    return bool(excess < OBJECTIVE * (abs(problem.best) or 1) and problem.violation(x) < VIOLATION)


def print_row(cells: Sequence[object]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_head(cells: Sequence[object]) -> None:
    print_row(cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")
