"""Rounds of evaluations against the number of workers, by simulation, beside SLSQP.

A round is one wait for up to ``width`` points, each of which gives the objective and all
constraints. Our rounds are ``result.nrounds``. SLSQP is charged one round for each trial, and
ceil(n / width) for each gradient; the differences of its constraints are taken to come free
with those of the objective. Both solvers get SLSQP's tolerance and no derivatives.

    python benchmarks/rounds.py [--widths 1 10 1000] [--sizes 20 100] [--seeds 10]
"""

import argparse
import math
import statistics
from collections.abc import Sequence

import suite
from scipy.optimize import OptimizeResult
from suite import Problem

from scipy_nlpqlp import nlpqlp

TOLERANCE = 1e-6
WIDTHS = [1, 2, 3, 5, 10, 20, 50, 100, 200, 500, 1000]
# SLSQP needs more than the usual limit for the longest chain of valleys.
MAXITER = 2000


def slsqp_rounds(result: OptimizeResult, width: int) -> int:
    n = result.x.size
    trials = result.nfev - n * result.njev
    return int(trials + result.njev * math.ceil(n / width))


def compare(problems: list[Problem], widths: Sequence[int]) -> tuple[list[str], str]:
    """A cell for each width, over the problems that all runs solve, and a note on the others."""
    options = {"ftol": TOLERANCE, "maxiter": MAXITER}
    kept, own_misses, peer_misses = [], 0, 0
    for problem in problems:
        peer = suite.solve(problem, "SLSQP", **options)
        own = [suite.solve(problem, nlpqlp, batch_size=width, **options) for width in widths]
        own_missed = not all(suite.is_solved(problem, result.x) for result in own)
        peer_missed = not suite.is_solved(problem, peer.x)
        own_misses, peer_misses = own_misses + own_missed, peer_misses + peer_missed
        if not (own_missed or peer_missed):
            kept.append((peer, own))
    cells = []
    for index, width in enumerate(widths):
        ours = statistics.geometric_mean(own[index].nrounds for _, own in kept)
        theirs = statistics.geometric_mean(slsqp_rounds(peer, width) for peer, _ in kept)
        waits = statistics.geometric_mean(
            own[index].nrounds / (own[index].nit + 1) for _, own in kept
        )
        cells.append(f"{ours:.0f} / {theirs:.0f} | {ours / theirs:.2f} | {waits:.1f}")
    note = f"{len(kept)} of {len(problems)} problems"
    if len(kept) < len(problems):
        note += f" (SLSQP misses {peer_misses}, nlpqlp {own_misses} at some width)"
    return cells, note


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--widths", type=int, nargs="+", default=WIDTHS)
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 100])
    parser.add_argument("--seeds", type=int, default=10, help="random problems among the small")
    arguments = parser.parse_args()
    groups = {"n = 2 to 8": suite.small_problems(arguments.seeds)}
    groups |= {f"n = {n}": suite.larger_problems(n) for n in arguments.sizes}
    columns, notes = zip(*(compare(problems, arguments.widths) for problems in groups.values()))
    suite.print_head(["Width", *(cell for name in groups for cell in (name, "Ratio", "Waits"))])
    for row in zip(arguments.widths, *columns):
        suite.print_row(row)
    print("\nCounted: " + "; ".join(f"{name}: {note}" for name, note in zip(groups, notes)) + ".")


if __name__ == "__main__":
    main()
