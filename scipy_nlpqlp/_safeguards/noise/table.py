"""Reads the noise off a table of values at equally spaced points.

From Moré and Wild, "Estimating computational noise". The level of order k,

    sqrt(k!^2 / (2k)! * mean of the squared k-th differences),

falls with k while the smooth part of a function dominates. Then it stays at the standard deviation
of the noise. A table has one line for each point, and one column for each row of the problem.
"""

import math

import numpy as np

from ..._base.arrays import EPSILON, Mask, Matrix, Vector
from ..._scaling.noise_levels import ABOVE_ROUNDING

# Three levels in a row that agree within this factor are noise.
LEVEL_AGREEMENT = 4.0
# A row only turns a corner if no second difference is against the largest by the first share of it,
# and half of them are below the second share.
AGAINST_CORNER, BESIDE_CORNER = 0.02, 0.1


def standard_deviations(values: Matrix) -> Vector:
    """That of the noise in each row. It is NaN where the smooth part hides the noise."""
    levels, alternates = [], []
    differences = values - values[0]
    for order in range(1, len(values) - 1):
        differences = np.diff(differences, axis=0)
        levels.append(np.sqrt((differences**2).mean(axis=0) / math.comb(2 * order, order)))
        alternates.append((differences.min(axis=0) <= 0) & (differences.max(axis=0) >= 0))
    found = np.full(values.shape[1], np.nan)
    for order in reversed(range(len(levels) - 2)):
        window = np.array(levels[order : order + 3])
        is_noise = alternates[order] & (window.max(axis=0) <= LEVEL_AGREEMENT * window.min(axis=0))
        found = np.where(is_noise, window.mean(axis=0), found)
    # The level of the highest order is a bound on the noise, and may be negligible anyway.
    negligible = levels[-1] <= ABOVE_ROUNDING * EPSILON * np.abs(values).max(axis=0)
    return np.where(np.isnan(found) & negligible, levels[-1], found)


def are_cornered(values: Matrix) -> Mask:
    """The rows that bend one way and in one place, as at a kink. Noise bends both ways."""
    bends = np.diff(values, 2, axis=0)
    sharpest = np.take_along_axis(bends, abs(bends).argmax(axis=0)[None], axis=0)[0]
    is_seen = abs(sharpest) > ABOVE_ROUNDING * EPSILON * abs(values).max(axis=0)
    shares = bends / np.where(is_seen, sharpest, 1.0)
    is_one_way = shares.min(axis=0) > -AGAINST_CORNER
    cornered: Mask = is_seen & is_one_way & (np.median(shares, axis=0) < BESIDE_CORNER)
    return cornered


def are_stepped(values: Matrix) -> Mask:
    """The rows that mostly repeat their value, as those with few digits do.

    A constraint that does not change at all may well be constant, and does not count.
    """
    repeats = np.count_nonzero(np.diff(values, axis=0) == 0, axis=0)
    stepped: Mask = 2 * repeats >= len(values)
    stepped[1:] &= repeats[1:] < len(values) - 1
    return stepped
