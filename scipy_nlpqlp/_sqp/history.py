"""The record of a run: one entry for each iteration, and the best point."""

import math
from dataclasses import dataclass, replace

from .._base.arrays import Vector, largest, total
from .._base.feasibility import violations
from .._derivatives.points import Sample
from .iterate import Iterate

# When the best point is chosen, a point counts as feasible if its violation is below this, both in
# the user's units and as a scaled distance. It is SLSQP's default tolerance.
TOLERABLE_VIOLATION = 1e-6


@dataclass(slots=True)
class Record:
    """Where an iteration ended: a line of the papers' table. Iteration 0 is the start."""

    iteration: int
    x: Vector
    fun: float
    scv: float
    trials: int
    alpha: float
    delta: float
    active: int = 0
    kkt: float = math.nan


class History:
    """``best`` is the feasible iterate with the least objective, or else the least violated one.

    ``pending`` is a point that was reached but has no derivatives yet. If a limit ends the run
    now, it may be the best answer.
    """

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.nit = 0
        self.best: Iterate | None = None
        self.pending: Sample | None = None
        self._rank = math.inf, math.inf  # the least pair of violation and objective so far

    @property
    def has_feasible(self) -> bool:
        return not self._rank[0]

    def set_pending(self, sample: Sample | None) -> None:
        self.pending = sample

    def append(
        self, iterate: Iterate, trials: int = 0, alpha: float = 0.0, delta: float = 0.0
    ) -> None:
        scv = total(iterate.violations) if iterate.infeasibility else 0.0
        self.nit, x = len(self.records), iterate.point.x
        self.records.append(Record(self.nit, x, iterate.objective, scv, trials, alpha, delta))
        if iterate.step is not None:
            self.complete(iterate, self.records[-2].active)
        self.pending = None
        self.consider(iterate)

    def append_aside(self, x: Vector, fun: float, scv: float, own: Record) -> Record:
        """An iteration of the restoration phase, which has no iterate of this run's."""
        self.nit = len(self.records)
        self.records.append(replace(own, iteration=self.nit, x=x, fun=fun, scv=scv, delta=1.0))
        return self.records[-1]

    def complete(self, iterate: Iterate, active: int) -> None:
        """Add to the last record what the subproblem at its point has shown."""
        assert iterate.step is not None
        record = self.records[-1]
        record.kkt, record.active = iterate.step.kkt, active
        best = self.best
        if best is not iterate and best is not None and best.point.is_at(iterate.point.x):
            self.best = iterate  # Its derivatives may have been improved since.

    def consider(self, iterate: Iterate) -> None:
        """Of two points whose values differ by less than their errors, the later is the better."""
        violation = largest(iterate.violations) if iterate.infeasibility else 0.0
        if violation and iterate.is_feasible(TOLERABLE_VIOLATION, TOLERABLE_VIOLATION):
            violation = 0.0
        if (violation, iterate.objective - 2.0 * iterate.errors.item(0)) <= self._rank:
            self.best = iterate
            if (rank := (violation, iterate.objective)) < self._rank:
                self._rank = rank

    def prefer(self, iterate: Iterate) -> None:
        """Take this iterate for the best, unless it is infeasible and another was feasible."""
        if self._rank[0] or iterate.is_feasible(TOLERABLE_VIOLATION, TOLERABLE_VIOLATION):
            self.best = iterate

    def pending_is_best(self, n_eq: int) -> bool:
        if self.pending is None or self.best is None:
            return self.pending is not None
        values = self.pending.values
        return (largest(violations(values[1:], n_eq)), float(values[0])) < self._rank
