"""Derivatives of one group of rows by differences: which formula, which steps, what if undefined.

The step along x_i is  precision^exponent * max(|x_i|, span_i),  where the exponent balances the
formula's truncation error against the rounding of the values.
"""

import numpy as np

from .._arrays import EPSILON, TINY, Mask, Matrix, Vector, all_finite
from .requests import Asking, Probes, Problem, Request, Scheme
from .stencils import FORMULAS, Stencil, build_stencil

# Tries to get past an undefined difference point, and the cut of the step when both sides fail.
RETRIES = 6
RETRY_CUT = 0.1
# A change below this many rounding errors says too little about a derivative.
AUDIBLE = 1e3
# The step of a variable without audible effect grows by this factor, this many times.
LOUDER = 1e3
LOUDER_TRIES = 3
# The precision assumed of values that prove to have fewer digits than their type.
SINGLE = float(np.finfo(np.float32).eps)
# Where x_i is near 0, steps are measured against this share of its typical length.
SPAN_SHARE = 0.1
# A step below this share of x would be rounded away.
SHORTEST = 4 * EPSILON


class Differences:
    """Plans the difference points of ``problem.schemes[group]`` and turns values into slopes."""

    def __init__(self, problem: Problem, group: int, span: Vector) -> None:
        self.group = group
        self.scheme: Scheme = problem.schemes[group]
        self.method = "2-point" if self.scheme.method == "auto" else self.scheme.method
        self.span = span
        self.precision = EPSILON
        self._limits = problem.lower, problem.upper
        bounded = np.count_nonzero(np.isfinite(self._limits))
        self._box = self._limits if bounded else None
        self._variables = np.arange(span.size)

    @property
    def own_steps(self) -> bool:
        """Whether the steps are the solver's to choose."""
        return self.scheme.absolute_step is None and self.scheme.relative_step is None

    @property
    def accuracy(self) -> float:
        """The relative error to expect in a derivative."""
        if self.method == "cs":
            return EPSILON
        return float(self.precision ** (1.0 - FORMULAS[self.method].exponent))

    def can_sharpen(self) -> bool:
        return self.scheme.method == "auto" and self.method == "2-point"

    def sharpen(self) -> bool:
        """Go from forward to central differences, if that choice is the solver's."""
        if not self.can_sharpen():
            return False
        self.method = "3-point"
        return True

    def _method_for(self, order: int) -> str:
        if order == 1 or self.scheme.method != "auto" or not self.own_steps:
            return self.method
        return max(self.method, "5-point" if order > 2 else "3-point")

    def cost(self, order: int) -> int:
        return self.span.size * len(FORMULAS[self._method_for(order)].centred)

    def steps(self, x: Vector, method: str) -> Vector:
        magnitude = np.abs(x)
        steps: Vector
        if self.scheme.absolute_step is not None:
            steps = np.maximum(self.scheme.absolute_step, SHORTEST * magnitude)
        elif self.scheme.relative_step is not None:
            steps = self.scheme.relative_step * np.maximum(magnitude, self.span)
        else:
            share = self.precision ** FORMULAS[method].exponent
            steps = share * np.maximum(magnitude, self.span)
        return steps

    def plan(self, x: Vector, order: int) -> Stencil:
        """The points of the group's formula, or of one of ``order`` if that is the higher."""
        method = self._method_for(order)
        return build_stencil(method, x, self._variables, self.steps(x, method), self._box)

    def slopes(self, x: Vector, centre: Vector, stencil: Stencil, values: Matrix) -> Asking[Matrix]:
        """The derivatives, (n, rows), from ``values`` at the stencil. NaN where none is found."""
        changes = stencil.changes(values, centre)
        self._last = stencil, changes
        slopes = stencil.slopes(changes)
        if not all_finite(slopes):
            yield from self._get_past_undefined(x, centre, stencil, changes, slopes)
        return slopes

    def _get_past_undefined(
        self, x: Vector, centre: Vector, stencil: Stencil, changes: Matrix, slopes: Matrix
    ) -> Asking[None]:
        """Fill the gaps in ``slopes``: from the other side of x, or else by shorter steps."""
        steps = self.steps(x, stencil.method)
        lower, upper = (limit.copy() for limit in self._limits)
        for _ in range(RETRIES):
            undefined = ~np.isfinite(changes).all(axis=2)
            variables = stencil.variables[undefined.any(axis=0)]
            above = stencil.variables[(undefined & (stencil.offsets > 0)).any(axis=0)]
            below = stencil.variables[(undefined & (stencil.offsets < 0)).any(axis=0)]
            if not variables.size:
                return
            upper[above], lower[below] = x[above], x[below]
            shut = lower == upper
            steps[shut] *= RETRY_CUT
            lower[shut], upper[shut] = self._limits[0][shut], self._limits[1][shut]
            box = lower[variables], upper[variables]
            stencil = build_stencil(stencil.method, x, variables, steps[variables], box)
            changes = yield from self._measure(stencil, centre)
            slopes[variables] = stencil.slopes(changes)

    def _measure(self, stencil: Stencil, centre: Vector) -> Asking[Matrix]:
        answer = yield Request(probes=[Probes(self.group, stencil.points)])
        return stencil.changes(answer.probe_values[0], centre)

    def amplify(self, x: Vector, centre: Vector, slopes: Matrix, vital: Mask) -> Asking[bool]:
        """Lengthen the steps that drown in rounding, and correct ``slopes``. True if any did.

        That happens to a variable that starts at 0 and is measured in millions, and to a
        ``vital`` row with a large constant in it or with few digits.
        """
        if self.method == "cs" or not self.own_steps:
            return False
        stencil, changes = self._last
        steps, threshold = self.steps(x, stencil.method), AUDIBLE * self.precision * np.abs(centre)
        audible = ~(np.abs(changes) <= threshold).all(axis=0)
        silent_rows = vital & ~audible.any(axis=0)
        wanted = silent_rows if silent_rows.any() else np.ones_like(vital)
        variables = np.flatnonzero(~audible[:, wanted].any(axis=1))
        amplified = False
        for _ in range(LOUDER_TRIES):
            if not variables.size:
                break
            steps = np.minimum(steps * LOUDER, np.maximum(np.abs(x), self.span / SPAN_SHARE))
            box = self._limits[0][variables], self._limits[1][variables]
            stencil = build_stencil("3-point", x, variables, steps[variables], box)
            changes = yield from self._measure(stencil, centre)
            defined = np.asarray(np.isfinite(changes).all(axis=(0, 2)))
            heard: Mask = defined & (np.abs(changes) > threshold)[:, :, wanted].any(axis=(0, 2))
            if heard.any():
                amplified = True
                self._learn(stencil, changes, centre, slopes, heard, wanted)
                if silent_rows.any():
                    break
            variables = variables[defined & ~heard]
        return amplified

    def _learn(
        self,
        stencil: Stencil,
        changes: Matrix,
        centre: Vector,
        slopes: Matrix,
        heard: Mask,
        wanted: Mask,
    ) -> None:
        """Set the spans to the lengths over which the rows change by their own magnitude."""
        variables = stencil.variables[heard]
        first = stencil.slopes(changes)[heard]
        step = np.abs(stencil.offsets[0, heard])
        bend = np.abs(changes[0, heard] - stencil.offsets[0, heard, None] * first)
        magnitude = np.abs(centre) + TINY
        rate = np.maximum(np.abs(first) / magnitude, np.sqrt(bend / magnitude) / step[:, None])
        length = SPAN_SHARE / rate[:, wanted].max(axis=1)
        share = self.precision ** FORMULAS[self.method].exponent
        missed = np.abs(first - slopes[variables]) * share * self.span[variables, None]
        if ((missed > AUDIBLE * self.precision * magnitude) & (slopes[variables] == 0)).any():
            # The short step should have shown, so the values have fewer digits than their type.
            self.coarsen(SINGLE)
        else:
            self.span[variables] = np.clip(length, self.span[variables], step / share)
        slopes[variables] = first

    def coarsen(self, precision: float) -> None:
        """Fit the steps to values with a relative error of ``precision``."""
        if precision > self.precision:
            self.precision = precision
            self.sharpen()
