"""Finds the variables whose scale is so small that they only look settled.

A variable that starts at 1e-12 and belongs at 1 changes nothing over its scale. No difference shows
its slope, and no probe of scaled length 1 its curvature. So a variable to which nothing has been
seen to respond is moved further and further, until something does or a bound stops it.
"""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import TINY, Indices, Mask, Matrix, Vector, all_finite, has_any, largest
from .._base.feasibility import violations
from .._base.requests import Asking
from .._base.tall import peaks
from .._derivatives.calibration import DEFAULT_SCALE
from .._derivatives.points import Sample
from .._sqp.auxiliary import AuxiliaryPoints
from .._sqp.iterate import Iterate
from .._sqp.problem import ScaledProblem

# A row responds to a variable if it changes by this share of its size, and by so many errors.
RESPONSE_SHARE, RESPONSE_ERRORS = 1e-3, 10.0
# The scaled distances. They begin close together, so as not to jump over a valley.
SEARCH_DISTANCES = 0.5, 5.0, 50.0, 5e3, 5e5, 5e7, 5e9, 5e12, 5e15, 5e18
# A scale is too small only if nothing responds within this scaled distance.
WITHIN_SCALE = 10.0
# The search ends beyond the first multiple of a scale, and of 1, once the last stretch has made
# less than the second share of the whole change.
LEVEL_DISTANCE, LEVELLED_OFF = 4.0, 0.1
# The new scale is where a parabola would change the row by its size, within these multiples of the
# distance that was tried.
LENGTH_EXTRAPOLATION = 0.03, 10.0
# A variable above this share of its scale does not cross 0, where models often break. It is divided
# instead, by the second number at most.
AWAY_FROM_ZERO, DEEPEST_DIVISOR = 0.1, 1e4
# With given derivatives a point is dear beside an iteration, so the variables go in so many groups.
LENGTH_GROUPS = 8


@dataclass(slots=True)
class _Line:
    """With the ``sign`` 1 the variables of a group go away from 0, and with -1 the other way."""

    group: Indices
    sign: float
    last: bytes = b""
    changes: Vector | float = 0.0  # of the rows, at the last point


def in_groups(problem: ScaledProblem, variables: Indices, most: int) -> list[Indices]:
    """Each by itself where a gradient costs n points anyway. Otherwise neighbours go together."""
    is_cheap = problem.sampler.only_differences and not problem.rows.is_sparse
    return np.array_split(variables, variables.size if is_cheap else min(most, variables.size))


