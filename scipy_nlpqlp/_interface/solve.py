"""One call of a method: sets up its run, and answers the run's requests with the model."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

from scipy.optimize import OptimizeWarning

from .._base.codes import IFail, LimitReached, PathLeft
from .._base.requests import Problem, Request
from .._evaluation.budget import Budget
from .._evaluation.dispatcher import Dispatcher
from .._evaluation.engines.choice import choose_engine
from .._evaluation.engines.engine import Engine, HaltedEngine
from .._evaluation.evaluator import Evaluator
from .._evaluation.hessians import Hessians
from .._evaluation.model.functions import Function, Model
from .._evaluation.serial import SerialEvaluator
from .driver import Driver
from .entry_points.method import Method
from .inputs import checks
from .inputs.callback import read_callback
from .inputs.hessians import complain
from .inputs.options import Options, check_constraint_count, read_settings
from .interruption import InterruptionHandler
from .output.messages import UNKNOWN_WIDTH
from .output.result import Result
from .posing import Arguments, Posed, pose

if TYPE_CHECKING:
    from .resume import Checkpoint

# A vectorized model gets batches of a gradient and this many trials, unless batch_size says else.
VECTORIZED_TRIALS = 8


def solve(
    method: Method,
    fun: Any,
    x0: Any,
    args: Any,
    jac: Any,
    bounds: Any,
    constraints: Any,
    callback: Any,
    given: Mapping[str, Any],
    hess: Any = None,
    hessp: Any = None,
) -> Result:
    posed = pose(method, Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints), given)
    method, variables, options, functions, problem, is_sparse = posed
    on_iteration = read_callback(callback)
    budget = Budget(options.maxfev, options.maxtime)
    interruptions = InterruptionHandler(method, variables, functions, budget)
    with interruptions, ExitStack() as resources:
        engine = choose_engine(options.given["workers"], Model(functions), options.policy())
        resources.callback(engine.close)
        batch_size, capacity = _widths(options, functions, engine, problem.start.size)
        planned = options.affordable(batch_size)
        settings = read_settings(options.given, variables, planned, bool(is_sparse))
        settings.has_spare_workers = planned > 1 and capacity < math.inf
        settings.check_time = budget.check_between_requests(problem.start.size)
        method.check_multipliers(settings, functions)
        check_constraint_count(settings.constr_tol, len(functions) - 1)
        checkpoint = None
        if options.given["checkpoint"] is not None:
            engine, checkpoint = _resume(posed, engine, budget, resources)
        evaluator = _evaluator(posed, engine, budget, capacity)
        driver = Driver(method, problem, settings, variables, options, on_iteration, checkpoint)
        resources.callback(driver.close)
        interruptions.follow(driver, evaluator)
        ifail = _answer_requests(driver, evaluator, budget)
        if checkpoint is not None:
            ifail = checkpoint.confirm(driver.answer(ifail), ifail)
        return driver.finish(ifail, evaluator.layout, budget)


def _resume(
    posed: Posed, engine: Engine, budget: Budget, resources: ExitStack
) -> tuple[Engine, "Checkpoint | None"]:
    """If a limit ends the check of the model, the file is neither used nor changed."""
    from .resume import Checkpoint  # Most runs need not pay for importing it.

    caller, given = posed.method.caller, posed.options.given
    checkpoint = Checkpoint(caller, given, posed.variables, posed.functions, budget)
    resources.callback(checkpoint.journal.close)
    try:
        return checkpoint.in_front_of(engine), checkpoint
    except LimitReached as limit:
        return HaltedEngine(limit), None


def _answer_requests(driver: Driver, evaluator: Evaluator, budget: Budget) -> IFail:
    event = driver.advance(None)
    try:
        while isinstance(event, Request):
            try:
                event = driver.advance(evaluator.answer(event))
            except PathLeft:
                if evaluator.is_sparse is None:
                    evaluator.is_sparse = driver.was_sparse
                event = driver.continue_from_checkpoint(evaluator.is_sparse)
    except LimitReached as limit:
        return limit.ifail
    if event is IFail.UNDEFINED and budget.cutoff is not None:
        return budget.cutoff.ifail  # The points were not undefined, but unfinished.
    return event


def _evaluator(posed: Posed, engine: Engine, budget: Budget, capacity: float) -> Evaluator:
    _, variables, options, functions, problem, is_sparse = posed
    dispatcher, hessians = Dispatcher(functions, engine, budget, capacity), None
    if problem.calls_hessians:
        on_fault = partial(complain, options.given["hess_method"])
        hessians = Hessians(functions, variables, budget, on_fault)
    if type(engine) is Engine and capacity == 1 and _is_plain(functions, problem):
        return SerialEvaluator(functions, variables, dispatcher, budget, hessians, is_sparse)
    return Evaluator(functions, variables, dispatcher, hessians, is_sparse)


def _is_plain(functions: list[Function], problem: Problem) -> bool:
    special = any(function.vectorized or function.paired for function in functions)
    return not special and all(scheme.method != "cs" for scheme in problem.schemes)


def _widths(
    options: Options, functions: list[Function], engine: Engine, n: int
) -> tuple[int, float]:
    """The batch size to plan for, and how many points one round can take."""
    if options.batch_size is not None:
        return options.batch_size, options.batch_size
    if all(function.vectorized for function in functions if function.fun is not None):
        return max(n + VECTORIZED_TRIALS, engine.width or 1), math.inf
    if engine.width is None and options.given["workers"] is not map:
        checks.warn(UNKNOWN_WIDTH, OptimizeWarning)
    if any(function.vectorized for function in functions):
        return engine.width or 1, math.inf
    return engine.width or 1, engine.width or 1
