"""How far the linearised terms can be trusted.

Terms that are nearly dependent send a step far along a direction that gains little, and shortening
that step does not turn it. So the subproblem keeps within a radius, which follows how well the
steps keep their promises. The line search stays, and the length that it accepts is the next radius.
"""

import numpy as np

from ..._base.arrays import TINY, largest
from ..._derivatives.points import Point
from ..._safeguards.step_limits import LONGEST_STEP
from ..._sqp.iterate import Iterate
from ..._sqp.line import Line, Move

# The radius at the start. Parameters that jump early tend to land on a plateau, or beyond a pole.
FIRST_RADIUS = 0.25
# With this radius, the line search may still try the full step.
LONGEST_TRUST_RADIUS = 0.9 * LONGEST_STEP
# A variable's length is at least this share of its scale, so that it can always get across 0.
SHORTEST_LENGTH = 1e-8
# It falls by this factor at most from one iteration to the next.
TRUST_DECAY = 0.5
# The radius shrinks after a step that keeps less than the first share of its promise, and grows
# after one that keeps the second, by this factor.
POOR_RATIO, GOOD_RATIO, TRUST_FACTOR = 0.25, 0.75, 2.0
# It grows further if the terms would still be linear to within this share.
TOLERATED_NONLINEARITY = 0.05
# A promise of fewer errors than this is kept or broken by luck.
TELLING_ERRORS = 2.0


class TrustRegion:
    """No variable should move further than ``radius`` times its entry in ``lengths``.

    The region ``is_open`` for the first step after a restart. That step may have a scaled length
    of 1, because it must show how much is left to gain.
    """

    def __init__(self, n: int) -> None:
        self.lengths = np.zeros(n)
        self.start()

    def start(self) -> None:
        self.radius, self.is_open = FIRST_RADIUS, False

    def open(self) -> None:
        self.radius, self.is_open = 1.0, True

    def centre_on(self, iterate: Iterate) -> None:
        """A variable's length is its magnitude, or more if that has little effect on the terms.

        The scales remember the start, but a factor that has fallen by decades must move in
        proportion to what it is now.
        """
        point, x_scale = iterate.point, iterate.x_scale
        slopes = np.linalg.norm(point.term_jacobian, axis=0)
        effective = np.linalg.norm(point.terms) / (slopes + TINY)
        lengths = np.maximum(np.maximum(np.abs(point.x), effective), TRUST_DECAY * self.lengths)
        lengths = np.clip(lengths, SHORTEST_LENGTH * x_scale, x_scale)
        self.lengths = np.where(self.is_open | (point.x == 0), x_scale, lengths)

    def update(self, move: Move, was_held_back: bool) -> None:
        """Choose the next radius by how the accepted step has done."""
        self.is_open = False
        self.radius = min(self._next_radius(move, was_held_back), LONGEST_TRUST_RADIUS)

    def _next_radius(self, move: Move, was_held_back: bool) -> float:
        line, alpha = move.line, move.trial.alpha
        if predicted_gain(line, line.first) < TELLING_ERRORS * line.error:
            # Only a longer step could show a gain.
            return self.radius * (TRUST_FACTOR**2 if was_held_back else 1.0)
        merit = min(trial.merit for trial in line.trials if trial.alpha == alpha)
        share = (line.value - merit) / predicted_gain(line, alpha)
        growth = (
            1.0 / TRUST_FACTOR
            if share < POOR_RATIO
            else TRUST_FACTOR
            if share >= GOOD_RATIO
            else 1.0
        )
        is_whole = alpha >= line.first
        if share >= GOOD_RATIO and is_whole and line.arc is None:
            growth = max(growth, _linear_reach(line.iterate.point, move.point))
        radius = growth * alpha * largest(np.abs(line.step.direction) / self.lengths)
        # A step that ended well short of the radius says nothing against it.
        return max(radius, self.radius) if is_whole and share >= POOR_RATIO else radius


def predicted_gain(line: Line, alpha: float) -> float:
    """The gain that the subproblem expects at a length, and never 0. Beyond 1 it is that at 1."""
    alpha = min(alpha, 1.0)
    return -alpha * (line.slope + 0.5 * alpha * min(line.step.curvature, -line.slope)) + TINY**2


def _linear_reach(old: Point, new: Point) -> float:
    """Over how many such steps the terms are nearly linear."""
    linear = old.term_jacobian.dot(new.x - old.x)
    remainder = np.linalg.norm(new.terms - old.terms - linear)
    return float(TOLERATED_NONLINEARITY * np.linalg.norm(linear) / (remainder + TINY))
