"""The derivatives that the user gives: which to ask for, and the Jacobian that they make up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from .._base.arrays import Mask, Matrix, Vector
from .._base.requests import ALL_FUNCTIONS, Subset
from .._base.tall import stays_sparse
from .batches import Batch, among
from .memory import require_memory
from .model.functions import Function
from .model.layout import Layout
from .model.reading import Reader
from .model.variables import Variables
from .sparse_stack import SparseStack


class Derivatives:
    """Keeps what came with the trials of a line search, so that nothing is computed twice.

    ``known`` holds the derivatives at the point that was last asked about, by function.
    """

    _layout: Layout

    def __init__(
        self, functions: Sequence[Function], readers: Sequence[Reader], variables: Variables
    ) -> None:
        self._functions, self._readers, self._variables = functions, readers, variables
        self.given = tuple(i for i, function in enumerate(functions) if function.jac is not None)
        self._of_constraints = among(self.given, Subset.CONSTRAINTS)
        self._matrices = {i: f.matrix for i, f in enumerate(functions) if f.matrix is not None}
        self.known: dict[int, Any] = {}
        self._kept: dict[bytes, dict[int, Any]] = {}
        self._optional: frozenset[int] = frozenset()
        self._is_sparse: bool | None = None  # whether the Jacobians are
        # Only what was asked for at a point is handed on. What else is kept depends on the engine,
        # and the iterates must not.
        self._latest = b""
        self._asked: set[int] = set()
        self._spared: set[bytes] = set()  # the points whose derivatives may be asked for again

    def attach(self, layout: Layout) -> bool:
        """Learn the rows. True if some constraints' gradients can be left out when inactive."""
        self._layout, self._stack_sparse = layout, SparseStack(layout, self._variables)
        self._owners = layout.owner[layout.n_obj :]
        vital = {0, *self._owners[: layout.n_eq].tolist()}
        self._optional = frozenset(self.given) - vital
        return bool(self._optional)

    def keep_sparse(self) -> None:
        """Hand out every Jacobian as a sparse one, whatever its shape and the form of its parts."""
        self._is_sparse = True
        self._matrices = {index: csr_array(matrix) for index, matrix in self._matrices.items()}

    def keep(self, x: Vector, derivatives: dict[int, Any]) -> None:
        self._kept.setdefault(x.tobytes(), {}).update(derivatives)

    def unknown(self, x: Vector, active: Mask | None, subset: Subset) -> tuple[int, ...]:
        """The functions whose ``jac`` must still be called for the Jacobian at x."""
        key = x.tobytes()
        known = self.known = self._kept.get(key, {})
        self._kept = {key: known}
        if key != self._latest:
            self._latest, self._asked = key, set()
        wanted = self.given if subset is ALL_FUNCTIONS else among(self.given, subset)
        if active is not None and np.count_nonzero(active) < active.size:
            owners = np.bincount(self._owners[active], None, len(self._functions)).tolist()
            wanted = tuple([i for i in wanted if owners[i] or i not in self._optional])
        self._asked.update(wanted)
        return tuple(i for i in wanted if i not in known) if known else wanted

    def missing(self, x: Vector, active: Mask | None, subset: Subset) -> list[Batch]:
        """The work still to be done for the Jacobian at x."""
        wanted = self.unknown(x, active, subset)
        batches = [Batch((), x[None], wanted, keeps_derivatives=True)] if wanted else []
        if self._functions[0].paired and subset is not Subset.CONSTRAINTS:
            self._asked.add(0)
            if 0 not in self.known:
                batches.append(Batch((0,), x[None], keeps_derivatives=True))
        return batches

    def missing_beside(self, points: Matrix, trials: Matrix, subset: Subset) -> list[Batch]:
        """The work for all given derivatives at each of the points, in a round with ``trials``."""
        self._spared = {*self._kept, *(x.tobytes() for x in trials)}
        given = among(self.given, subset)
        is_paired = self._functions[0].paired and subset is not Subset.CONSTRAINTS
        # Beside trials all functions are called, as at those. A block is then one call of each, and
        # a checkpoint has the same records whether or not they are vectorized.
        called = tuple(i for i, function in enumerate(self._functions) if function.fun is not None)
        called = called if len(trials) else (0,)
        if is_paired and not any(function.vectorized for function in self._functions):
            return [Batch(called, x[None], given, keeps_derivatives=True) for x in points]
        batches = [Batch((), x[None], given, True, is_extra=True) for x in points] if given else []
        return batches + [Batch(called, points, keeps_derivatives=True)] * is_paired

    def gather_beside(self, points: Matrix, subset: Subset) -> list[Matrix]:
        """The Jacobians in the free variables, once the work of `missing_beside` is done."""
        wanted = set(among((*self.given, 0) if self._functions[0].paired else self.given, subset))
        known = [self._kept.get(x.tobytes(), {}) for x in points]
        self._kept = {key: own for key, own in self._kept.items() if key in self._spared}
        is_sparse = bool(self._is_sparse)
        return [self._stack_either(self._blocks(own, wanted, is_sparse))[0] for own in known]

    def blocks(self) -> dict[int, Any]:
        """The Jacobian of each function that has a known one, sparse if it is undefined."""
        return self._blocks(self.known, self._asked, True)

    def _blocks(self, known: dict[int, Any], asked: set[int], is_sparse: bool) -> dict[int, Any]:
        blocks, n = self._matrices.copy(), self._variables.n
        for index in sorted(asked):
            blocks[index] = self._readers[index].jacobian(known.get(index), n, is_sparse)
        return blocks

    def gather(self) -> tuple[Matrix, Matrix | None, Mask | None]:
        """The known columns of the free variables, those of the fixed, and the rows left out."""
        blocks = self._blocks(self.known, self._asked, bool(self._is_sparse))
        jacobian, fixed_columns = self._stack_either(blocks)
        is_whole = self._asked.issuperset(self._of_constraints)
        return jacobian, fixed_columns, None if is_whole else self._skipped()

    def _skipped(self) -> Mask:
        """The constraints whose ``jac`` has not been asked for."""
        is_absent = np.zeros(len(self._functions), bool)
        for index in self._of_constraints:
            is_absent[index] = index not in self._asked
        return is_absent[self._owners]

    def _stack_either(self, blocks: dict[int, Any]) -> tuple[Matrix, Matrix | None]:
        if self._is_sparse is None:
            self._is_sparse = self._choose_sparse(blocks)
        return self._stack_sparse(blocks) if self._is_sparse else self._stack(blocks)

    def _choose_sparse(self, blocks: dict[int, Any]) -> bool:
        """Decided once, by the first Jacobian, which holds all rows."""
        layout, n = self._layout, self._variables.n_free
        m = layout.source.size - layout.n_obj
        is_tall = self._functions[0].is_scalar and stays_sparse(m - layout.n_eq, n)
        # A small sparse constraint beside a huge dense one is no reason.
        if is_tall and 2 * sum(b.shape[0] for b in blocks.values() if issparse(b)) > layout.outputs:
            return True
        require_memory(n, layout.outputs - 1, has_begun=True)
        return False

    def _stack(self, blocks: dict[int, Any]) -> tuple[Matrix, Matrix | None]:
        layout = self._layout
        stacked = np.zeros((layout.outputs, self._variables.n))
        for index, block in blocks.items():
            stacked[layout.spans[index]] = block if type(block) is np.ndarray else block.toarray()
        return split_columns(layout.jacobian(stacked), self._variables)


def split_columns(jacobian: Matrix, variables: Variables) -> tuple[Matrix, Matrix | None]:
    """The columns of the free variables, and those of the fixed ones if there are any."""
    if variables.all_free:
        return jacobian, None
    return jacobian.compress(variables.free, axis=1), jacobian[:, ~variables.free]
