"""The Newton model: the Lagrangian's own Hessian, for as long as it agrees with the gradients.

The Hessian may be indefinite or singular, so the subproblem's solver raises its curvature until the
step is no longer than a radius.
"""

from typing import Any, Protocol

from ..._base.arrays import Matrix, Vector
from ..._base.requests import Asking
from ..._qp.indefinite import made_definite
from ..iterate import Iterate
from ..line import Move
from ..objective_scale import FIRST_STEP, ObjectiveScale
from ..parts import HessianModel
from ..problem import ScaledProblem
from ..subproblem import SecondOrder
from .agreement import Agreement, Evaluated
from .radius import next_radius

# A curvature below this share of the objective's change over a scaled length of 1 counts as none.
LEAST_CURVATURE = 1e-14


class HessianSource(Protocol):
    """Gives the Hessian of the Lagrangian, as a dense array or as a sparse one of SciPy's."""

    @property
    def is_free(self) -> bool:
        """Whether the last Hessian can be had for other multipliers, without calling the user."""

    def hessian(self, iterate: Iterate, multipliers: Vector) -> Asking[Any]:
        """None if there is none at this iterate."""

    def note_move(self, move: Move, new: Iterate) -> None:
        """Learn from a move what cannot be asked for."""

    def close(self) -> None:
        """Take note that no further Hessian will be wanted."""


class Newton:
    """Wherever the ``source`` has no Hessian or a wrong one, the ``fallback`` model serves.

    The fallback also makes the first step after a restart, which must not rest on the Hessian.
    ``has_served`` says whether any Hessian has led to a move.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        objective: ObjectiveScale,
        source: HessianSource,
        fallback: HessianModel,
    ) -> None:
        self._problem, self._objective = problem, objective
        self._source, self._fallback = source, fallback
        self._latest: Evaluated | None = None
        self._earlier: Evaluated | None = None
        self._move: Move | None = None  # that has led away from the latest Hessian
        self._estimates: Vector | None = None  # of the multipliers
        self._is_paused = self._is_provisional = False
        self._has_curved_rows = not problem.rows.linear.all()
        self._agreement, self._is_abandoned = Agreement(problem), False
        self._radius, self.has_served = FIRST_STEP, False

    @property
    def factor(self) -> Matrix:
        return self._fallback.factor

    @property
    def hessian(self) -> Any:
        """That of the last subproblem, or None if the fallback has served there."""
        return None if self._latest is None else self._latest.hessian

    @property
    def earlier_hessian(self) -> Any:
        """That at the iterate before, if there was one."""
        return None if self._earlier is None else self._earlier.hessian

    def matrix(self) -> Matrix:
        """A dense Hessian is made positive definite, as users may start another run with it."""
        if self.hessian is None:
            return self._fallback.matrix()
        if self._problem.rows.is_sparse:
            return self.hessian  # type: ignore[no-any-return]
        return made_definite(self.hessian, self._problem.scales.x_scale, self._objective.first_unit)

    def start(self, roots: Vector, given: Matrix | None) -> None:
        self._fallback.start(roots, given)
        self._radius = FIRST_STEP
        self._latest = self._move = self._estimates = None

    def reset(self, roots: Vector) -> None:
        self._fallback.reset(roots)
        self._latest = self._move = self._estimates = None
        self._is_paused = True

    def abandon(self) -> None:
        """Leave the rest of the run to the fallback."""
        self._is_abandoned = True
        self._source.close()

    def skip_update(self) -> None:
        self._fallback.skip_update()
        self._move = None

    def evaluate(self, iterate: Iterate, multipliers: Vector) -> Asking[SecondOrder | None]:
        if self._is_paused or self._is_abandoned:
            self._latest = None
            return (yield from self._fall_back(iterate, multipliers))
        earlier = self._latest
        is_new = earlier is None or not iterate.point.is_at(earlier.x)
        if is_new:
            self._earlier = earlier
        if is_new or self._is_provisional:
            estimates = self._estimates if is_new and self._estimates is not None else multipliers
            hessian = yield from self._source.hessian(iterate, estimates)
            found = Evaluated(iterate.point.x, estimates, hessian)
            self._latest = None if hessian is None else found
        if is_new and earlier and self._latest and self._move:
            yield from self._agreement.check(earlier, self._latest, self._move, iterate)
            if self._agreement.is_wrong:
                self.abandon()
                self._latest = None
        if self._latest is None:
            return (yield from self._fall_back(iterate, multipliers))
        # The multipliers lag one iteration behind, which is worth mending where that is free.
        self._is_provisional = is_new and self._source.is_free and self._has_curved_rows
        least = LEAST_CURVATURE * self._objective.unit(iterate)
        return SecondOrder(self._latest.hessian, least, self._radius, self._is_provisional)

    def _fall_back(self, iterate: Iterate, multipliers: Vector) -> Asking[SecondOrder | None]:
        asking = self._fallback.evaluate(iterate, multipliers)
        return None if asking is None else (yield from asking)

    def update(self, move: Move, new: Iterate) -> None:
        self._source.note_move(move, new)
        self._is_paused, self._move, self._estimates = False, move, None
        if self._latest is None:
            self._fallback.update(move, new)
            return
        self.has_served = True
        self._fallback.skip_update()
        step, alpha, before = move.line.step, move.trial.alpha, self._latest.multipliers
        # The multipliers of a step that had to be cut deserve no more trust than the step.
        self._estimates = before + min(alpha, 1.0) * (step.multipliers - before)
        self._radius = next_radius(self._radius, move, new)
