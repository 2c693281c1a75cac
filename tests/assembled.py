"""Runs of the SQP loop with other parts than `nlpqlp` has."""

import numpy as np
from problems import derivative
from scipy.optimize import Bounds

from scipy_nlpqlp._certify.certifier import certify_fixed_point
from scipy_nlpqlp._derivatives.sampler import Sampler
from scipy_nlpqlp._interface.entry_points.method import Method
from scipy_nlpqlp._interface.solve import solve
from scipy_nlpqlp._methods.restoration.run import RestoringRun
from scipy_nlpqlp._methods.smooth import assemble_smooth
from scipy_nlpqlp._scaling.variables import VariableScales

MOMENTS = (
    "at_start",
    "after_move",
    "before_proposal",
    "on_stuck",
    "at_iteration_limit",
    "on_failure",
    "before_giving_up",
)


class Modified(Method):
    """``modify`` is given the start and the standard parts, and changes the parts."""

    def __init__(self, modify):
        self._modify = modify

    def begin(self, problem, settings, given):
        scales = VariableScales(problem, settings)
        sampler = Sampler(problem, settings, scales.min_scale)
        return RestoringRun(problem, settings, sampler, scales, self._assemble, certify_fixed_point)

    def _assemble(self, start):
        parts = assemble_smooth(start)
        self._modify(start, parts)
        return parts


def solve_with(modify, problem, exact=False, **options):
    """Like `Problem.solve`, with modified parts."""
    constraints = [
        {"type": kind, "fun": rows, **({"jac": derivative(rows)} if exact else {})}
        for kind, rows in (("eq", problem.eq), ("ineq", problem.ineq))
        if rows
    ]
    jac = derivative(problem.fun) if exact else None
    start, bounds = np.array(problem.start, float), Bounds(*problem.box)
    return solve(Modified(modify), problem.fun, start, (), jac, bounds, constraints, None, options)


def without(*kinds):
    """A modification that leaves out the safeguards of these classes."""

    def modify(start, parts):
        for moment in MOMENTS:
            safeguards = getattr(parts.safeguards, moment)
            safeguards[:] = [one for one in safeguards if not isinstance(one, kinds)]

    return modify
