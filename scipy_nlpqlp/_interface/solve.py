"""One call of a method: reads the arguments, and answers the run's requests with the model."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from .._codes import LimitReached
from .._evaluation.budget import Budget
from .._evaluation.dispatcher import Dispatcher
from .._evaluation.engines import Engine
from .._evaluation.evaluator import Evaluator
from .._evaluation.memory import require_memory
from .._evaluation.model import Function, Model
from .._evaluation.variables import Variables
from .._evaluation.workers import choose_engine
from .._sqp.requests import Problem, Request, Scheme
from .bounds import read_variables
from .driver import Driver
from .functions import FunctionReader
from .options import Options, read_options, read_settings
from .result import Result

# A vectorized model gets batches of a gradient and this many trials, unless batch_size says else.
VECTORIZED_TRIALS = 8


def solve(
    fun: Any,
    x0: Any,
    args: Any,
    jac: Any,
    bounds: Any,
    constraints: Any,
    callback: Any,
    given: Mapping[str, Any],
) -> Result:
    variables = read_variables(x0, bounds)
    require_memory(int(np.count_nonzero(variables.free)), 0)
    options = read_options(given, variables)
    reader = FunctionReader(variables, options.scheme, options.vectorized)
    functions = reader.read(fun, args, jac, constraints)
    problem = _describe(variables, functions, reader.schemes)
    with closing(choose_engine(options.given["workers"], Model(functions))) as engine:
        batch_size, capacity = _widths(options, functions, engine, problem.start.size)
        settings = read_settings(options.given, variables, options.affordable(batch_size))
        budget = Budget(options.maxfev, options.maxtime)
        evaluator = Evaluator(functions, variables, Dispatcher(functions, engine, budget, capacity))
        driver = Driver(problem, settings, variables, options.verbosity, callback)
        event = driver.advance(None)
        try:
            while isinstance(event, Request):
                event = driver.advance(evaluator.answer(event))
        except LimitReached as limit:
            event = limit.ifail
    return driver.finish(event, evaluator.layout, budget)


def _describe(
    variables: Variables, functions: list[Function], schemes: Sequence[Scheme]
) -> Problem:
    free = variables.free
    return Problem(
        variables.start[free],
        variables.lower[free],
        variables.upper[free],
        schemes,
        calls_derivatives=any(
            function.jac is not None or function.paired for function in functions
        ),
        has_linear=any(function.matrix is not None for function in functions),
    )


def _widths(
    options: Options, functions: list[Function], engine: Engine, n: int
) -> tuple[int, float]:
    """The batch size to plan for, and how many points one round can take."""
    if options.batch_size is not None:
        return options.batch_size, options.batch_size
    if all(function.vectorized for function in functions if function.fun is not None):
        return max(n + VECTORIZED_TRIALS, engine.width or 1), math.inf
    if any(function.vectorized for function in functions):
        return engine.width or 1, math.inf
    return engine.width or 1, engine.width or 1
