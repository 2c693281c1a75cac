"""A quadratic model of the Lagrangian along some directions, from its values alone.

Each direction is a ray, which gives a slope s_i and a bend M_ii. One more value for each pair,

    L(x + v_i + v_j) - L(x) = s_i + s_j + (M_ii + M_jj) / 2 + M_ij,

gives the rest, and the gain that is left is  s' inverse(M) s / 2.  The long axis of a valley bends
far less than any of the rays, and would drown in their errors. It shows as a small pivot in the
Cholesky factor of M, and is then probed as a ray of its own. So does the way down from a saddle.
"""

import math

import numpy as np

from .._base.arrays import TINY, Matrix, Vector
from .._base.requests import Asking
from .estimate import Candidate, Estimate
from .findings import Doubt
from .level import fall_between
from .neighbourhood import Neighbourhood
from .rays import SEEN_ERRORS, SLOW_GROWTH, Ray, make_rays, measure_rays, probe_moves

# A pivot is trusted if it is this share of its ray's bend. The mixed terms are no better.
TRUSTED_PIVOT = 0.02
# A direction is made conjugate to the others so many times at most.
MOST_CONJUGATIONS = 6
# A variable takes part in a direction if it moves by this share of the most.
TAKES_PART = 0.05
# The model is tested at this share of its probes. A kink rises there ten times as much as a
# parabola, and the test allows the multiple that follows.
TEST_SHARE, TEST_EXCESS = 0.1, 3.0


class ValueModel:
    """``rays`` are those in the model, and ``_factor`` is the lower Cholesky factor of their M."""

    def __init__(self, near: Neighbourhood) -> None:
        self._near, self._multipliers = near, near.face.multipliers
        self.rays: list[Ray] = []
        self._apart: list[Ray] = []  # those that do not bend upwards
        self._factor: list[list[float]] = []

    def build(self, rays: list[Ray]) -> Asking[None]:
        near = self._near
        is_symmetric = near.iterate.is_noisy
        if near.has_workers and rays:
            near.expect(probe_moves(rays))
            near.expect(_pair_moves(_pairs([], rays), is_symmetric))
            near.expect(_test_shares(near, rays).dot([ray.move for ray in rays])[None])
        for _ in range(MOST_CONJUGATIONS):
            if not rays:
                return
            yield from measure_rays(near, rays, self._multipliers)
            rays = yield from self._add(rays, is_symmetric)
            is_symmetric = True
        yield from measure_rays(near, rays, self._multipliers)
        self._apart += rays

    def _add(self, rays: list[Ray], is_symmetric: bool) -> Asking[list[Ray]]:
        """Take in the rays whose pivots are trusted. Returns those to probe for the others."""
        bent: list[Ray] = []
        for ray in rays:
            is_bent = ray.bend > SLOW_GROWTH * self._near.error(ray.move)
            (bent if is_bent else self._apart).append(ray)
        pairs = _pairs(self.rays, bent)
        mixed = dict(zip(pairs, (yield from self._mixed(pairs, is_symmetric, self._multipliers))))
        left = []
        for ray in bent:
            line = self._forward([mixed[own, ray] for own in self.rays])
            pivot = ray.bend - sum(entry * entry for entry in line)
            if pivot >= max(TRUSTED_PIVOT * ray.bend, self._least_pivot(ray)):
                self.rays.append(ray)
                self._factor.append([*line, math.sqrt(pivot)])
            else:
                left.append(self._conjugate(ray, line, pivot))
        return make_rays(self._near, np.array(left)) if left else []

    def _least_pivot(self, ray: Ray) -> float:
        return min(SEEN_ERRORS * self._near.limits.error, 0.5 * ray.bend)

    def _mixed(
        self, pairs: list[tuple[Ray, Ray]], is_symmetric: bool, multipliers: Vector
    ) -> Asking[list[float]]:
        """M_ij. Measured on both sides of x, the third derivatives cancel."""
        if not pairs:
            return []
        moves = _pair_moves(pairs, is_symmetric)
        changes = iter((yield from self._near.changes(moves, multipliers)))
        mixed = []
        for first, second in pairs:
            slope, bend = first.slope + second.slope, 0.5 * (first.bend + second.bend)
            found = [
                (next(changes) - share * slope) / (share * share) - bend
                for share in _pair_shares(first, second, is_symmetric)
            ]
            defined = [own for own in found if not math.isnan(own)]
            mixed.append(sum(defined) / len(defined) if defined else 0.0)
        return mixed

    def _forward(self, column: list[float]) -> list[float]:
        solved: list[float] = []
        for line, entry in zip(self._factor, column):
            solved.append((entry - sum(a * b for a, b in zip(line, solved))) / line[-1])
        return solved

    def _combined(self, forward: list[float]) -> Vector:
        """The move whose coefficients solve the transposed factor with this right side."""
        left, move = forward.copy(), np.zeros(self._near.centre.x.size)
        for index in reversed(range(len(forward))):
            line = self._factor[index]
            share = left[index] / line[-1]
            left = [own - share * entry for own, entry in zip(left, line)]
            move += (share * self.rays[index].length) * self.rays[index].direction
        return move

    def _conjugate(self, ray: Ray, line: list[float], pivot: float) -> Vector:
        """The part of a ray that the model does not explain, at a length that may bend enough."""
        move: Vector = ray.move - self._combined(line)
        bend = max(abs(pivot), TRUSTED_PIVOT**2 * ray.bend)
        growth = math.sqrt(2.0 * self._near.limits.aim / bend)
        return move * min(growth, 1.0 / (self._near.face.scaled_length(move) + TINY))

    def report(self, estimate: Estimate) -> None:
        near = self._near
        if self.rays:
            forward = self._forward([ray.slope for ray in self.rays])
            gain = 0.5 * sum(entry * entry for entry in forward)
            estimate.candidates.append(Candidate(gain, -self._combined(forward), self._multipliers))
            pivots = [line[-1] / ray.length for line, ray in zip(self._factor, self.rays)]
            estimate.least_curvature = min(estimate.least_curvature, min(pivots) * min(pivots))
            fall, move = max((ray.lowest() for ray in self.rays), key=lambda own: own[0])
            if fall > gain:
                estimate.candidates[-1] = Candidate(fall, move, self._multipliers)
        report_rays(near, self._apart, self._multipliers, estimate)

    def between_level_rays(self) -> Asking[list[Candidate]]:
        """A ray that does not bend has no mixed terms in the model, and they may lead down."""
        level = [ray for ray in self._apart if not math.isnan(ray.bend)]
        if not level or len(level) + len(self.rays) < 2:
            return []
        return [(yield from fall_between(self._near, level, self.rays))]

    def responses(self) -> Vector:
        """For each variable, the least change over a scaled length of 1 along a ray it is in."""
        x_scale = self._near.iterate.x_scale
        least = np.full(x_scale.size, np.inf)
        for ray in self.rays + self._apart:
            response = max(map(abs, ray.changes)) / (ray.length * ray.length)
            takes_part = abs(ray.direction) > TAKES_PART * x_scale
            least[takes_part] = np.fmin(least[takes_part], response)
        return least

    def relaxed(self, ray: Ray, multipliers: Vector) -> Asking[Vector]:
        """The move of another ray, with what makes it conjugate to those of the model."""
        mixed = yield from self._mixed([(own, ray) for own in self.rays], False, multipliers)
        return ray.move - self._combined(self._forward(mixed))

    def is_smooth(self, has_stalled: bool) -> Asking[bool]:
        """Whether a point well within the probes bears the model out."""
        if not self.rays or self._near.iterate.is_noisy:
            return True
        shares = _test_shares(self._near, self.rays)
        if not (yield from self._holds_at(shares)):
            return False
        if not has_stalled or len(shares) == 1:
            return True
        # A kink is a likely reason for a stall, and the first point may have been along it.
        shares[::2] *= [-1.0 if ray.second < 0 else 0.0 for ray in self.rays[::2]]
        return (yield from self._holds_at(shares))

    def _holds_at(self, shares: Vector) -> Asking[bool]:
        move = shares.dot([ray.move for ray in self.rays])
        [change] = yield from self._near.changes(move[None], self._multipliers)
        images = [
            sum(s * line[i] for s, line in zip(shares[i:], self._factor[i:]))
            for i in range(len(shares))
        ]
        curve = 0.5 * sum(entry * entry for entry in images)
        slope = sum(share * ray.slope for share, ray in zip(shares, self.rays))
        allowed = TEST_EXCESS * curve + abs(slope) + SLOW_GROWTH * self._near.limits.error
        if change == 0 and curve > SLOW_GROWTH**2 * self._near.limits.error:
            return (yield from self._is_plateau())  # Otherwise the model rounds its values.
        return not change - slope > allowed

    def _is_plateau(self) -> Asking[bool]:
        """Whether each ray has met a wall on one side, and stays level far along the other.

        A model that rounds its values would have its next stair there.
        """
        if any(0.0 not in ray.changes for ray in self.rays):
            return False
        moves = []
        for ray in self.rays:
            is_behind = ray.changes[0] != 0 and ray.second < 0
            length = min(SLOW_GROWTH * ray.length, ray.reach[is_behind])
            moves.append((-length if is_behind else length) * ray.direction)
        return not any((yield from self._near.changes(np.array(moves), self._multipliers)))


