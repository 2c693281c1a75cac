"""Looks further along the way that a run has come, if that has been very long.

Far out, a valley that leads on for ever is too narrow for any probe around x to follow. But the
earlier iterates lie on its floor, and so point the way.
"""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Matrix, largest
from .._base.requests import Asking
from .._sqp.history import Record
from .._sqp.iterate import Iterate
from .estimate import Candidate
from .neighbourhood import Neighbourhood

# The way is taken from the last few iterates that are at least this scaled length behind.
WAY_BEHIND, WAYS_TRIED = 0.3, 4


def ways_come(records: Sequence[Record], iterate: Iterate) -> Matrix:
    """The moves to x from some earlier iterates."""
    moves = [iterate.point.x - record.x for record in records]
    long = [move for move in moves if largest(abs(move) / iterate.x_scale) >= WAY_BEHIND]
    return np.reshape(long[-WAYS_TRIED:], (-1, iterate.x_scale.size))


def fall_onwards(near: Neighbourhood, moves: Matrix) -> Asking[Candidate]:
    """The best of these moves, made once more."""
    moves = moves * np.minimum(near.face.room(moves).ahead, 1.0)[:, None]
    return (yield from near.lowest(moves))
