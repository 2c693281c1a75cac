"""What tells one problem from another without evaluating it."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ..._base.arrays import Matrix
from ..model.functions import Function
from ..model.variables import Variables

PAIRED = " with jac=True"
# So many entries of a sparse matrix are made dense at a time.
DENSE_PIECE_ENTRIES = 100_000
# A matrix with more places than this is told by its entries alone, since even hashing the zeros
# would take long. Format 1 has the dense digest of any matrix.
MOST_HASHED_PLACES = 10_000_000
FINGERPRINT_BYTES = 8


def identify(variables: Variables, functions: Sequence[Function], caller: str) -> dict[str, str]:
    """The names are fit for a message."""
    return {
        "interface": caller + PAIRED * functions[0].paired,
        "number of variables": str(variables.n),
        "bounds": _digest([variables.lower, variables.upper]),
        "x0": _digest([variables.start]),
        "constraints": constraints_digest(functions[1:]),
    }


def fingerprint(identity: Mapping[str, str]) -> bytes:
    """The identity in so few bytes that every record can carry it."""
    text = json.dumps(dict(identity), sort_keys=True)
    return hashlib.sha256(text.encode()).digest()[:FINGERPRINT_BYTES]


def constraints_digest(
    constraints: Sequence[Function], most_places: float = MOST_HASHED_PLACES
) -> str:
    structure: list[Any] = []
    for constraint in constraints:
        matrix = () if constraint.matrix is None else constraint.matrix
        structure += constraint.lower, constraint.upper
        structure += _entries(matrix) if math.prod(np.shape(matrix)) > most_places else [matrix]
    return _digest(structure)


def _entries(matrix: Any) -> list[Any]:
    """The same arrays for the same matrix, whichever its form."""
    rows = csr_array(matrix, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return [rows.shape, rows.indptr, rows.indices, rows.data]


def _digest(arrays: Sequence[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(math.prod(np.shape(array)).to_bytes(8, "little"))
        for piece in _dense_pieces(array) if issparse(array) else [array]:
            numbers = np.ravel(piece) + 0.0  # The sum turns -0.0 into 0.0.
            digest.update(numbers.astype("<f8").tobytes())
    return digest.hexdigest()


def _dense_pieces(matrix: Any) -> Iterator[Matrix]:
    """The digest is that of the dense matrix, which may be too large to exist at once."""
    height = max(DENSE_PIECE_ENTRIES // matrix.shape[1], 1)
    for start in range(0, matrix.shape[0], height):
        yield matrix[start : start + height].toarray()
