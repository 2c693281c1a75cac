"""Puts the result so far on an exception that leaves a run, as its ``partial_result``."""

import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np

from .._base.codes import IFail
from .._evaluation.budget import Budget
from .._evaluation.model.functions import Function
from .._evaluation.model.layout import Layout
from .._evaluation.model.variables import Variables
from .._sqp.conclusion import Conclusion
from .._sqp.history import TOLERABLE_VIOLATION, Record
from .driver import Driver
from .entry_points.method import Method
from .output.messages import NO_POINT_YET, PARTIAL_RESULT_NOTE
from .output.result import Result, build_result

ATTRIBUTE = "partial_result"


class Answerer(Protocol):
    """Whoever answers a driver's requests. It has a layout from its first answer on."""

    layout: Layout


class InterruptionHandler:
    """A context manager around a whole run, its cleanup included. It suppresses nothing."""

    def __init__(
        self, method: Method, variables: Variables, functions: Sequence[Function], budget: Budget
    ) -> None:
        self._method, self._variables = method, variables
        self._functions, self._budget = functions, budget
        self._run: tuple[Driver, Answerer] | None = None

    def follow(self, driver: Driver, answerer: Answerer) -> None:
        self._run = driver, answerer

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # GeneratorExit only says that a Solver was dropped before its end.
        if error is None or isinstance(error, GeneratorExit):
            return
        # Nothing that goes wrong here may take the place of the user's exception.
        with suppress(Exception), np.errstate(all="ignore"):
            result = self._best_so_far()
            is_blank = math.isnan(result.fun) and np.array_equal(result.x, self._variables.start)
            if is_blank:
                result.message = NO_POINT_YET
            _attach(error, result, is_noted=not is_blank)

    def _best_so_far(self) -> Result:
        if self._run is None or not self._run[0].has_answer:
            return self._from_records([])
        driver, answerer = self._run
        try:
            return driver.partial_result(answerer.layout, self._budget)
        except Exception:
            # Ctrl-C can leave the solver's state half updated, and memory may have run out.
            return self._from_records(driver.records)

    def _from_records(self, records: list[Record]) -> Result:
        """The best of the recorded points, or else the start. All but its objective is NaN."""
        x, fun = self._variables.start[self._variables.free], math.nan
        if records:
            best = min(
                records, key=lambda record: (max(record.scv, TOLERABLE_VIOLATION), record.fun)
            )
            x, fun = best.x, best.fun
        layout = Layout(self._functions, [_presumed_size(f) for f in self._functions])
        outputs = np.full(layout.outputs, math.nan)
        weights, constraints = np.split(layout.values(outputs[None])[0], [layout.n_obj])
        end = Conclusion(x, fun, constraints, outputs, weights, njev=0)
        ifail = IFail.INTERRUPTED
        result = build_result(end, records, ifail, self._variables, layout, self._budget)
        self._method.amend(result, end, layout)
        return result


def _presumed_size(function: Function) -> int:
    """How many values a function has, as far as is known without a call."""
    if function.matrix is not None:
        return int(function.matrix.shape[0])
    return np.broadcast(function.lower, function.upper).size


def _attach(error: BaseException, result: Result, is_noted: bool) -> None:
    """An outer run replaces the result of an inner one, since the handler is the outer's."""
    if hasattr(error, ATTRIBUTE) and not isinstance(getattr(error, ATTRIBUTE), Result):
        return  # The user's exception has an attribute of that name for its own purposes.
    # Through the dictionary, since frozen dataclasses and their like refuse an assignment.
    attributes = vars(error)
    attributes[ATTRIBUTE] = result
    if sys.version_info >= (3, 11):
        notes = [note for note in attributes.get("__notes__", ()) if note != PARTIAL_RESULT_NOTE]
        if is_noted or "__notes__" in attributes:
            attributes["__notes__"] = notes + [PARTIAL_RESULT_NOTE] * is_noted
