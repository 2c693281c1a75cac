"""Chooses the message of a result, and names the constraints that it breaks."""

import math

import numpy as np

from ..._base.arrays import Mask, Vector, largest
from ..._base.codes import ENDS_AT_LAST_ITERATE, IFail
from ..._evaluation.budget import Budget
from ..._evaluation.model.layout import Layout
from ..._sqp.conclusion import Conclusion
from ..._sqp.history import TOLERABLE_VIOLATION
from . import messages
from .conflicts import Described, row_name


def explain(
    end: Conclusion,
    ifail: IFail,
    x: Vector,
    broken: Vector,
    is_broken: Mask | None,
    layout: Layout,
    budget: Budget,
    conflict: Described | None,
) -> str:
    """``x`` is in the user's variables, and ``broken`` holds the violation of each row.

    ``is_broken`` marks the violations beyond ``constr_tol``, if that was given.
    """
    if ifail in ENDS_AT_LAST_ITERATE:
        return _cause(end, ifail, layout, budget)
    if end.undefined_start is not None and x.tobytes() in budget.failures:
        return messages.failed_start(budget.failures[x.tobytes()])
    if conflict is not None:
        message = conflict.message
    else:
        message = _cause_in_workers(end, ifail, budget) or _cause(end, ifail, layout, budget)
    message += messages.failures(budget.failures.values())
    if end.undefined_start is None:
        message += _violated(end, ifail, broken, is_broken, layout)
    return message


def _cause(end: Conclusion, ifail: IFail, layout: Layout, budget: Budget) -> str:
    if end.undefined_start is not None:
        culprit = _culprit(end.undefined_start, layout)
        return messages.undefined_start(culprit, budget.complex_sources)
    message = messages.MESSAGES[ifail]
    if ifail is IFail.SUCCESS and end.certificate is not None:
        message += messages.limited(end.certificate, end.noise)
    elif ifail is IFail.UNDEFINED:
        message += messages.complex_values(budget.complex_sources)
    elif end.noise and ifail in messages.NOISE_NOTES:
        message += messages.NOISE_NOTES[ifail].format(end.noise)
    return message


def _cause_in_workers(end: Conclusion, ifail: IFail, budget: Budget) -> str | None:
    """A hang or a crash looks like NaN to the algorithm, but needs other advice."""
    if ifail == IFail.TIME_LIMIT and budget.cutoff is not None and math.isnan(end.fun):
        return messages.NO_VALUE_IN_TIME
    if ifail != IFail.UNDEFINED:
        return None
    if budget.cutoff is not None:
        return messages.WORKERS_BLOCKED
    has_values = end.undefined_start is None or np.isfinite(end.undefined_start).all()
    return messages.UNDEFINED_BEYOND if budget.failures and has_values else None


def _violated(
    end: Conclusion, ifail: IFail, broken: Vector, is_broken: Mask | None, layout: Layout
) -> str:
    # A feasible method gives up at a violation of its inequalities whatever constr_tol allows.
    if is_broken is None or (ifail == IFail.INFEASIBLE and not is_broken.any()):
        least = (
            min(TOLERABLE_VIOLATION, 0.5 * largest(broken))
            if ifail == IFail.INFEASIBLE
            else TOLERABLE_VIOLATION
        )
        is_broken = broken > least
    rows = np.flatnonzero(is_broken)
    worst = rows[np.argsort(-broken[rows], kind="stable")[: messages.MOST_NAMED]]
    named = [(row_name(int(row), layout), float(broken[row])) for row in worst]
    return messages.violated(named, rows.size) if named else ""


def _culprit(values: Vector, layout: Layout) -> str:
    undefined = np.flatnonzero(~np.isfinite(values)) - layout.n_obj
    if not undefined.size:
        return "a derivative, or every difference point,"
    if undefined[0] >= 0:
        return row_name(int(undefined[0]), layout)
    # An EvaluationError makes NaN of every value, whichever function raised it.
    is_unclear = undefined[-1] >= 0 and np.isnan(values[0])
    return f"{layout.objective_name}{' or a constraint' if is_unclear else ''}"
