"""Whether each solver's claim of success or failure is true, on problems with known minima."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from . import traps
from .judge import Verdict, judge
from .page import table
from .problem import Problem
from .runs import Bench, Outcome, attempt
from .solvers import COMPARED, Setup, has_nlpql

SEEDS = 20


def verdict(problem: Problem, x: np.ndarray) -> Verdict:
    """Only the value counts here, since a saddle or a plateau has a small KKT residual too."""
    if not problem.known:
        return Verdict()
    worth = judge(problem, x)
    return worth._replace(solved=worth.best)


def attempt_trap(solvers: list[str], family: str, seed: int) -> list[Outcome]:
    problem, _, derivatives = traps.load(family, seed)
    setups = (Setup(solver, derivatives=derivatives) for solver in solvers)
    return [attempt(problem, setup, verdict=partial(verdict, problem)) for setup in setups]


def counts(runs: Sequence[Outcome]) -> str:
    right = sum(run.solved and bool(run.result.success) for run in runs)
    false, alarms = sum(run.false_success for run in runs), sum(run.false_alarm for run in runs)
    return f"{right} / {false} / {alarms}"


def by_family(bench: Bench) -> str:
    own, *peers = COMPARED
    solvers, seeds = [own, "fsqp", *peers, *["nlpql"] * has_nlpql()], bench.some(range(SEEDS))
    runs = {
        family: bench.map(partial(attempt_trap, solvers, family), seeds)
        for family in traps.FAMILIES
    }
    runs["All"] = [outcomes for by_seed in runs.values() for outcomes in by_seed]
    rows = [[family, *map(counts, zip(*by_seed))] for family, by_seed in runs.items()]
    legend = (
        f"Of {len(seeds)} problems in each family: right successes / false ones / false alarms."
    )
    return f"{legend}\n\n{table(['Family', *solvers], rows)}"
