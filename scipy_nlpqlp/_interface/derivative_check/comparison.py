"""One call of `check_derivatives`: reads the arguments, runs the model and names what is wrong."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from ..._base.arrays import Matrix
from ..._base.requests import Request
from ..._evaluation.budget import Budget
from ..._evaluation.dispatcher import Dispatcher
from ..._evaluation.engines.choice import choose_engine
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.model.functions import Function, Model
from ..._evaluation.model.second_derivatives import GivenHessian
from ..._evaluation.model.variables import Variables
from ..inputs import checks
from ..inputs.bounds import read_variables
from ..inputs.functions import FunctionReader
from ..inputs.hessians import Passed, make_portable, read_hessians
from ..inputs.options import gather_options, read_options
from ..posing import Arguments
from .hessians import HessianCheck
from .jacobians import check_jacobians
from .report import DerivativeCheck, Section, constraint_of, function_name, summarise
from .slopes import Box

DEFAULT_TOL = 1e-4


def compare_derivatives(
    arguments: Arguments, tol: Any, given: Mapping[str, Any]
) -> DerivativeCheck:
    fun, x0, args, jac, hess, hessp, bounds, constraints = arguments
    variables = read_variables(x0, bounds)
    tol = checks.number("tol", DEFAULT_TOL if tol is None else tol, most=1.0)
    options = read_options(gather_options(given), variables, {})
    reader = FunctionReader(variables, options.scheme, options.vectorized)
    fun = _nothing if all(part is None for part in (fun, jac, hess, hessp)) else fun
    functions = reader.read(Function("fun", None), fun, args, jac, constraints)
    read_hessians(functions, Passed(hess, hessp, reader.hessians), "auto")
    make_portable(functions, options.given["workers"])
    if not any(function.jac or function.paired or function.hess for function in functions):
        raise ValueError("there is nothing to check: give jac, or constraints with a 'jac'")
    if not variables.free.any():
        raise ValueError("there is nothing to check: the bounds fix every variable")
    for function in functions:
        # Each value then makes one row, whatever its limits, and with the user's own sign.
        function.lower, function.upper = 0.0, math.inf
        function.group = function.pattern = None
    beside = GivenHessian("hessp", hessp, True) if callable(hess) and callable(hessp) else None
    budget = Budget(math.inf, math.inf)
    policy = options.policy()._replace(is_recorded=False)
    with closing(choose_engine(options.given["workers"], Model(functions), policy)) as engine:
        dispatcher = Dispatcher(functions, engine, budget, math.inf)
        evaluator = Evaluator(functions, variables, dispatcher, is_sparse=True)
        sections = _check(functions, beside, variables, evaluator, tol)
    if fixed := variables.n - variables.n_free:
        note = f"Variables that the bounds fix were not checked: {fixed} of {variables.n}."
        sections.append(Section(notes=[note]))
    return summarise(sections, budget.nfev)


def _nothing(x: Matrix, *args: Any) -> Any:
    return np.zeros(x.shape[1:])


def _check(
    functions: Sequence[Function],
    hessp: GivenHessian | None,
    variables: Variables,
    evaluator: Evaluator,
    tol: float,
) -> list[Section]:
    free = variables.free
    box = Box(variables.start[free], variables.lower[free], variables.upper[free])
    start = evaluator.answer(Request(box.x[None]))
    with_jac = [i for i, function in enumerate(functions) if function.jac or function.paired]
    for index in np.unique(evaluator.layout.owner[~np.isfinite(start.values[0])]):
        if index in with_jac or functions[index].hess:
            name = function_name(constraint_of(index))
            raise ValueError(f"{name} is undefined at x0: choose a point inside the model's domain")
    first = (
        check_jacobians(with_jac, start, evaluator, variables, box, tol) if with_jac else Section()
    )
    at_fault = {entry.constraint for entry in first.wrong}
    sound = {index for index in with_jac if constraint_of(index) not in at_fault}
    return [first, *HessianCheck(functions, variables, evaluator, box, tol).sections(hessp, sound)]
