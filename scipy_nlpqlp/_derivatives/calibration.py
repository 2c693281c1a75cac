"""Lengthens, at the start, the difference steps whose effect is lost in rounding.

That happens to a variable that starts at 0 and is measured in millions. It also happens to a row
that holds a large constant or has few digits. A derivative that is truly 0 looks the same at first,
and is told apart by its second difference.
"""

import math

import numpy as np

from .._base.arrays import TINY, Mask, Matrix, Vector, has_any
from .._base.requests import Asking
from .differences import Differences
from .stencils import Stencil
from .steps import MIN_SCALE_SHARE

# What a variable's scale is taken to be when nothing speaks against it.
DEFAULT_SCALE = 1.0
# A change is significant if it exceeds this many rounding errors of the value.
SIGNIFICANT_ROUNDINGS = 1e3
# The step of a variable without a significant effect grows by this factor, up to this many times.
CALIBRATION_GROWTH = 1e3
CALIBRATION_TRIES = 3
# A row that is level but not constant shows its curvature over this share of the scales.
NEAR_REACH = 1e-3
# If a row's curvature is known, the first try is this many times the step that just shows it.
BEYOND_ROUNDING = 10.0


def lengthen_steps(
    group: Differences,
    x: Vector,
    centre: Vector,
    slopes: Matrix,
    must_vary: Mask,
    holds_objective: bool,
) -> Asking[bool]:
    """Correct ``slopes`` and the group's steps. True if the values turn out to have few digits.

    Each row that ``must_vary`` should change significantly with some variable. In the group that
    holds the objective, each variable should also change some row. Constraints alone may well not
    depend on a variable.
    """
    if group.method == "cs" or not group.steps.automatic:
        return False
    # A constraint near 0 is a difference of larger terms, and has their rounding.
    threshold = (
        SIGNIFICANT_ROUNDINGS * group.steps.precision * (abs(centre) + abs(x).dot(abs(slopes)))
    )
    is_lost = abs(group.changes) <= threshold
    if not np.count_nonzero(is_lost):
        return False
    unchanged = is_lost[0] if len(is_lost) == 1 else np.asarray(is_lost.all(axis=0))
    flat_rows = must_vary & unchanged.all(axis=0)
    has_flat_rows = has_any(flat_rows)
    if not (has_flat_rows or (holds_objective and np.count_nonzero(unchanged.all(axis=1)))):
        return False
    wanted = flat_rows if has_flat_rows else np.ones_like(must_vary)
    variables = np.flatnonzero(unchanged[:, wanted].all(axis=1))
    steps = short = group.steps.at(x, group.stencil.method)
    longest = np.maximum(np.maximum(np.abs(x), group.steps.min_scale), DEFAULT_SCALE)
    # A feasibility problem has a constant objective, which one point far off can show.
    if has_flat_rows:
        may_be_constant = not group.changes[:, :, flat_rows].any()
        reach = longest if may_be_constant else NEAR_REACH * longest
        far = np.abs((yield from group.change_over(x, centre, reach))[flat_rows])
        if may_be_constant and not far.any():
            return False
        # At a minimum the change goes with the square of the step, so shorter tries are in vain.
        share = math.sqrt(np.nan_to_num(threshold[flat_rows] / (far + TINY), nan=0.0).min())
        steps = np.clip(
            BEYOND_ROUNDING * share * reach / CALIBRATION_GROWTH,
            steps,
            steps * CALIBRATION_GROWTH,
        )
    has_few_digits = False
    for attempt in range(CALIBRATION_TRIES):
        if not variables.size:
            break
        # A start that is almost 0 has a tiny step. Go on from the one that 0 itself would have had.
        least = DEFAULT_SCALE * group.steps.share("2-point") * CALIBRATION_GROWTH**attempt
        steps = np.minimum(np.maximum(steps * CALIBRATION_GROWTH, least), longest)
        stencil, changes = yield from group.probe(x, centre, variables, steps)
        defined = np.asarray(np.isfinite(changes).all(axis=(0, 2)))
        effective = defined & (np.abs(changes) > threshold)[:, :, wanted].any(axis=(0, 2))
        found, chosen = stencil.slopes(changes)[effective], variables[effective]
        # The short step would have shown such a slope, unless the model rounds its values.
        missed = (np.abs(found) * short[chosen, None] > threshold) & (slopes[chosen] == 0)
        has_few_digits |= bool((missed & (centre != 0)).any())
        slopes[chosen] = found
        if not has_few_digits:
            _raise_min_scales(group, stencil, changes[:, :, wanted], centre[wanted], effective)
        # One slope is enough to tell that a constraint varies. The objective needs them all.
        if has_flat_rows and effective.any() and not (holds_objective and flat_rows[0]):
            break
        variables = variables[defined & ~effective]
    return has_few_digits


def _raise_min_scales(
    group: Differences, stencil: Stencil, changes: Matrix, centre: Vector, effective: Mask
) -> None:
    """Take as a variable's scale the length over which some row changes by its own magnitude."""
    magnitude = np.abs(centre) + TINY
    first, second = (np.abs(d(changes)) / magnitude for d in (stencil.slopes, stencil.curvatures))
    lengths = 1.0 / np.maximum(first, np.sqrt(0.5 * second)).max(axis=1)
    # No later step needs to be longer than the one that has just shown an effect.
    enough = np.abs(stencil.offsets[0]) / (MIN_SCALE_SHARE * group.steps.share(group.method))
    least = np.zeros(group.steps.min_scale.size)
    least[stencil.variables[effective]] = np.minimum(lengths, enough)[effective]
    group.steps.raise_min_scale(least)
