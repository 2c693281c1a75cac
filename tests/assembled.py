"""Runs of the SQP loop with other parts than `nlpqlp` has."""

import numpy as np
from problems import derivative
from scipy.optimize import Bounds

from scipy_nlpqlp._certify.certifier import certify_fixed_point
from scipy_nlpqlp._derivatives.sampler import Sampler
from scipy_nlpqlp._interface.entry_points.method import Method
from scipy_nlpqlp._interface.solve import solve
from scipy_nlpqlp._methods.nlpqlp import assemble
from scipy_nlpqlp._scaling.variables import VariableScales
from scipy_nlpqlp._sqp.run import Run

MOMENTS = (
    "at_start",
    "after_move",
    "before_proposal",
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
        return Run(problem, settings, sampler, scales, self._assemble, certify_fixed_point)

    def _assemble(self, start):
        parts = assemble(start)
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
