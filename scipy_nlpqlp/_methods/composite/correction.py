"""The line search of the composite methods, which tries second-order corrections first.

A straight step soon climbs out of a bent valley, or away from a kink of h. `_sqp.arc` has the
correction that follows them.
"""

from dataclasses import replace

import numpy as np

from ..._base.arrays import largest
from ..._base.requests import Asking
from ..._derivatives.points import fold
from ..._sqp.arc import Arc, constraint_remainders, term_remainders
from ..._sqp.iterate import Iterate
from ..._sqp.line import Line, Move, Trial
from ..._sqp.line_search import LineSearch
from ..._sqp.parts import HessianModel
from ..._sqp.problem import ScaledProblem
from ..._sqp.step import Step
from ..._sqp.step_length import find_step_length
from ..._sqp.subproblem import Subproblem, pose
from .trust_region import predicted_gain

# A full step that gains this share of what the subproblem predicted needs no correction.
GOOD_GAIN = 0.75
# A correction is tried only if it is expected to win back this share of the predicted gain.
TERM_CORRECTION_SHARE = 0.1
# It must also be shorter than this share of the step, or higher orders would matter as much.
LONGEST_CORRECTION = 0.75
# A corrected trial shows the remainders better, and may be corrected again, up to this many times.
MOST_TERM_CORRECTIONS = 3


class CorrectedSearch:
    """Makes one round of trials, corrects the step if that helps, and then searches as usual."""

    def __init__(
        self,
        problem: ScaledProblem,
        search: LineSearch,
        subproblem: Subproblem,
        hessian: HessianModel,
    ) -> None:
        self._problem, self._search = problem, search
        self._subproblem, self._hessian = subproblem, hessian
        self._one_round = replace(problem.settings, maxls=1)

    def prepare(self, iterate: Iterate, step: Step) -> Line:
        return self._search.prepare(iterate, step)

    def run(self, line: Line) -> Asking[Move]:
        sampler = self._problem.sampler
        trial = yield from find_step_length(line, sampler, self._one_round)
        for _ in range(min(MOST_TERM_CORRECTIONS, self._problem.settings.maxls - 1)):
            if not (self._needs_correction(line) and (bent := self._correct(line))):
                break
            [corrected] = bent.add_trials([1.0], (yield from sampler.evaluate(bent.points([1.0]))))
            if corrected.merit >= min(other.merit for other in line.trials):
                break
            line, trial = bent, corrected if bent.accepts(corrected) else None
        if trial is None or not (move := (yield from self._search.move_to(line, trial))):
            return (yield from self._search.run(line))
        return move

    def _needs_correction(self, line: Line) -> bool:
        full = line.trials[0]
        if full.alpha != 1.0 or full.merit == np.inf or line.step.is_relaxed:
            return False
        if TERM_CORRECTION_SHARE * predicted_gain(line, 1.0) <= line.error:
            return False
        if self._problem.settings.batch_size > 1:
            # In parallel a correction costs a round, which is as much as a whole iteration.
            return not line.accepts(full)
        return _share_of_prediction(line, full) < GOOD_GAIN

    def _correct(self, line: Line) -> Line | None:
        """The line along the arc that corrects its full step, if that is worth a trial."""
        iterate, step, full = line.iterate, line.step, line.trials[0]
        form, point, count = self._problem.sampler.form, iterate.point, iterate.point.weights.size
        assert form is not None
        whole, trial = point.unfolded, full.sample
        values = whole.values + np.append(
            term_remainders(point, trial), constraint_remainders(point, trial)
        )
        shifted = fold(replace(whole, values=values), count, form)
        program = pose(self._problem, iterate, self._hessian.factor)
        program = replace(program, gradient=shifted.jacobian[0], values=shifted.values[1:])
        corrected = self._subproblem.solve(program, shifted)
        if corrected is None:
            return None
        length = largest(np.abs(corrected.direction - step.direction) / iterate.x_scale)
        rows = values + whole.jacobian.dot(corrected.direction)
        expected = line.merit.value(np.append(form.value(rows[:count]), rows[count:]), 1.0)
        is_futile = full.merit - expected < TERM_CORRECTION_SHARE * predicted_gain(line, 1.0)
        if is_futile or length > LONGEST_CORRECTION * step.length:
            return None
        arc = Arc(point.x, step.direction, corrected.target)
        return replace(line, trials=[], longest=1.0, arc=arc)


def _share_of_prediction(line: Line, trial: Trial) -> float:
    return (line.value - trial.merit) / predicted_gain(line, trial.alpha)