class LengthSearch:
    """``sizes`` has an amount for each row, and is infinite for those that do not count.

    ``lowest`` is the sample with the least objective among those that break nothing further.
    """

    def __init__(
        self, problem: ScaledProblem, points: AuxiliaryPoints, iterate: Iterate, sizes: Vector
    ) -> None:
        self._problem, self._points, self._iterate = problem, points, iterate
        self._visible = RESPONSE_SHARE * sizes + RESPONSE_ERRORS * iterate.errors + TINY
        self._lengths = np.zeros(iterate.x_scale.size)
        self.lowest: Sample | None = None

    def _unseen_by_constraints(self) -> Mask:
        """The variables that no constraint responds to, by its slopes."""
        factors = np.append(0.0, 1.0 / self._visible[1:])
        shares = peaks(self._iterate.point.jacobian, factors, axis=0) * self._iterate.x_scale
        is_unseen: Mask = shares < 1.0
        return is_unseen

    def run(self, is_silent: Mask, response: Vector) -> Asking[Vector | None]:
        """The least scales, if any is to be raised.

        The objective has hardly responded to the variables that are silent. Those with a like
        ``response`` go together.
        """
        problem = self._problem
        if not (suspects := np.flatnonzero(is_silent & self._unseen_by_constraints())).size:
            return None
        suspects = suspects[response[suspects].argsort(kind="stable")]
        groups = in_groups(problem, suspects, LENGTH_GROUPS)
        lines = [_Line(group, sign) for group in groups for sign in (1.0, -1.0)]
        for distance in SEARCH_DISTANCES:
            lines, points = self._advance(lines, distance)
            if not lines:
                break
            lines = self._judge(lines, (yield from self._points.samples(points, self._iterate)))
        box, x_scale = problem.definition, self._iterate.x_scale
        lengths = np.minimum(self._lengths, box.upper - box.lower)
        if not has_any(is_longer := lengths > WITHIN_SCALE * x_scale):
            return None
        return np.where(is_longer, lengths, problem.scales.min_scale)

    def _advance(self, lines: list[_Line], distance: float) -> tuple[list[_Line], Matrix]:
        """The lines that have room to go on, and their next points."""
        moving, points, x = [], [], self._iterate.point.x
        for line in lines:
            point = self._point(line, distance)
            if point.tobytes() not in (line.last, x.tobytes()):
                line.last = point.tobytes()
                moving.append(line)
                points.append(point)
        return moving, np.array(points)

    def _point(self, line: _Line, distance: float) -> Vector:
        point, group, box = self._iterate.point.x.copy(), line.group, self._problem.definition
        x, x_scale = point[group], self._iterate.x_scale[group]
        wanted = x + line.sign * np.copysign(distance * x_scale, x)
        if line.sign < 0:
            divided = x / (1.0 + min(distance, DEEPEST_DIVISOR))
            wanted = np.where(
                abs(x) > AWAY_FROM_ZERO * x_scale,
                np.where(abs(x) > 2.0 * distance * x_scale, wanted, divided),
                wanted,
            )
        point[group] = np.clip(wanted, box.lower[group], box.upper[group])
        return point

    def _judge(self, lines: list[_Line], samples: list[Sample]) -> list[_Line]:
        """Take note of the lengths that these samples show. Returns the lines to follow further."""
        centre, going, settled = self._iterate.point, [], set()
        for line, sample in zip(lines, samples):
            if not all_finite(sample.values):
                continue
            response = largest(self._changes(sample) / self._visible)
            is_allowed = not self._breaks_more(sample)
            if is_allowed and sample.values[0] < (self.lowest or centre).values[0]:
                self.lowest = sample
            if response >= 1.0:
                settled.add(line.group[0])
                self._note_length(line.group, abs(sample.x - centre.x)[line.group], response)
            elif is_allowed and not self._has_levelled_off(line, sample):
                going.append(line)
        return [line for line in going if line.group[0] not in settled]

    def _has_levelled_off(self, line: _Line, sample: Sample) -> bool:
        """A model that has stopped changing is not called further out, where it may overflow."""
        centre, group = self._iterate.point, line.group
        reach = LEVEL_DISTANCE * np.maximum(self._iterate.x_scale[group], DEFAULT_SCALE)
        last, line.changes = line.changes, sample.unfolded_values - centre.unfolded.values
        if has_any(abs(sample.x - centre.x)[group] < reach):
            return False
        return not has_any(abs(line.changes - last) > LEVELLED_OFF * abs(line.changes))

    def _changes(self, sample: Sample) -> Vector:
        """At a kink of the objective its terms may respond, although their norm does not."""
        centre = self._iterate.point
        changes: Vector = abs(sample.values - centre.values)
        if sample.terms is not None and (step := self._iterate.step) and step.weights is not None:
            changes[0] = max(changes[0], largest(abs(sample.terms - centre.terms)))
        return changes

    def _breaks_more(self, sample: Sample) -> bool:
        iterate = self._iterate
        allowed = iterate.violations + RESPONSE_SHARE * iterate.row_scale[1:] + iterate.errors[1:]
        return largest(violations(sample.values[1:], self._problem.rows.n_eq) - allowed) > 0

    def _note_length(self, group: Indices, distances: Vector, response: float) -> None:
        is_beyond = distances > WITHIN_SCALE * self._iterate.x_scale[group]
        factor = np.clip((RESPONSE_SHARE * response) ** -0.5, *LENGTH_EXTRAPOLATION)
        known, found = self._lengths[group], is_beyond * factor * distances
        self._lengths[group] = np.where(known > 0, np.minimum(known, found), found)
