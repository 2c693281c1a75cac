"""Counts what a run costs, and ends it at ``maxfev`` or ``maxtime``."""

import math
import time

from .._codes import IFail, LimitReached


class Budget:
    """The start is always evaluated, so that every run has a point to return."""

    def __init__(self, maxfev: float, maxtime: float) -> None:
        self.nfev = 0
        self.nrounds = 0
        self._maxfev = maxfev
        self._deadline = time.monotonic() + maxtime

    def reserve(self, points: int) -> None:
        if self.nfev and self.nfev + points > self._maxfev:
            raise LimitReached(IFail.EVALUATION_LIMIT)

    def check_time(self) -> None:
        if self._deadline < math.inf and self.nfev and time.monotonic() >= self._deadline:
            raise LimitReached(IFail.TIME_LIMIT)
