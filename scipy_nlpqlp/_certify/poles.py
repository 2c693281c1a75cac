"""Measures what is to be gained by the variables that are close to a pole or a logarithm at 0.

Such a variable bends the objective over the length |x|. That is its scale, since a longer one would
stall the run. It would leave no room for any probe that it took part in, so the face holds it, and
it is probed by itself. It may belong many powers of ten further out, so that is looked at too.
"""

import numpy as np

from .._base.arrays import Matrix, Vector
from .._base.requests import Asking
from .estimate import Candidate
from .neighbourhood import Neighbourhood
from .rays import SEEN_ERRORS, make_rays, measure_rays

# The scaled length of the first probes.
POLE_PROBE = 0.1
# Each probe outwards is this many times as long as the last, and there are so many at most.
POLE_GROWTH, POLE_PROBES = 5.0, 30
# The variables go in so many groups at most.
POLE_GROUPS = 50


def gain_beside_poles(near: Neighbourhood) -> Asking[Candidate]:
    """The variables are too small to affect each other, so their best moves are added up."""
    x, x_scale, multipliers = near.centre.x, near.iterate.x_scale, near.face.multipliers
    variables = np.flatnonzero(near.face.is_at_pole)
    variables = variables[abs(x[variables]).argsort(kind="stable")]
    groups = np.array_split(variables, min(variables.size, POLE_GROUPS))
    outwards = np.zeros((len(groups), x.size))
    for move, group in zip(outwards, groups):
        move[group] = np.copysign(x_scale[group], x[group])
    rays = make_rays(near, POLE_PROBE * outwards)
    yield from measure_rays(near, rays, multipliers)
    steps = [ray.best_step(near) for ray in rays]
    gains = np.nan_to_num([gain for gain, _ in steps])
    moves = np.nan_to_num([move for _, move in steps])
    yield from _search_outwards(near, outwards, gains, moves)
    return Candidate(float(gains.sum()), moves.sum(axis=0), multipliers)


def _search_outwards(
    near: Neighbourhood, probes: Matrix, gains: Vector, moves: Matrix
) -> Asking[None]:
    """Lengthen each probe until the Lagrangian rises, and note a larger gain with its move."""
    going, falls = np.arange(gains.size), np.zeros(gains.size)
    for _ in range(POLE_PROBES):
        probes[going] *= POLE_GROWTH
        last = falls[going]
        falls[going] = -np.array((yield from near.changes(probes[going], near.face.multipliers)))
        is_better = falls > gains
        gains[is_better], moves[is_better] = falls[is_better], probes[is_better]
        is_falling = falls[going] >= last - SEEN_ERRORS * near.limits.error
        if not (going := going[is_falling & (near.face.room(probes[going]).ahead > 1.0)]).size:
            break
    near.note_probe(near.face.scaled_length(moves.sum(axis=0)))
