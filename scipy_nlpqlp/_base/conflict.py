"""What a run that ends with code 7 has found out."""

from typing import NamedTuple

from .arrays import Indices, Vector


class Conflict(NamedTuple):
    """Rows and bounds that cannot hold together, although they can without any one of them.

    The bounds are numbered in one sequence: the lower ones of the free variables, then the upper.
    Each member alone would have to give way by its *relief*, to first order.
    """

    rows: Indices
    row_reliefs: Vector
    bounds: Indices
    bound_reliefs: Vector
    # For each fixed variable, the move that would do the same. NaN is unknown, and inf is none.
    fixed_moves: Vector | None = None
    is_global: bool = False
    has_more: bool = False  # whether other conflicts remain
