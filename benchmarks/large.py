"""Time on large problems with exact derivatives, as a ratio to SLSQP's in the same run.

The first table sets the solvers side by side. The second gives nlpqlp's time and peak memory as
the problems grow, at sizes that SLSQP cannot reach. The memory is what Python and NumPy allocate
during the solve, the model's Jacobians included; it is traced in a run of its own, because tracing
takes time. Both solvers use the BLAS threads that the environment sets.

    python benchmarks/large.py [--only ratios|growth] [--shrink 10]
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from scipy_nlpqlp import nlpqlp

# The arguments of minimize.
Call = dict[str, Any]

# SLSQP's tolerance is absolute, and at its default it stops far from these minima.
SLSQP = {"method": "SLSQP", "tol": 1e-9, "options": {"maxiter": 500}}
NLPQLP = {"method": nlpqlp}


def heated_rod(n: int) -> Call:
    """Heat a radiating rod towards a profile, under limits on the heating and the temperature.

    The variables are the temperatures y and the heating u at n / 2 points, and -y'' + y^3 = u
    is discretised by central differences.
    """
    points = n // 2
    spacing = np.pi / (points + 1)
    wanted = 1.5 * np.sin(spacing * np.arange(1, points + 1)) ** 2
    target = np.concatenate((wanted, np.zeros(points)))
    weights = spacing * np.repeat([1.0, 1e-2], points)
    conduction = (2 * np.eye(points) - np.eye(points, k=1) - np.eye(points, k=-1)) / spacing**2

    def balance(x: np.ndarray) -> np.ndarray:
        y, u = x[:points], x[points:]
        return -np.diff(y, 2, prepend=0, append=0) / spacing**2 + y**3 - u

    def balance_jacobian(x: np.ndarray) -> np.ndarray:
        return np.hstack((conduction + np.diag(3 * x[:points] ** 2), -np.eye(points)))

    return {
        "fun": lambda x: 0.5 * weights @ (x - target) ** 2,
        "jac": lambda x: weights * (x - target),
        "x0": np.zeros(2 * points),
        "bounds": Bounds(np.repeat([-np.inf, 0.0], points), np.repeat([1.1, 2.5], points)),
        "constraints": {"type": "eq", "fun": balance, "jac": balance_jacobian},
    }


def portfolio(n: int) -> Call:
    """The least variance for a given return, long only, with a cap on each of ten sectors."""
    rng = np.random.default_rng(1)
    exposures, specific = rng.normal(0.3, 0.5, (n, 5)), rng.uniform(0.5, 2.0, n)
    returns = rng.uniform(0.0, 2.0, n)
    sectors = 1.0 * (np.arange(n) % 10 == np.arange(10)[:, None])
    # Less than equal shares of each sector's best asset yield, so it can be had at any size.
    demanded = 0.85 * (sectors * returns).max(axis=1).mean()
    rows, limits = np.vstack((returns, -sectors)), np.append(demanded, np.full(10, -0.12))
    return {
        "fun": lambda w: np.sum((w @ exposures) ** 2) + specific @ w**2,
        "jac": lambda w: 2 * (exposures @ (w @ exposures) + specific * w),
        "x0": np.full(n, 1 / n),
        "bounds": Bounds(0.0, 1.0),
        "constraints": [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: np.ones(n)},
            {"type": "ineq", "fun": lambda w: rows @ w - limits, "jac": lambda w: rows},
        ],
    }


def uniform_fit(m: int) -> Call:
    """Fit a + b exp(c t) to sqrt(1 + 3 t) with the least largest error e, at m / 2 points."""
    t = np.tile(np.linspace(0.0, 1.0, m // 2), 2)
    sides, data = np.repeat([1.0, -1.0], m // 2), np.sqrt(1 + 3 * t)

    def room(x: np.ndarray) -> np.ndarray:
        a, b, c, error = x
        return error + sides * (a + b * np.exp(c * t) - data)

    def room_jacobian(x: np.ndarray) -> np.ndarray:
        decay = sides * np.exp(x[2] * t)
        return np.column_stack((sides, decay, x[1] * t * decay, np.ones(t.size)))

    return {
        "fun": lambda x: x[3],
        "jac": lambda x: np.array([0.0, 0.0, 0.0, 1.0]),
        "x0": np.array([2.0, -1.0, -1.0, 1.0]),
        "constraints": {"type": "ineq", "fun": room, "jac": room_jacobian},
    }


Sizes = dict[Callable[[int], Call], tuple[int, ...]]

# The number of variables, and for the fit the number of constraints.
COMPARED: Sizes = {heated_rod: (600,), portfolio: (500,), uniform_fit: (200_000,)}
GROWN: Sizes = {
    heated_rod: (200, 2_000),
    portfolio: (200, 2_000),
    uniform_fit: (200_000, 2_000_000),
}


def timed(call: Call, solver: Call) -> tuple[float, OptimizeResult]:
    started = time.perf_counter()
    result = minimize(**call, **solver)
    return time.perf_counter() - started, result


def peak_megabytes(call: Call) -> float:
    tracemalloc.start()
    minimize(**call, **NLPQLP)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def cells(seconds: float, result: OptimizeResult) -> str:
    outcome = f"{result.fun:.7g}" + ("" if result.success else " (failed)")
    return f"{seconds:.3f} | {result.nit} | {outcome}"


def print_ratios(shrink: int) -> None:
    print("| Problem | Size | SLSQP: s | iterations | f | nlpqlp: s | iterations | f | Ratio |")
    print("|---" + "|--:" * 8 + "|")
    for build, sizes in COMPARED.items():
        for size in (size // shrink for size in sizes):
            peer, own = (timed(build(size), solver) for solver in (SLSQP, NLPQLP))
            figures = f"{cells(*peer)} | {cells(*own)} | {own[0] / peer[0]:.3f}"
            print(f"| {build.__name__} | {size} | {figures} |", flush=True)


def print_growth(shrink: int) -> None:
    print("| Problem | Size | nlpqlp: s | iterations | f | Peak MB |")
    print("|---" + "|--:" * 5 + "|")
    for build, sizes in GROWN.items():
        for size in (size // shrink for size in sizes):
            call = build(size)
            figures = f"{cells(*timed(call, NLPQLP))} | {peak_megabytes(call):.1f}"
            print(f"| {build.__name__} | {size} | {figures} |", flush=True)


def main() -> None:
    tables = {"ratios": print_ratios, "growth": print_growth}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=tables, help="print this table alone")
    parser.add_argument("--shrink", type=int, default=1, help="divide all sizes by this")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else tables:
        tables[name](arguments.shrink)
        print()


if __name__ == "__main__":
    main()
