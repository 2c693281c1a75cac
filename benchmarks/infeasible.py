"""What it costs to learn that a problem has no solution, for small models and for sparse ones."""

import importlib
import time
from collections.abc import Callable
from typing import NamedTuple

from scipy.optimize import OptimizeResult

from scipy_nlpqlp import IFail, nlpqlp

from . import overasked
from .page import figure, table
from .runs import QUICK, Bench, attempt
from .solvers import MAXITER, Setup

# Each model, with a parameter at which it has a solution and one at which it has none.
SMALL = {
    "Disc and half-plane": (overasked.disc, 0.5, 2.0),
    "Can, too low": (overasked.can, 12.0, 9.0),
    "Beam, light and stiff": (overasked.beam, 46.0, 40.0),
    "Two spheres, apart": (overasked.spheres, 1.0, 3.0),
    "Portfolio, over budget": (overasked.portfolio, 0.3, 0.4),
    "Column, light and stiff": (overasked.column, 2.0, 1.2),
}
LARGE = {"Inventory": (overasked.Inventory, 100.0, 10.0), "Chain": (overasked.Chain, 1.3, 0.9)}
SIZE, REPEATS = 10_000, 3
# Ipopt takes too long on the infeasible form of this model, and overruns its own limit on the time.
TOO_SLOW = "Chain", "Ipopt"
# The field of its result by which each solver says that the constraints cannot be met.
SAYS_INFEASIBLE = {
    "nlpqlp": ("status", IFail.INFEASIBLE),
    "SLSQP": ("status", 4),
    "Ipopt": ("message", "Infeasible_Problem_Detected"),
}

Model = overasked.Inventory | overasked.Chain
Solve = Callable[[], OptimizeResult]


class Timed(NamedTuple):
    seconds: float
    result: OptimizeResult


def ending(solver: str, result: OptimizeResult) -> str:
    field, value = SAYS_INFEASIBLE[solver]
    if result.get(field) == value:
        return "infeasible"
    return "success" if result.success else "no verdict"


def small_models() -> str:
    rows = []
    for name, (model, enough, too_much) in SMALL.items():
        problem = model(too_much)
        runs = {solver: attempt(problem, Setup(solver)) for solver in SAYS_INFEASIBLE}
        cells = [f"{run.points:,}, {ending(solver, run.result)}" for solver, run in runs.items()]
        twin = attempt(model(enough), Setup())
        cells.append(f"{twin.points:,}" if twin.solved else "unsolved")
        rows.append([name, problem.start.size, *cells])
    return table(["Model", "n", *SAYS_INFEASIBLE, "nlpqlp on the feasible twin"], rows)


def by_nlpqlp(model: Model, hessians: bool) -> Solve:
    call = model.call(hessians)
    return lambda: nlpqlp(**call, sparse=True)  # Quick mode's size would go the dense way.


def by_ipopt(model: Model) -> Solve:
    casadi = importlib.import_module("casadi")
    x = casadi.MX.sym("x", model.start.size)
    objective, constraints, limits = model.in_symbols(casadi, x)
    options = {"print_level": 0, "sb": "yes", "max_iter": MAXITER}
    problem = {"x": x, "f": objective, "g": constraints}
    ipopt = casadi.nlpsol("ipopt", "ipopt", problem, {"print_time": False, "ipopt": options})

    def solve() -> OptimizeResult:
        ipopt(x0=model.start, **limits)
        stats = ipopt.stats()
        calls = max(stats["n_call_nlp_f"], stats["n_call_nlp_g"])
        return OptimizeResult(success=stats["success"], message=stats["return_status"], nfev=calls)

    return solve


def best_time(solve: Solve, repeats: int) -> Timed:
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        result = solve()
        seconds.append(time.process_time() - started)
    return Timed(min(seconds), result)


def pair_of_runs(solver: str, twin: Timed, run: Timed) -> list[object]:
    def seconds(timed: Timed, expected: str) -> str:
        end = ending(solver, timed.result)
        return figure(timed.seconds) + f" ({end})" * (end != expected)

    return [
        seconds(twin, "success"),
        seconds(run, "infeasible"),
        figure(run.seconds / twin.seconds),
        f"{twin.result.nfev:,} / {run.result.nfev:,}",
        f"{len(run.result.conflict):,}" if "conflict" in run.result else "n/a",
    ]


def sparse_models(n: int, repeats: int) -> str:
    entrants: dict[str, Callable[[Model], Solve]] = {
        "nlpqlp": lambda model: by_nlpqlp(model, hessians=True),
        "nlpqlp, no Hessians": lambda model: by_nlpqlp(model, hessians=False),
        "Ipopt": by_ipopt,
    }
    rows = []
    for name, (model, enough, too_much) in LARGE.items():
        for entrant, prepare in entrants.items():
            twin = best_time(prepare(model(n, enough)), repeats)
            if (name, entrant) == TOO_SLOW:
                cells = [figure(twin.seconds), "not run", "", twin.result.nfev, "n/a"]
            else:
                run = best_time(prepare(model(n, too_much)), repeats)
                cells = pair_of_runs(entrant.split(",")[0], twin, run)
            rows.append([f"{name}, n = {n:,}", entrant, *cells])
    head = ["Feasible: s", "Infeasible: s", "Ratio", "Evaluations", "Size of the conflict"]
    return table(["Model", "Solver", *head], rows, words=2)


def verdicts(bench: Bench) -> str:
    n, repeats = (2 * (SIZE // QUICK // 2), 1) if bench.quick else (SIZE, REPEATS)
    return f"{small_models()}\n\n{sparse_models(n, repeats)}"