def report_rays(near: Neighbourhood, rays: list[Ray], multipliers: Vector, to: Estimate) -> None:
    """Add what each ray promises by itself."""
    for ray in rays:
        if math.isnan(ray.bend):
            to.doubt = Doubt.UNDEFINED
        else:
            if ray.has_jump(near) and not near.iterate.is_noisy:
                to.doubt = Doubt.ROUGH
            to.candidates.append(Candidate(*ray.best_step(near), multipliers))


def _pairs(old: list[Ray], new: list[Ray]) -> list[tuple[Ray, Ray]]:
    return [(other, ray) for index, ray in enumerate(new) for other in old + new[:index]]


def _pair_shares(first: Ray, second: Ray, is_symmetric: bool) -> tuple[float, ...]:
    """The multiples of the sum of two probes to evaluate. Half of it lies between their ends."""
    ahead, behind = (
        min(own.reach[side] / own.length for own in (first, second)) for side in (0, 1)
    )
    share = 1.0 if ahead >= 2.0 else 0.5
    return (share, -share) if is_symmetric and behind >= 2.0 * share else (share,)


def _pair_moves(pairs: list[tuple[Ray, Ray]], is_symmetric: bool) -> Matrix:
    return np.array(
        [
            share * (first.move + second.move)
            for first, second in pairs
            for share in _pair_shares(first, second, is_symmetric)
        ]
    )


def _test_shares(near: Neighbourhood, rays: list[Ray]) -> Vector:
    """Uneven shares of the probes, so that the effects of several kinks do not cancel.

    They lead uphill where there is room, or the run would return a point that is not its lowest.
    """
    moves = np.array([ray.move for ray in rays])
    is_turned = moves.dot(near.gradient(near.face.multipliers)) < 0
    is_turned &= np.array([ray.second < 0 for ray in rays])
    shares: Vector = (
        TEST_SHARE * (1.0 + 0.5 * np.cos(2.0 * np.arange(len(rays)))) / math.sqrt(len(rays))
    )
    shares[is_turned] *= -1.0
    return shares
