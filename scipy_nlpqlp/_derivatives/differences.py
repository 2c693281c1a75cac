"""Derivatives of one group of rows by differences: which formula, and what if it is undefined."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import EPSILON, Indices, Mask, Matrix, Vector, all_finite
from .._base.requests import Asking, Probes, Problem, Request, Rows
from .stencils import FORMULAS, PIECE_ENTRIES, Stencil, build_stencil, oblique_point
from .steps import FITTED_FORMULAS, IMPRECISE_ERROR, Steps

# If a difference point is undefined, others are tried this many times. Once both sides of x have
# failed, the step is multiplied by the second number.
UNDEFINED_RETRIES = 6
RETRY_CUT = 0.1


class Differences:
    """Plans the difference points of ``problem.schemes[group]`` and turns values into slopes.

    While it ``keeps_close``, it takes the `shortest_method` whatever order is wanted. Only if it
    ``may_widen`` do spare workers get a formula of a higher order than its own.
    """

    stencil: Stencil  # of the last gradient
    changes: Matrix  # of the rows over that stencil
    is_sparse = False  # whether only the entries of a pattern are held

    def __init__(self, problem: Problem, group: int, min_scale: Vector, width: int = 1) -> None:
        """Points are asked for in multiples of ``width``, if they are too many for one request."""
        self._width = width
        scheme = problem.schemes[group]
        self._group, self._chooses_method = group, scheme.method == "auto"
        self.method = "2-point" if self._chooses_method else scheme.method
        self.keeps_close, self.may_widen = False, True
        self.sparsity = scheme.sparsity
        self.steps = Steps(scheme, min_scale)
        self._limits = problem.lower, problem.upper
        self._box = self._limits if problem.is_bounded else None
        self._variables = np.arange(min_scale.size)
        self._choose_box: Callable[[Vector], tuple[Vector, Vector]] | None = None

    @property
    def relative_error(self) -> float:
        """The relative error to expect in a derivative."""
        if self.method == "cs":
            return self.steps.precision
        return float(self.steps.precision ** (1.0 - FORMULAS[self.method].exponent))

    def can_use_central(self) -> bool:
        return self._chooses_method and self.method == "2-point"

    def use_central(self) -> None:
        """Go from forward to central differences, unless the user has chosen the formula."""
        if self.can_use_central():
            self.method = "3-point"

    def restrict(self, choose_box: Callable[[Vector], tuple[Vector, Vector]]) -> None:
        """From now on, keep each stencil within the bounds that ``choose_box`` gives.

        It is told how far a one-sided stencil would reach along each variable.
        """
        self._choose_box = choose_box

    def adapt_to_precision(self, precision: float) -> None:
        """Suit formula and steps to values with a relative error of ``precision``."""
        if precision > max(self.steps.precision, EPSILON):
            self.steps.set_precision(precision)
        if precision > IMPRECISE_ERROR:
            self.may_widen = True
            self.use_central()

    def shortest_method(self) -> str:
        """Of the formulas that the user allows, that whose points lie closest to x."""
        return "2-point" if self._chooses_method else self.method

    def _method_for(self, order: int) -> str:
        if self.keeps_close:
            return self.shortest_method()
        if order == 1 or not (self._chooses_method and self.steps.automatic and self.may_widen):
            return self.method
        return "5-point" if order > 2 else "3-point"

    def cost(self, order: int) -> int:
        directions = self.sparsity.count if self.sparsity else self._variables.size
        return directions * len(FORMULAS[self._method_for(order)].centred)

    def plan(self, x: Vector, order: int, stretch: float = 1.0) -> Stencil:
        """The points of the group's formula, or of one of ``order`` if that is the higher."""
        method = self._method_for(order)
        steps, box = self.steps.at(x, method), self._box
        if stretch != 1.0:
            steps = stretch * steps
        if self._choose_box is not None:
            box = self._choose_box(FORMULAS[method].one_sided.max() * steps)
        return self._whole_stencil(method, x, steps, box)

    def _whole_stencil(
        self, method: str, x: Vector, steps: Vector, box: tuple[Vector, Vector] | None
    ) -> Stencil:
        colours = self.sparsity.colours if self.sparsity else None
        return build_stencil(method, x, self._variables, steps, box, colours)

    def next_piece(self, stencil: Stencil, done: int, n_rows: int) -> Probes:
        """The points after the first ``done``, as many as may be held with their values."""
        if not (done or n_rows) and isinstance(stencil.points, np.ndarray):
            return Probes(self._group, stencil.points)  # They are held already.
        rounds = PIECE_ENTRIES // (self._width * max(self._variables.size, n_rows, 1)) or 1
        return Probes(self._group, stencil.points[done : done + rounds * self._width])

    def _ask(self, stencil: Stencil, done: int, n_rows: int) -> Asking[Matrix]:
        answer = yield Request(probes=[self.next_piece(stencil, done, n_rows)])
        return answer.probe_values[0]

    def _completed(self, stencil: Stencil, known: Matrix) -> Asking[Matrix]:
        """The values at all points of the stencil, of which the first are ``known``."""
        pieces, done = [known], len(known)
        while done < len(stencil.points):
            pieces.append((yield from self._ask(stencil, done, known.shape[1])))
            done += len(pieces[-1])
        return np.concatenate(pieces)

    def jacobian(
        self, x: Vector, centre: Vector, stencil: Stencil, known: Matrix, rows: Rows
    ) -> Asking[Matrix]:
        """That of the group's rows, from the values at the first points of the stencil."""
        if len(known) < len(stencil.points):
            known = yield from self._completed(stencil, known)
        return (yield from self.slopes(x, centre, stencil, known)).T

    def slopes(self, x: Vector, centre: Vector, stencil: Stencil, values: Matrix) -> Asking[Matrix]:
        """The derivatives, (n, rows), from ``values`` at the stencil. NaN where none is found."""
        self.stencil, self.changes = stencil, stencil.changes(values, centre)
        slopes = stencil.slopes(self.changes)
        if not all_finite(slopes):
            yield from self._get_past_undefined(x, centre, slopes)
        return slopes

    def _get_past_undefined(self, x: Vector, centre: Vector, slopes: Matrix) -> Asking[None]:
        """Fill the gaps in ``slopes``: from the other side of x, or else by shorter steps."""
        stencil, changes = self.stencil, self.changes
        steps, box = self.steps.at(x, stencil.method), np.array(self._limits)
        for _ in range(UNDEFINED_RETRIES):
            undefined = np.asarray(~np.isfinite(changes).all(axis=2))
            variables = stencil.variables[undefined.any(axis=0)]
            if not variables.size:
                return
            self._turn_away(x, stencil, undefined, steps, box)
            stencil = _partial(stencil.method, x, variables, steps, (box[0], box[1]))
            changes = yield from self._measure(stencil, centre)
            slopes[variables] = stencil.slopes(changes)

    def _turn_away(
        self, x: Vector, stencil: Stencil, undefined: Mask, steps: Vector, box: Matrix
    ) -> None:
        """Close the ``box`` on each side that has failed. Where both have, cut the ``steps``."""
        lower, upper = box
        above = stencil.variables[(undefined & (stencil.offsets > 0)).any(axis=0)]
        below = stencil.variables[(undefined & (stencil.offsets < 0)).any(axis=0)]
        upper[above], lower[below] = x[above], x[below]
        blocked = lower == upper
        steps[blocked] *= RETRY_CUT
        lower[blocked], upper[blocked] = self._limits[0][blocked], self._limits[1][blocked]

    def probe(
        self, x: Vector, centre: Vector, variables: Indices, steps: Vector
    ) -> Asking[tuple[Stencil, Matrix]]:
        """Central differences for some variables, at other steps than the group's."""
        stencil = _partial("3-point", x, variables, steps, self._limits)
        return stencil, (yield from self._measure(stencil, centre))

    def change_over(self, x: Vector, centre: Vector, lengths: Vector) -> Asking[Vector]:
        """The change of the rows if all variables move at once, by about these lengths."""
        point = oblique_point(x, lengths, *self._limits)
        answer = yield Request(probes=[Probes(self._group, point[None])])
        changes: Vector = answer.probe_values[0][0] - centre
        return changes

    def _measure(self, stencil: Stencil, centre: Vector) -> Asking[Matrix]:
        values = yield from self._ask(stencil, 0, centre.size)
        return stencil.changes((yield from self._completed(stencil, values)), centre)

    def fit(self, x: Vector, jacobian: Matrix, weights: Vector, errors: Vector) -> float:
        """Fit the steps to the weighted rows. Returns the largest factor of change."""
        if self.stencil.method not in FITTED_FORMULAS or not self.steps.automatic:
            return 1.0
        if not np.count_nonzero(weights):
            weights = np.ones(weights.size)
        slopes, curvatures = weights @ np.abs(jacobian), self._weighted_curvatures(weights)
        return self.steps.fit(
            x, self.stencil.method, slopes, curvatures, float(weights.dot(errors))
        )

    def _weighted_curvatures(self, weights: Vector) -> Vector:
        curvatures = np.abs(self.stencil.curvatures(self.changes))
        curvatures[~np.isfinite(curvatures)] = 0.0
        weighted: Vector = curvatures.dot(weights)
        return weighted


def _partial(
    method: str, x: Vector, variables: Indices, steps: Vector, limits: tuple[Vector, Vector]
) -> Stencil:
    box = limits[0][variables], limits[1][variables]
    return build_stencil(method, x, variables, steps[variables], box)
