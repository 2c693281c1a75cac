"""Chooses the slack variables, by which the restoration phase lets constraints be missed.

Only a row that is broken gets one, and only on that side, so that the problem stays small. If the
multiplier of another row shows that breaking it would lower the sum, that side is *opened* too.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Indices, Mask, Vector

# A side is opened if holding it costs this multiple of what breaking it would. At a ratio of 1
# breaking it would gain nothing, and that is common where two rows conflict.
WORTH_BREAKING = 1.1


class Slacks(NamedTuple):
    """Entry k adds ``coefficients[k]`` times the slack ``columns[k]`` to the row ``rows[k]``.

    The last four have an entry for each slack.
    """

    rows: Indices
    columns: Indices
    coefficients: Vector
    start: Vector
    costs: Vector
    lower: Vector
    upper: Vector

    @property
    def are_shared(self) -> bool:
        return self.rows.size > self.start.size

    def multipliers(self, m: int) -> Vector:
        """A row whose slack is above 0 has the multiplier that balances that slack's cost."""
        rates = np.bincount(self.columns, abs(self.coefficients), self.start.size)
        prices = (self.costs * (self.start > 0) / rates)[self.columns]
        return np.bincount(self.rows, np.copysign(prices, self.coefficients), m).astype(float)

    def sides(self, m: int) -> Mask:
        """A line for the rows that may fall below 0, and one for those that may rise above it."""
        sides, is_paid = np.zeros((2, m), bool), self.costs[self.columns] > 0
        sides[(self.coefficients < 0).astype(int)[is_paid], self.rows[is_paid]] = True
        return sides


def no_slacks() -> Slacks:
    none, places = np.zeros(0), np.zeros(0, np.intp)
    return Slacks(places, places, none, none, none, none, none)


def paid_slacks(values: Vector, scales: Vector, sides: Mask, most: int) -> Slacks:
    """One for each of the ``sides``, which costs the violation over its row's scale.

    Beyond the ``most`` violated, the others share one, and then shrink in the same ratio.
    """
    side, rows = sides.nonzero()
    signs = 1.0 - 2.0 * side
    amounts = np.maximum(-signs * values[rows], 0.0) / scales[rows]
    shares, columns = np.ones(rows.size), np.arange(rows.size)
    start, costs = amounts, shares.copy()
    if np.count_nonzero(amounts) > most:
        is_shared = amounts > 0
        is_shared[np.argsort(-amounts, kind="stable")[:most]] = False
        worst = amounts[is_shared].max()
        shares[is_shared] = amounts[is_shared] / worst
        columns = np.where(is_shared, np.count_nonzero(~is_shared), np.cumsum(~is_shared) - 1)
        start, costs = (
            np.append(amounts[~is_shared], worst),
            np.bincount(columns, shares).astype(float),
        )
    limits = np.zeros(start.size), np.full(start.size, np.inf)
    return Slacks(rows, columns, signs * shares * scales[rows], start, costs, *limits)


def with_free_slacks(slacks: Slacks, ranges: Vector, scales: Vector) -> Slacks:
    """The same, and one without a cost for each row that may be off 0 by its range."""
    rows = np.flatnonzero(ranges)
    widths, zeros = ranges[rows] / scales[rows], np.zeros(rows.size)
    columns = slacks.start.size + np.arange(rows.size)
    free = Slacks(rows, columns, scales[rows], zeros, zeros, -widths, widths)
    return Slacks(*map(np.append, slacks, free))


def sides_worth_breaking(multipliers: Vector, scales: Vector) -> Mask:
    """A positive multiplier holds its row up, and a negative one holds it down."""
    prices = multipliers * scales
    return np.array((prices > WORTH_BREAKING, prices < -WORTH_BREAKING))
