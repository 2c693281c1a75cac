"""The iteration from a feasible point on: the SQP loop with the parts of FSQP."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..._base.arrays import Vector
from ..._base.requests import Asking, Problem
from ..._base.settings import Settings
from ..._certify.certifier import certify_fixed_point
from ..._derivatives.points import Sample
from ..._safeguards.differences import CentralDifferences
from ..._safeguards.lists import StandardSafeguards
from ..._scaling.variables import VariableScales
from ..._sqp.hessian.quasi_newton import QuasiNewton
from ..._sqp.iterate import Iterate
from ..._sqp.parts import Parts
from ..._sqp.run import Run, Start
from .auxiliary import FeasiblePoints
from .equalities import FeasibleDescent
from .feasible_set import FeasibleSet
from .objective import Norm, ObjectiveParts, quasi_newton_parts
from .penalty import EqualityPenalty, PenalisedDirection
from .safeguards import DeepDifferences, OldHessianReset
from .sampler import FeasibleSampler
from .search import FeasibleSearch
from .subproblem import FeasibleSubproblem
from .tilting import TiltedDirection

# Finds a feasible point near x, given the scales and whether the feasible set has no interior.
PhaseOneNear = Callable[[Vector, Vector, bool], Asking[Sample | None]]


def descend(
    problem: Problem,
    settings: Settings,
    feasible_set: FeasibleSet,
    start: Sample,
    phase_one: PhaseOneNear,
    norm: Norm | None,
    *,
    is_monotone: bool,
) -> Run:
    """A run of FSQP-AL, or of FSQP-NL if it is not monotone.

    ``start`` holds the values of the constraints at ``problem.start``. ``phase_one`` brings a trial
    back into the feasible set. The objective is the largest of its terms, or else their ``norm``.
    """
    # The search is FSQP's own, and so is its way of going uphill.
    settings = replace(
        settings, line_search="auto", nonmonotone=0, hess_scaling="auto", multipliers0=None
    )
    scales = VariableScales(problem, settings, reads_terms=norm is not None)
    form = None if norm is None else norm.form
    sampler = FeasibleSampler(problem, settings, scales.min_scale, feasible_set, start, form)
    objective_parts = _largest_term if norm is None else norm.parts
    assemble = partial(_assemble, sampler, is_monotone, phase_one, objective_parts)
    run = FeasibleDescent(problem, settings, sampler, scales, assemble, certify_fixed_point)
    run.bring_inside = lambda x, near: phase_one(x, near.x_scale, feasible_set.has_no_interior)
    return run


def _largest_term(start: Start, is_monotone: bool) -> ObjectiveParts:
    return quasi_newton_parts(start, FeasibleSubproblem(start.problem))


def _assemble(
    sampler: FeasibleSampler,
    is_monotone: bool,
    phase_one: PhaseOneNear,
    objective_parts: Callable[[Start, bool], ObjectiveParts],
    start: Start,
) -> Parts:
    problem, settings = start.problem, start.problem.settings
    subproblem, hessian, termination = objective_parts(start, is_monotone)
    merit = EqualityPenalty(problem.rows)
    direction = PenalisedDirection(subproblem, merit)
    tilt = TiltedDirection(problem, direction, merit)

    def restore(x: Vector, near: Iterate) -> Asking[Sample | None]:
        return phase_one(x, near.x_scale, tilt.has_no_interior)

    standard = StandardSafeguards(
        start, termination, merit, FeasiblePoints(problem, sampler, restore)
    )
    search = FeasibleSearch(problem, sampler, standard.line_search, tilt, restore, is_monotone)
    safeguards = standard.lists()
    if isinstance(hessian, QuasiNewton):
        safeguards.after_move.append(
            OldHessianReset(hessian, termination.objective, start.history, settings.restart_scale)
        )
    if sampler.feasible_differences is not None:
        after = [type(remedy) for remedy in safeguards.on_failure].index(CentralDifferences) + 1
        deep = DeepDifferences(problem, standard.monitor, sampler.feasible_differences)
        safeguards.on_failure.insert(after, deep)
    return Parts(
        hessian, direction, merit, search, termination, standard.judge(hessian), safeguards
    )
