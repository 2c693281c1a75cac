"""Safeguards that measure the scales anew, where a run that is stuck casts doubt on them."""

import math

import numpy as np

from .._base.arrays import TINY, Indices, Matrix, Vector, has_any, largest
from .._base.requests import Asking
from .._certify.lengths import RESPONSE_SHARE, LengthSearch, in_groups
from .._certify.thresholds import VANISHED_SHARE
from .._derivatives.stencils import oblique_point
from .._sqp.auxiliary import AuxiliaryPoints
from .._sqp.history import History
from .._sqp.iterate import Iterate
from .._sqp.problem import ScaledProblem
from .._sqp.safeguard import Change, Situation
from .._sqp.termination import TerminationCriteria
from .progress import ProgressMonitor
from .restarts import go_on_from

# A variable is looked at below this share of its scale, and again whenever it has fallen as far.
SHRUNK_SHARE = 0.05
# It is multiplied by these factors. The second differences change as fast as the curvature does.
STRETCH_FACTORS = np.array([1.0, 1.1, 1.2, 1.3, 1.4, 1.5])
# Below this share of its scale rounding would hide them, so the probes begin there.
NEAREST_STRETCH = 1e-9
# They count if they are so many errors of the values, and lie on a line to within this share.
BEND_ERRORS, BEND_SCATTER = 100.0, 0.15
# The length is that of the variable if they fall by this share from the first to the last.
BEND_CHANGE = 0.05
# With given derivatives, the variables go in so many groups at most.
SCALE_GROUPS = 16
# A scale is far too large if the first share of it bends the Lagrangian by the objective's size.
# The probe is then cut, by no more than that share, up to so many times.
STEEP_PROBE, STEEP_PROBES = 1e-3, 6
# That is not asked again until a scale has grown by this factor.
SAME_SCALES = 30.0
# A run looks for frozen variables after so many iterations, and again after this multiple of them.
FIRST_LOOK, LOOK_FACTOR = 15, 2


