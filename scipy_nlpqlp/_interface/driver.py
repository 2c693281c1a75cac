"""Steps a run from one request to the next, and reports each iteration to the user."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._codes import IFail
from .._evaluation.budget import Budget
from .._evaluation.layout import Layout
from .._evaluation.variables import Variables
from .._sqp.history import Record
from .._sqp.requests import Answer, Problem, Request
from .._sqp.settings import Settings
from . import report
from .methods import Method
from .options import Options
from .result import Result, build_result, history_entry


class Driver:
    """Whoever holds a driver answers its requests, until it gives a stop code instead."""

    def __init__(
        self,
        method: Method,
        problem: Problem,
        settings: Settings,
        variables: Variables,
        options: Options,
        callback: Any,
    ) -> None:
        self._method, self._run = method, method.begin(problem, settings, options.given)
        self._iterations = self._run.iterations()
        self._variables, self._verbosity = variables, options.verbosity
        self._callback = None if callback is None else _adapt(callback)
        self._reported = 0
        if self._verbosity >= 2:
            report.print_header(method.name, settings, variables)

    def advance(self, answer: Answer | None) -> Request | IFail:
        while True:
            try:
                # The algorithms test for NaN and overflow where it matters. The user's functions
                # run outside this block, under the user's own settings.
                with np.errstate(all="ignore"):
                    event = self._iterations.send(answer)  # type: ignore[arg-type]
            except StopIteration as end:
                return IFail(end.value)
            if isinstance(event, Request):
                return event
            if not self._report():
                return IFail.CALLBACK

    def finish(self, ifail: IFail, layout: Layout, budget: Budget) -> Result:
        self._iterations.close()
        if ifail != IFail.CALLBACK:
            self._report()
        with np.errstate(all="ignore"):
            end = self._run.conclude(ifail)
            result = build_result(end, self._run.records, ifail, self._variables, layout, budget)
            self._method.amend(result, end, layout)
        if self._verbosity >= 2:
            report.print_analysis(result, self._variables)
        if self._verbosity >= 1:
            report.print_summary(result)
        return result

    def _report(self) -> bool:
        """Print and pass on the iterations that are new. False if the callback says stop."""
        if self._verbosity < 2 and self._callback is None:
            return True
        records = self._run.records[self._reported :]
        self._reported += len(records)
        wishes = [self._announce(record) for record in records]
        return all(wishes)

    def _announce(self, record: Record) -> bool:
        entry = history_entry(record, self._variables)
        if self._verbosity >= 2:
            report.print_row(entry)
        if self._callback is not None and record.iteration:
            try:
                self._callback(entry)
            except StopIteration:
                return False
        return True


def _adapt(callback: Any) -> Callable[[dict[str, Any]], object]:
    """Both of SciPy's forms, as a function of a history entry."""
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    try:
        names = list(inspect.signature(callback).parameters)
    except (TypeError, ValueError):  # some built-in functions have no signature
        names = []
    if names != ["intermediate_result"]:
        return lambda entry: callback(entry["x"])
    return lambda entry: callback(
        intermediate_result=OptimizeResult(
            x=entry["x"], fun=entry["f"], nit=entry["it"], kkt=entry["kkt"], scv=entry["scv"]
        )
    )
