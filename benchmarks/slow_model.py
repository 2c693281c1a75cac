"""Wall time on Hock and Schittkowski's problem 71 when one simulation takes 20 ms.

Both solvers get the same pool of threads as ``workers``, and no derivatives. A simulation gives
the objective and both constraints, and is run once for each point, so neither solver pays twice
for a point. With ``--uncached`` every call of a function is a simulation of its own. SLSQP takes
``workers`` from SciPy 1.16 on.

    python benchmarks/slow_model.py [--threads 1 2 4 12] [--repeats 3] [--delay 0.02] [--uncached]
"""

import argparse
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy
from scipy.optimize import minimize

from scipy_nlpqlp import nlpqlp

START = [1.0, 5.0, 5.0, 1.0]
BOUNDS = [(1.0, 5.0)] * 4
MINIMUM = 17.0140173
# Given to both solvers, whose defaults differ. This is SLSQP's.
TOLERANCE = 1e-6
# A run counts if it comes this near to the minimum and to feasibility.
ACCURACY = 1e-5


class Simulation:
    """A thread that asks for a point which another is simulating waits for that result."""

    def __init__(self, delay: float, cached: bool) -> None:
        self.results: dict[bytes, tuple[float, float, float]] = {}
        self._delay, self._cached = delay, cached
        self._guard = threading.Lock()
        self._locks: dict[bytes, threading.Lock] = {}

    def __call__(self, x: np.ndarray) -> tuple[float, float, float]:
        key = x.tobytes()
        with self._guard:
            lock = self._locks.setdefault(key, threading.Lock())
        with lock:
            if not self._cached or key not in self.results:
                time.sleep(self._delay)
                self.results[key] = x[0] * x[3] * x[:3].sum() + x[2], x @ x - 40, x.prod() - 25
            return self.results[key]


class Timing(NamedTuple):
    seconds: float
    points: int
    iterations: int


def time_run(method: object, threads: int, simulate: Simulation) -> Timing:
    constraints = [
        {"type": "eq", "fun": lambda x: simulate(x)[1]},
        {"type": "ineq", "fun": lambda x: simulate(x)[2]},
    ]
    with ThreadPoolExecutor(threads) as pool:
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
        timing = Timing(time.perf_counter() - started, len(simulate.results), result.nit)
    cost, equality, inequality = simulate(result.x)
    if max(abs(cost / MINIMUM - 1), abs(equality), -inequality) > ACCURACY:
        raise SystemExit(f"{method} missed the solution with {threads} threads: {result}")
    return timing


def median_run(method: object, threads: int, arguments: argparse.Namespace) -> Timing:
    return statistics.median_low(
        time_run(method, threads, Simulation(arguments.delay, not arguments.uncached))
        for _ in range(arguments.repeats)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2, 3, 4, 6, 8, 12, 24])
    parser.add_argument("--repeats", type=int, default=3, help="the median run is shown")
    parser.add_argument("--delay", type=float, default=0.02, help="seconds for one simulation")
    parser.add_argument("--uncached", action="store_true", help="simulate in every call")
    arguments = parser.parse_args()
    if np.lib.NumpyVersion(scipy.__version__) < "1.16.0":
        raise SystemExit("SLSQP takes workers only from SciPy 1.16 on.")
    print("| Threads | SLSQP: s | points | iterations | nlpqlp: s | points | iterations | Ratio |")
    print("|--:" * 8 + "|")
    for threads in arguments.threads:
        peer, own = (median_run(method, threads, arguments) for method in ("SLSQP", nlpqlp))
        cells = [f"{run.seconds:.3f} | {run.points} | {run.iterations}" for run in (peer, own)]
        print(f"| {threads} | {' | '.join(cells)} | {own.seconds / peer.seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main()
