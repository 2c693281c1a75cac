"""Estimates the least eigenvalue of a Hessian from its products with a few directions.

The least curvature within their span is an upper bound on the least of all (Rayleigh and Ritz). If
each product gives the next direction, as in Lanczos's method, that bound falls quickly.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dsyevr

from .._base.arrays import Matrix, Vector, all_finite, inner, largest
from .._qp.null_space import NullSpace
from .restarts import SEED

# Less than this share of a vector is rounding.
NEGLIGIBLE = 1e-6


class Directions:
    """Proposes up to ``most`` free directions, orthogonal to each other and to the ``explored``."""

    def __init__(self, free: NullSpace, explored: Matrix, most: int) -> None:
        self._free, self._basis = free, explored
        self._left = min(most, free.dimension - len(explored))
        self._moves: list[Vector] = []
        self._images: list[Vector] = []

    def propose(self) -> Vector | None:
        """What is new in the last product with the Hessian, or else a random direction."""
        if self._left <= 0 or (self._images and not all_finite(self._images[-1])):
            return None
        self._left -= 1
        for candidate in self._candidates():
            direction = self._free.project(candidate)
            if self._basis.size:
                # Unless it is projected again, the errors of the basis grow from one to the next.
                direction = direction - self._basis.dot(direction).dot(self._basis)
                direction = self._free.project(direction)
            length = math.sqrt(inner(direction, direction))
            if length > NEGLIGIBLE * math.sqrt(inner(candidate, candidate)):
                # Not a line of the basis, which would keep each earlier basis in memory.
                move: Vector = direction / length
                self._basis = np.concatenate((self._basis, move[None]))
                return move
        return None

    def _candidates(self) -> Iterator[Vector]:
        yield from self._images[-1:]
        generator = np.random.default_rng([SEED, len(self._moves)])
        yield generator.normal(size=(self._basis.shape[1],))

    def add(self, move: Vector, image: Vector) -> None:
        """Take note of the move that was made, and of its product with the Hessian."""
        self._moves.append(move)
        self._images.append(image)

    def products(self) -> tuple[Matrix, Matrix]:
        moves, images = np.array(self._moves, ndmin=2), np.array(self._images, ndmin=2)
        return moves, moves.dot(images.T)


def least_curvature(moves: Matrix, products: Matrix) -> tuple[float, Vector]:
    """The least curvature in the span of the moves, and its direction of scaled length 1."""
    squares, axes, *_ = dsyevr(moves.dot(moves.T), lower=True)
    kept = squares > NEGLIGIBLE * squares[-1]  # Bounds may have made the moves dependent.
    axes = axes[:, kept] / np.sqrt(squares[kept])
    if not axes.size:
        return 0.0, moves[0]
    curvatures, vectors, *_ = dsyevr(axes.T @ (0.5 * (products + products.T)) @ axes, lower=True)
    direction = (axes @ vectors[:, 0]).dot(moves)
    length = largest(np.abs(direction))
    return float(curvatures[0]) / length**2, direction / length
