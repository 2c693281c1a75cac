"""Problems solved under noise: the paper's three variants, our default, and SLSQP.

As in Schittkowski, "A robust implementation of a sequential quadratic programming algorithm with
successive error restoration", every value is multiplied by 1 + level * u, with a fresh u uniform
in (-1, 1). Answers are judged on the exact functions, whatever the solver claims. The paper's
variants get a difference step that suits the noise, and `noise=0` turns our handling of it off.

    python benchmarks/noise.py [--levels 0 1e-6 1e-4 1e-2] [--seeds 3]
"""

import argparse
import statistics
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import suite
from suite import Function, Problem

from scipy_nlpqlp import nlpqlp

RANDOM_PROBLEMS = 4
LARGER_SIZE = 15
CLASSIC = {"scale": False, "line_search": "classic", "diff_method": "2-point", "noise": 0}

# The method, and its options for a level of noise.
VARIANTS: dict[str, tuple[Any, Callable[[float], dict[str, Any]]]] = {
    "Monotone": (nlpqlp, lambda e: CLASSIC | {"eps": e**0.5, "nonmonotone": 0, "restart_scale": 0}),
    "Non-monotone": (nlpqlp, lambda e: CLASSIC | {"eps": e**0.5, "restart_scale": 0}),
    "With restarts": (nlpqlp, lambda e: CLASSIC | {"eps": e**0.5}),
    "Default, told": (nlpqlp, lambda e: {"noise": e}),
    "Default, untold": (nlpqlp, lambda e: {}),
    "SLSQP, fitted step": ("SLSQP", lambda e: {"eps": e**0.5} if e else {}),
    "SLSQP, untold": ("SLSQP", lambda e: {}),
}


class Outcome(NamedTuple):
    solved: bool
    claimed: bool
    points: int


def attempt(problem: Problem, level: float, seed: int, variant: str) -> Outcome:
    generator = np.random.default_rng(seed)

    def disturb(function: Function) -> Function:
        def noisy(x: np.ndarray) -> np.ndarray:
            value = np.asarray(function(x))
            return value * (1 + level * generator.uniform(-1, 1, value.shape))

        return noisy

    method, options = VARIANTS[variant]
    result = suite.solve(suite.wrapped(problem, disturb), method, **options(level))
    return Outcome(suite.is_solved(problem, result.x), bool(result.success), result.nfev)


def summarize(outcomes: list[Outcome]) -> str:
    solved = statistics.fmean(outcome.solved for outcome in outcomes)
    false = statistics.fmean(outcome.claimed and not outcome.solved for outcome in outcomes)
    points = statistics.median(outcome.points for outcome in outcomes)
    return f"{100 * solved:.0f} / {100 * false:.0f} / {points:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--levels", type=float, nargs="+", default=[0, 1e-6, 1e-4, 1e-2])
    parser.add_argument("--seeds", type=int, default=3, help="runs of each problem at each level")
    arguments = parser.parse_args()
    # Gradients that are mere noise send trials to where the models overflow.
    warnings.simplefilter("ignore", RuntimeWarning)
    problems = suite.small_problems(RANDOM_PROBLEMS) + suite.larger_problems(LARGER_SIZE)
    print(f"{len(problems)} problems, {arguments.seeds} seeds.", end=" ")
    print("A cell holds: % solved / % false successes / median points.\n")
    names = [f"{level:.0e}".replace("e-0", "e-") if level else "0" for level in arguments.levels]
    suite.print_head(["Noise", *names])
    for variant in VARIANTS:
        cells = []
        for level in arguments.levels:
            runs = enumerate(problems * (arguments.seeds if level else 1))
            cells.append(summarize([attempt(p, level, seed, variant) for seed, p in runs]))
        suite.print_row([variant, *cells])


if __name__ == "__main__":
    main()
