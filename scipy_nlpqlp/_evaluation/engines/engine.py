"""Who runs the tasks of a round. The plain engine is this process; the others derive from it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from ..._base.arrays import Vector
from ..._base.codes import LimitReached
from ..budget import Budget
from ..model.functions import Job, Model, Outcome

Finish: TypeAlias = Callable[[int, Outcome], None]


class Task(NamedTuple):
    """A job at one point (n,), or at a block of them (n, S) for vectorized functions."""

    job: Job
    x: Vector

    @property
    def size(self) -> int:
        """The number of points."""
        return 1 if self.x.ndim == 1 else int(self.x.shape[1])


class Policy(NamedTuple):
    """What the options of a run ask of its workers."""

    timeout: float = math.inf  # the seconds for one point
    batch_size: int | None = None
    # Only with a checkpoint is it worth holding an exception back for points that still run.
    is_recorded: bool = False

    def seconds_for(self, task: Task) -> float:
        """A vectorized function may well loop, so each point of a block adds to its time."""
        return self.timeout * task.size


class Engine:
    """Runs tasks one after the other. ``width`` is how many run at once, None if unknown."""

    width: int | None = 1
    is_local = True

    def __init__(self, model: Model) -> None:
        self._model = model

    def run(self, tasks: Sequence[Task], finish: Finish, budget: Budget) -> None:
        """Call ``finish`` with each task's position and outcome, as soon as it is there."""
        for position, (job, x) in enumerate(tasks):
            if position:
                budget.check_time()
            finish(position, self._model.run(job, x))

    def close(self) -> None:
        """Release what the engine itself has started."""


class HaltedEngine(Engine):
    """Runs nothing, since a limit has ended the run before its first round."""

    def __init__(self, limit: LimitReached) -> None:
        self._limit = limit

    def run(self, tasks: Sequence[Task], finish: Finish, budget: Budget) -> None:
        raise self._limit
