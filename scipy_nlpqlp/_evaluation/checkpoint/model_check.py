"""Tells whether the model is still the one that wrote a checkpoint, from a few points."""

from collections.abc import Sequence
from itertools import compress
from operator import not_
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from ..._base.arrays import EPSILON, Vector
from ..._base.feasibility import is_feasible, strict_tolerances
from ..model.functions import Function
from ..model.layout import Layout
from .errors import START_AFRESH
from .journal import Journal
from .path import furthest
from .records import VALUES, Arrays, Record, as_dense, as_real, as_weighted, is_defined

# Another machine or library may change a value by this share of itself, and by this many rounding
# errors of the largest value at the point: a constraint near zero is a difference of larger terms.
PLATFORM_SHARE = 1e-9
PLATFORM_ROUNDINGS = 100.0
# Two draws of the declared noise may be this many times its level apart.
REPLAY_NOISE_LEVELS = 6.0
# After a mismatch the point is evaluated again, up to this many times in all, to see whether the
# model repeats itself. A noisy one may miss the record by this many times its own spread, which
# refuses an unchanged model about once in ten thousand times.
MOST_DRAWS = 4
SPREADS = 20.0
# A variable has moved from the start if by more than this share; a difference step is less.
MOVED_SHARE = 1e-2
# The typical magnitude of a value is its median over about so many records.
SAMPLED_RECORDS = 21


class ModelCheck:
    """Chooses the recorded points at which the model is called again."""

    def __init__(
        self, journal: Journal, start: Vector, noise: float, functions: Sequence[Function]
    ) -> None:
        self._journal, self._start, self._noise = journal, start, noise
        self._unchecked = _by_point(journal.earlier.evaluations)
        if any(function.keep_feasible for function in functions):
            # The file may be from a run that did not keep to the constraints.
            for point, own in self._unchecked.items():
                self._unchecked[point] = own if _is_feasible(own, functions) else _no_objective(own)

    def before_run(self) -> "Comparison":
        """The furthest iterate, and another point if that may show edits which it would hide."""
        path = self._journal.earlier.path
        points = [furthest(path).x] if path else []
        last = self._unchecked.get(points[0].tobytes()) if points else None
        best = max(filter(None, [last, *self._unchecked.values()]), key=self._worth, default=[])
        if best and not (last and self._worth(last)[:-1] == self._worth(best)[:-1]):
            points.append(best[0].point)
        return self.at(*points)

    def at(self, *points: Vector) -> "Comparison":
        """For those of the points that are on file, and have not been checked yet."""
        groups = [self._unchecked.pop(x.tobytes(), []) for x in points]
        return Comparison(self._journal, [r for own in groups for r in _latest(own)], self._noise)

    def _worth(self, own: list[Record]) -> tuple[int, int, int, int]:
        """The numbers of functions, of kinds of record, of variables off 0 and off their start.

        A variable at 0 hides most changes to its terms, and so may a start such as 1.
        """
        defined = list(filter(is_defined, own))
        functions = {i for record in defined if record.kind == VALUES for i in record.functions}
        x, least = own[0].point, MOVED_SHARE * np.maximum(np.abs(self._start), MOVED_SHARE)
        off_zero, moved = (int(np.sum(np.abs(x - y) > least)) for y in (0.0, self._start))
        return len(functions), len({record.kind for record in defined}), off_zero, moved


