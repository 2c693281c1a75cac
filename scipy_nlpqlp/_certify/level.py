"""Looks for a fall between the directions along which the Lagrangian is level.

At the origin, x y and x y z are level along every axis, and still fall between the axes.
"""

import numpy as np

from .._base.requests import Asking
from .estimate import Candidate
from .neighbourhood import Neighbourhood
from .rays import Ray

# So many combinations are probed, each with other signs.
LEVEL_COMBINATIONS = 8
# Each takes about this share of a level ray's probe.
LEVEL_SHARE = 0.3


def fall_between(near: Neighbourhood, level: list[Ray], bent: list[Ray]) -> Asking[Candidate]:
    """The lowest of some points that move along all the rays at once."""
    lines = np.array([LEVEL_SHARE * ray.move for ray in level] + [ray.move for ray in bent])
    generator = np.random.default_rng(0)
    shares = generator.uniform(0.5, 1.0, (LEVEL_COMBINATIONS, len(lines)))
    # The first three rays get all eight patterns of signs.
    patterns = np.arange(LEVEL_COMBINATIONS)[:, None] >> np.arange(3)[: len(lines)]
    signs = generator.integers(2, size=shares.shape)
    signs[:, :3] = patterns % 2
    moves = (shares * (1 - 2 * signs)).dot(lines)
    room = np.minimum(near.face.room(moves).ahead, near.face.room_for_signs(moves).ahead)
    moves *= np.minimum(room, 1.0)[:, None]
    return (yield from near.lowest(moves))
