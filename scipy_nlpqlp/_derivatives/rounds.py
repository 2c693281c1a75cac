"""How to spend the points of one round when several can run at once.

An iteration needs the trials of its line search, and then the difference points at the trial that
was accepted. If spare workers take those of the likeliest trial in the same round, the iteration
waits for the model once instead of twice. Workers that are still spare measure the Hessian there,
which saves iterations.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

# Lengths to try, as multiples of the likeliest one, in the order of their worth: first those that
# bracket it, then a deep cut, then the gaps between.
TRIAL_MULTIPLES = (
    1.0,
    0.4,
    2.0,
    0.15,
    0.65,
    0.04,
    4.0,
    0.01,
    0.25,
    1.4,
    1e-3,
    0.08,
    8.0,
    1e-4,
    0.02,
    1e-5,
)
# So many trials are sent before any worker goes to the gradient at a second trial.
BRACKETING_TRIALS = 3
# Gradients are sent at so many trials at most, and before any worker goes to a higher order.
MOST_GUESSED_GRADIENTS = 4
HIGHER_ORDERS = (4, 2)
# A step from a measured Hessian is seldom far off. So a round that measures it has at most so many
# trials, gradients and Hessians. More would cost points, and save next to no rounds.
NEWTON_TRIALS, NEWTON_GUESSES, NEWTON_HESSIANS = 8, 3, 2


class Round(NamedTuple):
    """So many trials, and ``room`` difference points by formulas of at least ``order``.

    At each of the first ``probed`` trials, ``curvature`` further points measure the Hessian.
    """

    trials: int
    room: int = 0
    order: int = 1
    probed: int = 0
    curvature: int = 0


def plan_round(width: int, cost: Callable[[int], int]) -> Round:
    """``cost`` gives the points of a gradient of at least a given order."""
    gradient = cost(1)
    if not gradient:
        return Round(min(width, len(TRIAL_MULTIPLES)))
    if gradient >= width:
        # The gradient takes further rounds anyway. What its last one leaves free goes to trials.
        trials = min(1 + -(gradient + 1) % width, len(TRIAL_MULTIPLES))
        return Round(trials, width - trials)
    order = highest_order(cost, (width - BRACKETING_TRIALS) // MOST_GUESSED_GRADIENTS)
    gradient = cost(order)
    guesses = min(
        max((width - BRACKETING_TRIALS) // gradient, 1),
        width // (gradient + 1),
        MOST_GUESSED_GRADIENTS,
    )
    return Round(min(width - guesses * gradient, len(TRIAL_MULTIPLES)), guesses * gradient, order)


def plan_with_curvature(width: int, gradient: int, curvature: int) -> Round:
    """A round that measures the Hessian by so many points. What it has no use for stays idle."""
    probed = min(max((width - BRACKETING_TRIALS) // (gradient + curvature), 1), NEWTON_HESSIANS)
    left = width - probed * curvature
    guesses = min(max((left - BRACKETING_TRIALS) // max(gradient, 1), probed), NEWTON_GUESSES)
    trials = min(left - guesses * gradient, NEWTON_TRIALS)
    return Round(trials, min(guesses, trials) * gradient, 1, probed, curvature)


def highest_order(cost: Callable[[int], int], room: int) -> int:
    """The order of the best formula that fits into ``room`` points."""
    return next((order for order in HIGHER_ORDERS if cost(order) <= room), 1)


def whole_rounds(points: int, width: int) -> int:
    return math.ceil(points / width)