class Comparison:
    """Evaluate ``records`` afresh and `submit` the results, for as long as it is not ``passed``."""

    def __init__(self, journal: Journal, records: list[Record], noise: float) -> None:
        self._journal, self._noise = journal, noise
        self.records, self._later = _in_turn(records)
        self.passed = not self.records
        self._draws: list[Vector] = []

    def submit(self, fresh: list[Arrays]) -> None:
        """Raises ValueError if the model has changed."""
        recorded = [record.arrays for record in self.records]
        weights = self._journal.earlier.weights
        fresh = [
            as_weighted(record._replace(arrays=arrays), weights).arrays
            for record, arrays in zip(self.records, fresh)
        ]
        for record, new_shapes, old_shapes in zip(self.records, _sizes(fresh), _sizes(recorded)):
            if new_shapes != old_shapes:
                raise self._refusal(record, "it is undefined, or returns other shapes")
        recorded, fresh = _entries(recorded, recorded), _entries(fresh, recorded)
        old, new = _flatten(recorded), _flatten(fresh)
        self._draws.append(new)
        tolerances = list(map(self._tolerance, self.records, recorded))
        with np.errstate(all="ignore"):
            spread = np.nan_to_num(np.ptp(self._draws, axis=0), nan=0.0, posinf=0.0)
            agrees = np.abs(new - old) <= np.concatenate(tolerances) + SPREADS * spread
        self.passed = bool(agrees.all())
        repeats = len(self._draws) > 1 and not spread.any()
        if not self.passed and (repeats or len(self._draws) == MOST_DRAWS):
            first = np.flatnonzero(~agrees)[0]
            owner = np.repeat(np.arange(len(tolerances)), list(map(len, tolerances)))[first]
            evidence = f"it gives {new[first]:.12g} in place of {old[first]:.12g}"
            raise self._refusal(self.records[owner], evidence)
        if self.passed and self._later:
            self.records, self._later, self._draws, self.passed = self._later, [], [], False

    def _tolerance(self, record: Record, arrays: Arrays) -> Vector:
        precision = [
            np.finfo(a.dtype).eps if a.dtype.kind in "fc" else EPSILON for a in arrays or ()
        ]
        rounding = PLATFORM_ROUNDINGS * np.repeat(precision, [array.size for array in arrays or ()])
        magnitude = np.abs(_flatten([arrays]))
        of_largest = PLATFORM_ROUNDINGS * EPSILON * magnitude.max(initial=0.0)
        magnitude = np.maximum(magnitude, self._typical(record))
        tolerance: Vector = (
            PLATFORM_SHARE + REPLAY_NOISE_LEVELS * self._noise + rounding
        ) * magnitude + of_largest
        return tolerance

    def _typical(self, record: Record) -> Vector:
        """The usual magnitude of each value. At the answer many are 0, but their errors are not."""
        shapes = _sizes([record.arrays])
        alike = [r for r in self._journal.earlier.evaluations if r[:2] == record[:2]]
        alike = [r for r in alike if r.point.dtype.kind == "f"]  # Complex values read as NaN.
        alike = alike[:: len(alike) // SAMPLED_RECORDS + 1]
        sample = [r.arrays for r in alike if is_defined(r) and _sizes([r.arrays]) == shapes]
        entries = [_flatten(_entries([own], [record.arrays])) for own in [record.arrays, *sample]]
        typical: Vector = np.median(np.abs(entries), axis=0)
        return typical

    def _refusal(self, record: Record, evidence: str) -> ValueError:
        point = np.array2string(record.point, threshold=8)
        return self._journal.refusal(
            f"was written by another model, or the model has changed: at x = {point} {evidence}",
            f"{START_AFRESH} If the model is only noisy, set the option noise.",
        )


def _by_point(records: list[Record]) -> dict[bytes, list[Record]]:
    by_point: dict[bytes, list[Record]] = {}
    for record in records:
        if record.point.dtype.kind == "f":
            by_point.setdefault(record.point.tobytes(), []).append(record)
    return by_point


def _no_objective(records: list[Record]) -> list[Record]:
    return [record for record in records if 0 not in record.functions]


def _is_feasible(records: list[Record], functions: Sequence[Function]) -> bool:
    """Whether the records of a point show that a feasible method may call the objective there."""
    x, valued = records[0].point, [record for record in records if record.kind == VALUES]
    known = {i: as_real(a) for own in valued for i, a in zip(own.functions, own.arrays or ())}
    # The objective gets no outputs, so the rows are those of the constraints alone.
    outputs, scales = [np.zeros(0)], [np.zeros(0)]
    for index, function in enumerate(functions[1:], 1):
        matrix = function.matrix
        values = known.get(index) if matrix is None else matrix @ x
        if values is None or np.size(function.lower) not in (1, values.size):
            return False
        outputs.append(values.ravel())
        scales.append(np.zeros(values.size) if matrix is None else abs(matrix) @ np.abs(x))
    layout = Layout(functions, [values.size for values in outputs])
    linear = np.array([function.matrix is not None for function in functions])[layout.owner]
    tolerances = strict_tolerances(linear, layout.n_eq, np.concatenate(scales)[layout.source])
    rows = layout.values(np.concatenate(outputs)[None])
    return bool(is_feasible(rows, layout.n_eq, tolerances).all())


def _latest(records: list[Record]) -> list[Record]:
    """One record of each kind, values first. An undefined one may have been an outage."""
    distinct = {record.key(): record for record in filter(is_defined, records)}
    return sorted(distinct.values(), key=lambda record: record.kind != VALUES)


def _in_turn(records: list[Record]) -> tuple[list[Record], list[Record]]:
    """Constraints that were called on their own come first, and then the rest.

    If they have changed, the point may no longer be one at which the objective can be called.
    """
    is_first = [record.kind == VALUES and 0 not in record.functions for record in records]
    if not any(is_first):
        return records, []
    return list(compress(records, is_first)), list(compress(records, map(not_, is_first)))


def _sizes(results: list[Arrays]) -> list[list[tuple[int, ...]]]:
    """The shapes without axes of length 1, in which a point and a block of one point differ."""
    return [[tuple(n for n in a.shape if n != 1) for a in arrays or ()] for arrays in results]


def _entries(results: list[Arrays], recorded: list[Arrays]) -> list[Arrays]:
    """Dense arrays that can be compared entry by entry with those of the recorded results."""
    return [list(map(_like, own or (), old or ())) for own, old in zip(results, recorded)]


def _like(array: Any, recorded: Any) -> Any:
    """For a sparse record: the entries in its pattern, and last the largest outside of it.

    The dense matrix may be too large to exist, and the pattern may change with a rounding error.
    """
    if not issparse(recorded):
        return as_dense(array)
    matrix = csr_array((array if issparse(array) else as_real(array)).reshape(recorded.shape))
    pattern = recorded != 0
    outside = _entries_at(matrix, (matrix != 0) > pattern)
    return np.append(_entries_at(matrix, pattern), np.abs(outside).max(initial=0.0))


def _entries_at(matrix: Any, pattern: Any) -> Vector:
    return np.ravel(as_dense(matrix[pattern.nonzero()])) if pattern.nnz else np.zeros(0)


def _flatten(results: list[Arrays]) -> Vector:
    pieces = [as_real(array).ravel() for arrays in results for array in arrays or ()]
    return np.concatenate([np.zeros(0), *pieces])
