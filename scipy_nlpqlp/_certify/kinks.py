"""What the certifier needs to know of a kink: which pieces meet, and their combined gradient."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Matrix, Vector, inner
from .._base.objective_forms import ObjectiveForm
from .._base.tall import as_sparse, row_scales, stand_in
from .._derivatives.points import Point, Sample
from .._sqp.iterate import Iterate
from .._sqp.safeguard import Cuts
from .face import Ties

# Two gradients are of different pieces if they differ by this share of their scale.
OTHER_PIECE = 1e-3


class Kink(NamedTuple):
    """At a smooth point there are no ``ties``.

    ``misfit`` is by how much the combination of the pieces misses the Lagrangian. ``weights`` are
    those of the objective's terms, if it is made of terms.
    """

    ties: Ties | None = None
    misfit: float = 0.0
    weights: Vector | None = None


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
    centre, normals, cost = iterate.point, [], 0.0
    factors = np.append(1.0, abs(multipliers))
    for point, shares in zip(cuts.points, cuts.shares):
        rows = shares.nonzero()[0]
        missed = centre.values - point.values - point.jacobian.dot(centre.x - point.x)
        cost += inner(shares * factors, abs(missed))
        own = np.asarray(point.jacobian[rows])
        jumps = own - np.asarray(centre.jacobian[rows])
        scales = row_scales(own, iterate.x_scale)
        normals.append(jumps[row_scales(jumps, iterate.x_scale) > OTHER_PIECE * scales])
    stack: Matrix = np.vstack(normals)
    return Kink(Ties(stack, lambda sample: np.zeros(len(stack))) if len(stack) else None, cost)


def with_combined_gradients(point: Point, cuts: Cuts) -> Point:
    """Each row that has cuts gets their weighted mean in place of its gradient."""
    rows = cuts.shares.any(axis=0).nonzero()[0]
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
