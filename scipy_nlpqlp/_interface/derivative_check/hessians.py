"""Checks given Hessians. Each is the Jacobian of a gradient, and is checked as one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ..._base.arrays import EPSILON, Matrix, Vector
from ..._base.requests import Request
from ..._base.tall import SparseRows
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.model.functions import Function
from ..._evaluation.model.second_derivatives import (
    TOO_DENSE,
    GivenHessian,
    HessianCall,
    call_hessian,
)
from ..._evaluation.model.variables import Variables
from .report import Entry, HessianEntry, ProductEntry, Section, constraint_of
from .search import Finding, Subject, is_small, search
from .slopes import Box, parabola_slope

# Without a sound jac, each gradient takes 2n points, and the check up to about 80 n^2 in all.
MOST_WITHOUT_JAC = 30
# Differences of differences cannot tell an entry from 0 that is below this share of the largest,
# or of 1.
UNRESOLVED_ENTRY = 1e-6
# So many points have their Jacobians in memory at a time.
POINTS_AT_ONCE = 64


class Candidate(NamedTuple):
    """A Hessian of the function with this index. A constraint's is that of  weights'values."""

    function: int
    given: GivenHessian
    weights: Vector


class HessianCheck:
    def __init__(
        self,
        functions: Sequence[Function],
        variables: Variables,
        evaluator: Evaluator,
        box: Box,
        tol: float,
    ) -> None:
        self._functions, self._variables, self._evaluator = functions, variables, evaluator
        self._box, self._tol, self._layout = box, tol, evaluator.layout

    def sections(self, hessp: GivenHessian | None, with_sound_jac: set[int]) -> Iterator[Section]:
        """``hessp`` is that of an objective that has a ``hess`` too."""
        found = [(i, f.hess) for i, f in enumerate(self._functions) if f.hess is not None]
        found += [(0, hessp)] if hessp is not None else []
        candidates = [Candidate(i, given, self._weights(i, given)) for i, given in found]
        if by_jac := [one for one in candidates if one.function in with_sound_jac]:
            yield self._check(by_jac, self._given_gradients, least=0.0)
        others = [one for one in candidates if one.function not in with_sound_jac]
        if others and self._box.x.size <= MOST_WITHOUT_JAC:
            yield self._check(others, self._differenced_gradients, UNRESOLVED_ENTRY)
        elif others:
            reason = f"with more than {MOST_WITHOUT_JAC} variables that takes a jac that is right"
            yield Section(notes=[f"Not checked was {o.given.name}: {reason}." for o in others])

    def _weights(self, index: int, given: GivenHessian) -> Vector:
        """A constraint's are unequal and not 1, so that a hess which misuses v is found out."""
        span = self._layout.spans[index]
        if not index and span.stop != 1:
            raise ValueError(f"{given.name} needs a fun with one value, not {span.stop}")
        return np.linspace(2.0, 3.0, span.stop - span.start) if index else np.ones(1)

    def _check(
        self, candidates: list[Candidate], gradients: Callable[[Any, Matrix], Matrix], least: float
    ) -> Section:
        pairs = [(one, self._matrix(one)) for one in candidates]
        section = Section(
            notes=[
                f"Not checked was {o.given.name}: it {TOO_DENSE}." for o, m in pairs if m is None
            ]
        )
        if not (candidates := [one for one, matrix in pairs if matrix is not None]):
            return section
        given = vstack([matrix for _, matrix in pairs if matrix is not None], format="csr")
        weights = self._spread(candidates)
        [centre] = gradients(weights, self._box.x[None])
        precision = np.full(centre.size, EPSILON)
        subject = Subject(lambda points: gradients(weights, points), centre, precision, given)
        findings = search(subject, self._box, self._tol)
        least *= max(1.0, np.nan_to_num(np.abs(given.data), posinf=0.0).max(initial=0.0))
        section.wrong = self._entries(findings.wrong, candidates, least)
        section.undecided = self._entries(findings.undecided, candidates, least)
        section.total, section.is_complete = given.shape[0] * given.shape[1], findings.is_complete
        at_fault = {entry.constraint for entry in section.wrong}
        section.notes += [
            f"The hess of constraints[{index - 1}] was called with v = "
            f"{np.array2string(weights, precision=3, threshold=6)}."
            for index, _, weights in candidates
            if index and index - 1 in at_fault
        ]
        return section

    def _matrix(self, candidate: Candidate) -> Any:
        """As it was given, not made symmetric. None for an operator that is large and dense."""
        (index, given, weights), variables = candidate, self._variables
        as_sparse = not is_small(variables.n, variables.n)
        call = HessianCall(index, weights if index else None, as_sparse)
        outcome = call_hessian(given, self._functions[index].args, variables.start, call)
        if outcome.fault == TOO_DENSE:
            return None
        if outcome.fault is not None:
            raise ValueError(f"{given.name} {outcome.fault}")
        if outcome.matrix is None:
            raise ValueError(f"{given.name} is undefined at x0: choose another point")
        return csr_array(outcome.matrix)[variables.free][:, variables.free]

    def _spread(self, candidates: list[Candidate]) -> Any:
        """The weights of each candidate, as a line over all rows."""
        spans = [self._layout.spans[one.function] for one in candidates]
        rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        starts = np.cumsum([0, *(one.weights.size for one in candidates)])
        data = np.concatenate([one.weights for one in candidates])
        return csr_array((data, rows, starts), (len(candidates), self._layout.outputs))

    def _given_gradients(self, weights: Any, points: Matrix) -> Matrix:
        """For each point a line with the gradients of all candidates, one after the other."""
        lines: list[Vector] = []
        for start in range(0, len(points), POINTS_AT_ONCE):
            request = Request(jacobians_at=points[start : start + POINTS_AT_ONCE])
            for jacobian in self._evaluator.answer(request).jacobians:
                assert isinstance(jacobian, SparseRows)
                lines.append((weights @ jacobian.entries).toarray().ravel())
        return np.array(lines)

    def _differenced_gradients(self, weights: Any, points: Matrix) -> Matrix:
        lines: list[Vector] = []
        n = self._box.x.size
        for x in points:
            moves = np.diag((x + self._box.steps(x)) - x)
            values = self._evaluator.answer(
                Request(np.vstack([x, x + moves, x + 2 * moves]))
            ).values
            with np.errstate(all="ignore"):
                changes = parabola_slope(values[0], values[1 : n + 1], values[n + 1 :])
                lines.append(((weights @ changes.T) / moves.diagonal()).ravel())
        return np.array(lines)

    def _entries(
        self, findings: list[Finding], candidates: list[Candidate], least: float
    ) -> list[Entry]:
        entries: list[Entry] = []
        free = np.flatnonzero(self._variables.free)
        for row, column, given, estimate in findings:
            if not abs(given - estimate) < least:
                one, row = candidates[row // free.size], free.item(row % free.size)
                kind = ProductEntry if one.given.is_product else HessianEntry
                entries.append(
                    kind(constraint_of(one.function), row, free.item(column), given, estimate)
                )
        return entries
