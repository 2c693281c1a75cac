"""Steps a run from one request to the next, and reports each iteration to the user."""

import contextvars
from collections.abc import Generator
from contextlib import nullcontext
from typing import TYPE_CHECKING

import numpy as np

from .._base.arrays import Vector
from .._base.codes import IFail
from .._base.requests import Answer, Problem, Request, Rows
from .._base.settings import Settings
from .._evaluation.budget import Budget
from .._evaluation.model.layout import Layout
from .._evaluation.model.variables import Variables
from .._sqp.conclusion import Conclusion
from .._sqp.history import Record
from .entry_points.method import Method
from .inputs.callback import Callback
from .inputs.options import Options
from .output import log, messages
from .output.result import Result, build_result, history_entry

if TYPE_CHECKING:
    from .._safeguards.wrong_derivatives import SlopeTest
    from .output.progress import Progress
    from .resume import Checkpoint

# The ends that a wrong derivative can cause.
SUSPICIOUS_CODES = IFail.UPHILL, IFail.HESSIAN_UNDERFLOW, IFail.LINE_SEARCH
# So may a run that crawls to its iteration limit, unless that was set lower than this on purpose.
CRAWLING_ITERATIONS = 100


class Driver:
    """Whoever holds a driver answers its requests, until it gives a stop code instead."""

    def __init__(
        self,
        method: Method,
        problem: Problem,
        settings: Settings,
        variables: Variables,
        options: Options,
        callback: Callback | None,
        checkpoint: "Checkpoint | None" = None,
    ) -> None:
        self._is_watched = options.verbosity >= 2 or callback is not None or options.progress
        settings.reports_iterations = self._is_watched or checkpoint is not None
        self._method, self._quiet = method, quiet_context()
        self._run = self._quiet.run(method.begin, problem, settings, options.given)
        self._settings, self._given, self._checkpoint = settings, options.given, checkpoint
        self._iterations = self._run.iterations()
        self._variables, self._verbosity = variables, options.verbosity
        self._misses_sparse = options.misses_sparse
        self._callback = callback
        self._problem, self._reported = problem, 0
        self._slope_test: SlopeTest | None = None
        if self._verbosity >= 2:
            log.print_header(method.name, settings, variables)
        self._progress: Progress | None = None
        if options.progress:
            from .output import progress

            self._progress = progress.Progress(method.name, settings.maxiter)
        self.has_answer = False
        self._rows: Rows | None = None

    @property
    def records(self) -> list[Record]:
        return self._run.records

    def advance(self, answer: Answer | None) -> Request | IFail:
        if answer is not None and not self.has_answer:
            self.has_answer, self._rows = True, answer.rows
            if answer.rows.is_sparse and self._checkpoint is not None:
                self._checkpoint.note_sparse()
        while True:
            try:
                event = self._quiet.run(self._iterations.send, answer)  # type: ignore[arg-type]
            except StopIteration as end:
                ifail = IFail(end.value)
                if not self._needs_slope_test(ifail):
                    return ifail
                assert answer is not None
                self._iterations, answer = self._test_slopes(ifail, answer.rows), None
                continue
            if isinstance(event, Request):
                return event
            if not self._report():
                return IFail.CALLBACK

    @property
    def was_sparse(self) -> bool:
        """Whether an earlier run with this checkpoint took the sparse path."""
        return self._checkpoint is not None and self._checkpoint.was_sparse

    def continue_from_checkpoint(self, is_sparse: bool = False) -> Request | IFail:
        """Drop a run that has left the recorded path, for one that starts at its far end."""
        from .._methods.continuation import ContinuedRun

        assert self._checkpoint is not None
        self._iterations.close()
        problem, settings, earlier = self._quiet.run(
            self._checkpoint.continuation, self._problem, self._settings, is_sparse
        )
        run = self._quiet.run(self._method.begin, problem, settings, self._given)
        self._run = ContinuedRun(run, earlier)
        self._iterations, self._slope_test = self._run.iterations(), None
        return self.advance(None)

    def answer(self, ifail: IFail) -> Vector:
        """The x of the result, should the run end with this code."""
        ifail = ifail if self._slope_test is None else self._slope_test.ifail
        return self._variables.expand(self._quiet.run(self._run.conclude, ifail).x)

    def finish(self, ifail: IFail, layout: Layout, budget: Budget) -> Result:
        self._iterations.close()
        if self._slope_test is not None:  # A limit that cuts it short is not why the run has ended.
            ifail = self._slope_test.ifail
        if ifail != IFail.CALLBACK:
            self._report()
        result = self._result(ifail, layout, budget)
        if self._progress is not None:
            self._progress.finish(result)
        if self._verbosity >= 2:
            log.print_analysis(result, self._variables)
        if self._verbosity >= 1:
            log.print_summary(result)
            if result.nreused and self._checkpoint is not None:
                log.print_reuse(result.nreused, self._checkpoint.continued_from)
        return result

    def partial_result(self, layout: Layout, budget: Budget) -> Result:
        """The result after an exception. It prints nothing, and calls nothing of the user's."""
        self._iterations.close()
        return self._result(IFail.INTERRUPTED, layout, budget)

    def close(self) -> None:
        if self._progress is not None:
            self._progress.close()

    def _result(self, ifail: IFail, layout: Layout, budget: Budget) -> Result:
        with np.errstate(all="ignore"):
            end = self._run.conclude(ifail)
            allowed = None if self._rows is None else self._settings.allowed_violations(self._rows)
            records, variables = self._run.records, self._variables
            result = build_result(end, records, ifail, variables, layout, budget, allowed)
            if ifail != IFail.SUCCESS:
                self._explain(result, end, layout)
            self._method.amend(result, end, layout)
        if self._checkpoint is not None:
            result.nreused = self._checkpoint.reused
        return result

    def _explain(self, result: Result, end: Conclusion, layout: Layout) -> None:
        if self._slope_test is not None:
            result.njev += self._slope_test.njev
            wrong = self._slope_test.wrong_slope
            result.message = messages.with_wrong_slope(result.message, wrong, layout, end.noise)
        elif result.ifail is IFail.UNBOUNDED:
            has_inequalities = end.constraints.size > layout.n_eq
            result.message += messages.runaways(result.x, self._variables.start, has_inequalities)
        if self._misses_sparse and result.ifail in (IFail.ITERATION_LIMIT, IFail.TIME_LIMIT):
            result.message += messages.SPARSE_EXTRA

    def _needs_slope_test(self, ifail: IFail) -> bool:
        if not self._problem.calls_derivatives or self._slope_test is not None:
            return False
        crawled = ifail is IFail.ITERATION_LIMIT and len(self._run.records) > CRAWLING_ITERATIONS
        return crawled or ifail in SUSPICIOUS_CODES

    def _test_slopes(self, ifail: IFail, rows: Rows) -> Generator[Request | Record, Answer, IFail]:
        from .._safeguards.wrong_derivatives import SlopeTest

        keeps_feasible = self._method.keeps_feasible
        self._slope_test = SlopeTest(ifail, self._problem, rows, self._run, keeps_feasible)
        yield from self._slope_test.run()
        return ifail

    def _report(self) -> bool:
        """Print and pass on the iterations that are new. False if the callback says stop."""
        if self._checkpoint is not None:
            self._checkpoint.note_iterations(self._run.records)
        if not self._is_watched:
            return True
        records = self._run.records[self._reported :]
        self._reported += len(records)
        wishes = [self._announce(record) for record in records]
        return all(wishes)

    def _announce(self, record: Record) -> bool:
        entry = history_entry(record, self._variables)
        if self._progress is not None:
            self._progress.show(entry)
        if self._verbosity >= 2:
            with nullcontext() if self._progress is None else self._progress.aside():
                log.print_row(entry)
        if self._callback is not None and record.iteration and self._callback(entry):
            self._callback = None  # Several iterations may be reported at once.
            return False
        return True


def quiet_context() -> contextvars.Context:
    """One without NumPy's warnings, for the algorithms, which test for NaN where it matters.

    The user's functions run outside it, under the user's own settings.
    """
    context = contextvars.copy_context()
    context.run(np.seterr, all="ignore")
    return context
