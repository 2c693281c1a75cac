"""The restoration of FSQP's nonlinear equalities, which must end where the inequalities hold."""

from collections.abc import Callable

import numpy as np

from ..._base.arrays import Vector
from ..._base.requests import Asking, Subset
from ..._derivatives.points import Sample
from ..._sqp.iterate import Iterate
from ..._sqp.safeguard import Need
from ..restoration.model import Visit
from ..restoration.phase import Outcome, Restoration
from ..restoration.run import RestoringRun

# The inequalities are aimed at with this share of their scales to spare, for the errors of a step.
SPARE_ROOM = 1e-9


class FeasibleDescent(RestoringRun):
    """The points of a restoration may break inequalities, so none is an iterate or an answer."""

    bring_inside: Callable[[Vector, Iterate], Asking[Sample | None]]

    def _restore(self, iterate: Iterate, was_feasible: bool, need: Need) -> Asking[Outcome]:
        point, goal, rows = iterate.point, self._goal(), self._sampler.rows
        goal.is_held = goal.chosen >= rows.n_eq
        goal.margins = SPARE_ROOM * goal.is_held * iterate.row_scale[1:]
        goal.is_held |= rows.linear
        if goal.allowed is not None:
            goal.allowed = np.where(goal.is_held, 2.0 * goal.margins, goal.allowed)
        visit = Visit.of(point)
        left = self._iterations_left(need)
        restoration = Restoration(self._model(Subset.CONSTRAINTS), goal, visit, left)
        outcome = yield from restoration.run_quietly(
            point.jacobian[1:], None if was_feasible else [], need is not Need.SUSPICION
        )
        self._other_nqp += restoration.nqp
        inside = yield from self.bring_inside(outcome.visit.x, iterate)
        return outcome._replace(visit=visit if inside is None else visit._replace(x=inside.x))

    def _lead_inside(self, first: Sample) -> Asking[Outcome | None]:
        """Phase 1 has done that."""
        yield from ()
        return None
