"""Counts the entries of the derivatives at the start, to choose between dense and sparse.

The run would ask for the Jacobians next, so they are kept and cost nothing more.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._base.arrays import all_finite
from .._base.codes import LimitReached
from .._base.requests import Subset
from .batches import Batch
from .derivatives import Derivatives
from .dispatcher import Dispatcher
from .hessians import Hessians
from .model.layout import Layout
from .sparse_rule import Structure


def survey(
    first: Batch,
    n: int,
    layout: Layout,
    dispatcher: Dispatcher,
    derivatives: Derivatives,
    hessians: Hessians | None,
) -> Structure:
    """``first`` holds the values at the start, in its first line."""
    x, matrices = first.points[0], []
    is_defined = {index: all_finite(block[0]) for index, block in first.blocks.items()}
    hessians = hessians if all(is_defined.values()) else None
    if all(own for index, own in is_defined.items() if index):
        batches = derivatives.missing(
            x, None, Subset.ALL if is_defined.get(0) else Subset.CONSTRAINTS
        )
        if hessians is not None:
            # Unequal weights, so that no entries cancel.
            weights = layout.function_weights(np.sqrt(np.arange(1.0, layout.source.size + 1)))
            batches.append(hessians.missing(x, weights, as_sparse=None))
        # The run needs this answer to have a result. The limit ends it at its next request.
        with suppress(LimitReached):
            dispatcher.run(batches, derivatives.keep)
        if hessians is not None:
            matrices = [m for m in hessians.read(batches[-1]).values() if m is not None]
    blocks, entries = derivatives.blocks(), 0
    for index, reader in enumerate(dispatcher.readers[1:], 1):
        known = blocks.get(index, reader.function.pattern)
        entries += (reader.size or 0) * n if known is None else _entries(known)
    has_gradient = dispatcher.readers[0].function.group is None
    inequalities = layout.source.size - layout.n_obj - layout.n_eq
    fullest = max(map(_entries, matrices), default=None)
    return Structure(n, layout.outputs - 1, inequalities, entries, fullest, has_gradient)


def _entries(matrix: Any) -> int:
    return int(matrix.nnz if issparse(matrix) else np.count_nonzero(matrix))
