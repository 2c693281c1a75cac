"""NLPQLP: the SQP loop with a BFGS matrix, a dense subproblem and the standard safeguards."""

from dataclasses import replace

from .._base.requests import Problem
from .._base.settings import Settings
from .._certify.certifier import certify_fixed_point
from .._derivatives.sampler import Sampler
from .._safeguards.lists import StandardSafeguards
from .._scaling.variables import VariableScales
from .._sqp.merit import choose_merit
from .._sqp.objective_scale import ObjectiveScale
from .._sqp.parts import Parts
from .._sqp.relaxation import ConstraintRelaxation
from .._sqp.run import Run, Start
from .._sqp.subproblem import Subproblem
from .._sqp.termination import TerminationCriteria
from .hessian_choice import choose_hessian, probe_from_the_start
from .sparse import sparse_parts


def minimise(problem: Problem, settings: Settings) -> Run:
    """A run on a smooth objective."""
    scales = VariableScales(problem, settings)
    sampler = Sampler(problem, settings, scales.min_scale)
    probe_from_the_start(problem, settings, sampler, scales)
    return Run(problem, settings, sampler, scales, assemble, certify_fixed_point)


def assemble(start: Start) -> Parts:
    problem, settings = start.problem, start.problem.settings
    objective = ObjectiveScale(start.iterate, start.problem)
    termination = TerminationCriteria(problem, objective, start.iterate)
    if problem.rows.is_sparse:
        problem.sampler.curvature = None
        hessian, subproblem = sparse_parts(problem, objective)
    else:
        hessian, subproblem = choose_hessian(problem, objective), Subproblem(problem)
    direction = ConstraintRelaxation(subproblem)
    merit = choose_merit(settings.merit, start.multipliers, problem.rows.n_eq)
    standard = StandardSafeguards(start, termination, merit)
    safeguards = standard.lists()
    standard.add_second_order(safeguards, hessian)
    judge = standard.judge(hessian)
    return Parts(hessian, direction, merit, standard.line_search, termination, judge, safeguards)


def find_feasible_point(problem: Problem, settings: Settings) -> Run:
    """A run on the objective 0, which solves a system (Schittkowski, "iSIGHT/NLPQL", 3.2).

    The subproblem then gives a Newton step. If the linearised system has no solution, it gives a
    damped Gauss-Newton step on the violations. Neither needs second derivatives.
    """
    settings = replace(settings, hess_method="bfgs")
    scales = VariableScales(problem, settings)
    sampler = Sampler(problem, settings, scales.min_scale)
    return Run(problem, settings, sampler, scales, assemble, certify_fixed_point, True)
