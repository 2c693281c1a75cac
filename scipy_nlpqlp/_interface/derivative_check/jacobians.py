"""Checks the given first derivatives."""

import numpy as np

from ..._base.arrays import Matrix
from ..._base.requests import Answer, Request
from ..._base.tall import SparseRows
from ..._evaluation.evaluator import Evaluator
from ..._evaluation.model.variables import Variables
from .report import Entry, Section, constraint_of, function_name
from .search import Finding, Subject, search
from .slopes import Box

# A whole Jacobian is of a known wrong form if that form explains it to this share.
WRONG_FORM_SHARE = 1e-2


def check_jacobians(
    checked: list[int],
    start: Answer,
    evaluator: Evaluator,
    variables: Variables,
    box: Box,
    tol: float,
) -> Section:
    """``checked`` are the functions with a jac, and ``start`` has the values at the start."""
    layout = evaluator.layout
    rows = np.flatnonzero(np.isin(layout.owner, checked))
    jacobian = evaluator.answer(Request(derive_at=box.x)).jacobian
    assert isinstance(jacobian, SparseRows)
    given = jacobian.entries[rows]

    def evaluate(points: Matrix) -> Matrix:
        return evaluator.answer(Request(points)).values[:, rows]

    subject = Subject(evaluate, start.values[0, rows], start.rows.precision[rows], given)
    findings = search(subject, box, tol)
    owner, place, columns = (
        layout.owner[rows],
        layout.components()[rows],
        np.flatnonzero(variables.free),
    )

    def entries(found: list[Finding]) -> list[Entry]:
        return [
            Entry(constraint_of(owner[i]), place.item(i), columns.item(j), *values)
            for i, j, *values in found
        ]

    section = Section(
        entries(findings.wrong), entries(findings.undecided), rows.size * columns.size
    )
    section.is_complete = findings.is_complete
    if findings.estimate is not None:
        section.notes = [
            f"The jac of {function_name(constraint_of(index))} {fault}."
            for index in sorted({owner[finding.row] for finding in findings.wrong})
            if (fault := _fault(given[owner == index].toarray(), findings.estimate[owner == index]))
        ]
    return section


def _fault(given: Matrix, estimate: Matrix) -> str | None:
    """A mistake that explains a function's whole Jacobian."""
    forms = {"has the opposite sign": -given, "looks transposed": given.T}
    for fault, form in forms.items():
        if form.shape == estimate.shape and np.allclose(
            form, estimate, WRONG_FORM_SHARE, 1e-6 * np.nan_to_num(np.abs(estimate)).max()
        ):
            return fault
    return None