class OversizedScales:
    """After a failed iteration: a variable may have come close to a pole or a logarithm at 0.

    A scale does not follow its variable down, since most functions are as smooth at 0 as elsewhere.
    One that is not bends over the length |x|. Probes that suit the old scale then reach across that
    bend, and take it for a kink, for noise or for a wrong derivative.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        points: AuxiliaryPoints,
    ) -> None:
        self._problem, self._objective, self._points = problem, termination.objective, points
        self._parts = problem, termination, monitor
        self._tried_at: Vector = np.full(problem.definition.start.size, np.inf)

    def is_triggered(self, situation: Situation) -> bool:
        # A distance that falls to 0 bends over |x| too, however small that gets.
        iterate, spread = situation.iterate, self._objective.spread
        if not self._problem.scales.automatic or 0 <= iterate.objective < VANISHED_SHARE * spread:
            return False
        return bool(self._shrunk(iterate).size)

    def _shrunk(self, iterate: Iterate) -> Indices:
        x, box = iterate.point.x, self._problem.definition
        furthest = STRETCH_FACTORS[-1] * _first_stretch(iterate)
        is_small = (abs(x) < SHRUNK_SHARE * np.minimum(iterate.x_scale, self._tried_at)) & (x != 0)
        variables = np.flatnonzero(is_small & (box.lower <= furthest) & (furthest <= box.upper))
        return variables[abs(x[variables] / iterate.x_scale[variables]).argsort(kind="stable")]

    def respond(self, situation: Situation) -> Asking[Change | None]:
        problem, old = self._problem, situation.iterate
        variables, x = self._shrunk(old), old.point.x
        self._tried_at[variables] = abs(x[variables])
        scales, base = problem.scales, _first_stretch(old)
        lengths = scales.min_scale.copy()
        # Beside a pole, the slope times the old scale would overstate the rounding.
        errors = Iterate(old.point, np.abs(x), problem.rows.n_eq, problem.errors).errors
        for group in in_groups(problem, variables, SCALE_GROUPS):
            points = np.tile(x, (STRETCH_FACTORS.size, 1))
            points[:, group] = np.outer(STRETCH_FACTORS, base[group])
            is_known = np.array_equal(points[0], x)
            samples = yield from self._points.samples(points[is_known:], old)
            values = [old.point.values] * is_known + [sample.values for sample in samples]
            if _bends_within(np.array(values), errors):
                lengths[group] = abs(base[group])
                scales.before_pole[group] = np.maximum(scales.before_pole, old.x_scale)[group]
        if np.array_equal(lengths, problem.scales.min_scale):
            return None
        return (yield from go_on_in_scales(lengths, situation, *self._parts))


class SteepScales:
    """After a failed iteration: over a small share of its scale, a variable may dwarf all of f.

    The scale is then a far origin, a default for a start of 0, or a wrong option. The new one is
    the length over which the Lagrangian bends by as much as the run has seen of the objective.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        points: AuxiliaryPoints,
    ) -> None:
        self._problem, self._termination, self._points = problem, termination, points
        self._parts = problem, termination, monitor
        self._tried_with = np.zeros(0)

    def is_triggered(self, situation: Situation) -> bool:
        iterate, tried = situation.iterate, self._tried_with
        is_new = not tried.size or largest(iterate.x_scale / tried) > SAME_SCALES
        has_size = self._termination.objective.magnitude(iterate) > 0
        return self._problem.settings.scale and is_new and has_size

    def respond(self, situation: Situation) -> Asking[Change | None]:
        problem, iterate = self._problem, situation.iterate
        self._tried_with, lengths = iterate.x_scale, iterate.x_scale.copy()
        size, everything = self._termination.objective.magnitude(iterate), np.arange(lengths.size)
        [bend] = yield from self._bends(situation, [everything], STEEP_PROBE * lengths)
        if not bend > size:
            return None
        groups = in_groups(problem, lengths.argsort(kind="stable"), SCALE_GROUPS)
        probes = STEEP_PROBE * lengths
        for _ in range(STEEP_PROBES):
            steep = []
            for group, bend in zip(groups, (yield from self._bends(situation, groups, probes))):
                if bend > size:
                    probes[group] *= max(0.5 * math.sqrt(size / bend), STEEP_PROBE)
                    lengths[group] = probes[group]
                    steep.append(group)
            if not (groups := steep):
                break
        return (yield from go_on_in_cut_scales(lengths, situation, *self._parts))

    def _bends(
        self, situation: Situation, groups: list[Indices], lengths: Vector
    ) -> Asking[list[float]]:
        """The second difference of the Lagrangian for each group.

        It is taken across x if there is room, since on each side a function may be straight.
        """
        centre, box = situation.iterate.point, self._problem.definition
        whole = oblique_point(centre.x, lengths, box.lower, box.upper) - centre.x
        has_room = (box.lower <= centre.x - whole) & (centre.x - whole <= box.upper)
        seconds = np.array([-1.0 if has_room[group].all() else 0.5 for group in groups])
        points = np.tile(centre.x, (2 * len(groups), 1))
        for index, (group, second) in enumerate(zip(groups, seconds)):
            points[2 * index : 2 * index + 2, group] += np.outer((1.0, second), whole[group])
        samples = yield from self._points.samples(points, situation.iterate)
        changes = np.array([sample.values for sample in samples]) - centre.values
        # At an infeasible point the multipliers may be large enough to magnify anything.
        is_feasible = self._termination.is_acceptably_feasible(situation.iterate)
        weights = np.append(1.0, -situation.multipliers * is_feasible)
        far, other = changes[::2].dot(weights), changes[1::2].dot(weights)
        bends = abs(far - other / seconds) / (1.0 - seconds)
        # Beside a far larger slope, the bend may be only noise.
        found: list[float] = (bends * (bends > BEND_CHANGE * abs(far))).tolist()
        return found


