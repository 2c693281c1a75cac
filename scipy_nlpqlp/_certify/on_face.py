"""Chooses how to measure the gain on the face: along all its directions or some, and by what."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevr

from .._base.arrays import TINY, Matrix, Vector, all_finite, has_any, largest, product
from .._base.requests import Asking
from .._sqp.parts import HessianModel
from .._sqp.safeguard import Proposal
from .by_gradients import Directions, KrylovSearch, conjugate_directions, report_directions
from .by_values import ValueModel
from .estimate import Estimate
from .findings import Doubt
from .metric import Metric
from .neighbourhood import Neighbourhood
from .rays import Ray, first_lengths, make_rays

# All directions are measured if the face has no more dimensions than this, or if that costs no
# more than the share that follows of what the run has spent.
FEW_DIMENSIONS, SHARE_OF_RUN = 10, 0.25
# Otherwise the products may cost that share, but are so many at least, and so many at most.
LEAST_PRODUCTS, MOST_PRODUCTS = 4, 40
# A flat or concave direction is missed with about this probability: the second where a saddle is
# likely.
RANDOM_RESIDUAL, THOROUGH_RESIDUAL = 0.2, 0.005
# The scaled length of a move between given gradients, and between differenced ones.
EXACT_MOVE, DIFFERENCED_MOVE = 1e-6, 1e-3
# Given gradients are not trusted if the constraints' terms in the Lagrangian are this multiple of
# the objective's. They then cancel, and their errors may be all that balances its slope.
CANCELLING_TERMS = 1e4
# A Hessian is borne out by a measured product if it misses it by no more than this share.
HESSIAN_MISS = 0.25
# One that is measured by values is steady if it has changed by this share of its largest entry at
# most. It then shows curvatures down to the second share of that.
STEADY_HESSIAN, MEASURED_CURVATURE = 0.05, 1e-3
# A change of a differenced gradient counts if it is so many of its errors.
IMAGE_ERRORS = 30.0
# Of the suspect directions in a subspace, the flattest so many are probed by values.
MOST_SUSPECTS = 4
# A point looks symmetric if this share of its free variables are 0, or equal to another but for
# their signs. Equal is within the second share of the gap that chance would leave between them.
SYMMETRIC_SHARE, EQUAL_WITHIN = 0.25, 0.01


class Hints(NamedTuple):
    """What the run believes. It decides where to look first, and how much looking is affordable."""

    model: HessianModel  # B
    hessian: Any  # that of the Lagrangian, if the run has taken it at this point
    earlier: Any  # that of the iterate before, if this one has been measured by values
    is_concave: bool  # whether the Hessian curves downwards somewhere on the face
    step: Vector
    iterations: int
    steepest: float  # the most that the objective has changed over a scaled length of 1
    ways: Matrix | None  # the moves by which the run has come, if it is far out


class FaceSurvey:
    """Measures the gain on the face, and adds it to an `Estimate`.

    If the survey ``rests_on_measured_hessian``, values around the point have shown that the model
    is smooth and has no noise, and its differences need no further test. It ``spans_all`` if it
    has taken a gradient along each of n directions.
    """

    def __init__(self, near: Neighbourhood, hints: Hints, proposal: Proposal) -> None:
        self._is_smooth = is_smooth = proposal.cuts is None
        self._near, self._hints, self._has_stalled = near, hints, proposal.has_stalled
        sampler = near.problem.sampler
        self._is_exact = is_smooth and not (
            sampler.groups or sampler.corrections is not None or near.iterate.is_noisy
        )
        own_terms = near.iterate.row_scale.item(0) + near.limits.size
        self._is_exact &= near.face.firmest <= CANCELLING_TERMS * own_terms
        self.is_by_values = self.spans_all = False
        self.rests_on_measured_hessian = is_smooth and _is_steady(near, hints)
        self._model, self._conjugates = ValueModel(near), list[Directions]()

    def run(self, estimate: Estimate) -> Asking[None]:
        near, space = self._near, self._near.face.free_space
        if not (space.dimension > 0 or (near.problem.rows.is_sparse and near.face.is_free.any())):
            self.is_by_values = True
            estimate.response[near.face.is_free] = np.inf  # The constraints alone fix them.
            return
        if self._affords_whole(space.dimension):
            estimate.response[near.face.is_free] = np.inf
            moves = yield from self._whole(estimate)
        else:
            moves = yield from self._in_subspace(estimate)
        if len(moves):
            model = self._model
            yield from model.build(make_rays(near, moves))
            model.report(estimate)
            estimate.response = np.minimum(estimate.response, model.responses())
            if estimate.gain <= near.limits.clear:
                estimate.candidates += yield from model.between_level_rays()
            is_settled = self._is_smooth and estimate.gain <= near.limits.clear
            if is_settled and not (yield from model.is_smooth(self._has_stalled)):
                estimate.doubt = Doubt.ROUGH

    def relaxed(self, ray: Ray) -> Asking[Vector]:
        """The move of a ray that leaves the face, if the moves on the face give way to it."""
        move = yield from self._model.relaxed(ray, self._near.face.firm)
        for moves, images, curvatures, is_suspect in self._conjugates:
            is_clear = ~is_suspect
            move = move - (images[is_clear].dot(ray.move) / curvatures[is_clear]).dot(
                moves[is_clear]
            )
        return move

    def _report(self, found: Directions, estimate: Estimate) -> None:
        report_directions(self._near, found, estimate)
        self._conjugates.append(found)

    def _affords_whole(self, dimension: int) -> bool:
        if self._near.problem.rows.is_sparse:
            return False
        gradients = dimension if self._is_exact else 0.5 * dimension**2 / self._near.centre.x.size
        return dimension <= FEW_DIMENSIONS or gradients <= SHARE_OF_RUN * self._hints.iterations

    def _whole(self, estimate: Estimate) -> Asking[Matrix]:
        """The moves that are left to be probed by values."""
        near, hessian = self._near, self._hints.hessian
        directions, curvatures = self._principal_axes()
        moves = self._with_room(EXACT_MOVE * directions)
        found = (
            None if hessian is None else conjugate_directions(near, moves, (hessian @ moves.T).T)
        )
        if self.rests_on_measured_hessian and found is not None and self._is_well_measured(found):
            self._report(found, estimate)
            return moves[:0]
        self.rests_on_measured_hessian = False
        if self._is_exact:
            if found is None or not (yield from self._bears_out(found)):
                moves, images = yield from self._measured(moves)
                self.spans_all = len(moves) == moves.shape[1] and all_finite(images)
                found = conjugate_directions(near, moves, images) if all_finite(images) else None
            # Among few directions, values measure all again, to set the suspects apart exactly.
            if found is not None and (len(moves) > FEW_DIMENSIONS or not found.is_suspect.any()):
                self._report(found, estimate)
                if np.count_nonzero(found.is_suspect) > MOST_SUSPECTS:
                    estimate.response = self._response(found)
                return self._suspect_probes(found)
        self.is_by_values = True
        return directions * first_lengths(near, curvatures)[:, None]

    def _is_well_measured(self, found: Directions) -> bool:
        """The errors of second differences go by the stiffest variable, and must not swamp any."""
        hessian, x_scale = self._hints.hessian, self._near.iterate.x_scale
        least = MEASURED_CURVATURE * largest(abs(hessian.diagonal()) * x_scale**2)
        return not has_any(found.is_suspect | (found.curvatures < least))

    def _principal_axes(self) -> tuple[Matrix, Vector]:
        """Those of the run's matrix on the face, the stiffest first, and its curvatures."""
        x_scale, hints = self._near.iterate.x_scale, self._hints
        basis = self._near.face.free_space.basis() * x_scale
        matrix = hints.model.matrix() if hints.hessian is None else hints.hessian
        reduced = basis.dot(matrix @ basis.T)
        if not all_finite(reduced):
            reduced = np.zeros(reduced.shape)
        curvatures, vectors, *_ = dsyevr(reduced, lower=True)
        axes = product(vectors.T[::-1], basis)
        lengths = (abs(axes) / x_scale).max(axis=1)
        return axes / lengths[:, None], curvatures[::-1] / lengths**2

    def _with_room(self, moves: Matrix) -> Matrix:
        """The moves, or the opposite ones, or shorter ones."""
        ahead, behind = self._near.face.room(moves)
        shares = np.where(
            ahead >= np.minimum(behind, 1.0), np.minimum(ahead, 1.0), -np.minimum(behind, 1.0)
        )
        return moves * shares[:, None]

    def _measured(self, moves: Matrix) -> Asking[tuple[Matrix, Matrix]]:
        return self._near.gradient_changes(moves, self._near.face.multipliers)

    def _by_hessian(self, moves: Matrix) -> Asking[tuple[Matrix, Matrix]]:
        yield from ()
        return moves, (self._hints.hessian @ moves.T).T

    def _bears_out(self, found: Directions) -> Asking[bool]:
        """Whether one measured product agrees with the Hessian, along all these directions."""
        is_clear = ~found.is_suspect
        if not is_clear.any():
            return True  # They will all be probed by values.
        lines = found.moves[is_clear] / np.sqrt(found.curvatures[is_clear])[:, None]
        move = lines.sum(axis=0)
        move *= self._move_length() / (self._near.face.scaled_length(move) + TINY)
        [made], [image] = yield from self._measured(self._with_room(move[None]))
        expected = lines.dot(self._hints.hessian @ made)
        return largest(abs(lines.dot(image) - expected)) <= HESSIAN_MISS * largest(abs(expected))

    def _move_length(self) -> float:
        if self._near.iterate.is_noisy:
            return float(first_lengths(self._near, np.array([self._near.limits.size]))[0])
        return DIFFERENCED_MOVE if self._near.problem.sampler.groups else EXACT_MOVE

    def _in_subspace(self, estimate: Estimate) -> Asking[Matrix]:
        near, hints, self.rests_on_measured_hessian = self._near, self._hints, False
        if not self._is_smooth:
            slope = near.face.free_space.project(
                near.gradient(near.face.multipliers) * near.iterate.x_scale
            )
            return self._as_probes(-slope[None] * near.iterate.x_scale)
        found = None
        if hints.hessian is not None:
            found = yield from self._search_hessian()
            if found is not None and not (yield from self._bears_out(found)):
                found = None
        if found is None and (found := (yield from self._search_gradients())) is None:
            return np.empty((0, near.centre.x.size))
        self._report(found, estimate)
        estimate.response += self._response(found)
        moves = self._suspect_probes(found)
        if not self._is_exact and not found.is_suspect.all():
            # Slopes that may be off are not to promise a gain, nor to deny it.
            moves = np.vstack((self._as_probes(estimate.candidates.pop().move[None]), moves))
        return moves

    def _suspect_probes(self, found: Directions) -> Matrix:
        suspects = found.is_suspect.nonzero()[0][:MOST_SUSPECTS]
        lengths = first_lengths(self._near, found.curvatures[suspects])
        return found.moves[suspects] * lengths[:, None]

    def _response(self, found: Directions) -> Vector:
        """By how much the slope along each variable changes over the scales, beyond its errors."""
        near, hessian, x_scale = self._near, self._hints.hessian, self._near.iterate.x_scale
        response: Vector = abs(found.images).max(axis=0)
        if not self._is_exact:
            errors = near.problem.gradient_errors(near.iterate, near.face.multipliers)
            response *= response * self._move_length() > IMAGE_ERRORS * errors
        if hessian is not None:
            response += abs(hessian.diagonal()) * x_scale
        return response * x_scale

    def _as_probes(self, moves: Matrix) -> Matrix:
        length = self._near.face.scaled_length(moves[0])
        wanted = first_lengths(self._near, np.array([self._near.limits.size]))
        return moves * (wanted / length) if length > 0 else moves[:0]

    def _search_hessian(self) -> Asking[Directions | None]:
        """Newton's step is the whole gain, unless the Hessian is concave."""
        near, hints = self._near, self._hints
        metric = Metric(near.face, near.iterate.x_scale, None)
        search = KrylovSearch(near, metric, self._by_hessian, EXACT_MOVE)
        yield from search.follow_gradient(hints.step, MOST_PRODUCTS // 2)
        yield from search.follow_random(THOROUGH_RESIDUAL, MOST_PRODUCTS if hints.is_concave else 1)
        return self._directions(search)

    def _search_gradients(self) -> Asking[Directions | None]:
        near, hints = self._near, self._hints
        factor = hints.model.factor if hints.hessian is None and hints.model.factor.size else None
        metric = Metric(near.face, near.iterate.x_scale, factor)
        search = KrylovSearch(near, metric, self._measured, self._move_length())
        most = min(max(int(SHARE_OF_RUN * hints.iterations), LEAST_PRODUCTS), MOST_PRODUCTS)
        yield from search.follow_gradient(None, most // 2)
        if self._looks_symmetric():
            yield from search.follow_random(THOROUGH_RESIDUAL, MOST_PRODUCTS)
        else:
            yield from search.follow_random(RANDOM_RESIDUAL, most)
        return self._directions(search)

    def _directions(self, search: KrylovSearch) -> Directions | None:
        if not len(search.moves):
            return None
        return conjugate_directions(self._near, search.moves, search.images)

    def _looks_symmetric(self) -> bool:
        """From a symmetric start all gradients are symmetric, and a run may end on a saddle."""
        iterate, is_free = self._near.iterate, self._near.face.is_free
        magnitudes = abs(iterate.point.x[is_free])
        order = magnitudes.argsort()
        gaps = np.diff(magnitudes[order], prepend=0.0) / iterate.x_scale[is_free][order]
        return bool(
            np.count_nonzero(gaps * gaps.size <= EQUAL_WITHIN) >= SYMMETRIC_SHARE * gaps.size
        )


def _is_steady(near: Neighbourhood, hints: Hints) -> bool:
    """Whether the last two measured Hessians agree. Noise or a kink would part them."""
    if hints.hessian is None or hints.earlier is None or near.iterate.is_noisy:
        return False
    if near.problem.definition.calls_derivatives:
        return False
    scales = np.outer(near.iterate.x_scale, near.iterate.x_scale)
    change, size = (
        largest(abs(own * scales).ravel()) for own in (hints.hessian - hints.earlier, hints.hessian)
    )
    return change <= STEADY_HESSIAN * size + near.limits.low
