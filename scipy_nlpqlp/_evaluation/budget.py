"""Counts what a run costs, and ends it at ``maxfev`` or ``maxtime``."""

import math
import time
from collections.abc import Callable

from .._base.codes import IFail, LimitReached, no_time_limit

# Workers get at least this many seconds for the first round, however short maxtime is, so that a
# run has a point to return unless the model is slow or hangs.
FIRST_ROUND_GRACE = 5.0
# With fewer variables, the solver's own work up to its next request is short. It is then finished
# whatever the time, as it may well end the run with a success.
SLOW_VARIABLES = 100


class Budget:
    """``has_start`` is set once the run has a point to return.

    ``failures`` says, by the bytes of a point, why the workers gave no result for it.
    ``complex_sources`` names the functions that have given a complex number at a real point.
    ``cutoff`` is the limit that has ended a round while workers were still busy with it.
    """

    def __init__(self, maxfev: float, maxtime: float) -> None:
        self.nfev = 0
        self.nhev = 0
        self.nrounds = 0
        self.has_start = False
        self.is_timed = maxtime < math.inf
        self.failures: dict[bytes, str] = {}
        self.complex_sources: set[str] = set()
        self.cutoff: LimitReached | None = None
        self._maxfev = maxfev
        self._deadline = time.monotonic() + maxtime
        self._grace_end: float | None = None

    def affords(self, points: int) -> bool:
        return self.nfev + points <= self._maxfev

    def reserve(self, points: int) -> None:
        if not self.affords(points):
            raise LimitReached(IFail.EVALUATION_LIMIT)

    def carry_over(self, points: int, first_round: int) -> None:
        """Charge the points of earlier runs to a new start, and leave it its first round."""
        self.nfev = int(min(self.nfev + points, self._maxfev - first_round - 1))
        self.has_start = False

    def time_left(self) -> float:
        return self._deadline - time.monotonic()

    def for_check(self) -> "Budget":
        """For work that the run is not charged for. It has the run's deadline, and a new grace."""
        return Budget(math.inf, self.time_left())

    def check_time(self) -> None:
        """Call this before new work. It never ends the first round."""
        if self.is_timed and self.has_start and time.monotonic() >= self._deadline:
            raise LimitReached(IFail.TIME_LIMIT)

    def check_between_requests(self, n: int) -> Callable[[], object]:
        """What the algorithm is to call during its own work on n variables."""
        return self.check_time if self.is_timed and n >= SLOW_VARIABLES else no_time_limit

    def check_wait(self) -> None:
        """Call this while waiting for workers. It ends the first round too, after its grace."""
        if not self.is_timed:
            return
        now = time.monotonic()
        if self._grace_end is None:
            self._grace_end = now + FIRST_ROUND_GRACE
        if now >= self._deadline and (self.has_start or now >= self._grace_end):
            raise LimitReached(IFail.TIME_LIMIT)

    def restart_grace(self) -> None:
        self._grace_end = None
