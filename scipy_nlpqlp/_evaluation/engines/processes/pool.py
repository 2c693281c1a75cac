"""Shares the tasks of a round among the solver's own processes.

Each process has a pipe to itself and one task at a time. So a crash or a hang is laid to the right
point, and the other points, which may have been running for hours, go on.
"""

import sys
import time
from collections import Counter, deque
from collections.abc import Sequence
from multiprocessing.connection import wait

from loky import cpu_count

from ...budget import Budget
from ...model import by_value
from ...model.functions import Failure, Model, Outcome
from ..engine import Policy, Task
from ..parallel import Completion, ParallelEngine
from ..remote import WrappedError, timed_out
from .in_worker import unloadable
from .thread_limits import thread_limits
from .watchdog import Watchdog
from .worker import Death, Stage, Worker, stop_workers

# A task that has killed this many workers is undefined. One death may be bad luck.
FATAL_DEATHS = 2
# Windows can wait for only so many pipes at once. The others are read after each wait.
MOST_AWAITED = 60 if sys.platform == "win32" else None


class ProcessEngine(ParallelEngine):
    """Processes are started when they are first needed, and again after they have ended."""

    def __init__(self, model: Model, policy: Policy, count: int | None) -> None:
        """``count`` is None for a process on each core."""
        super().__init__(model, policy)
        try:
            self._setup: bytes = by_value.dumps((model, policy))
        except Exception as error:
            raise TypeError(
                f"workers: the functions and their args cannot be sent to processes ({error}). "
                "Create such objects inside the function, or pass a ThreadPoolExecutor."
            ) from error
        cores: int = cpu_count()
        self.width = self._count = count or cores
        self._environment = thread_limits(cores, self._count)
        self._watchdog = Watchdog()
        self._idle: list[Worker] = []
        self._busy: dict[Worker, int] = {}  # the position of each one's task
        self._tasks: Sequence[Task] = ()
        self._backlog: deque[int] = deque()
        self._deaths: Counter[int] = Counter()
        self._is_cancelled = False

    def close(self) -> None:
        workers, self._idle, self._busy = [*self._idle, *self._busy], [], {}
        try:
            stop_workers(workers)
        finally:
            self._watchdog.close()  # It ends whatever a second Ctrl-C has kept us from ending.

    def _begin(self, tasks: Sequence[Task]) -> None:
        self._tasks, self._backlog = tasks, deque(range(len(tasks)))
        self._deaths, self._is_cancelled = Counter(), False

    def _has_work(self) -> bool:
        return bool(self._busy or (self._backlog and not self._is_cancelled))

    def _next(self, seconds: float) -> Completion | None:
        self._assign()
        if self._busy and seconds:
            wait([worker.connection for worker in self._busy][:MOST_AWAITED], seconds)
        for worker in list(self._busy):
            if (completion := self._examine(worker)) is not None:
                return completion
        return None

    def _assign(self) -> None:
        # A death while idle is no task's fault.
        for worker in [worker for worker in self._idle if not worker.is_alive()]:
            self._idle.remove(worker)
            stop_workers([worker])
        while self._backlog and len(self._busy) < self._count and not self._is_cancelled:
            if not self._idle:
                self._idle.append(Worker(self._setup, self._environment, self._watchdog))
            worker, position = self._idle.pop(), self._backlog.popleft()
            self._busy[worker] = position
            worker.assign(self._tasks[position])

    def _examine(self, worker: Worker) -> Completion | None:
        position, result = self._busy[worker], worker.poll()
        if result is None:
            if time.monotonic() - worker.started <= self._policy.seconds_for(self._tasks[position]):
                return None
            result = timed_out(self._policy)
        del self._busy[worker]
        if worker.is_reusable:
            self._idle.append(worker)
        else:
            stop_workers([worker])
        if isinstance(result, Death):
            return self._after_death(position, result)
        if isinstance(result, WrappedError) and not isinstance(result.error, Exception):
            result = result.error  # KeyboardInterrupt and SystemExit do not wait for other points.
        return Completion(position, result)

    def _after_death(self, position: int, death: Death) -> Completion | None:
        self._deaths[position] += 1
        if self._deaths[position] < FATAL_DEATHS:
            self._backlog.appendleft(position)
            return None
        if not death.had_model:
            return Completion(position, unloadable(f"it died {death.cause}"))
        return Completion(position, Outcome(None, {}, Failure(f"the worker died {death.cause}")))

    def _check_time(self, budget: Budget) -> None:
        if any(worker.stage is Stage.BOOTING for worker in self._busy):
            budget.restart_grace()  # Python can be slow to start, but that is no hang of the model.
        super()._check_time(budget)

    def _cancel(self, keep_running: bool) -> None:
        self._is_cancelled = True
        self._stop_busy([worker for worker in self._busy if worker.stage is not Stage.RUNNING])

    def _end(self) -> None:
        self._stop_busy(list(self._busy))

    def _stop_busy(self, workers: list[Worker]) -> None:
        for worker in workers:
            del self._busy[worker]
        stop_workers(workers)
