"""Probes along lines from the proposed point, each as long as it takes to bend the Lagrangian.

Two values on a line give the parabola  slope t + bend t^2 / 2.  If the bend is too small to tell a
gain from none, the probe grows, until it bends or something stops it. If it is so large that terms
of higher order may hide a gain, the probe shrinks. So the result does not depend on the scales.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.arrays import EPSILON, TINY, Matrix, Vector, has_any
from .._base.requests import Asking
from .neighbourhood import Neighbourhood

# The scaled length of a first probe lies in this range, whatever a hint says.
FIRST_LENGTHS = 1e-7, 1e-2
# A probe grows by no more than the first factor at a time. Beyond the scaled length that follows,
# it could jump over a valley, and grows by the last factor.
FAST_GROWTH, FAR_LENGTH, SLOW_GROWTH = 100.0, 0.03, 10.0
# A line is level if nothing falls over this scaled length. Whether the scales are too small for
# that to mean anything is asked in `lengths`.
LEVEL_LENGTH = 1.0
# The most probes on one line. A line that keeps falling gets beyond all reason within them.
MOST_PROBES = 20
# The second point goes to the other side if there is room for this share of the probe.
OTHER_SIDE = 0.1
# Where a value is undefined, later probes on that side are this share of its length at most.
AFTER_UNDEFINED = 0.03
# A change is seen if it is this many errors of the Lagrangian.
SEEN_ERRORS = 4.0
# A line that curves downwards is followed until it should gain this multiple of a clear gain.
CONCAVE_GAINS = 4.0
# No probe is shorter than this scaled length, at which it would only show the rounding of x.
SHORTEST_PROBE = 100.0 * EPSILON
# A probe is not made again for a length that is within this factor of its own.
LIKE_LENGTH = 1.4


@dataclass(slots=True, eq=False)
class Ray:
    """A line along ``direction``, which has the scaled length 1, and a probe of this ``length``.

    ``slope``, ``bend`` and ``second`` are in units of the probe. ``second`` is the place of its
    second point, which is negative if that is on the other side. ``room`` is the scaled length that
    the constraints leave ahead and behind, and ``reach`` the part of it that may be probed.
    """

    direction: Vector
    length: float
    room: tuple[float, float]
    reach: tuple[float, float]
    second: float = -1.0
    slope: float = math.nan
    bend: float = math.nan
    changes: tuple[float, float] = (math.nan, math.nan)
    too_short: float = 0.0
    too_long: float = math.inf

    @property
    def move(self) -> Vector:
        return self.length * self.direction

    def has_jump(self, near: Neighbourhood) -> bool:
        """Whether the bend went from too large to too small, and not by the rounding of x."""
        if self.too_long == math.inf or 0.5 * abs(self.bend) >= near.limits.low:
            return False
        return has_any(self.too_long * abs(self.direction) > SHORTEST_PROBE * abs(near.centre.x))

    def place(self) -> None:
        """Turn and shorten the probe so that both of its points can be evaluated."""
        if self.reach[0] < min(self.length, self.reach[1]):
            self.direction = -self.direction
            self.room, self.reach = self.room[::-1], self.reach[::-1]
        self.length = min(self.length, self.reach[0])
        share = min(self.reach[1] / (self.length + TINY), 1.0)
        self.second = -share if share >= OTHER_SIDE else 0.5

    def fit(self, at_end: float, at_second: float) -> None:
        self.changes = at_end, at_second
        self.bend = 2.0 * (at_end - at_second / self.second) / (1.0 - self.second)
        self.slope = at_end - 0.5 * self.bend

    def lowest(self) -> tuple[float, Vector]:
        """The larger fall of the two points, and the move to that point."""
        if self.changes[0] <= self.changes[1]:
            return -self.changes[0], self.move
        return -self.changes[1], self.second * self.move

    def best_step(self, near: Neighbourhood) -> tuple[float, Vector]:
        """The gain that the parabola promises within the room, and the move that it takes."""
        (fall, move), error = self.lowest(), near.error(self.move)
        if self.bend < -SEEN_ERRORS * error and fall > 0:
            # It curves downwards, so a longer move would gain clearly if the probe has not.
            room = self.room[self.changes[0] > self.changes[1] and self.second < 0]
            wanted = math.sqrt(CONCAVE_GAINS * near.limits.clear / fall)
            furthest = min(room, LEVEL_LENGTH) / near.face.scaled_length(move)
            share = max(min(wanted, furthest, SLOW_GROWTH), 1.0)
            return share * share * fall, share * move
        if abs(self.slope) <= SEEN_ERRORS * error or self.bend < -SEEN_ERRORS * error:
            return max(fall, 0.0), move
        room = self.room[self.slope > 0] / self.length
        if self.bend > SEEN_ERRORS * error:
            share = min(abs(self.slope) / self.bend, room)
            gain = share * (abs(self.slope) - 0.5 * self.bend * share)
        else:
            share = min(max(LEVEL_LENGTH / self.length, 1.0), room)
            gain = share * abs(self.slope)
        if gain < fall:
            return fall, move
        return gain, math.copysign(share, -self.slope) * self.move


def make_rays(near: Neighbourhood, moves: Matrix, is_one_sided: bool = False) -> list[Ray]:
    """Rays whose first probes are these moves."""
    lengths = (abs(moves) / near.iterate.x_scale).max(axis=1)
    directions = moves / lengths[:, None]
    room, signs = near.face.room(directions), near.face.room_for_signs(directions)
    behind = 0.0 * lengths if is_one_sided else room.behind
    rooms = zip(room.ahead.tolist(), behind.tolist())
    reaches = zip(
        np.minimum(room.ahead, signs.ahead).tolist(), np.minimum(behind, signs.behind).tolist()
    )
    rays = list(map(Ray, directions, lengths.tolist(), rooms, reaches))
    for ray in rays:
        ray.place()
    return rays


def first_lengths(near: Neighbourhood, curvatures: Vector) -> Vector:
    """The scaled lengths for directions along which a hint gives these scaled curvatures."""
    shortest, longest = FIRST_LENGTHS
    if near.iterate.is_noisy:
        longest = LEVEL_LENGTH
    lengths: Vector = np.sqrt(2.0 * near.limits.aim / (abs(curvatures) + TINY))
    return np.fmin(np.fmax(lengths, shortest), longest)


def probe_moves(rays: list[Ray]) -> Matrix:
    """The two points of each ray, one after the other."""
    return np.array(
        [(share * ray.length) * ray.direction for ray in rays for share in (1.0, ray.second)]
    )


def measure_rays(near: Neighbourhood, rays: list[Ray], multipliers: Vector) -> Asking[None]:
    """Probe each until its length is right. A ray that is undefined at all lengths keeps NaN."""
    for left in range(MOST_PROBES, 0, -1):
        if not rays:
            return
        changes = yield from near.changes(probe_moves(rays), multipliers)
        for index, ray in enumerate(rays):
            ray.fit(*changes[2 * index : 2 * index + 2])
            near.note_probe(ray.length)
        rays = [ray for ray in rays if left > 1 and _resize(near, ray)]


def _resize(near: Neighbourhood, ray: Ray) -> bool:
    """Choose the next probe. False if the last one will do."""
    if math.isnan(ray.bend):
        return _avoid_undefined(ray)
    limits, length, curve = near.limits, ray.length, 0.5 * abs(ray.bend)
    if curve >= limits.low:
        near.note_bend(length * math.sqrt(limits.aim / curve))
    if limits.low <= curve <= limits.high:
        return False
    if curve > limits.high:
        ray.too_long, wanted = length, length * math.sqrt(limits.aim / curve)
        if ray.lowest()[0] > limits.clear and ray.bend < 0:
            return False
    elif _is_settled(near, ray):
        return False
    else:
        furthest = max(min(FAST_GROWTH * length, FAR_LENGTH), SLOW_GROWTH * length)
        ray.too_short, wanted = length, length * math.sqrt(limits.aim / (curve + TINY))
        wanted = min(wanted, furthest, LEVEL_LENGTH if length < LEVEL_LENGTH else math.inf)
    if not ray.too_short < wanted < ray.too_long:
        wanted = math.sqrt(ray.too_short * ray.too_long)
    wanted = min(max(wanted, SHORTEST_PROBE), max(ray.reach))
    if 1.0 / LIKE_LENGTH < wanted / length < LIKE_LENGTH:
        return False
    ray.length = wanted
    ray.place()
    return True


def _is_settled(near: Neighbourhood, ray: Ray) -> bool:
    """Whether a probe that hardly bends need not grow."""
    limits, fall = near.limits, ray.lowest()[0]
    if ray.second > 0 and fall < 0 and ray.changes[0] >= limits.low:
        return True  # It climbs straight from a constraint.
    if ray.length < LEVEL_LENGTH:
        return False
    return fall > limits.clear_if_far or fall <= SEEN_ERRORS * near.error(ray.move)


def _avoid_undefined(ray: Ray) -> bool:
    reach = list(ray.reach)
    for change, share in zip(ray.changes, (1.0, ray.second)):
        if math.isnan(change):
            reach[share < 0] = min(reach[share < 0], AFTER_UNDEFINED * abs(share) * ray.length)
    ray.reach, ray.too_short = (reach[0], reach[1]), 0.0
    if max(reach) < SHORTEST_PROBE:
        return False
    ray.place()
    return True
