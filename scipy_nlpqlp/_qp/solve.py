"""Chooses the way to solve a program by its shape."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.tall import SparseRows
from .active import ActiveSet, usable
from .blocks import start_in_blocks
from .dual import finish, start_from
from .program import Program, Solution
from .projected import search_projected
from .screening import is_tall, solve_screened
from .shortcut import solve_quickly, solve_unconstrained

# From this many variables on, arithmetic outweighs the calls that changes in blocks take.
BLOCKED_VARIABLES = 48
# Up to this many rows and bounds, Python's loops over them are faster than NumPy's calls.
FEW_CONSTRAINTS = 300


def solve_qp(program: Program, guess: Sequence[int] = ()) -> Solution:
    """Solve ``program``, starting from the constraints in ``guess`` and the equalities."""
    if isinstance(program.rows, SparseRows) and not is_tall(program):
        program = replace(program, rows=np.asarray(program.rows))
    m, n = program.rows.shape
    if m + 2 * n <= FEW_CONSTRAINTS:
        cost = program.gradient.dot(program.factor)
        if not (guess or program.n_eq) and (solution := solve_unconstrained(program, cost)):
            return solution
        if n < BLOCKED_VARIABLES and (solution := solve_quickly(program, cost, guess)):
            return solution
    if is_tall(program):
        # Such rows resemble their neighbours, and projected steps would keep trading them.
        return solve_screened(program, guess, partial(_solve_whole, projects=False))
    return _solve_whole(program, guess)


def _solve_whole(program: Program, guess: Sequence[int], projects: bool = True) -> Solution:
    program.check_time()
    active = ActiveSet(program)
    constraints = usable(guess, active.values, program.n_eq, active.n)
    if active.n < BLOCKED_VARIABLES:
        start_from(active, constraints)
        return finish(active)
    found = search_projected(active, constraints) if projects else constraints
    if isinstance(found, Solution):
        return found
    start_in_blocks(active, usable(found, active.values, program.n_eq, active.n))
    return finish(active)
