"""A quadratic model of the Lagrangian on a subspace, from changes of its gradient.

A short move v gives the product H v with the Hessian. In the span of the moves, the eigenvectors
of V'H V are conjugate directions (Rayleigh and Ritz). Those that bend clearly give their gain at
once. The others are *suspect*, and are left to `by_values`.

If the face has too many dimensions to span, the moves are those of the conjugate-gradient method,
for two right sides. The gradient gives the gain. A random vector gives the least curvature: its
residual cannot fall below its part along a flat or concave direction until that has been found.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevr

from .._base.arrays import TINY, TINY_OPERAND, Matrix, Vector, all_finite, inner, largest
from .._base.requests import Asking
from .estimate import Candidate, Estimate
from .metric import Metric
from .neighbourhood import Neighbourhood

# With the moves normalised to the curvature 1, an eigenvalue is trusted above this, and above the
# second multiple of the asymmetry of V'H V, which shows the errors of the products.
TRUSTED_EIGENVALUE, TRUSTED_ASYMMETRIES = 1e-6, 10.0
# A direction is flat if a probe of this scaled length would not bend enough along it.
FLAT_LENGTH = 0.1
# The gradient's residual has to fall to this share.
GRADIENT_RESIDUAL = 0.03
# Less than this share of a vector is rounding.
NOTHING_NEW = 1e-7

# Gives the moves as they were made, and their products with the Hessian.
Products = Callable[[Matrix], Asking[tuple[Matrix, Matrix]]]


class Directions(NamedTuple):
    """Conjugate directions of scaled length 1, the flattest first, and their curvatures."""

    moves: Matrix
    images: Matrix
    curvatures: Vector
    is_suspect: Vector


def conjugate_directions(near: Neighbourhood, moves: Matrix, images: Matrix) -> Directions:
    products = moves.dot(images.T)
    bends = abs(products.diagonal())
    # A move that does not bend at all must not swamp the others.
    flat = (
        2.0 * near.limits.low * ((abs(moves) / near.iterate.x_scale).max(axis=1) / FLAT_LENGTH) ** 2
    )
    roots = 1.0 / np.sqrt(bends + flat + TINY_OPERAND)
    products *= np.outer(roots, roots)
    values, vectors, *_ = dsyevr(0.5 * (products + products.T), lower=True)
    least = TRUSTED_EIGENVALUE + TRUSTED_ASYMMETRIES * largest(abs(products - products.T).ravel())
    if 0.5 * largest(bends) > near.limits.high:
        least = math.inf  # The scales are too large, and the moves were not short at all.
    shares = vectors.T * roots
    directions = shares.dot(moves)
    lengths = (abs(directions) / near.iterate.x_scale).max(axis=1) + TINY_OPERAND
    curvatures = values / lengths / lengths
    is_clear = (values > least) & (0.5 * FLAT_LENGTH**2 * curvatures >= near.limits.low)
    lengths = lengths[:, None]
    return Directions(directions / lengths, shares.dot(images) / lengths, curvatures, ~is_clear)


def report_directions(near: Neighbourhood, found: Directions, estimate: Estimate) -> None:
    """Add the gain along the directions that are not suspect."""
    is_clear, multipliers = ~found.is_suspect, near.face.multipliers
    moves, curvatures = found.moves[is_clear], found.curvatures[is_clear]
    if curvatures.size:
        slopes = moves.dot(near.gradient(multipliers))
        shares = slopes / curvatures
        gain = 0.5 * inner(shares, slopes)
        estimate.candidates.append(Candidate(gain, -shares.dot(moves), multipliers))
        estimate.least_curvature = min(estimate.least_curvature, -largest(-curvatures))


class KrylovSearch:
    """Chooses the moves. ``_basis`` has them in the variables of the metric, and is orthonormal."""

    def __init__(
        self, near: Neighbourhood, metric: Metric, products: Products, length: float
    ) -> None:
        self._near, self._metric, self._products, self._length = near, metric, products, length
        n = near.centre.x.size
        self._basis, self._responses = np.empty((0, n)), np.empty((0, n))
        self.moves, self.images = np.empty((0, n)), np.empty((0, n))
        self._is_open = True

    def follow_gradient(self, first: Vector | None, most: int) -> Asking[None]:
        """``first`` is a move that may remove the whole gradient, as Newton's step does."""
        side = self._metric.of_gradient(self._near.gradient(self._near.face.multipliers))
        if first is not None:
            yield from self._extend(self._metric.project(first / self._near.iterate.x_scale))
        yield from self._solve(side, GRADIENT_RESIDUAL, most)

    def follow_random(self, share: float, most: int) -> Asking[None]:
        """Until the residual is this ``share`` of the part that a typical direction has in it."""
        side = self._metric.project(np.random.default_rng(0).normal(size=self._basis.shape[1]))
        share /= math.sqrt(max(self._near.face.free_space.dimension, 1))
        yield from self._solve(side, share, most)

    def _solve(self, side: Vector, share: float, most: int) -> Asking[None]:
        goal = share * math.sqrt(inner(side, side))
        while self._is_open and len(self._basis) < most:
            residual = self._residual(side)
            if residual is None or not math.sqrt(inner(residual, residual)) > goal:
                return
            if not (yield from self._extend(residual)):
                return

    def _residual(self, side: Vector) -> Vector | None:
        """None once a direction that does not curve upwards has been found."""
        if not len(self._basis):
            return side
        products = self._basis.dot(self._responses.T)
        values, vectors, *_ = dsyevr(0.5 * (products + products.T), lower=True)
        if not values[0] > 0:
            self._is_open = False
            return None
        shares = vectors.dot(self._basis.dot(side).dot(vectors) / values)
        residual: Vector = side - shares.dot(self._responses)
        return residual

    def _extend(self, vector: Vector) -> Asking[bool]:
        """Measure along what is new in the vector. False if nothing is."""
        # If the vector was all but normal to the face, what is left of it may not be on it.
        new = vector
        for _ in range(2):
            new = self._metric.project(new - self._basis.dot(new).dot(self._basis))
        norm = math.sqrt(inner(new, new))
        if not norm > NOTHING_NEW * math.sqrt(inner(vector, vector)) + TINY:
            return False
        new, face = new / norm, self._near.face
        move = self._metric.to_move(new)
        share = self._length / (face.scaled_length(move) + TINY)
        ahead, behind = (own.item() for own in face.room(move[None]))
        share = min(share, ahead) if ahead >= min(share, behind) else -min(share, behind)
        made, images = yield from self._products(share * move[None])
        if not all_finite(images):
            self._is_open = False
            return False
        self._basis = np.vstack((self._basis, new))
        self._responses = np.vstack((self._responses, self._metric.of_gradient(images[0]) / share))
        self.moves, self.images = np.vstack((self.moves, made)), np.vstack((self.images, images))
        return True
