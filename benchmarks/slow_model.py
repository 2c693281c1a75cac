"""Wall time on Hock and Schittkowski's problem 71 when one simulation takes 20 ms.

Both solvers get the same pool of threads as ``workers``, and no derivatives. A simulation gives
the objective and both constraints, and is run once for each point, so neither solver pays twice
for a point. Uncached, every call of a function is a simulation of its own.
"""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy
from scipy.optimize import minimize

from scipy_nlpqlp import nlpqlp

from .page import table
from .runs import Bench

THREADS = 1, 2, 4, 6, 12, 24
DELAY = 0.02
START = [1.0, 5.0, 5.0, 1.0]
BOUNDS = [(1.0, 5.0)] * 4
MINIMUM = 17.0140173
# Given to both solvers, whose defaults differ. This is SLSQP's.
TOLERANCE = 1e-6
# A run counts if it comes this near to the minimum and to feasibility.
ACCURACY = 1e-5


class Simulation:
    """A thread that asks for a point which another is simulating waits for that result."""

    def __init__(self, cached: bool) -> None:
        self._results: dict[bytes, tuple[float, float, float]] = {}
        self._cached = cached
        self._guard = threading.Lock()
        self._locks: dict[bytes, threading.Lock] = {}

    def __call__(self, x: np.ndarray) -> tuple[float, float, float]:
        key = x.tobytes()
        with self._guard:
            lock = self._locks.setdefault(key, threading.Lock())
        with lock:
            if not self._cached or key not in self._results:
                time.sleep(DELAY)
                self._results[key] = x[0] * x[3] * x[:3].sum() + x[2], x @ x - 40, x.prod() - 25
            return self._results[key]


def time_run(method: object, count: int, cached: bool) -> float:
    simulate = Simulation(cached)
    constraints = [
        {"type": "eq", "fun": lambda x: simulate(x)[1]},
        {"type": "ineq", "fun": lambda x: simulate(x)[2]},
    ]
    with ThreadPoolExecutor(count) as pool:
        started = time.perf_counter()
        result = minimize(
            lambda x: simulate(x)[0],
            START,
            method=method,
            bounds=BOUNDS,
            constraints=constraints,
            tol=TOLERANCE,
            options={"workers": pool.map},
        )
        seconds = time.perf_counter() - started
    cost, equality, inequality = simulate(result.x)
    if max(abs(cost / MINIMUM - 1), abs(equality), -inequality) > ACCURACY:
        raise SystemExit(f"{method} missed the solution with {count} threads: {result}")
    return seconds


def threads(bench: Bench) -> str:
    if np.lib.NumpyVersion(scipy.__version__) < "1.16.0":
        return "Not measured: SLSQP takes `workers` only from SciPy 1.16 on."
    rows = []
    for count in THREADS[-1:] if bench.quick else THREADS:
        row: list[object] = [count]
        for cached in (False, True):
            peer, own = (time_run(method, count, cached) for method in ("SLSQP", nlpqlp))
            row += [f"{peer:.2f}", f"{own:.2f}", f"{own / peer:.2f}"]
        rows.append(row)
    head = ["Each call: SLSQP", "nlpqlp", "Ratio", "Cached: SLSQP", "nlpqlp", "Ratio"]
    return table(["Threads", *head], rows)
