"""NLPQLP: the SQP loop with a BFGS matrix, a dense subproblem and the standard safeguards."""

from dataclasses import replace

from .._base.requests import Problem
from .._base.settings import Settings
from .._certify.certifier import certify_fixed_point
from .._derivatives.sampler import Sampler
from .._scaling.variables import VariableScales
from .._sqp.run import Run
from .hessian_choice import probe_from_the_start
from .restoration.run import RestoringRun
from .smooth import assemble_smooth


def minimise(problem: Problem, settings: Settings) -> Run:
    """A run on a smooth objective."""
    scales = VariableScales(problem, settings)
    sampler = Sampler(problem, settings, scales.min_scale)
    probe_from_the_start(problem, settings, sampler, scales)
    return RestoringRun(problem, settings, sampler, scales, assemble_smooth, certify_fixed_point)


def find_feasible_point(problem: Problem, settings: Settings) -> Run:
    """A run on the objective 0, which solves a system (Schittkowski, "iSIGHT/NLPQL", 3.2).

    The subproblem then gives a Newton step. If the linearised system has no solution, it gives a
    damped Gauss-Newton step on the violations. Neither needs second derivatives.
    """
    settings = replace(settings, hess_method="bfgs")
    scales = VariableScales(problem, settings)
    sampler = Sampler(problem, settings, scales.min_scale)
    return RestoringRun(
        problem, settings, sampler, scales, assemble_smooth, certify_fixed_point, True
    )
