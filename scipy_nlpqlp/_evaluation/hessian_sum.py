"""Adds up the Hessians of the user's functions into one symmetric matrix in the free variables."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Indices, Mask, Matrix, Vector
from .._base.csr import Patterns, rows_of_entries, with_data
from .model.variables import Variables


def dense_sum(terms: list[Any], variables: Variables) -> Matrix:
    free, n = variables.free, variables.n_free
    total = np.zeros((n, n))
    if sparse := [term for term in terms if not isinstance(term, np.ndarray)]:
        rows, columns, is_kept = _places(sparse, free)
        total += np.bincount(rows * n + columns, _entries(sparse)[is_kept], n * n).reshape(n, n)
    for term in terms:
        if isinstance(term, np.ndarray):
            total += term if variables.all_free else term[np.ix_(free, free)]
    total = total + total.T
    total *= 0.5
    return total


class SparseSum:
    """Works out where each entry goes only when the pattern of a term has changed.

    An entry that happens to be 0 keeps its place, so that the subproblem can keep its ordering too.
    """

    def __init__(self, variables: Variables) -> None:
        self._variables, self._patterns = variables, Patterns()

    def __call__(self, terms: list[Any]) -> Any:
        terms = [csr_array(term) if isinstance(term, np.ndarray) else term for term in terms]
        terms = terms or [csr_array((self._variables.n, self._variables.n))]
        if self._patterns.have_changed(terms):
            self._arrange(terms)
        lower = np.bincount(self._slots, _entries(terms)[self._is_kept] * self._shares)
        return with_data(self._sources, lower[self._sources.data].astype(float, copy=False))

    def _arrange(self, terms: list[Any]) -> None:
        """Each entry gets a slot in the lower triangle, from which both triangles are filled."""
        rows, columns, self._is_kept = _places(terms, self._variables.free)
        n, self._shares = self._variables.n_free, np.where(rows == columns, 1.0, 0.5)
        places = np.maximum(rows, columns) * n + np.minimum(rows, columns)
        places, self._slots = np.unique(places, return_inverse=True)
        rows, columns = np.divmod(places, n)
        slots = np.append(np.arange(places.size), below := np.flatnonzero(rows != columns))
        at = np.append(rows, columns[below]), np.append(columns, rows[below])
        self._sources = csr_array((slots, at), (n, n))


def _entries(terms: list[Any]) -> Vector:
    return np.concatenate([term.data for term in terms])


def _places(terms: list[Any], free: Mask) -> tuple[Indices, Indices, Mask]:
    """The rows and columns among the free variables, and the entries that lie there."""
    rows = np.concatenate([rows_of_entries(term) for term in terms])
    columns = np.concatenate([term.indices for term in terms])
    is_kept, numbers = free[rows] & free[columns], np.cumsum(free) - 1
    return numbers[rows[is_kept]], numbers[columns[is_kept]], is_kept
