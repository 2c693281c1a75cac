"""The parts of the loop for a smooth objective."""

from .._safeguards.lists import StandardSafeguards
from .._sqp.merit import choose_merit
from .._sqp.objective_scale import ObjectiveScale
from .._sqp.parts import Parts
from .._sqp.relaxation import ConstraintRelaxation
from .._sqp.run import Start
from .._sqp.subproblem import Subproblem
from .._sqp.termination import TerminationCriteria
from .hessian_choice import choose_hessian
from .sparse import sparse_parts


def assemble_smooth(start: Start) -> Parts:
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
