"""The engine for the user's Dask client, which is never closed."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from distributed import KilledWorker

from ..budget import Budget
from ..model.functions import Failure, Model, Outcome
from .dask_model import ModelSupply, NoModel, with_model
from .dask_reports import EventReports
from .engine import Policy, Task
from .executors import ExecutorEngine
from .parallel import Completion
from .remote import run_task
from .timeouts import TimeoutMonitor

# Dask has tried the task on several workers by then. It does not pass on their exit codes.
KILLED = Outcome(None, {}, Failure("the Dask workers died (their logs have the exit code)"))
# Seconds for a worker to answer. One that has died, or whose model holds the GIL, does not.
REPLY_TIME = 2.0


class DaskEngine(ExecutorEngine):
    """Each worker loads the model once, and tasks refer to it.

    ``options`` are those of ``client.get_executor``, such as the workers to use.
    """

    def __init__(
        self, model: Model, policy: Policy, client: Any, options: Mapping[str, Any]
    ) -> None:
        if client.asynchronous:
            raise ValueError("workers must be a blocking Dask client, not an asynchronous one")
        self._client, self._options = client, {**options, "pure": False}
        super().__init__(model, policy, client, sum(self._threads().values()) or None)
        self._reports = EventReports(client)
        self._supply = ModelSupply(client, model, self._options)
        # An adaptive cluster has no worker to scatter to until it is given a task.
        self._scatters = self.width is not None and not options
        self._has_begun = False
        self._sends_parcel = True  # whether a worker of this round may be without the model
        self._lacking: list[str] = []  # the workers that have sent a task back for that reason
        self._suspects: dict[int, str] = {}  # where each killed task has lost its last worker
        self._alone: list[int] = []  # the suspects that are to run again, one at a time
        self._runs_alone = False
        self._unfetched: list[Any] = []  # the futures whose result did not come in time
        self._fetch_time = REPLY_TIME
        self._time_left = math.inf

    def close(self) -> None:
        super().close()
        if self._monitor is not None and self._monitor.hung:
            self._client.cancel(list(self._monitor.hung))
        self._supply.close(lambda: list(self._threads(REPLY_TIME)), REPLY_TIME)

    def _threads(self, seconds: float | None = None) -> dict[str, int]:
        """The number of threads of each worker that may be used."""
        chosen = None if self._options.get("allow_other_workers") else self._options.get("workers")
        workers = [chosen] if isinstance(chosen, str | int) else chosen
        return dict(self._client.nthreads(workers, callback_timeout=seconds))

    def _new_monitor(self) -> TimeoutMonitor:
        self._reports.subscribe()
        return TimeoutMonitor(self._policy.timeout, self._slots, self._reports, is_reliable=True)

    def _begin(self, tasks: Sequence[Task]) -> None:
        self._suspects, self._alone, self._runs_alone = {}, [], False
        if self._scatters and not self._has_begun:
            self._supply.scatter()
        self._sends_parcel, self._has_begun = not self._has_begun, True
        super()._begin(tasks)

    def _has_work(self) -> bool:
        has_suspects = bool(self._suspects or self._alone) and not self._is_cancelled
        return has_suspects or super()._has_work()

    def _next(self, seconds: float) -> Completion | None:
        if not (self._is_cancelled or self._supply.is_ready(seconds)):
            return None
        if not (self._is_cancelled or super()._has_work()):
            if (position := self._pop_culprit()) is not None:
                return Completion(position, KILLED)
            if self._alone:
                self._runs_alone = True
                self._backlog.append(self._alone.pop())
        while seconds and self._unfetched:
            self._unfetched.pop().add_done_callback(self._done.put)
        return super()._next(seconds)

    def _pop_culprit(self) -> int | None:
        """Dask blames every task of a worker that dies. Those that shared one are tried alone."""
        deaths = Counter(self._suspects.values())
        for position, worker in self._suspects.items():
            if deaths[worker] == 1:
                del self._suspects[position]
                return position
        self._alone += self._suspects
        self._suspects.clear()
        return None

    def _submit(self, task: Task, report_start: Callable[[], None] | None) -> Any:
        run = partial(run_task, task, policy=self._policy, report_start=report_start)
        # Inside a partial, the task is safe from Dask's search of arguments for its own tuples.
        function = partial(with_model, run, self._supply.lease())
        return self._client.submit(function, self._parcel(), **self._options | self._placement())

    def _parcel(self) -> Any:
        if self._lacking:
            return self._supply.parcel_at(self._lacking.pop())
        return self._supply.parcel() if self._sends_parcel else None

    def _placement(self) -> dict[str, Any]:
        """Keeps a task away from the workers whose threads all hang, where Dask would queue it."""
        if self._monitor is None or not self._monitor.hung:
            return {}
        hung = Counter(self._reports.workers.get(ticket) for ticket in self._monitor.hung.values())
        free = [worker for worker, threads in self._threads().items() if threads > hung[worker]]
        is_loose = self._options.get("allow_other_workers") or not self._options.get("workers")
        return {"workers": free, "allow_other_workers": bool(is_loose)} if free else {}

    def _read(self, future: Any) -> Completion | None:
        if (result := self._fetch(future)) is None:
            self._unfetched.append(future)
            return None
        position = self._forget(future)
        if isinstance(result, NoModel) and result.address is not None:
            self._lacking.append(result.address)
        # Dask cancels a task if the client restarts, or if the scattered parcel is lost.
        is_cancelled = isinstance(result, CancelledError) and future.cancelled()
        if isinstance(result, NoModel) or is_cancelled:
            self._send_again(position)
            return None
        # One that names another task is the model's own exception, or comes from loading it.
        if isinstance(result, KilledWorker) and result.task == future.key:
            if self._runs_alone:
                return Completion(position, KILLED)
            self._suspects[position] = result.last_worker.address
            return None
        if isinstance(result, KilledWorker) and self._supply.may_resend(result.task):
            self._send_again(position)
            return None
        if isinstance(result, Outcome):
            self._supply.note_result()
        return Completion(position, result)

    def _send_again(self, position: int) -> None:
        self._sends_parcel = True
        self._backlog.append(position)

    def _fetch(self, future: Any) -> Outcome | NoModel | BaseException | None:
        """None if the result is not to be had now. It stays on its worker, and may die with it."""
        if not future.done():
            return None
        seconds = max(min(self._fetch_time, self._time_left), REPLY_TIME)
        try:
            outcome: Outcome | NoModel = future.result(seconds)
        except (TimeoutError, asyncio.TimeoutError) as error:
            if future.status == "error":
                return error  # It is the model's own.
            self._fetch_time *= 2  # The result may just be large.
            return None
        except BaseException as error:
            return error
        return outcome

    def _check_time(self, budget: Budget) -> None:
        self._time_left = budget.time_left()
        super()._check_time(budget)

    def _give_up(self, future: Any) -> Completion:
        """The future is kept, so that the scheduler knows that its thread is taken."""
        assert self._monitor is not None
        completion = super()._give_up(future)
        # Tasks that have not started may be queued behind this one, so they are placed anew.
        self._backlog += self._withdraw(self._monitor.unstarted())
        return completion

    def _cancel(self, keep_running: bool) -> None:
        self._is_cancelled = True
        self._withdraw(self._unstarted() if keep_running else list(self._pending))
        for future in self._pending:
            if future.done():
                self._done.put(future)  # Its callback may come too late.

    def _unstarted(self) -> list[Any]:
        keys = [future.key for future in self._pending]
        try:
            # This is client.call_stack, but it does not wait for a worker that holds the GIL.
            ask = self._client.scheduler.call_stack
            stacks = self._client.sync(ask, keys=keys, callback_timeout=REPLY_TIME)
        except (asyncio.TimeoutError, OSError):
            return []
        running = {key for of_worker in stacks.values() for key in of_worker}
        # A task that has just finished runs no more, but its result is on the way.
        assigned = {key for own in self._client.processing().values() for key in own}
        return [future for future in self._pending if future.key in assigned - running]

    def _withdraw(self, futures: list[Any]) -> list[int]:
        """Cancel those of the futures that are not done, and return their positions."""
        futures = [future for future in futures if not future.done()]
        positions = [self._forget(future) for future in futures]
        if futures:
            self._client.cancel(futures)
        return positions
