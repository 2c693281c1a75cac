"""Measures the gain on leaving the constraints and bounds whose multipliers are not clear.

With a multiplier of 0 such a point may be a hilltop, as where a variable enters by its square.
"""

import numpy as np

from .._base.arrays import Matrix, Vector, all_finite
from .._base.requests import Asking
from .._derivatives.stencils import uneven_shares
from .by_values import report_rays
from .estimate import Estimate
from .neighbourhood import Neighbourhood
from .on_face import IMAGE_ERRORS, FaceSurvey
from .rays import Ray, first_lengths, make_rays, measure_rays, probe_moves

# Up to so many weak constraints are left one by one. Among more, a gradient says which to leave.
FEW_WEAK = 6
# A move has no room in the cone if less than this share of it is left there.
NO_ROOM_LEFT = 1e-4
# An entry of a move below this share of its scale is a rounding error of the projection.
PROJECTION_ERROR = 1e-7
# A ray is probed again if the free variables change it by this share.
NOTABLE_RELAXATION = 0.01


class ConeSurvey:
    """Its first probes can go out with those on the face."""

    def __init__(self, near: Neighbourhood) -> None:
        self._near, face, x_scale = near, near.face, near.iterate.x_scale
        self._rays: list[Ray] = []
        if not face.n_weak:
            return
        moves = [face.leaving_all(uneven_shares(x_scale.size + face.weak_rows.size))]
        if face.n_weak > 1:
            moves.append(-near.gradient(face.firm) * x_scale**2)
        if 1 < face.n_weak <= FEW_WEAK:
            moves += list(face.leaving_moves())
        self._rays = self._make_rays(moves)
        near.expect(probe_moves(self._rays))

    def run(self, estimate: Estimate, survey: FaceSurvey) -> Asking[None]:
        near, multipliers, rays = self._near, self._near.face.firm, self._rays
        if not rays:
            return
        yield from measure_rays(near, rays, multipliers)
        self._note_responses(estimate)
        more = []
        if near.face.n_weak > FEW_WEAK and not np.isnan(rays[0].bend):
            more += yield from self._downhill_beside(rays[0], estimate)
        if bent := [ray for ray in rays if ray.bend > 0 and ray.slope < ray.bend]:
            # A way down may need the free variables to follow. The most promising ray tries that.
            ray = min(bent, key=lambda own: own.slope / own.bend)
            move = yield from survey.relaxed(ray)
            # Nothing is left of a ray that lies on the face.
            changed, left = map(near.face.scaled_length, (move - ray.move, move))
            if min(changed, left) > NOTABLE_RELAXATION * ray.length:
                more += make_rays(near, move[None], is_one_sided=True)
        yield from measure_rays(near, more, multipliers)
        # These rays are not conjugate, and may all promise the same gain.
        alone = Estimate(estimate.response)
        report_rays(near, rays + more, multipliers, alone)
        estimate.candidates += sorted(alone.candidates, key=lambda own: own.gain)[-1:]
        estimate.doubt = estimate.doubt or alone.doubt

    def _note_responses(self, estimate: Estimate) -> None:
        """A ray rises by the variable that it moves most, and says little about the others."""
        near = self._near
        for ray in self._rays:
            shares = abs(ray.direction) / near.iterate.x_scale
            is_alone = np.count_nonzero(shares > 0.5) == 1 or near.face.n_weak == 1
            if is_alone and not np.isnan(ray.bend):
                estimate.response[shares.argmax()] += abs(ray.changes[0]) / ray.length / ray.length

    def _downhill_beside(self, ray: Ray, estimate: Estimate) -> Asking[list[Ray]]:
        """Beside the point, the slopes show which of the constraints curve downwards."""
        near, multipliers, x_scale = self._near, self._near.face.firm, self._near.iterate.x_scale
        _, [image] = yield from near.gradient_changes(ray.move[None], multipliers)
        if not all_finite(image):
            return []
        image *= abs(image) > IMAGE_ERRORS * near.problem.gradient_errors(near.iterate, multipliers)
        estimate.response += abs(image) * x_scale / ray.length
        return self._make_rays([-(near.gradient(multipliers) + image) * x_scale**2])

    def _make_rays(self, moves: list[Vector]) -> list[Ray]:
        near, face = self._near, self._near.face
        length = first_lengths(near, np.array([near.limits.size])).item()
        inside: list[Vector] = []
        for move in moves:
            if (whole := face.scaled_length(move)) > 0:
                found = face.into_cone(move / whole)
                if found is not None and (left := face.scaled_length(found)) > NO_ROOM_LEFT:
                    inside.append(_without_rounding(found / left, near.iterate.x_scale) * length)
        return make_rays(near, np.array(inside), is_one_sided=True) if inside else []


def _without_rounding(move: Vector, x_scale: Vector) -> Matrix:
    """The projection leaves rounding errors, which would press a variable against its bound."""
    return move * (abs(move) > PROJECTION_ERROR * x_scale)
