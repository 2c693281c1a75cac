"""Time and memory on large problems with exact derivatives. The times include the model's."""

import importlib
import math
import multiprocessing
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from scipy_nlpqlp import nlpqlp

from . import models
from .judge import ACCURATE
from .models import Call
from .page import figure, table
from .runs import QUICK, Bench
from .solvers import MAXITER

# SLSQP's tolerance is absolute, and at its default it stops far from these minima.
SLSQP = {"method": "SLSQP", "tol": 1e-9, "options": {"maxiter": MAXITER}}
NLPQLP = {"method": nlpqlp}
# A run is repeated until the runs have taken this many seconds, and the fastest counts.
ENOUGH_SECONDS = 1.0

# Each takes the number of variables or, for the last two, of constraints.
FAMILIES = {
    "Elliptic control": lambda n: models.elliptic(1, round(math.sqrt(n / 2))),
    "Portfolio": models.portfolio,
    "Uniform fit": models.uniform_fit,
    "Sparse polyline": models.polyline,
}
# The sizes beside SLSQP, and those that it cannot reach.
COMPARED = {"Elliptic control": 722, "Portfolio": 500, "Uniform fit": 200_000}
GROWN = {
    "Elliptic control": (200, 2_000),
    "Portfolio": (200, 2_000),
    "Uniform fit": (200_000, 2_000_000),
    "Sparse polyline": (20_000, 200_000),
}
# SLSQP takes a minute at four times this size.
POLYLINE_COMPARED = 5_000


class Timing(NamedTuple):
    seconds: float
    result: OptimizeResult


def timed(
    call: Call, solver: dict[str, Any], threads: int = 1, enough: float = ENOUGH_SECONDS
) -> Timing:
    seconds: list[float] = []
    with importlib.import_module("threadpoolctl").threadpool_limits(threads):
        while sum(seconds) < enough:
            started = time.perf_counter()
            result = minimize(**call, **solver)
            seconds.append(time.perf_counter() - started)
    return Timing(min(seconds), result)


def peak_megabytes(call: Call) -> float:
    """What Python and NumPy allocate, traced in a run of its own because tracing takes time."""
    tracemalloc.start()
    minimize(**call, **NLPQLP)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def shape(call: Call) -> list[str]:
    rows = sum(np.size(constraint["fun"](call["x0"])) for constraint in call["constraints"])
    return [f"{call['x0'].size:,}", f"{rows:,}"]


def cells(call: Call, timing: Timing) -> list[object]:
    """Seconds, iterations, and the objective with a remark if the answer is not sound."""
    result = timing.result
    values = [(part["type"], part["fun"](result.x)) for part in call["constraints"]]
    violation = max(np.max(np.abs(g) if kind == "eq" else -g) for kind, g in values)
    remark = " (infeasible)" if violation > ACCURATE else "" if result.success else " (failed)"
    return [figure(timing.seconds), result.nit, f"{call['fun'](result.x):.6g}{remark}"]


def compared(shrink: int, dense: bool = False) -> dict[str, Call]:
    calls = {name: FAMILIES[name](size // shrink) for name, size in COMPARED.items()}
    return calls | {"Sparse polyline": models.polyline(POLYLINE_COMPARED // shrink, dense=dense)}


@contextmanager
def busy_cores() -> Iterator[None]:
    command = [sys.executable, "-c", "while True: pass"]
    spinning = [subprocess.Popen(command) for _ in range(os.cpu_count() or 1)]
    try:
        yield
    finally:
        for process in spinning:
            process.kill()
            process.wait()


def idle_and_busy(shrink: int, threads: int) -> list[tuple[Timing, Timing]]:
    calls, enough = compared(shrink).values(), ENOUGH_SECONDS / shrink
    idle = [timed(call, NLPQLP, threads, enough) for call in calls]
    with busy_cores():
        return list(zip(idle, [timed(call, NLPQLP, threads, enough) for call in calls]))


def with_threads(shrink: int, threads: int) -> list[tuple[Timing, Timing]]:
    """In a new process, since the solver reads the environment when it is imported."""
    with (
        patch.dict(os.environ, OPENBLAS_NUM_THREADS=str(threads)),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(idle_and_busy, shrink, threads).result()


def ratios(bench: Bench) -> str:
    shrink, rows = QUICK if bench.quick else 1, []
    # SLSQP takes no sparse Jacobian.
    calls = compared(shrink, dense=True).items()
    for (name, call), one, two in zip(calls, with_threads(shrink, 1), with_threads(shrink, 2)):
        peer, own = timed(call, SLSQP, enough=ENOUGH_SECONDS / shrink), one[0]
        slowdowns = [f"{threaded.seconds / alone.seconds:.2f}" for alone, threaded in zip(one, two)]
        ratio = figure(own.seconds / peer.seconds)
        rows.append([name, *shape(call), *cells(call, peer), *cells(call, own), ratio, *slowdowns])
    head = ["Problem", "n", "m", "SLSQP: s", "iterations", "f", "nlpqlp: s", "iterations", "f"]
    elliptic = dict(zip(head, rows[0]))
    bench.headlines["dense"] = {name: str(elliptic[f"{name}: s"]) for name in ("nlpqlp", "SLSQP")}
    return table([*head, "Ratio", "Two threads", "When busy"], rows)


def growth(bench: Bench) -> str:
    rows = []
    for name, sizes in GROWN.items():
        for size in sizes:
            call = FAMILIES[name](size // QUICK if bench.quick else size)
            # The traced run goes first: a system can be very slow to hand out memory that is new.
            peak = figure(peak_megabytes(call))
            rows.append([name, *shape(call), *cells(call, timed(call, NLPQLP)), peak])
    return table(["Problem", "n", "m", "Seconds", "Iterations", "f", "Peak MB"], rows)
