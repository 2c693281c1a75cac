"""Who runs the tasks of a round: this process, or the user's workers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._arrays import Vector
from .model import Job, Model, Outcome


class Task(NamedTuple):
    """A job at one point (n,), or at a block of them (n, S) for vectorized functions."""

    job: Job
    x: Vector


class Engine:
    """Runs tasks one after the other in this process. ``width`` is how many run at once."""

    width: int | None = 1
    is_local = True

    def __init__(self, model: Model) -> None:
        self._model = model

    def run(self, tasks: Sequence[Task], finish: Callable[[int, Outcome], None]) -> None:
        """Call ``finish`` with each task's position and outcome, as soon as it is there."""
        for position, (job, x) in enumerate(tasks):
            finish(position, self._model.run(job, x))

    def close(self) -> None:
        """Release what the engine itself has started."""
