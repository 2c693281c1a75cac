"""One run of a `Solver`: reads its arguments, and leads the run from request to request."""

import math
from collections.abc import Mapping
from typing import Any

from ..._base.codes import IFail, LimitReached, PathLeft
from ..._base.requests import Problem, Request
from ..._evaluation.budget import Budget
from ..._evaluation.memory import require_memory
from ..driver import Driver
from ..entry_points.method import Method
from ..inputs import checks
from ..inputs.bounds import read_variables
from ..inputs.linear_algebra import refuse_sparse
from ..inputs.options import check_constraint_count, gather_options, read_options, read_settings
from ..interruption import InterruptionHandler
from ..output.result import Result
from ..resume import Checkpoint
from .evaluator import AskTell, AskTellEvaluator, told_functions


def begin(
    x0: Any, bounds: Any, n_eq: Any, n_ineq: Any, gradients: Any, given: Mapping[str, Any]
) -> AskTell[Result]:
    variables = read_variables(x0, bounds)
    n_eq, n_ineq = checks.count("n_eq", n_eq), checks.count("n_ineq", n_ineq)
    gradients, free = checks.flag("gradients", gradients), variables.free
    require_memory(variables.n_free, n_eq + n_ineq)
    options = read_options(gather_options(given), variables, {})
    if options.vectorized or options.given["workers"] is not None:
        name = "vectorized" if options.vectorized else "workers"
        raise ValueError(f"Solver evaluates nothing, so it takes no {name}; set batch_size")
    if options.timeout < math.inf:
        raise ValueError(
            "Solver evaluates nothing, so it cannot keep a timeout; tell NaN for a point that "
            "takes too long"
        )
    refuse_sparse(options.given, "Solver")
    if (hess_method := options.given["hess_method"]) in ("exact", "lbfgs"):
        raise ValueError(
            f"Solver asks for no Hessians and is dense, so hess_method cannot be {hess_method!r}"
        )
    batch_size = options.batch_size or 1
    settings = read_settings(options.given, variables, options.affordable(batch_size))
    settings.has_spare_workers = settings.batch_size > 1
    settings.check_multipliers(n_eq + n_ineq)
    check_constraint_count(settings.constr_tol, n_eq + n_ineq)
    schemes = [] if gradients else [options.scheme]
    box = variables.start[free], variables.lower[free], variables.upper[free]
    problem = Problem(*box, schemes, calls_derivatives=gradients, has_linear=False)
    problem.batches_gradients = False  # A request for gradients has one point.
    functions, budget = told_functions(n_eq, n_ineq), Budget(options.maxfev, options.maxtime)
    settings.check_time = budget.check_between_requests(problem.start.size)
    checkpoint = journal = None
    if options.given["checkpoint"] is not None:
        # Nothing tells when a Solver has been given up, so it must not keep the file locked.
        checkpoint = Checkpoint("Solver", options.given, variables, functions, budget, hold=False)
        journal = checkpoint.journal
    evaluator = AskTellEvaluator(functions, variables, gradients, batch_size, budget, journal)
    driver = Driver(Method(), problem, settings, variables, options, None, checkpoint)
    interruptions = InterruptionHandler(Method(), variables, functions, budget)
    interruptions.follow(driver, evaluator)

    def run() -> AskTell[Result]:
        with interruptions:
            if checkpoint is not None:
                yield from evaluator.verify(checkpoint.model_check.before_run())
                checkpoint.journal.accept()
            ifail = yield from _answer_requests(driver, evaluator)
            if checkpoint is not None:
                yield from evaluator.verify(checkpoint.model_check.at(driver.answer(ifail)))
            return driver.finish(ifail, evaluator.layout, budget)

    return run()


def _answer_requests(driver: Driver, evaluator: AskTellEvaluator) -> AskTell[IFail]:
    event = driver.advance(None)
    try:
        while isinstance(event, Request):
            try:
                event = driver.advance((yield from evaluator.answer(event)))
            except PathLeft:
                event = driver.continue_from_checkpoint()
    except LimitReached as limit:
        return limit.ifail
    return event