class UndersizedScales:
    """After a failed iteration, and now and then in a long run: a variable may be frozen."""

    def __init__(
        self,
        problem: ScaledProblem,
        termination: TerminationCriteria,
        monitor: ProgressMonitor,
        points: AuxiliaryPoints,
        history: History,
    ) -> None:
        self._problem, self._termination, self._points = problem, termination, points
        self._parts, self._history = (problem, termination, monitor), history
        self._next_look, self._was_tried = FIRST_LOOK, np.zeros(problem.definition.start.size, bool)

    def is_triggered(self, situation: Situation) -> bool:
        return situation.ifail is not None or self._history.nit >= self._next_look

    def respond(self, situation: Situation) -> Asking[Change | None]:
        problem, iterate = self._problem, situation.iterate
        if situation.ifail is None:
            self._next_look *= LOOK_FACTOR
        counts = (situation.multipliers != 0) | (iterate.violations > 0)
        counts[: problem.rows.n_eq] = True
        sizes = np.where(
            np.append(True, counts), abs(iterate.point.values) + iterate.row_scale, np.inf
        )
        sizes[0] = self._termination.objective.unit(iterate)
        response = problem.scales.steepest * iterate.x_scale
        is_silent = response < RESPONSE_SHARE * sizes[0] / response.size
        if situation.ifail is not None and not self._termination.is_acceptably_feasible(iterate):
            is_silent[:] = True  # The objective may respond, but it is the violation that is stuck.
            sizes[0] = np.inf
        is_silent &= ~(self._was_tried | problem.scales.proven)
        self._was_tried |= is_silent
        search = LengthSearch(problem, self._points, iterate, sizes)
        if (lengths := (yield from search.run(is_silent, response))) is None:
            return None
        return (yield from go_on_in_scales(lengths, situation, *self._parts))


def go_on_in_cut_scales(
    lengths: Vector,
    situation: Situation,
    problem: ScaledProblem,
    termination: TerminationCriteria,
    monitor: ProgressMonitor,
) -> Asking[Change | None]:
    """Take over those of the measured lengths that are far below their scales, if any are."""
    iterate = situation.iterate
    # A run that has followed a narrow valley a long way has shown that this length matters too.
    travelled = abs(iterate.point.x - problem.definition.start)
    is_cut = np.maximum(lengths, travelled) < STEEP_PROBE * iterate.x_scale
    # A scale that a constraint has called for may well be steep for an objective near 0.
    if not has_any(is_cut := is_cut & ~problem.scales.proven):
        return None
    problem.count_from_start(is_cut)
    min_scale = np.where(is_cut, lengths, problem.scales.min_scale)
    return (yield from go_on_in_scales(min_scale, situation, problem, termination, monitor))


def go_on_in_scales(
    min_scale: Vector,
    situation: Situation,
    problem: ScaledProblem,
    termination: TerminationCriteria,
    monitor: ProgressMonitor,
) -> Asking[Change]:
    problem.set_min_scale(min_scale)
    point = yield from problem.sampler.differentiate_again(situation.iterate.point)
    new = problem.move_to(point, situation.multipliers)
    monitor.note_jump(new)
    monitor.note_gain()
    return go_on_from(new, termination)


def _first_stretch(iterate: Iterate) -> Vector:
    x = iterate.point.x
    first: Vector = np.copysign(np.maximum(abs(x), NEAREST_STRETCH * iterate.x_scale), x)
    return first


def _bends_within(values: Matrix, errors: Vector) -> bool:
    """Whether the curvature of any row falls smoothly and clearly along these values."""
    bends = np.diff(values, 2, axis=0)
    size, scatter = abs(bends.mean(axis=0)) + TINY, abs(np.diff(bends, 2, axis=0)).max(axis=0)
    is_smooth = (size > BEND_ERRORS * errors) & (scatter < BEND_SCATTER * size)
    return bool(np.any(is_smooth & (abs(bends[0]) - abs(bends[-1]) > BEND_CHANGE * size)))
