"""Puts a conflict into the user's numbering, and into words."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Vector
from ..._base.codes import IFail
from ..._base.conflict import Conflict
from ..._evaluation.model.layout import Layout
from ..._evaluation.model.variables import Variables
from ..._sqp.conclusion import Conclusion
from .messages import MESSAGES

# The message lists so many members of a conflict, and counts the others.
MOST_MEMBERS = 12
ALL_FIXED = "The bounds fix every variable, and that point does not meet the constraints."
_GLOBAL = " That finding is global: no start can succeed, since the conflict is linear."
_LOCAL = " That finding is only local: another start may succeed."
_MORE = " More conflicts remain after this one."
_UNKNOWN_FIXED = " Variables that their bounds fix may have a part in it too."
_SIGNS = " Check the signs too: 'ineq' means fun(x) >= 0."

Member = tuple[str, int] | tuple[str, int, int]


class Described(NamedTuple):
    members: list[Member]
    message: str


class _Entry(NamedTuple):
    member: Member
    name: str
    relief: float


def describe_conflict(
    end: Conclusion, broken: Vector, layout: Layout, variables: Variables
) -> Described:
    """``broken`` holds the violation of each row."""
    if (conflict := end.conflict) is None:
        bounds: list[Member] = [("bounds", k) for k in range(variables.n)]
        return Described(
            [("constraints", *layout.locate(int(broken.argmax()))), *bounds], ALL_FIXED
        )
    entries = sorted(_rows(conflict, layout)) + sorted(_bounds(conflict, variables))
    moves = conflict.fixed_moves
    has_unknown = not variables.all_free and (moves is None or bool(np.isnan(moves).any()))
    message = MESSAGES[IFail.INFEASIBLE] + _reliefs(entries) + _UNKNOWN_FIXED * has_unknown
    message += _MORE * conflict.has_more + (_GLOBAL if conflict.is_global else _LOCAL)
    owners = {layout.locate(row)[0] for row in conflict.rows.tolist()}
    message += _SIGNS * any(layout.is_nonnegative[owner] for owner in owners)
    return Described([entry.member for entry in entries], message)


def row_name(row: int, layout: Layout) -> str:
    constraint, component = layout.locate(row)
    span = layout.spans[constraint + 1]
    name = f"constraints[{constraint}]"
    return f"{name}[{component}]" if span.stop - span.start > 1 else name


def _rows(conflict: Conflict, layout: Layout) -> list[_Entry]:
    return [
        _Entry(("constraints", *layout.locate(row)), row_name(row, layout), relief)
        for row, relief in zip(conflict.rows.tolist(), conflict.row_reliefs.tolist())
    ]


def _bounds(conflict: Conflict, variables: Variables) -> list[_Entry]:
    sides, places = np.divmod(conflict.bounds, variables.n_free)
    indices, reliefs = np.flatnonzero(variables.free)[places], conflict.bound_reliefs
    if (moves := conflict.fixed_moves) is not None:
        matters = np.isfinite(moves)
        indices = np.append(indices, np.flatnonzero(~variables.free)[matters])
        sides, reliefs = np.append(sides, moves[matters] > 0), np.append(reliefs, moves[matters])
    return [
        _Entry(("bounds", k), f"the {'upper' if side else 'lower'} bound of x[{k}]", abs(relief))
        for k, side, relief in zip(indices.tolist(), sides.tolist(), reliefs.tolist())
    ]


def _reliefs(entries: list[_Entry]) -> str:
    if len(entries) == 1:
        [(_, name, relief)] = entries
        return f" {name} cannot hold by itself: it would have to give way by about {relief:.3g}."
    listed = ", ".join(f"{entry.name} by {entry.relief:.3g}" for entry in entries[:MOST_MEMBERS])
    more = f" and {len(entries) - MOST_MEMBERS} more in result.conflict"
    return (
        " These contradict each other, and one of them must give way by about this much: "
        f"{listed}{more * (len(entries) > MOST_MEMBERS)}."
    )
