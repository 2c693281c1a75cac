"""Decides whether a minimum of the violation shows that the constraints cannot be met.

The restoration phase minimises the violation as an ordinary objective, so the ordinary certificate
says that its point is a local minimum, and how closely. Nothing else in the package gives code 7.
"""

import numpy as np

from .._base.arrays import TINY, inner, largest
from .._base.codes import Certificate, IFail
from .._sqp.iterate import Iterate
from .._sqp.problem import ScaledProblem
from .._sqp.step import Step

# The least violation must be this multiple of its accuracy, or it could be 0.
CLEAR_VIOLATION = 2.0
# Linear rows prove a minimum if their forces cancel up to this share, which is rounding.
FARKAS_RESIDUAL = 1e-11


def certify_infeasibility(minimum: Certificate, violation: float) -> Certificate | None:
    """``minimum`` is the certificate of a point at which the violation has this value."""
    is_clear = violation > CLEAR_VIOLATION * minimum.accuracy
    return minimum._replace(ifail=IFail.INFEASIBLE) if is_clear else None


def certify_by_duality(problem: ScaledProblem, iterate: Iterate, step: Step) -> Certificate | None:
    """For a linear objective at a feasible point. It takes no probes if only linear rows bind.

    Their multipliers then bound the objective from below everywhere, which is Farkas's lemma.
    """
    multipliers, point = step.multipliers, iterate.point
    if multipliers[~problem.rows.linear].any():
        return None
    forces = np.append(1.0, abs(multipliers)) @ abs(point.jacobian) * iterate.x_scale
    if not iterate.stationarity(step) <= FARKAS_RESIDUAL * (largest(forces) + TINY):
        return None
    box, is_held = problem.definition, step.bound_multipliers != 0
    room = np.append(point.x - box.lower, box.upper - point.x)[is_held]
    gap = inner(abs(multipliers), abs(point.values[1:]) * (multipliers != 0))
    gap += inner(step.bound_multipliers[is_held], room) + iterate.lagrangian_error(step)
    return Certificate(IFail.SUCCESS, gap, None)
