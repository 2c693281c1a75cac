"""Finds the pattern of the Lagrangian's Hessian from given first derivatives alone.

If some variables move, exactly those columns of the Jacobian change that share an entry of the
Hessian with one of them. So a probe that moves a block of variables shows which rows of the Hessian
have an entry in that block. The blocks are split again and again, and those that no row shares are
probed together. That takes a few times  log n  probes for each entry of a row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Indices, Mask
from .._base.colouring import colour_columns
from .._base.requests import Asking

# Each block is split into so many. Two would take as many probes, and twice the rounds.
BLOCK_PARTS = 4
# A row of the Hessian with entries in more blocks than this counts as dense.
DENSE_ROW_BLOCKS = 40

# Is given a group for each variable, or -1, and the number of groups. It moves one group at a time,
# and returns for each the variables whose derivatives change. None if a derivative is undefined.
Prober = Callable[[Indices, int], Asking[list[Indices] | None]]


class HessianPattern(NamedTuple):
    """Entries that may be nonzero, and the groups of variables that can be differenced together.

    The rows that are dense are left out of ``entries``. Each such variable has a colour of its own,
    so its column is known, which by symmetry gives its row. Linear variables have the colour -1.
    """

    entries: Any
    is_dense: Mask
    colours: Indices

    @property
    def n_colours(self) -> int:
        return int(self.colours.max()) + 1


def find_pattern(probe: Prober, n: int, most_colours: int) -> Asking[HessianPattern | None]:
    """None if the Hessian would take more colours, or if a derivative is undefined."""
    if (changed := (yield from probe(np.zeros(n, np.intp), 1))) is None:
        return None
    variables = changed[0]  # all others enter linearly
    width = 1
    while width < variables.size:
        width *= BLOCK_PARTS
    is_dense = np.zeros(n, bool)
    blocks = _matrix(variables, 0 * variables, (n, 1))
    while width > 1:
        colours = colour_columns(blocks)
        if colours.max() + np.count_nonzero(is_dense) >= most_colours:
            return None
        width //= BLOCK_PARTS
        if (blocks := (yield from _split(probe, blocks, colours, variables, width))) is None:
            return None
        is_dense |= np.diff(blocks.indptr) > DENSE_ROW_BLOCKS
        blocks = _without_rows(blocks, is_dense)
    entries = blocks.tocoo()
    pattern = _coloured(_matrix(entries.row, variables[entries.col], (n, n)), is_dense, variables)
    return pattern if pattern.n_colours <= most_colours else None


def _split(
    probe: Prober, blocks: Any, colours: Indices, variables: Indices, width: int
) -> Asking[Any]:
    """The pattern of the rows in the new blocks of this ``width``, from that in the old ones."""
    n, block = blocks.shape[0], np.arange(variables.size) // width
    groups = np.full(n, -1)
    used, groups[variables] = np.unique(
        BLOCK_PARTS * colours[block // BLOCK_PARTS] + block % BLOCK_PARTS, return_inverse=True
    )
    if (changed := (yield from probe(groups, used.size))) is None:
        return None
    old, rows, columns = blocks.tocoo(), [], []
    for group, own in zip(used.tolist(), changed):
        has_changed = np.zeros(n, bool)
        has_changed[own] = True
        found = has_changed[old.row] & (colours[old.col] == group // BLOCK_PARTS)
        rows.append(old.row[found])
        columns.append(BLOCK_PARTS * old.col[found] + group % BLOCK_PARTS)
    at_rows, at_columns = np.concatenate(rows), np.concatenate(columns)
    exists = at_columns <= block[-1]
    return _matrix(at_rows[exists], at_columns[exists], (n, int(block[-1]) + 1))


def _coloured(entries: Any, is_dense: Mask, variables: Indices) -> HessianPattern:
    # Rounding may have hidden an entry on one side of the diagonal.
    entries = _without_rows(entries + entries.T, is_dense)
    shared, dense = variables[~is_dense[variables]], np.flatnonzero(is_dense)
    colours = np.full(is_dense.size, -1)
    colours[dense] = np.arange(dense.size)
    colours[shared] = dense.size + colour_columns(entries[:, shared])
    return HessianPattern(entries, is_dense, colours)


def _without_rows(pattern: Any, is_dropped: Mask) -> Any:
    entries = pattern.tocoo()
    kept = ~is_dropped[entries.row]
    return _matrix(entries.row[kept], entries.col[kept], pattern.shape)


def _matrix(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Any:
    return csr_array((np.ones(rows.size, bool), (rows, columns)), shape)
