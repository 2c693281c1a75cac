"""One judged run of one solver on one problem, and many of them on a pool of processes."""

import importlib
import importlib.util
import time
import warnings
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from scipy_nlpqlp import nlpqlp

from . import s2mpj
from .judge import Verdict, judge
from .meter import Meter
from .problem import Problem

# The settings of Schittkowski's paper on noise, for the peers. The limit is also our default.
PEER_TOLERANCE, MAXITER = 1e-7, 500
# Quick mode takes one problem in so many, and divides the sizes of large ones by this.
QUICK = 16


@dataclass(frozen=True)
class Setup:
    """A solver by its name, its options, and the form in which it meets the problems."""

    solver: str = "nlpqlp"
    options: dict[str, Any] = field(default_factory=dict)
    derivatives: bool = False
    noise: float = 0.0
    other_units: bool = False


class Outcome(NamedTuple):
    """``seconds`` leaves out the model's. If the solver raised, ``result`` names the error."""

    verdict: Verdict
    result: OptimizeResult
    points: int
    gradients: int
    seconds: float

    @property
    def solved(self) -> bool:
        return self.verdict.solved

    @property
    def false_success(self) -> bool:
        return bool(self.result.success) and not self.solved

    @property
    def paper_success(self) -> bool:
        """Schittkowski also counts any feasible point at which the solver claims success."""
        return self.verdict.best or (self.verdict.feasible and bool(self.result.success))


def has_nlpql() -> bool:
    return importlib.util.find_spec("nlpql") is not None


def solve(solver: str, call: dict[str, Any], options: dict[str, Any]) -> OptimizeResult:
    if solver == "nlpqlp":
        return minimize(**call, method=nlpqlp, options=options)
    options = {"maxiter": MAXITER, **options}
    if solver == "trust-constr":
        return minimize(**call, method=solver, options=options)
    if solver == "SLSQP":
        return minimize(**call, method=solver, tol=PEER_TOLERANCE, options=options)
    # The non-monotone search and the restarts of the paper.
    options |= {"maxnm": 40, "rho": 1e4}
    return importlib.import_module(solver).minimize(**call, tol=PEER_TOLERANCE, options=options)


def attempt(problem: Problem, setup: Setup, seed: int = 0) -> Outcome:
    # Trials go to where the models overflow, and the solvers remark on what they meet there.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        width = setup.options.get("batch_size", 1)
        meter = Meter(problem, setup.noise, setup.other_units, seed, width)
        call = meter.call(setup.derivatives)
        started = time.perf_counter()
        try:
            full = solve(setup.solver, call, setup.options)
        except Exception as error:  # A solver that raises has lost this problem, and no other.
            result = OptimizeResult(success=False, status=type(error).__name__, message=str(error))
            return Outcome(Verdict(), result, meter.points, meter.gradients, np.nan)
        seconds = time.perf_counter() - started - meter.seconds
        kept = "success", "status", "message", "nit", "nfev", "njev", "nrounds"
        result = OptimizeResult({key: full.get(key) for key in kept}, x=full.x / meter.x_units)
        return Outcome(judge(problem, result.x), result, meter.points, meter.gradients, seconds)


def attempt_all(load: Callable[[str], Problem], setups: list[Setup], name: str) -> list[Outcome]:
    """The name seeds the noise and the units, so that they do not depend on the other problems."""
    return [attempt(load(name), setup, zlib.crc32(name.encode())) for setup in setups]


def one_blas_thread() -> None:
    importlib.import_module("threadpoolctl").threadpool_limits(1)


@dataclass(frozen=True)
class Bench:
    """How the command line wants the parts to be run."""

    quick: bool = False
    write: bool = False
    jobs: int = 1

    def some(self, items: Sequence[Any]) -> list[Any]:
        return list(items[:: QUICK if self.quick else 1])

    def map(self, task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        if self.jobs == 1:
            return [task(item) for item in items]
        with ProcessPoolExecutor(self.jobs, initializer=one_blas_thread) as pool:
            return list(pool.map(task, items))

    def run(
        self,
        names: list[str],
        setups: dict[Any, Setup],
        load: Callable[[str], Problem] = s2mpj.load,
    ) -> dict[Any, list[Outcome]]:
        """For each setup, the outcomes in the order of the names."""
        by_problem = self.map(partial(attempt_all, load, list(setups.values())), names)
        return dict(zip(setups, map(list, zip(*by_problem))))
