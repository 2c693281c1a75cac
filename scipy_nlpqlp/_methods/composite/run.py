"""Puts together the parts for a sum of squares, and for the two objectives with kinks."""

from collections.abc import Callable
from functools import partial

from ..._base.objective_forms import Largest, ObjectiveForm, SumOfSquares
from ..._base.requests import Problem
from ..._base.settings import Settings
from ..._certify.certifier import certify_fixed_point
from ..._derivatives.sampler import Sampler
from ..._qp.epigraph import MinimaxSolver
from ..._safeguards.lists import StandardSafeguards
from ..._scaling.variables import VariableScales
from ..._sqp.merit import choose_merit
from ..._sqp.objective_scale import ObjectiveScale
from ..._sqp.parts import HessianModel, Parts
from ..._sqp.relaxation import ConstraintRelaxation
from ..._sqp.run import Run, Start
from ..._sqp.subproblem import Subproblem
from ..restoration.run import RestoringRun
from .correction import CorrectedSearch
from .levenberg_marquardt import LevenbergMarquardt
from .magnitudes import solve_magnitudes
from .piecewise import BoxedSolver, KinkSolver, PiecewiseQuasiNewton
from .termination import CompositeTermination, LeastSquaresTermination
from .trust_region import TrustRegion


def minimise_composite(problem: Problem, settings: Settings, form: ObjectiveForm) -> Run:
    scales = VariableScales(problem, settings, reads_terms=True)
    sampler = Sampler(problem, settings, scales.min_scale, form)
    assemble: Callable[[Start], Parts] = _assemble_squares
    if not isinstance(form, SumOfSquares):
        solver: KinkSolver = MinimaxSolver() if isinstance(form, Largest) else solve_magnitudes
        assemble = partial(_assemble_piecewise, solver)
    return RestoringRun(problem, settings, sampler, scales, assemble, certify_fixed_point)


def _assemble_squares(start: Start) -> Parts:
    problem, objective = start.problem, ObjectiveScale(start.iterate, start.problem)
    subproblem = Subproblem(problem)
    hessian = LevenbergMarquardt(problem, subproblem, TrustRegion(start.iterate.x_scale.size))
    termination = LeastSquaresTermination(problem, objective, start.iterate, hessian.holds_back)
    return _assemble(start, hessian, subproblem, termination)


def _assemble_piecewise(solver: KinkSolver, start: Start) -> Parts:
    problem, objective = start.problem, ObjectiveScale(start.iterate, start.problem)
    region = TrustRegion(start.iterate.x_scale.size)
    subproblem = Subproblem(problem, BoxedSolver(solver, region))
    hessian = PiecewiseQuasiNewton(problem, objective, region)
    termination = CompositeTermination(problem, objective, start.iterate, hessian.holds_back)
    return _assemble(start, hessian, subproblem, termination)


def _assemble(
    start: Start,
    hessian: HessianModel,
    subproblem: Subproblem,
    termination: CompositeTermination,
) -> Parts:
    problem = start.problem
    merit = choose_merit(problem.settings.merit, start.multipliers, problem.rows.n_eq)
    standard = StandardSafeguards(start, termination, merit)
    search = CorrectedSearch(problem, standard.line_search, subproblem, hessian)
    direction, judge = ConstraintRelaxation(subproblem), standard.judge(hessian)
    return Parts(hessian, direction, merit, search, termination, judge, standard.lists())
