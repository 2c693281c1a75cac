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
from .on_face import IMAGE_ERRORS
from .rays import Ray, first_lengths, make_rays, measure_rays, probe_moves

# Up to so many weak constraints are left one by one. Among more, a gradient says which to leave.
FEW_WEAK = 6
# A move has no room in the cone if less than this share of it is left there.
NO_ROOM_LEFT = 1e-4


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

    def run(self, estimate: Estimate) -> Asking[None]:
        near, multipliers, rays = self._near, self._near.face.firm, self._rays
        yield from measure_rays(near, rays, multipliers)
        if near.face.n_weak > FEW_WEAK and rays and not np.isnan(rays[0].bend):
            # Beside the point, the slopes show which of the constraints curve downwards.
            _, [image] = yield from near.gradient_changes(rays[0].move[None], multipliers)
            if all_finite(image):
                x_scale = near.iterate.x_scale
                errors = near.problem.gradient_errors(near.iterate, multipliers)
                image *= abs(image) > IMAGE_ERRORS * errors
                estimate.response += abs(image) * x_scale / rays[0].length
                more = self._make_rays([-(near.gradient(multipliers) + image) * x_scale**2])
                yield from measure_rays(near, more, multipliers)
                rays = rays + more
        # These rays are not conjugate, and may all promise the same gain.
        alone = Estimate(estimate.response)
        report_rays(near, rays, multipliers, alone)
        estimate.candidates += sorted(alone.candidates, key=lambda own: own.gain)[-1:]
        estimate.doubt = estimate.doubt or alone.doubt
        for ray in rays:
            if abs(ray.changes[0]) >= near.limits.low:
                # A ray rises by the variable that it moves most, and says little about the others.
                shares = abs(ray.direction) / near.iterate.x_scale
                if np.count_nonzero(shares > 0.5) == 1 or near.face.n_weak == 1:
                    estimate.response[shares.argmax()] = np.inf

    def _make_rays(self, moves: list[Vector]) -> list[Ray]:
        near, face = self._near, self._near.face
        length = first_lengths(near, np.array([near.limits.size])).item()
        inside: list[Vector] = []
        for move in moves:
            if (whole := face.scaled_length(move)) > 0:
                found = face.into_cone(move / whole)
                if found is not None and (left := face.scaled_length(found)) > NO_ROOM_LEFT:
                    inside.append(_without_dust(found / left, near.iterate.x_scale) * length)
        return make_rays(near, np.array(inside), is_one_sided=True) if inside else []


def _without_dust(move: Vector, x_scale: Vector) -> Matrix:
    """The projection leaves rounding errors, which would press a variable against its bound."""
    return move * (abs(move) > 1e-7 * x_scale)
