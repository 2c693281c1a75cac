"""One judged run of one solver on one problem, and many of them on a pool of processes."""

import importlib
import statistics
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from . import s2mpj
from .judge import Verdict, judge
from .meter import Meter
from .problem import Problem
from .solvers import Setup, solve

# Quick mode takes one problem in so many, and divides the sizes of large ones by this.
QUICK = 16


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
    def cost(self) -> int:
        return self.points + self.gradients

    @property
    def false_success(self) -> bool:
        return bool(self.result.success) and not self.solved

    @property
    def false_alarm(self) -> bool:
        return self.verdict.accurate and not self.result.success

    @property
    def paper_success(self) -> bool:
        """Schittkowski also counts any feasible point at which the solver claims success."""
        return self.verdict.best or (self.verdict.feasible and bool(self.result.success))


def percent(hits: Iterable[bool]) -> str:
    return f"{100 * statistics.fmean(hits):.0f}"


def share_solved(runs: Sequence[Outcome]) -> str:
    return f"{percent(run.solved for run in runs)} %"


def median_cost(runs: Sequence[Outcome]) -> str:
    return f"{statistics.median(run.cost for run in runs):.0f}"


def judged(runs: Sequence[Outcome]) -> str:
    solved, false = percent(r.solved for r in runs), percent(r.false_success for r in runs)
    return f"{solved} / {false} / {median_cost(runs)}"


def attempt(
    problem: Problem,
    setup: Setup,
    seed: int = 0,
    verdict: Callable[[np.ndarray], Verdict] | None = None,
) -> Outcome:
    """A ``verdict`` on x takes the place of the judge's on this problem."""
    # Trials go to where the models overflow, and the solvers remark on what they meet there.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        width = setup.options.get("batch_size", 1)
        meter = Meter(problem, setup.noise, setup.other_units, seed, width)
        started = time.perf_counter()
        try:
            full = solve(meter, setup)
        except Exception as error:  # A solver that raises has lost this problem, and no other.
            result = OptimizeResult(success=False, status=type(error).__name__, message=str(error))
            return Outcome(Verdict(), result, meter.points, meter.gradients, np.nan)
        seconds = time.perf_counter() - started - meter.seconds
        kept = "success", "status", "message", "nit", "nfev", "njev", "nrounds"
        result = OptimizeResult({key: full.get(key) for key in kept}, x=full.x / meter.x_units)
        worth = verdict(result.x) if verdict else judge(problem, result.x)
        return Outcome(worth, result, meter.points, meter.gradients, seconds)


def attempt_all(load: Callable[[str], Problem], setups: list[Setup], name: str) -> list[Outcome]:
    """The name seeds the noise and the units, so that they do not depend on the other problems."""
    return [attempt(load(name), setup, zlib.crc32(name.encode())) for setup in setups]


def one_blas_thread() -> None:
    importlib.import_module("threadpoolctl").threadpool_limits(1)


@dataclass(frozen=True)
class Bench:
    """How the command line wants the parts to be run, and their rows for the README's table."""

    quick: bool = False
    write: bool = False
    jobs: int = 1
    headlines: dict[str, dict[str, str]] = field(default_factory=dict)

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
