"""The end of a run at its noise floor.

There the iterates wander around the solution. The lowest value among them is only the luckiest
draw, while their mean is closer to the solution than any of them is likely to be.
"""

from dataclasses import replace
from statistics import fmean, median

import numpy as np

from .._arrays import all_finite
from .iterate import Iterate
from .requests import Asking
from .spell import level
from .state import State
from .subproblem import Step

# Steps onto the constraints. Each gains about as many digits as the gradients have.
PROJECTIONS = 12
# The run has converged if its steps typically promise no more than this many errors.
PROMISE = 2.0
# Relative noise shrinks with f. A gradient that could remove this multiple of f over one size then
# means a valley too narrow to follow, whatever the steps promise.
STEEPEST = 2.0
# The mean is taken unless it is worse than the iterates by this many errors, as in a bent valley.
MEAN_ERRORS = 1.5


def conclude(state: State, step: Step) -> Asking[tuple[Iterate, bool]]:
    """The best point that can be trusted, and whether it is as good as the noise allows."""
    settled = state.spell.settled(step) or [(state.iterate, step)]
    residuals = [iterate.residual(own) for iterate, own in settled]
    chosen, its_step = settled[int(np.argmin(residuals))]
    converged = median(own.kkt / iterate.noise(own) for iterate, own in settled) <= PROMISE
    if state.noise.relative[0] and not state.noise.absolute[0]:
        converged &= median(residuals) <= STEEPEST * abs(chosen.objective)
    if len(settled) > 2:
        x = np.mean([iterate.point.x for iterate, _ in settled], axis=0)
        point = yield from state.sampler.visit(np.clip(x, state.problem.lower, state.problem.upper))
        if point is not None:
            mean = yield from _project(state, state.measure(point), its_step)
            typical = fmean(level(iterate, step) for iterate, _ in settled)
            if level(mean, step) <= typical + MEAN_ERRORS * chosen.noise(step):
                return mean, converged
    return (yield from _project(state, chosen, its_step)), converged


def _project(state: State, iterate: Iterate, step: Step) -> Asking[Iterate]:
    """Move onto the constraints by the shortest steps, too short to need new derivatives."""
    for _ in range(PROJECTIONS):
        if state.judge.meets_tolerance(iterate):
            break
        point = iterate.point
        x = state.director.subproblem.project(point, 0.0 * point.x, iterate.size, all_rows=True)
        if x is None:
            break
        [sample] = yield from state.sampler.evaluate(x[None])
        moved = state.measure(replace(point, x=x, values=sample.values, outputs=sample.outputs))
        if not all_finite(sample.values) or moved.infeasibility >= iterate.infeasibility:
            break
        iterate = moved
    iterate.step = step
    return iterate
