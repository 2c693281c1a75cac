"""Difference formulas whose points stay inside a box.

With offsets t_1 .. t_K along one variable, the derivative of the interpolating polynomial is

    f'(x) = sum_k w_k (f(x + t_k) - f(x)),    w_k = (1 / t_k) prod_{j != k} t_j / (t_j - t_k).

Offsets (h), (h, -h) and (h, -h, 2h, -2h) give the forward, two-sided and fourth-order formulas
of Schittkowski, "Implementation of a sequential quadratic programming code for parallel
computing", section 5. Beside a bound all offsets go to one side, and the order is kept.
The complex step is f'(x) = Im f(x + ih) / h.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from .._base.arrays import Indices, Mask, Matrix, Vector, clipped, has_any

# The multiples of this number fill the unit interval evenly, modulo 1.
GOLDEN_RATIO = (5**0.5 - 1) / 2
# Difference points, and their values, are held only in pieces of about so many entries.
PIECE_ENTRIES = 4_000_000
RICHARDSON_LEVELS = 6
RICHARDSON_RATIO = 2.0
_LEVELS = RICHARDSON_RATIO ** -np.arange(RICHARDSON_LEVELS)


class Formula(NamedTuple):
    """Offsets in steps, as a column. The step is ``precision ** exponent`` of a length."""

    centred: Matrix
    one_sided: Matrix
    exponent: float


def _formula(centred: list[float] | Matrix, sided: list[float] | Matrix, power: float) -> Formula:
    return Formula(np.reshape(centred, (-1, 1)), np.reshape(sided, (-1, 1)), power)


FORMULAS = {
    "2-point": _formula([1.0], [1.0], 1 / 2),
    "3-point": _formula([1.0, -1.0], [1.0, 2.0], 1 / 3),
    "5-point": _formula([1.0, -1.0, 2.0, -2.0], [1.0, 2.0, 3.0, 4.0], 1 / 5),
    # Nothing cancels in a complex step, so it can be as short as one likes.
    "cs": _formula([1.0], [1.0], 1.0),
    # A three-point formula at each of several ever shorter steps.
    "richardson": _formula(np.outer(_LEVELS, [1, -1]), np.outer(_LEVELS, [1, 0.75]), 1 / 8),
}


class PointsOnDemand:
    """Stands in for the points of a stencil, and makes them only when a slice is taken.

    Line c of block k moves the ``variables`` of colour c to their places in ``moved[k]``.
    """

    def __init__(self, x: Vector, variables: Indices, moved: Matrix, colours: Indices) -> None:
        self._x, self._variables, self._moved = x, variables, moved
        count = int(colours.max(initial=0)) + 1
        self._lines = colours + count * np.arange(len(moved))[:, None]
        self.shape = count * len(moved), x.size

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, lines: slice) -> Matrix:
        start, stop, _ = lines.indices(len(self))
        points = np.empty((stop - start, self._x.size), self._moved.dtype)
        points[...] = self._x
        chosen = np.nonzero((start <= self._lines) & (self._lines < stop))
        points[self._lines[chosen] - start, self._variables[chosen[1]]] = self._moved[chosen]
        return points


@dataclass(slots=True)
class Stencil:
    """``points`` holds K blocks; line i of block k moves ``variables[i]`` by ``offsets[k, i]``.

    With colours, a line moves all variables of one colour. Take only slices of ``points``, since
    they may be made on demand.
    """

    method: str
    variables: Indices
    offsets: Matrix
    points: Matrix

    def changes(self, values: Matrix, centre: Vector) -> Matrix:
        """The change of every row at every offset, of shape (K, variables, rows)."""
        moved = values.imag if self.method == "cs" else values - centre
        if len(self.offsets) == 1:
            return moved[None]
        return moved.reshape(*self.offsets.shape, centre.size)

    def curvatures(self, changes: Matrix) -> Matrix:
        """The second derivatives, of shape (variables, rows), from the first two offsets."""
        near, far = self.offsets[:2, :, None]
        curvatures: Matrix = 2.0 * (changes[0] / near - changes[1] / far) / (near - far)
        return curvatures

    def error_gains(self) -> Vector:
        """By how much each derivative magnifies independent errors in the values."""
        if self.method == "cs":
            return np.zeros(self.variables.size)
        offsets = self.offsets[:2] if self.method == "richardson" else self.offsets
        weights = _interpolate(offsets, np.eye(len(offsets))[:, None, :])
        gains: Vector = np.sqrt((weights**2).sum(axis=1) + weights.sum(axis=1) ** 2)
        return gains

    def slopes(self, changes: Matrix) -> Matrix:
        """The derivatives, of shape (variables, rows)."""
        if self.method == "richardson" and changes.size:
            return _extrapolate(self.offsets, changes)
        return _interpolate(self.offsets, changes)


def build_stencil(
    method: str,
    x: Vector,
    variables: Indices,
    steps: Vector,
    box: tuple[Vector, Vector] | None,
    colours: Indices | None = None,
) -> Stencil:
    """The points for ``variables``; ``steps`` and the limits in ``box`` have one entry for each.

    The variables are in ascending order, and the steps positive.
    """
    is_whole = colours is None and variables.size == x.size
    if method == "2-point" and is_whole and x.size**2 <= PIECE_ENTRIES:
        return _forward_stencil(x, variables, steps, box)
    centre = x[variables]
    if method == "cs":
        offsets = steps[None]
        moved = centre + 1j * offsets
    else:
        moved = _fit_into(box, FORMULAS[method], centre, steps)
        # What rounding left of the step is the step.
        offsets = moved - centre
    if colours is not None or moved.size * x.size > PIECE_ENTRIES:
        colours = np.arange(variables.size) if colours is None else colours
        on_demand = PointsOnDemand(x, variables, moved, colours)
        return Stencil(method, variables, offsets, cast(Matrix, on_demand))
    points = np.empty((*moved.shape, x.size), moved.dtype)
    points[...] = x
    if variables.size == x.size:
        points.reshape(len(moved), -1)[:, :: x.size + 1] = moved
    else:
        points[:, np.arange(variables.size), variables] = moved
    return Stencil(method, variables, offsets, points.reshape(-1, x.size))


def _forward_stencil(
    x: Vector, variables: Indices, steps: Vector, box: tuple[Vector, Vector] | None
) -> Stencil:
    """The commonest one, which moves each variable once and so needs no blocks."""
    moved, n = x + steps, x.size
    if box is not None and has_any(outside := moved > box[1]):
        moved = np.where(outside, _to_one_side(box, 1.0, 1.0, x, steps), moved)
    points = x[None].repeat(n, 0)
    points.ravel()[:: n + 1] = moved
    return Stencil("2-point", variables, (moved - x)[None], points)


def uneven_shares(count: int) -> Vector:
    """Numbers from 1/2 to 1, no two of which are alike."""
    return 1.0 - 0.5 * (GOLDEN_RATIO * np.arange(count) % 1.0)


def oblique_point(x: Vector, lengths: Vector, lower: Vector, upper: Vector) -> Vector:
    """A point within the bounds that moves each variable by between half its length and all of it.

    The shares are uneven, or variables that matter only by their differences would show nothing.
    Where the bounds leave the choice a variable moves away from 0, at which models often break.
    """
    moves = np.copysign(lengths, x) * uneven_shares(x.size)
    ahead: Vector = x + moves
    has_room = (lower <= ahead) & (ahead <= upper)
    if np.count_nonzero(has_room) == has_room.size:
        return ahead
    inward = np.copysign(moves, (upper - x) - (x - lower))
    return clipped(np.where(has_room, ahead, x + inward), lower, upper)


def _fit_into(
    box: tuple[Vector, Vector] | None, formula: Formula, centre: Vector, steps: Vector
) -> Matrix:
    moved: Matrix = centre + formula.centred * steps
    if box is None:
        return moved
    lower, upper = box
    outside = moved > upper
    if len(moved) > 1:
        outside |= moved < lower
    if not np.count_nonzero(outside):
        return moved
    sided = _to_one_side(box, formula.one_sided, formula.one_sided.max(), centre, steps)
    return np.where(outside.any(axis=0), sided, moved)


def _to_one_side(
    box: tuple[Vector, Vector], offsets: Matrix | float, reach: float, x: Vector, steps: Vector
) -> Matrix:
    """The places at these offsets, up to ``reach`` steps, on the side of x that has more room."""
    above, below = box[1] - x, x - box[0]
    steps = np.minimum(steps, np.maximum(above, below) / reach)
    return clipped(x + offsets * np.where(above >= below, steps, -steps), *box)


def _interpolate(offsets: Matrix, changes: Matrix) -> Matrix:
    count = len(offsets)
    if count == 1:
        return changes[0] / offsets.T  # type: ignore[no-any-return]
    quotients = changes / offsets[:, :, None]
    ratios = offsets / (offsets - offsets[:, None])
    ratios[range(count), range(count)] = 1.0
    slopes: Matrix = (ratios.prod(axis=1)[:, :, None] * quotients).sum(axis=0)
    return slopes


def _extrapolate(offsets: Matrix, changes: Matrix) -> Matrix:
    """Extrapolate the three-point derivatives to step 0, and keep the surest of each."""
    from numdifftools import Richardson

    pairs = range(0, len(offsets), 2)
    levels = np.array([_interpolate(offsets[k : k + 2], changes[k : k + 2]) for k in pairs])
    sequence = levels.reshape(RICHARDSON_LEVELS, -1)
    # One-sided errors hold every power from the second on, so all of them are eliminated.
    rule = Richardson(step_ratio=RICHARDSON_RATIO, step=1, order=2, num_terms=3)
    estimates, errors, _ = rule(sequence, np.broadcast_to(_LEVELS[:, None], sequence.shape))
    surest: Matrix = np.take_along_axis(estimates, errors.argmin(axis=0)[None], axis=0)
    return surest.reshape(levels.shape[1:])


def is_beside_pole(x: Vector, lower: Vector, upper: Vector) -> Mask:
    """A bound close to 0 often keeps a variable from a pole, where slopes change over |x|."""
    is_beside: Mask = (x != 0) & (np.minimum(x - lower, upper - x) <= abs(x))
    return is_beside
