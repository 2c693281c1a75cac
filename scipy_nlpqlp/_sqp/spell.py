"""Tells progress from luck in a noisy run."""

import numpy as np

from .iterate import Iterate
from .subproblem import Step

# A violation is charged at this multiple of its multiplier, so that none can pay for itself.
VIOLATION_CHARGE = 1.5
# Halving the violation is progress too, down to this many sizes. Below, the steps that wander along
# the constraints cause as much.
WANDERING_VIOLATION = 1e-3


class Spell:
    """The iterates since the last one that was better than those before it beyond doubt."""

    def __init__(self, first: Iterate) -> None:
        # Without noise none is ever looked at, and each holds on to a Jacobian.
        self.iterates = [first] if first.is_noisy else []
        self._least_violation = first.infeasibility

    def extend(self, iterate: Iterate, step: Step, tolerated: float) -> bool:
        """Take in the iterate that ``step`` led to. True if it is progress, and starts afresh."""
        first = self.iterates[0]
        gain = level(first, step) - level(iterate, step)
        closer = WANDERING_VIOLATION < self._least_violation > 2.0 * iterate.infeasibility
        if not closer and gain <= tolerated + first.noise(step) + iterate.noise(step):
            self.iterates.append(iterate)
            return False
        self.iterates = [iterate]
        self._least_violation = min(self._least_violation, iterate.infeasibility)
        return True

    def settled(self, step: Step) -> list[tuple[Iterate, Step]]:
        """The later two thirds of the iterates that are not clearly worse than the first."""
        first = self.iterates[0]
        ceiling = level(first, step) + 2.0 * first.noise(step)
        kept = [(i, i.step) for i in self.iterates if i.step and level(i, step) <= ceiling]
        return kept[len(kept) // 3 :]


def level(iterate: Iterate, step: Step) -> float:
    """The objective with the violation charged at the step's multipliers."""
    charge = float(np.abs(step.multipliers).dot(iterate.broken))
    return iterate.objective + VIOLATION_CHARGE * charge
