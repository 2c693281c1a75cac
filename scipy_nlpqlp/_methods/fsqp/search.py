"""The search along the arc: constraints first, and the objective only where they hold.

A trial at length t is accepted if it is feasible and

    merit(t) <= reference + alpha t slope.

The reference is the merit at t = 0 in FSQP-AL, and the largest of the last four in FSQP-NL (Zhou
and Tits, "User's Guide for FSQP Version 3.0c"). Lengths are cut by interpolation, not halved.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.arrays import EPSILON, all_finite, largest
from ..._base.codes import IFail, IterationFailed
from ..._base.requests import Asking
from ..._derivatives.points import Sample
from ..._sqp.iterate import Iterate
from ..._sqp.line import Line, Move, Trial
from ..._sqp.line_search import LineSearch
from ..._sqp.problem import ScaledProblem
from ..._sqp.step import Step
from .auxiliary import Restoration
from .correction import SHORTFALL_MULTIPLE, Correction
from .penalty import NONMONOTONE_MEMORY
from .sampler import FeasibleSampler
from .tilting import TiltedDirection

# The share of the promised decrease that a step must deliver.
FEASIBLE_ARMIJO = 0.1
# The limits of a cut. Trials that run at once are the first factor apart.
MILDEST_CUT, DEEPEST_ARC_CUT = 0.5, 0.1
# The first cut is milder: the full step may have come close to a pole, and then says little.
DEEPEST_FIRST_CUT = 0.25
# A step that is feasible for more than this share of its length is only cut by the rest.
NEARLY_ALL = 0.9
# The most trials in one round.
MOST_AT_ONCE = 8
# The most corrections of the first length, and of each later one.
MOST_ARC_CORRECTIONS = 3, 1
# A set without an interior has no inside to aim at. The corrections must then converge onto it, at
# a digit or two each.
CORRECTIONS_WITHOUT_INTERIOR = 8, 8
# FSQP-AL corrects a feasible step before it calls the objective, if that promises this share of
# the step's gain.
ARC_CORRECTION_SHARE = 0.05
# Trials that are all shorter than this share of the first length say nothing of what is left.
TELLING_LENGTH_SHARE = 1e-2
# If none of the longer ones was feasible, phase 1 starts from the trials at these shares.
RESTORED_SHARES = 1.0, 0.1


class _Plan(NamedTuple):
    """What an iteration searches with. FSQP-NL may have a ``local`` direction to try first."""

    sqp_step: Step
    local: Step | None
    reference: float


class FeasibleSearch:
    """Tilts the SQP direction into the feasible set, and searches along it."""

    _plan: _Plan

    def __init__(
        self,
        problem: ScaledProblem,
        sampler: FeasibleSampler,
        line_search: LineSearch,
        tilt: TiltedDirection,
        restore: Restoration,
        is_monotone: bool,
    ) -> None:
        self.settings, self.sampler, self.line_search = problem.settings, sampler, line_search
        self.tilt, self.restore, self._is_monotone = tilt, restore, is_monotone

    def prepare(self, iterate: Iterate, step: Step) -> Line:
        tilt, merit = self.tilt, self.tilt.merit
        # The guide looks back one iterate less if no constraint is nonlinear.
        memory = (
            NONMONOTONE_MEMORY
            if tilt.curved.any() or merit.applies.any()
            else NONMONOTONE_MEMORY - 1
        )
        # Under noise the present value may be a lucky draw, which no trial can match.
        reference = merit.highest(
            iterate, 1 if self._is_monotone and not iterate.is_noisy else memory
        )
        if self._is_monotone:
            local, tilted = None, tilt.monotone(iterate, step)
        else:
            local, tilted = tilt.nonmonotone(iterate, step)
        normals = iterate.point.jacobian[1:]
        self.sampler.feasible_set.update(normals, iterate.x_scale, tilt.has_no_interior)
        if tilted.length <= EPSILON:
            raise IterationFailed(IFail.LINE_SEARCH)
        self._plan = _Plan(step, local, reference)
        return self.line_search.prepare(iterate, tilted)

    def run(self, line: Line) -> Asking[Move]:
        plan, move = self._plan, None
        if plan.local is not None:
            slope = self.tilt.merit.slope(line.iterate, plan.sqp_step.rates)
            local = replace(line, step=plan.local, slope=slope, trials=[])
            move = yield from _ArcSearch(self, local, plan, corrects_early=False).try_once()
        move = move or (yield from _ArcSearch(self, line, plan, self._is_monotone).run())
        if all(trial.alpha < TELLING_LENGTH_SHARE * line.first for trial in line.trials):
            # A stalled run is judged by this line, and such trials must not speak for it.
            line.trials = [trial for trial in line.trials if trial.merit == math.inf]
        if move is None:
            raise IterationFailed(IFail.LINE_SEARCH)
        self.tilt.note_move(move)
        return move


class _ArcSearch:
    """The trials on one line. ``corrects_early`` corrects a step before its objective is known."""

    def __init__(
        self, owner: FeasibleSearch, line: Line, plan: _Plan, corrects_early: bool
    ) -> None:
        self._owner, self._sampler, self._line = owner, owner.sampler, line
        self._reference, self._corrects_early = plan.reference, corrects_early
        self._correction = Correction(line, owner.tilt, plan.sqp_step)
        self._width = min(owner.settings.batch_size, MOST_AT_ONCE)
        # Without noise and penalties, no rounding error excuses a rise of the objective.
        self._may_rise = line.iterate.is_noisy or bool(owner.tilt.merit.applies.any())

    def try_once(self) -> Asking[Move | None]:
        """Go to the end of the direction, if that will do."""
        lengths = [self._line.first]
        return (yield from self._take_any(lengths, (yield from self._screen(lengths))))

    def run(self) -> Asking[Move | None]:
        """Go to the first trial that will do, if there is one."""
        line = self._line
        length, telling = line.first, TELLING_LENGTH_SHARE * line.first
        has_no_interior = self._owner.tilt.has_no_interior
        corrections = CORRECTIONS_WITHOUT_INTERIOR if has_no_interior else MOST_ARC_CORRECTIONS
        for cuts in range(self._owner.settings.maxls):
            lengths = [length * MILDEST_CUT**k for k in range(self._width)]
            outcome = yield from self._try(lengths, corrections[cuts > 0])
            if isinstance(outcome, Move):
                return outcome
            length = lengths[-1] * self._cut(lengths[-1], outcome, cuts)
            needs_restoring = length < telling <= lengths[0] and not line.trials
            if needs_restoring and (move := (yield from self._restore())):
                return move
            if length < line.shortest:
                break
        return None

    def _try(self, lengths: list[float], corrections: int) -> Asking[Move | Sample]:
        """The move to one of the lengths, or else the last trial. The first may be corrected."""
        correct, length = self._correction.correct, lengths[0]
        for left in range(corrections, -1, -1):
            samples = yield from self._screen(lengths)
            if left and self._needs_correction(length, samples[0]) and correct(length, samples[0]):
                continue
            if move := (yield from self._take_any(lengths, samples)):
                return move
            if not (left and self._was_close(length, samples[0]) and correct(length, samples[0])):
                break
        return samples[-1]

    def _restore(self) -> Asking[Move | None]:
        """Bring long trials back by phase 1, where the linearisations at x have shown no way."""
        line = self._line
        for length in (share * line.first for share in RESTORED_SHARES):
            [x] = line.points([length])
            sample = yield from self._owner.restore(x, line.iterate)
            if sample is not None and (move := (yield from self._take_any([length], [sample]))):
                return move
        return None

    def _screen(self, lengths: list[float]) -> Asking[list[Sample]]:
        return self._sampler.screen(self._correction.arc.points(lengths, self._line.bounds))

    def _needs_correction(self, length: float, sample: Sample) -> bool:
        if not all_finite(sample.values[1:]) or math.isfinite(sample.values[0]):
            return False
        if not self._sampler.is_feasible(sample):
            return True
        if self._correction.is_made or not self._corrects_early:
            return False
        gain = self._correction.expected_gain(length, sample)
        return gain > -ARC_CORRECTION_SHARE * length * self._line.slope

    def _was_close(self, length: float, sample: Sample) -> bool:
        """Whether a feasible trial has failed only for the curvature that a correction removes."""
        if not all_finite(sample.values) or not self._sampler.is_feasible(sample):
            return False
        merit = self._line.merit.value(sample.values, length)
        return self._will_do(length, merit - self._correction.expected_gain(length, sample))

    def _will_do(self, length: float, merit: float) -> bool:
        highest = self._reference + FEASIBLE_ARMIJO * length * self._line.slope + self._line.error
        return merit <= (highest if self._may_rise else min(highest, self._reference))

    def _counts_as_trial(self, sample: Sample) -> bool:
        """An infeasible point has no merit, and says nothing about the merit function."""
        return self._sampler.is_feasible(sample) or not all_finite(sample.values[1:])

    def _take_any(self, lengths: list[float], samples: list[Sample]) -> Asking[Move | None]:
        yield from self._sampler.finish(samples)
        trials = [
            self._line.add_trials([length], [sample])[0]
            for length, sample in zip(lengths, samples)
            if self._counts_as_trial(sample)
        ]
        # The full step comes first, since it is what converges fast. The others go by their merit.
        for trial in sorted(trials, key=lambda trial: (trial.alpha < 1.0, trial.merit)):
            if self._will_do(trial.alpha, trial.merit) and (move := (yield from self._go(trial))):
                return move
        return None

    def _go(self, trial: Trial) -> Asking[Move | None]:
        line = replace(self._line, arc=self._correction.arc)
        if not np.any(trial.sample.x != line.iterate.point.x):
            return None
        if trial.merit > line.value and not line.iterate.is_noisy:
            # The gain of an uphill step is measured from the reference, or it would count as idle.
            line.value = self._reference
        return (yield from self._owner.line_search.move_to(line, trial))

    def _cut(self, length: float, sample: Sample, cuts: int) -> float:
        """The factor on a length whose trial has failed."""
        line = self._line
        if not self._counts_as_trial(sample):
            if not cuts and NEARLY_ALL < (share := self._short_of_the_boundary(sample)) < 1.0:
                return share
            return max(MILDEST_CUT ** (1 + cuts // 2), DEEPEST_ARC_CUT)
        curvature = line.curvature(line.trials[-1])
        best = -0.5 * line.slope / (curvature * length) if curvature > 0 else MILDEST_CUT
        return min(max(best, DEEPEST_ARC_CUT if cuts else DEEPEST_FIRST_CUT), MILDEST_CUT)

    def _short_of_the_boundary(self, sample: Sample) -> float:
        """The share of the way to an infeasible trial that should be safely feasible."""
        n_eq = self._sampler.rows.n_eq
        room, lack = self._line.iterate.point.values[1 + n_eq :], -sample.values[1 + n_eq :]
        spare = SHORTFALL_MULTIPLE * lack + self._owner.tilt.margins[n_eq:]
        return 1.0 - largest((spare / (np.abs(room) + spare))[lack > 0])
