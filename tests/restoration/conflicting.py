"""Problems without a solution, and a reader of what the solver says about them."""

import re

import numpy as np
from recording import ineq

GLOBAL, LOCAL, MORE = "finding is global", "finding is only local", "More conflicts remain"
_RELIEF = re.compile(
    r"(?:constraints\[(\d+)\](?:\[(\d+)\])?|the (lower|upper) bound of x\[(\d+)\])"
    r"(?: cannot hold by itself: it would have to give way by about| by) ([\d.]*\d(?:e[-+]\d+)?)"
)


def rows(*constraints):
    """The members that stand for these constraints of one row each."""
    return [("constraints", k, 0) for k in constraints]


def reliefs(result):
    """The amount for each member in the message. A bound is named by its side."""
    found = _RELIEF.findall(result.message.partition("Violated:")[0])
    return {
        (side, int(k)) if side else ("constraints", int(i), int(j or 0)): float(amount)
        for i, j, side, k, amount in found
    }


def assert_conflict(result, members):
    assert result.ifail == 7, result.message
    assert not result.success
    assert result.conflict == members, result.message
    assert "Violated: constraints[" in result.message


def disc(x):
    """Like the next two, it takes one point or a block of columns."""
    return 1 - x[0] ** 2 - x[1] ** 2


def bystander(x):
    return 4 - x[2] ** 2


def beyond(x):
    return x[0] + x[1] - 3


# The unit disc does not reach the half-plane, and the row between them has no part in that.
APART, APART_CONFLICT = [ineq(disc), ineq(bystander), ineq(beyond)], rows(0, 2)
START = (0.3, -0.4, 0.5)


def squares(x):
    return np.sum((x - 0.5) ** 2, axis=0)
