"""Each solver by its name, with the settings that it gets in all comparisons."""

import importlib
import importlib.util
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint, OptimizeResult, minimize

from scipy_nlpqlp import fsqp, nlpqlp

from .meter import Meter, arguments
from .problem import forward_differences

# The settings of Schittkowski's paper on noise, for the peers. The limit is also our default.
PEER_TOLERANCE, MAXITER = 1e-7, 500
# SciPy's step for forward differences.
USUAL_STEP = np.finfo(float).eps ** 0.5
# Without Hessians, Ipopt spends many iterations on a tighter tolerance and solves no more. Its
# default of 6 updates is meant for large problems.
IPOPT_QUASI_NEWTON = {
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 30,
    "tol": 1e-6,
}
# SLSQP's tolerance is absolute, so it must allow for an objective in small units.
TIGHT_FOR_UNITS = 1e-12
COMPARED = "nlpqlp", "SLSQP", "trust-constr", "Ipopt"
OWN = {"nlpqlp": nlpqlp, "fsqp": fsqp}


@dataclass(frozen=True)
class Setup:
    """A solver by its name, its options, and the form in which it meets the problems.

    With a ``step``, a peer gets forward differences of that relative length as its derivatives.
    """

    solver: str = "nlpqlp"
    options: dict[str, Any] = field(default_factory=dict)
    derivatives: bool = False
    hessians: bool = False
    noise: float = 0.0
    other_units: bool = False
    step: float | None = None


def has_nlpql() -> bool:
    return importlib.util.find_spec("nlpql") is not None


def as_object(constraint: dict[str, Any]) -> NonlinearConstraint:
    """trust-constr takes no Hessian from a dict."""
    derivatives = {key: constraint[key] for key in ("jac", "hess") if key in constraint}
    most = 0.0 if constraint["type"] == "eq" else np.inf
    return NonlinearConstraint(constraint["fun"], 0.0, most, **derivatives)


def solve(meter: Meter, setup: Setup) -> OptimizeResult:
    solver, problem, options = setup.solver, meter.problem, setup.options
    if setup.step or (solver == "Ipopt" and not setup.derivatives):
        jacobian = forward_differences(problem.values, problem.upper, setup.step or USUAL_STEP)
        problem = replace(problem, jacobian=jacobian)
    if solver in ("Ipopt", "Uno"):
        from . import compiled

        if solver == "Uno":
            own = {"preset": "filtersqp", "max_iterations": MAXITER}
        else:
            own = {"max_iter": MAXITER, "tol": PEER_TOLERANCE}
            own |= {} if setup.hessians else IPOPT_QUASI_NEWTON
        return compiled.solve(solver.lower(), problem, meter.rows, own | options)

    call = arguments(problem, meter.rows, setup.derivatives or bool(setup.step), setup.hessians)
    if solver in OWN:
        return minimize(**call, method=OWN[solver], options=options)
    options = {"maxiter": MAXITER, **options}
    if solver == "trust-constr":
        call["constraints"] = list(map(as_object, call["constraints"]))
        return minimize(**call, method=solver, options=options)
    if solver == "SLSQP":
        options = ({"ftol": TIGHT_FOR_UNITS} if setup.other_units else {}) | options
        return minimize(**call, method=solver, tol=PEER_TOLERANCE, options=options)
    # The non-monotone search and the restarts of the paper.
    options |= {"maxnm": 40, "rho": 1e4}
    return importlib.import_module(solver).minimize(**call, tol=PEER_TOLERANCE, options=options)
