"""What the certifier needs to know of a kink: which pieces meet, and their combined gradient."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import TINY, Matrix, Vector, inner
from .._base.objective_forms import ObjectiveForm
from .._base.tall import as_sparse, row_scales, stand_in
from .._derivatives.points import Point, Sample
from .._sqp.iterate import Iterate
from .._sqp.safeguard import Cuts
from .face import Ties

# Two gradients are of different pieces if they differ by this share of their scale.
OTHER_PIECE = 1e-3
# Normals span a further direction if they spread along it by this share of their widest spread.
DISTINCT_NORMALS = 0.01
# The cuts must place a kink to within this share of the objective's size.
KINK_MISFIT_SHARE = 1e-4
# Their misfit must also be below this share of their rise. On a smooth function it is half of it or
# more, however narrow the valley, and under noise it is all of it.
SHARP_MISFIT = 0.35


class Kink(NamedTuple):
    """At a smooth point there are no ``ties``.

    ``misfit`` is by how much the combination of the pieces misses the Lagrangian. ``weights`` are
    those of the objective's terms, if it is made of terms. ``rise`` is how much the pieces climb
    above their combination, from the point to where their gradients were taken.
    """

    ties: Ties | None = None
    misfit: float = 0.0
    weights: Vector | None = None
    rise: float = 0.0

    def is_resolved(self, size: float) -> bool:
        """Whether the cuts show a kink, and place it closely for an objective of this size."""
        return self.misfit <= min(KINK_MISFIT_SHARE * size, SHARP_MISFIT * self.rise)


def kink_of_terms(form: ObjectiveForm | None, point: Point, weights: Vector | None) -> Kink:
    """For an objective whose terms are known, and have been weighted by the subproblem."""
    if form is None or weights is None:
        return Kink()

    def values(sample: Sample) -> Vector:
        return form.ties(sample.unfolded_values[: weights.size], weights)

    normals = form.ties(point.term_jacobian, weights)
    misfit = abs(point.values.item(0) - inner(weights, point.terms))
    return Kink(Ties(normals, values) if len(normals) else None, misfit, weights)


def kink_of_cuts(iterate: Iterate, cuts: Cuts, multipliers: Vector) -> Kink:
    """For a function that is known only by gradients near the point."""
    centre, normals, cost, rise = iterate.point, [], 0.0, 0.0
    factors = np.append(1.0, -multipliers)
    for point, shares in zip(cuts.points, cuts.shares):
        rows = shares.nonzero()[0]
        missed = centre.values - point.values - point.jacobian.dot(centre.x - point.x)
        cost += inner(shares, abs(factors * missed))
        own = np.asarray(point.jacobian[rows])
        jumps = own - np.asarray(centre.jacobian[rows])
        rise += inner((shares * factors)[rows], jumps.dot(point.x - centre.x))
        scales = row_scales(own, iterate.x_scale)
        sizes = row_scales(jumps, iterate.x_scale)
        weighted = jumps * (shares[rows] / (sizes + TINY))[:, None]
        normals.append(weighted[sizes > OTHER_PIECE * scales])
    stack = _clearly_spanned(np.vstack(normals), iterate.x_scale)
    ties = Ties(stack, lambda sample: np.zeros(len(stack))) if len(stack) else None
    return Kink(ties, cost, rise=rise)


def _clearly_spanned(normals: Matrix, x_scale: Vector) -> Matrix:
    """A basis of the directions that the normals, each weighted by its share, clearly span.

    Those of one curved kink differ a little, and a difference across a kink is no gradient at all.
    Either can balance a slope along the kink, so the probes must be left to look there.
    """
    if not len(normals):
        return normals
    _, spreads, directions = np.linalg.svd(normals * x_scale, full_matrices=False)
    basis: Matrix = directions[spreads > DISTINCT_NORMALS * spreads[0]] / x_scale
    return basis


def with_combined_gradients(point: Point, cuts: Cuts) -> Point:
    """Each row that has cuts gets their weighted mean in place of its gradient."""
    rows = np.flatnonzero(cuts.shares.any(axis=0))
    jacobian = (
        point.jacobian.copy()
        if isinstance(point.jacobian, np.ndarray)
        else stand_in(as_sparse(point.jacobian))
    )
    jacobian[rows] = sum(
        shares[rows, None] * np.asarray(own.jacobian[rows])
        for own, shares in zip(cuts.points, cuts.shares)
    )
    return replace(point, jacobian=jacobian)
