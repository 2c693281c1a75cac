"""Finds the wrong entries of a given Jacobian, which may be far too large to be made dense.

A small one is checked entry by entry. In a large one, a group of variables is moved at once, which
clears every row whose change is as the Jacobian says. The group is halved for the other rows, until
it is small enough for the check by entries.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from ..._base.arrays import Indices, Mask, Matrix, Vector
from ..._base.requests import NO_ANSWERS, Answer, Problem, Rows
from ..._derivatives.verification import Comparison, JacobianCheck
from ..driver import quiet_context
from .slopes import Box, parabola_slope

# A Jacobian with at most so many columns, and so many places, is checked entry by entry.
MOST_CHECKED_COLUMNS, MOST_CHECKED_PLACES = 300, 10_000_000
# A group of at most so many variables is no longer halved.
SMALL_GROUP = 4
# The differences themselves may be off by this share of the terms that make up a row's change.
DIFFERENCE_ERROR = 1e-9
# The search in a large Jacobian ends once it has found so many entries, as each costs many points.
ENOUGH_WRONG_ENTRIES = 50
CHECK_SEED = 0


class Subject(NamedTuple):
    """Functions of the free variables: ``evaluate`` maps points to values, one line for each."""

    evaluate: Callable[[Matrix], Matrix]
    values: Vector  # at the start
    precision: Vector  # the relative rounding error of each
    given: Any  # their Jacobian at the start, dense or sparse


class Finding(NamedTuple):
    row: int
    column: int
    given: float
    estimate: float


@dataclass(slots=True)
class Findings:
    """``estimate`` is the whole Jacobian, if it was checked entry by entry."""

    wrong: list[Finding] = field(default_factory=list)
    undecided: list[Finding] = field(default_factory=list)
    estimate: Matrix | None = None
    is_complete: bool = True

    def add(self, given: Matrix, comparison: Comparison, rows: Indices, columns: Indices) -> None:
        for found, mask in (self.wrong, comparison.wrong), (self.undecided, comparison.undecided):
            found += [
                Finding(
                    rows.item(i), columns.item(j), given.item(i, j), comparison.estimate.item(i, j)
                )
                for i, j in np.argwhere(mask)
            ]
            found.sort()


def is_small(height: int, width: int) -> bool:
    return width <= MOST_CHECKED_COLUMNS and height * width <= MOST_CHECKED_PLACES


def search(subject: Subject, box: Box, tol: float) -> Findings:
    (height, width), findings = subject.given.shape, Findings()
    rows, columns = np.arange(height), np.arange(width)
    if is_small(height, width):
        given = subject.given if type(subject.given) is np.ndarray else subject.given.toarray()
        comparison = _by_entries(subject, box, tol, given, rows, columns)
        findings.add(given, comparison, rows, columns)
        findings.estimate = comparison.estimate
        return findings
    subject = subject._replace(given=csc_array(subject.given))
    for doubted, group in _suspects(subject, box, tol, np.ones(height, bool), columns):
        if len(findings.wrong) + len(findings.undecided) >= ENOUGH_WRONG_ENTRIES and findings.wrong:
            findings.is_complete = False
            break
        _examine(subject, box, tol, doubted, group, findings)
    return findings


def _examine(
    subject: Subject, box: Box, tol: float, rows: Indices, group: Indices, findings: Findings
) -> None:
    """A row that does not change with the group may seem too coarse to judge.

    So the variables of the rows' largest entries are moved too, which shows their resolution.
    """
    given = subject.given[rows]
    witnesses = np.setdiff1d(abs(given[:SMALL_GROUP]).argmax(axis=1), group)
    columns = np.append(group, witnesses)
    given = given[:, columns].toarray()
    comparison = _by_entries(subject, box, tol, given, rows, columns)
    findings.add(given, Comparison(*(part[:, : group.size] for part in comparison)), rows, group)


def _suspects(
    subject: Subject, box: Box, tol: float, doubted: Mask, group: Indices
) -> Iterator[tuple[Indices, Indices]]:
    """Rows, and a small group of variables among which they may have a wrong entry."""
    if not (doubted := doubted & ~_cleared(subject, box, tol, group)).any():
        return
    if group.size <= SMALL_GROUP:
        yield np.flatnonzero(doubted), group
        return
    for half in np.array_split(group, 2):
        yield from _suspects(subject, box, tol, doubted, half)


def _cleared(subject: Subject, box: Box, tol: float, group: Indices) -> Mask:
    """The rows whose change is so exact that not even their smallest entry can be off by tol."""
    factors = np.random.default_rng(CHECK_SEED).uniform(
        0.5, 1.0, group.size
    )  # No errors may cancel.
    step = np.zeros(box.x.size)
    step[group] = factors * box.steps(box.x)[group]
    near, far = subject.evaluate(np.array([box.x + step, box.x + 2 * step]))
    with np.errstate(all="ignore"):
        terms = subject.given[:, group].multiply(step[group]).tocoo()
        sizes, height = np.abs(terms.data), subject.values.size
        smallest = np.full(height, np.inf)
        np.minimum.at(smallest, terms.row[sizes > 0], sizes[sizes > 0])
        allowed = tol * np.where(smallest < np.inf, smallest, 0.0)
        allowed += DIFFERENCE_ERROR * np.bincount(terms.row, sizes, height)
        change = parabola_slope(subject.values, near, far)
        is_exact: Mask = np.abs(change - np.bincount(terms.row, terms.data, height)) <= allowed
    return is_exact


def _by_entries(
    subject: Subject, box: Box, tol: float, given: Matrix, rows: Indices, columns: Indices
) -> Comparison:
    """``given`` has these rows and columns only."""
    problem = Problem(box.x[columns], box.lower[columns], box.upper[columns], (), True, False)
    everything = np.ones(rows.size, bool)
    described = Rows(0, ~everything, False, (), subject.precision[rows])
    # The user's functions run under the user's own settings for NumPy's warnings.
    quiet, answer = quiet_context(), None
    asking = quiet.run(
        JacobianCheck, problem, everything, subject.values[rows], given, tol
    ).compare()
    while True:
        try:
            request = quiet.run(asking.send, answer)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        assert request.points is not None
        points = np.tile(box.x, (len(request.points), 1))
        points[:, columns] = request.points
        answer = Answer(
            described, subject.evaluate(points)[:, rows], NO_ANSWERS, (), None, None, None
        )
