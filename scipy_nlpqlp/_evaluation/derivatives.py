"""The derivatives that the user gives: which to ask for, and the Jacobian that they make up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._arrays import Mask, Matrix, Vector
from .._sqp.requests import Subset
from .batches import Batch, among
from .layout import Layout
from .model import Function
from .reading import Reader
from .variables import Variables


class Derivatives:
    """Keeps what came with the trials of a line search, so that nothing is computed twice."""

    _layout: Layout

    def __init__(
        self, functions: Sequence[Function], readers: Sequence[Reader], variables: Variables
    ) -> None:
        self._functions, self._readers, self._variables = functions, readers, variables
        self.given = tuple(i for i, function in enumerate(functions) if function.jac is not None)
        self._kept: dict[bytes, dict[int, Any]] = {}
        self._optional: frozenset[int] = frozenset()
        # Only what was asked for at a point is handed on. What else is kept depends on the engine,
        # and the iterates must not.
        self._latest = b""
        self._asked: set[int] = set()

    def attach(self, layout: Layout) -> bool:
        """Learn the rows. True if some constraints' gradients can be left out when inactive."""
        self._layout = layout
        self._owners = layout.owner[layout.n_obj :]
        vital = {0, *self._owners[: layout.n_eq].tolist()}
        self._optional = frozenset(self.given) - vital
        return bool(self._optional)

    def keep(self, x: Vector, derivatives: dict[int, Any]) -> None:
        self._kept.setdefault(x.tobytes(), {}).update(derivatives)

    def unknown(self, x: Vector, active: Mask | None, subset: Subset) -> tuple[int, ...]:
        """The functions whose ``jac`` must still be called for the Jacobian at x."""
        key = x.tobytes()
        known = self._kept.get(key, {})
        self._kept = {key: known}
        if key != self._latest:
            self._latest, self._asked = key, set()
        wanted = among(self.given, subset)
        if active is not None and np.count_nonzero(active) < active.size:
            owners = np.bincount(self._owners[active], minlength=len(self._functions))
            wanted = tuple(i for i in wanted if i not in self._optional or owners[i])
        self._asked.update(wanted)
        return tuple(i for i in wanted if i not in known) if known else wanted

    def missing(self, x: Vector, active: Mask | None, subset: Subset) -> list[Batch]:
        """The work still to be done for the Jacobian at x."""
        wanted = self.unknown(x, active, subset)
        batches = [Batch((), x[None], wanted, keeps_derivatives=True)] if wanted else []
        if self._functions[0].paired and subset is not Subset.CONSTRAINTS:
            self._asked.add(0)
            if 0 not in self._kept[x.tobytes()]:
                batches.append(Batch((0,), x[None], keeps_derivatives=True))
        return batches

    def gather(self, x: Vector) -> tuple[Matrix, Matrix | None, Mask | None]:
        """The columns of the free variables, those of the fixed ones, and the rows left out."""
        known, layout, variables = self._kept[x.tobytes()], self._layout, self._variables
        stacked = np.zeros((layout.outputs, variables.n))
        absent = []
        for index, (function, span) in enumerate(zip(self._functions, layout.spans)):
            if function.matrix is not None:
                matrix = function.matrix
                stacked[span] = matrix.toarray() if issparse(matrix) else matrix
            elif index in self._asked:
                stacked[span] = self._readers[index].jacobian(known.get(index), variables.n)
            elif index and function.jac is not None:
                absent.append(index)
        jacobian = layout.jacobian(stacked)
        skipped = None
        if absent:
            skipped = np.zeros(len(jacobian), bool)
            skipped[layout.rows_of(absent)] = True
            skipped = skipped[layout.n_obj :]
        return *split_columns(jacobian, variables), skipped


def split_columns(jacobian: Matrix, variables: Variables) -> tuple[Matrix, Matrix | None]:
    """The columns of the free variables, and those of the fixed ones if there are any."""
    if variables.all_free:
        return jacobian, None
    return jacobian.compress(variables.free, axis=1), jacobian[:, ~variables.free]
