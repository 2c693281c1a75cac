"""The problem of the restoration phase, posed in terms of the user's.

    minimise  costs't   subject to  g(x) - margins + S t  = or >=  0,   and the bounds on x and t

Its variables are x and then the slacks t. It is smooth, so the ordinary loop solves it, and the
ordinary certifier judges its answer. This module translates its requests and their answers.
"""

from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack

from ..._base.arrays import EPSILON, Indices, Matrix, Vector
from ..._base.requests import Answer, Asking, Probes, Problem, Request, Rows, Scheme, WeightedRows
from ..._base.sparsity import Sparsity
from ..._base.tall import SparseRows, as_sparse, stacked, stand_in
from .model import ConstraintModel, Visit
from .slacks import Slacks

# The values at so many points are kept, for the difference points that move only slacks.
REMEMBERED_VISITS = 32


class ElasticProblem:
    """It has the ``chosen`` ones of the user's constraints, and starts at a visit of theirs.

    ``latest`` holds the visits of the last request that had points.
    """

    def __init__(
        self, model: ConstraintModel, chosen: Indices, slacks: Slacks, margins: Vector, start: Visit
    ) -> None:
        self._model, self._chosen, self._margins = model, chosen, margins
        self.slacks, self.n = slacks, start.x.size
        shape = chosen.size, slacks.start.size
        self._columns = csr_array((slacks.coefficients, (slacks.rows, slacks.columns)), shape)
        self._source = model.rows.n_obj + chosen
        self._groups = self._find_groups()
        self.rows = self._describe_rows()
        assert self.rows.has_hessian is not None
        self._has_hessians = bool(self.rows.has_hessian[1:].any())
        self.problem = self._describe_problem(start.x)
        self.latest, self._centre, self._is_fresh = [start], start, True
        self.first_misses = abs(self._columns @ slacks.start)
        self._known = {start.x.tobytes(): start}

    def _find_groups(self) -> list[tuple[int, Indices, Indices]]:
        """For each of the user's that has rows here: those rows, and their places in it."""
        rows, groups = self._model.rows, []
        for index, members in enumerate(rows.groups):
            theirs = np.arange(rows.precision.size)[members]
            if (own := np.flatnonzero(np.isin(self._source, theirs))).size:
                groups.append((index, own, theirs.searchsorted(self._source[own])))
        return groups

    def _describe_rows(self) -> Rows:
        user, chosen, source = self._model.rows, self._chosen, self._source
        is_given = np.zeros(chosen.size, bool)
        if user.has_hessian is not None:
            is_given = user.has_hessian[source]
        return Rows(
            int(np.count_nonzero(chosen < user.n_eq)),
            user.linear[chosen],
            False,
            [1 + own for _, own, _ in self._groups],
            np.append(EPSILON, user.precision[source]),
            None if user.components is None else np.append(0, user.components[source]),
            has_hessian=np.append(True, is_given),
            is_sparse=user.is_sparse,
        )

    def _describe_problem(self, x: Vector) -> Problem:
        user, slacks, rows = self._model.problem, self.slacks, self.rows
        differenced = sum(own.size for _, own, _ in self._groups)
        return Problem(
            np.append(x, slacks.start),
            np.append(user.lower, slacks.lower),
            np.append(user.upper, slacks.upper),
            [self._widened(user.schemes[index], own) for index, own, _ in self._groups],
            calls_derivatives=bool(np.count_nonzero(~rows.linear) > differenced),
            has_linear=True,  # The objective is, and so every gradient is partly given.
            calls_hessians=self._has_hessians or bool(rows.linear.all()),
            batches_gradients=user.batches_gradients,
        )

    def _widened(self, scheme: Scheme, own: Indices) -> Scheme:
        """The rows are linear in the slacks, so any step suits those."""
        padding, sparsity = (0, self.slacks.start.size), scheme.sparsity
        steps = [
            None if step is None else np.pad(np.broadcast_to(step, self.n), padding, mode="mean")
            for step in (scheme.absolute_step, scheme.relative_step)
        ]
        if sparsity is not None:
            assert self.rows.components is not None
            entries = self._columns[own].tocoo()
            places = self.rows.components[1 + own][entries.row], entries.col
            added = csr_array((entries.data != 0, places), (sparsity.pattern.shape[0], padding[1]))
            sparsity = Sparsity(hstack((sparsity.pattern, added)))
        return Scheme(scheme.method, steps[0], steps[1], sparsity)

    def visit_of(self, z: Vector, outputs: Vector) -> Visit:
        """The user's rows at a point of this problem, whose outputs carry them along."""
        centre = self._centre
        ends = centre.terms.size, centre.terms.size + centre.constraints.size
        return Visit(z[: self.n], *np.split(outputs, ends))

    def answer(self, request: Request) -> Asking[Answer]:
        """A difference point that moves only slacks costs nothing, and neither does the start."""
        n, (is_start, self._is_fresh) = self.n, (self._is_fresh, False)
        points = None if request.points is None or is_start else request.points[:, :n]
        if request.derive_at is not None:
            self._centre = self._known.get(request.derive_at[:n].tobytes(), self._centre)
        centres = [self._centre.x, *([] if points is None else points)]
        owners = [_owners(own[:, :n], centres) for _, own in request.probes]
        asked = self._user_request(request, points, owners)
        found = None
        if asked is not None:
            found = yield from self._model.ask(asked, self._centre)
        if points is not None and found is not None:
            self.latest = self._model.visits(points, found)
            self._remember(self.latest)
        visits = [self._centre, *([] if points is None else self.latest)]
        return self._translate(request, found, visits, owners)

    def _remember(self, visits: list[Visit]) -> None:
        """Derivatives are asked for at the last iterate, or at a point that is not long past."""
        self._known.update((visit.x.tobytes(), visit) for visit in visits)
        for key in list(self._known)[: -max(REMEMBERED_VISITS, len(visits))]:
            del self._known[key]

    def _user_request(
        self, request: Request, points: Matrix | None, owners: list[Indices]
    ) -> Request | None:
        n, rows = self.n, self._model.rows
        asked = Request(points, likely=request.likely)
        asked.probes = [
            Probes(self._groups[group][0], own[owner < 0, :n])
            for (group, own), owner in zip(request.probes, owners)
            if (owner < 0).any()
        ]
        has_given = self.problem.calls_derivatives or self._model.problem.has_linear
        if request.derive_at is not None and has_given:
            asked.derive_at = request.derive_at[:n]
        if request.jacobians_at is not None:
            asked.jacobians_at = request.jacobians_at[:, :n]
        if request.hessian_of is not None and self._has_hessians:
            weights = np.zeros(rows.precision.size)
            weights[self._source] = request.hessian_of.weights[1:]
            asked.hessian_of = WeightedRows(request.hessian_of.x[:n], weights)
        parts = points, asked.derive_at, asked.jacobians_at, asked.hessian_of
        return asked if asked.probes or any(part is not None for part in parts) else None

    def _translate(
        self, request: Request, found: Answer | None, visits: list[Visit], owners: list[Indices]
    ) -> Answer:
        values = outputs = np.empty((0, 0))
        if request.points is not None:
            slacks, latest = request.points[:, self.n :], self.latest
            rows = np.array([own.constraints for own in latest])[:, self._chosen]
            rows = self._with_slacks(rows, slacks, slice(None))
            values = np.column_stack((slacks.dot(self.slacks.costs), rows))
            outputs = np.array([np.concatenate(own[1:]) for own in latest])
        probe_values = self._probe_values(request, found, visits, owners)
        answer = Answer(self.rows, values, outputs, probe_values, None, None, None)
        if request.derive_at is not None:
            answer.jacobian = self._jacobian(None if found is None else found.jacobian)
            if found is not None and (fixed := found.fixed_columns) is not None:
                answer.fixed_columns = np.vstack((np.zeros(fixed.shape[1]), fixed[self._source]))
        if found is not None:
            answer.jacobians = list(map(self._jacobian, found.jacobians))
        if request.hessian_of is not None:
            answer.hessian = self._hessian(found)
        return answer

    def _probe_values(
        self, request: Request, found: Answer | None, visits: list[Visit], owners: list[Indices]
    ) -> list[Matrix]:
        blocks, measured = [], iter(() if found is None else found.probe_values)
        for (group, points), owner in zip(request.probes, owners):
            _, own, places = self._groups[group]
            known = np.array([visit.constraints[self._chosen[own]] for visit in visits])
            rows = known[owner].astype(points.dtype)
            if (owner < 0).any():
                rows[owner < 0] = next(measured)[:, places]
            blocks.append(self._with_slacks(rows, points[:, self.n :], own))
        return blocks

    def _with_slacks(self, rows: Matrix, slacks: Matrix, own: Indices | slice) -> Matrix:
        columns = self._columns if isinstance(own, slice) else self._columns[own]
        shifted: Matrix = rows - self._margins[own] + (columns @ slacks.T).T
        return shifted

    def _jacobian(self, theirs: Matrix | None) -> Matrix:
        objective = np.append(np.zeros(self.n), self.slacks.costs)[None]
        if isinstance(theirs, SparseRows) or self.rows.is_sparse:
            shape = self._chosen.size, self.n
            rows = csr_array(shape) if theirs is None else as_sparse(theirs)[self._source]
            return stacked(objective, stand_in(hstack((rows, self._columns), format="csr")))
        rows = np.zeros((self._chosen.size, self.n)) if theirs is None else theirs[self._source]
        return np.vstack((objective, np.hstack((rows, self._columns.toarray()))))

    def _hessian(self, found: Answer | None) -> Any:
        size, k = self.problem.start.size, self.slacks.start.size
        if not self._has_hessians:
            return csr_array((size, size)) if self.rows.is_sparse else np.zeros((size, size))
        if found is None or found.hessian is None:
            return None
        if self.rows.is_sparse:
            return csr_array(block_diag((found.hessian, csr_array((k, k))), format="csr"))
        return np.pad(found.hessian, (0, k))


def _owners(points: Matrix, centres: list[Vector]) -> Indices:
    """For each point, the index of a centre that it equals, or -1."""
    owners = np.full(len(points), -1)
    for index, x in enumerate(centres):
        owners[(points == x).all(axis=1)] = index
    return owners
