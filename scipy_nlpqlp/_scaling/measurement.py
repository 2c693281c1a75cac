"""Measures the scales at the start, where the guess from |x0| is in doubt.

That guess is far too large for a variable with a far origin, such as a date or a map coordinate,
and for one that starts at 0 and is measured in femtofarads. And at a start where the objective is
level, its slope says nothing of how much it varies. One probe that moves all doubtful variables
shows whether the guess holds. Only if it does not is each of them probed alone.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import TINY, Indices, Mask, Matrix, Vector, all_finite, has_any, largest
from .._base.requests import Asking, Problem
from .._base.settings import Settings
from .._base.tall import row_scales
from .._derivatives.calibration import DEFAULT_SCALE
from .._derivatives.control import DifferenceControl
from .._derivatives.points import Point
from .._derivatives.sampler import Sampler
from .._derivatives.stencils import oblique_point
from .bending import Groups, bending_shares
from .noise_levels import NoiseLevels
from .variables import VariableScales, distance_to_feasibility

# A start above this may be counted from a far origin. Below it, an origin that matters makes the
# objective look steep.
FAR_START = 100.0
# All scales are in doubt if the objective changes by more than the first multiple of its value over
# one of them, or by less than the second over each.
STEEP_START, LEVEL_START = 30.0, 1e-3
# A measured length replaces the guess only if it is below this share of it.
WRONG_SCALE_SHARE = 0.1
# The first probe moves by this share of the guess: far above a difference step, and still nearby.
FIRST_PROBE = 1e-4
# A probe that is more than this share of the length that it finds, has measured a wall or a wrong
# slope. Later probes take the second share of that length, and the third of the last probe at most.
TOO_LONG, LATER_PROBE, PROBE_SHORTENING = 0.1, 1e-2, 0.25
LATER_PROBES = 3
# A curvature is in doubt if a shorter probe finds it this many times as large.
CURVATURE_GROWTH = 2.0
# With given or coloured derivatives a point is dear beside an iteration, so there are so many
# groups at most.
MOST_GROUPS = 8
# A remainder counts if it is this many rounding errors, plus this share of the linear change.
REMAINDER_ROUNDINGS, SLOPE_ERROR = 100.0, 1e-6
# The derivatives are taken again if their steps exceed this share of the measured lengths, or fall
# below this share of the steps that suit those.
STEP_MISMATCH_SHARE = 1e-2


class Measured(NamedTuple):
    """The start, and what the probes have shown of the objective. 0 is unknown."""

    point: Point
    curvature: float = 0.0  # its second derivative along a typical variable, in the scales
    spread: float = 0.0  # by how much it bends over all of them


class ScaleMeasurement:
    """Writes what it finds into the scales and the differences."""

    _point: Point  # the start, with the latest derivatives
    _steps: Vector  # those of its differences
    _guess: Vector

    def __init__(
        self,
        bounds: Problem,
        sampler: Sampler,
        scales: VariableScales,
        differences: DifferenceControl,
        noise: NoiseLevels,
        settings: Settings,
    ) -> None:
        self._bounds, self._sampler, self._noise = bounds, sampler, noise
        self._scales, self._differences, self._width = scales, differences, settings.batch_size
        # Global methods call SLSQP for the nearest minimum, and a first step that goes by the
        # guess may leave its basin. So the curvature is always worth its probe to them, unless they
        # have set difference steps, whose error the probe would take for a curvature.
        has_own_steps = not all(group.steps.automatic for group in sampler.groups)
        self._trusts_guess = has_own_steps or not settings.as_slsqp

    def run(self, point: Point, has_constant_objective: bool) -> Asking[Measured]:
        guess = self._scales.x_scale
        change, value = largest(abs(point.jacobian[0]) * guess), abs(point.values.item(0))
        is_usual = self._trusts_guess and LEVEL_START * value < change <= STEEP_START * value
        is_usual |= has_constant_objective
        magnitude, are_rough = abs(point.x), self._scales.are_rough
        if is_usual and largest(magnitude) <= FAR_START and not has_any(are_rough):
            return Measured(point)
        doubtful = ((magnitude > FAR_START) | are_rough | (not is_usual)).nonzero()[0]
        self._point, self._guess = point, guess
        self._steps = self._differences.steps(point.x, only_automatic=True)
        groups = Groups(_grouped(doubtful, guess, 1), guess)
        moves = FIRST_PROBE * (np.array([[1.0], [PROBE_SHORTENING]]) * groups.members)
        # The second is not always needed, but costs no wait if there are workers.
        found = yield from self._probe(self._oblique(moves[: self._width]))
        curvatures, again = found[:1], found[1:]
        if bending_shares(groups, point, curvatures, self._steps)[0] < WRONG_SCALE_SHARE:
            # Where one guess is wrong, any that could be is worth its probe.
            doubtful = np.union1d(
                doubtful, np.flatnonzero(WRONG_SCALE_SHARE * guess > DEFAULT_SCALE)
            )
            is_cheap = self._sampler.only_differences and not self._sampler.rows.is_sparse
            most = doubtful.size if is_cheap else MOST_GROUPS
            groups = groups._replace(members=_grouped(doubtful, guess, most))
            if (measured := (yield from self._measure(groups))) is None:
                self._adopt(guess)
                return Measured(point)
        else:
            measured = self._result(groups, curvatures, np.ones(1))
            # A kink or a wrong slope at the start must not make the objective look level. If
            # differences have found no slope, it is level.
            is_level = self._sampler.only_differences and change <= LEVEL_START * value
            if measured.spread > change and not is_level:
                again = again if again.size else (yield from self._probe(self._oblique(moves[1:])))
                if self._has_grown(curvatures, again, np.ones(1)).any():
                    return Measured(point)
        return measured

    def _result(self, groups: Groups, curvatures: Matrix, shares: Vector) -> Measured:
        point = self._point
        bends = np.abs(curvatures[:, : point.weights.size].dot(point.weights))
        # Near a minimum of 0 the shares are tiny, but a start elsewhere would see f vary more.
        wide = np.maximum(shares, groups.default_shares() * (groups.members.dot(point.x != 0) > 0))
        mean = float(bends.dot(shares**2) / groups.members.sum())
        return Measured(point, 2.0 * mean, float(bends.dot(wide**2)))

    def _measure(self, groups: Groups) -> Asking[Measured | None]:
        """Probe each group until its length is sure. None if that never comes about."""
        probes = np.full(len(groups.members), FIRST_PROBE)
        curvatures = yield from self._probe(self._oblique(FIRST_PROBE * groups.members))
        shares = yield from self._adopt_shares(groups, curvatures)
        is_open = probes > TOO_LONG * shares
        # Noise, a kink or a wrong slope would pass for a curvature too, but for a larger one the
        # shorter the probe is.
        is_open[shares.argmin()] |= shares.min() < 1.0
        for _ in range(LATER_PROBES):
            if not (lines := np.flatnonzero(is_open)).size:
                break
            before, probes = (
                curvatures[lines],
                np.minimum(PROBE_SHORTENING * probes, LATER_PROBE * shares),
            )
            points = self._oblique(probes[lines, None] * groups.members[lines])
            curvatures[lines] = yield from self._probe(points)
            shares = yield from self._adopt_shares(groups, curvatures)
            has_grown = self._has_grown(before, curvatures[lines], shares[lines])
            is_open[lines] = has_grown | (probes > TOO_LONG * shares)[lines]
        return None if is_open.any() else self._result(groups, curvatures, shares)

    def _adopt_shares(self, groups: Groups, curvatures: Matrix) -> Asking[Vector]:
        """Take over the lengths that the curvatures give, with derivatives that suit them."""
        for _ in range(2):
            shares = bending_shares(groups, self._point, curvatures, self._steps)
            if self._sampler.rows.is_sparse:
                # An objective that is a mean over a fine mesh may start near 0 wherever that mesh
                # has to go. But no length is far below the way to the constraints.
                lengths, n_eq = groups.lengths(shares), self._sampler.rows.n_eq
                shares *= max(distance_to_feasibility(self._point, lengths, n_eq), 1.0)
            shares[shares >= WRONG_SCALE_SHARE] = 1.0
            self._adopt(lengths := groups.lengths(shares))
            wanted = self._differences.steps(self._point.x, only_automatic=True)
            # A wall can make a length come out far too short at first, and the steps with it.
            if np.all(
                (STEP_MISMATCH_SHARE * wanted <= self._steps)
                & (self._steps < STEP_MISMATCH_SHARE * lengths)
            ):
                break
            self._point = yield from self._sampler.differentiate_again(self._point)
            self._steps = wanted
        return shares

    def _adopt(self, lengths: Vector) -> None:
        self._differences.multiply_min_scale(lengths / self._scales.min_scale)
        self._scales.set_measured(self._point.x, lengths)
        self._differences.set_origin(self._scales.origin)

    def _oblique(self, shares: Matrix) -> Matrix:
        """For each line, a point that moves the variables by about these shares of their guess."""
        box = self._bounds.lower, self._bounds.upper
        return np.array([oblique_point(self._point.x, own * self._guess, *box) for own in shares])

    def _probe(self, points: Matrix) -> Asking[Matrix]:
        """The curvature of each unfolded row towards each point, or 0 if it does not show."""
        point = self._point.unfolded
        samples = yield from self._sampler.evaluate(points)
        errors = self._noise.errors(point.values, row_scales(point.jacobian, np.abs(point.x)))
        curvatures = np.zeros((len(samples), point.values.size))
        made = (np.abs(points - point.x) / self._guess).max(axis=1)
        for sample, line, share in zip(samples, curvatures, made):
            if math.isfinite(sample.values[0]):
                linear = point.jacobian.dot(sample.x - point.x)
                remainders = sample.unfolded_values - point.values - linear
                shows = np.abs(remainders) > REMAINDER_ROUNDINGS * errors + SLOPE_ERROR * np.abs(
                    linear
                )
                line[shows] = remainders[shows] / share**2
        if not all_finite(curvatures):
            curvatures[~np.isfinite(curvatures)] = 0.0
        return curvatures

    def _has_grown(self, old: Matrix, new: Matrix, shares: Vector) -> Mask:
        """For each group, whether the curvature has grown in a row that it matters most to."""
        point, old, new = self._point.unfolded, np.abs(old), np.abs(new)
        reach = np.abs(point.values) + row_scales(point.jacobian, self._scales.x_scale)
        reach += (new * shares[:, None] ** 2).max(axis=0) + TINY
        matters = CURVATURE_GROWTH * new / reach >= (new / reach).max(axis=1, keepdims=True)
        has_grown: Mask = np.any(matters & (new > CURVATURE_GROWTH * old), axis=1)
        return has_grown


def _grouped(variables: Indices, guess: Vector, most: int) -> Matrix:
    """Variables of similar magnitude go together, as they are likely to be of one kind."""
    members = np.zeros((min(most, variables.size), guess.size))
    if most == 1:
        members[0, variables] = 1.0
        return members
    in_order = variables[np.argsort(guess[variables], kind="stable")]
    for line, group in zip(members, np.array_split(in_order, len(members))):
        line[group] = 1.0
    return members
