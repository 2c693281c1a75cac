"""Tells progress from a stall, and remembers what has been tried since the last real gain."""

import math
from collections import deque

from .._base.arrays import Vector, all_finite, largest
from .._base.feasibility import violations
from .._derivatives.points import Sample
from .._sqp.history import TOLERABLE_VIOLATION
from .._sqp.iterate import Iterate
from .._sqp.line import Line, Move
from .._sqp.step import Step
from .._sqp.termination import HIDDEN_GAIN_ERRORS, TerminationCriteria
from .noise.window import NoiseWindow

# A step is idle if it gains less than this share of the tolerance.
IDLE_GAIN = 1e-3
# So many idle steps in a row count as a failed line search.
IDLE_STEPS = 2
# Noise hides real gains for some steps, and for more of them the stronger it is. The limit then
# grows from the first number to the second, which it reaches when the noise is this share of F.
NOISY_IDLE_STEPS = 4, 15
STRONG_NOISE = 1e-2
# On a smooth function, a step that is cut to this share and to this scaled length gains about half
# of what its slope promises.
DEEP_CUT, DEEP_CUT_LENGTH = 0.1, 1e-2
# A share outside this range is luck, and a first sign of noise or of a wrong gradient.
PLAUSIBLE_SHARES = 0.1, 3.0
# With very many rows, only so many of their past values are kept.
MOST_PAST_VALUES = 5_000_000


class ProgressMonitor:
    """The loop and the safeguards tell it what they have done.

    Attributes
    ----------
    past_values
        The rows at the start of the last accepted steps.
    best_trial
        The feasible point with the least objective, whether or not it became an iterate.
    window
        Under noise, the iterates since the last clear gain.
    was_restarted, was_noise_measured
        Whether that has happened since the last real gain.
    line
        The search that shows how much is left to gain, if there was one since the last real gain.
        It is the first after a restart of B, since that one goes along the gradient. Without a
        restart it is the latest.
    has_left_line
        Whether the run has moved since that search began.
    """

    line: Line | None
    was_restarted: bool

    def __init__(
        self, termination: TerminationCriteria, start: Iterate, memory: int, n_eq: int
    ) -> None:
        self._termination = termination
        self._n_eq = n_eq
        memory = min(memory, MOST_PAST_VALUES // start.point.values.size + 1)
        self.past_values: deque[Vector] = deque(maxlen=memory)
        self.best_trial: Sample | None = None
        self._least_objective = math.inf
        self._consider(start.point.sample(), start)
        self.window = NoiseWindow(start)
        self.has_left_line = False
        self._idle_steps = 0
        self.note_gain()

    def is_stalled(self, iterate: Iterate, step: Step) -> bool:
        if not self._idle_steps or self._termination.is_beyond_tolerance(step):
            return False
        if not iterate.is_noisy:
            return self._idle_steps >= IDLE_STEPS
        least, most = NOISY_IDLE_STEPS
        strong = STRONG_NOISE * self._termination.objective.at(iterate)
        noise = iterate.lagrangian_error(step)
        limit = most if noise >= strong else least + (most - least) * (noise / strong) ** 0.25
        return bool(self._idle_steps >= limit)

    def note_search(self, line: Line) -> None:
        if self.line is None or not self.was_restarted:
            self.line, self.has_left_line = line, False

    def note_move(self, old: Iterate, move: Move, new: Iterate) -> None:
        self.past_values.append(old.point.values)
        for trial in move.line.trials:
            self._consider(trial.sample, new)
        self.has_left_line = True
        tolerated = self._termination.tolerated_gain(old)
        if new.is_noisy:
            has_gained = self.window.add(new, move.line.step, tolerated)
            is_idle = not has_gained
        else:
            is_idle, has_gained = _rate(move, tolerated)
        self._idle_steps = self._idle_steps + 1 if is_idle else 0
        if has_gained:
            self.note_gain()

    def _consider(self, sample: Sample, near: Iterate) -> None:
        values = sample.values
        if values.item(0) < self._least_objective and self._is_feasible(values, near):
            self.best_trial, self._least_objective = sample, values.item(0)

    def _is_feasible(self, values: Vector, near: Iterate) -> bool:
        """Relative to the scale as well, since the user's units may be tiny."""
        if values is near.point.values:  # The iterate has measured these already.
            worst = near.infeasibility
            return not worst or (
                worst <= TOLERABLE_VIOLATION and largest(near.violations) <= TOLERABLE_VIOLATION
            )
        broken = violations(values[1:], self._n_eq)
        is_met = (
            largest(broken) <= TOLERABLE_VIOLATION
            and largest(broken / near.row_scale[1:]) <= TOLERABLE_VIOLATION
        )
        return is_met and all_finite(values)

    def note_failure(self) -> None:
        self._idle_steps = 0

    def note_gain(self) -> None:
        """Real progress makes all remedies worth trying again."""
        self.line = None
        self.was_restarted = self.was_noise_measured = False

    def note_restart(self) -> None:
        self.was_restarted, self.line = True, None

    def note_new_derivatives(self) -> None:
        """A search that went by the old derivatives shows nothing any more."""
        self.line = None

    def note_jump(self, iterate: Iterate) -> None:
        """The run goes on from another point, which no search has led to."""
        self.line, self.window = None, NoiseWindow(iterate)

    def note_noise_measured(self, iterate: Iterate, was_noisy: bool) -> None:
        self.was_noise_measured = True
        if not was_noisy:
            self.window = NoiseWindow(iterate)

    def note_noise_adapted(self, iterate: Iterate) -> None:
        """With differences that suit the noise, another restart is worth trying."""
        self.note_jump(iterate)
        self.was_restarted = False


def _rate(move: Move, tolerated: float) -> tuple[bool, bool]:
    """Whether a step without noise was idle, and whether it gained more than is ``tolerated``."""
    line, alpha = move.line, move.trial.alpha
    gain, length = line.value - move.trial.merit, alpha * line.step.length
    is_idle = gain <= 0.5 * HIDDEN_GAIN_ERRORS * line.error + IDLE_GAIN * tolerated
    if length < DEEP_CUT_LENGTH and alpha < DEEP_CUT * line.first:
        is_idle |= not PLAUSIBLE_SHARES[0] < gain / (-alpha * line.slope) < PLAUSIBLE_SHARES[1]
    return is_idle, not is_idle and gain > tolerated
