"""Gets the model to each worker of a Dask cluster once, and off it again.

Dask treats whatever a task depends on as data. Every few seconds it drops the spare copies, and it
makes new ones by pickling a copy that may have been used. So Dask gets only a `Parcel`, which never
changes. A worker unpacks it once, and keeps the model in an attribute that is named after the run.
Only tasks that may meet a worker without the model depend on the parcel.

The run takes its models off the workers when it ends. A run that is killed cannot, so it also holds
a lease: an empty task, which the scheduler forgets when the client is gone.
"""

import asyncio
import pickle
import threading
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from contextvars import Context
from functools import partial
from typing import Any, NamedTuple

from distributed import get_worker

from ..model import by_value
from ..model.functions import Model, Outcome

# Seconds between a worker's questions to the scheduler whether the lease still exists.
LEASE_INTERVAL = 2.0
# Dask may blame the task that holds the parcel for a death that a point has caused. So that task is
# sent again, up to this many times in a row. After that it is the parcel's size that kills.
MOST_RESENDS = 3


class Parcel:
    """The model is pickled when the parcel first is, which it never is within one process."""

    def __init__(self, model: Model | None, packed: bytes = b"") -> None:
        self._model, self._packed = model, packed

    def __reduce__(self) -> tuple[Any, ...]:
        self._packed = self._packed or by_value.dumps(self._model)
        return Parcel, (None, self._packed)

    def unpack(self) -> Model:
        model: Model = self._model or pickle.loads(self._packed)
        return model


class NoModel(NamedTuple):
    """What a task without the parcel gives on a worker that has yet to load the model."""

    address: str | None


class ModelSupply:
    """The caller's side. ``options`` are those of ``client.submit``."""

    def __init__(self, client: Any, model: Model, options: Mapping[str, Any]) -> None:
        self._client, self._parcel, self._options = client, Parcel(model), options
        self._lease: Any = None
        self._scattering: Future[Any] | None = None
        self._sent: Any = None  # the future of the parcel
        self._is_scattered = False
        self._task_keys: set[Any] = set()  # of the tasks that have held the parcel
        self._blamed: set[Any] = set()  # those of them that were killed since the last result

    def scatter(self) -> None:
        """Spares the scheduler a large task. It does not wait, since a worker may not answer."""
        sending = self._client.scatter(
            [self._parcel], broadcast=True, hash=False, asynchronous=True
        )
        self._scattering = asyncio.run_coroutine_threadsafe(sending, self._client.loop.asyncio_loop)

    def is_ready(self, seconds: float) -> bool:
        """Waits at most so long for the parcel to be scattered."""
        if self._scattering is not None and wait([self._scattering], seconds).done:
            scattering, self._scattering = self._scattering, None
            # If workers have gone meanwhile, a task takes the parcel to those that come.
            with suppress(OSError, asyncio.TimeoutError):
                [self._sent], self._is_scattered = scattering.result(), True
        return self._scattering is None

    def lease(self) -> str:
        """Its key. A restart of the client cancels every future, this one too."""
        if self._lease is None or self._lease.cancelled():
            key = f"nlpqlp-model-{uuid.uuid4().hex}"
            self._lease = self._client.submit(int, key=key, **self._options)
        return str(self._lease.key)

    def parcel(self) -> Any:
        """Its future. Scattered data dies with its workers, whereas a task's is made again."""
        sent = self._sent
        if sent is None or sent.cancelled() or (self._is_scattered and sent.status != "finished"):
            self._is_scattered = False
            self._sent = self._client.submit(partial(_identity, self._parcel), **self._options)
            self._task_keys.add(self._sent.key)
        return self._sent

    def parcel_at(self, address: str) -> Any:
        """A copy on that worker, if it lives. Dask runs a task where its arguments are."""
        place = {"workers": [address], "allow_other_workers": True, "pure": False}
        copy = self._client.submit(_identity, self.parcel(), **place)
        self._task_keys.add(copy.key)
        return copy

    def may_resend(self, key: Any) -> bool:
        """Whether the killed task held the parcel, which is then to be sent again."""
        if key not in self._task_keys:
            return False
        if self._sent is not None and self._sent.key == key:
            self._sent = None
        self._blamed.add(key)
        return len(self._blamed) <= MOST_RESENDS

    def note_result(self) -> None:
        self._blamed.clear()

    def close(self, workers: Callable[[], list[str]], seconds: float) -> None:
        """Waits at most so long. A worker that does not answer will miss the lease."""
        self._scattering = None  # What it has yet to return is released with it.
        for future in self._sent, self._lease:
            if future is not None:
                future.release()
        if self._lease is not None and self._client.status == "running":
            with suppress(OSError, asyncio.TimeoutError):
                options = {"workers": workers(), "on_error": "ignore", "callback_timeout": seconds}
                self._client.run(_unload, self._lease.key, **options)


def with_model(
    run: Callable[[Model], Outcome], lease: str, parcel: Parcel | None
) -> Outcome | NoModel:
    """What a worker is asked to do for each task."""
    try:
        worker = get_worker()
    except ValueError:  # The worker has handed the task to a pool of processes.
        worker = None
    model = (_Slot() if worker is None else _slot(worker, lease)).model(parcel)
    return NoModel(getattr(worker, "address", None)) if model is None else run(model)


class _Slot:
    """A run's place on a worker, whose threads share one model."""

    def __init__(self) -> None:
        self._model: Model | None = None
        self._loading = threading.Lock()

    def model(self, parcel: Parcel | None) -> Model | None:
        with self._loading:
            if self._model is None and parcel is not None:
                self._model = parcel.unpack()
            return self._model


def _slot(worker: Any, lease: str) -> _Slot:
    new = _Slot()
    slot: _Slot = vars(worker).setdefault(lease, new)
    if slot is new:
        # In an empty context, or Dask would book the time of the questions to this task.
        Context().run(worker.loop.add_callback, _unload_without_lease, worker, lease)
    return slot


async def _unload_without_lease(worker: Any, lease: str) -> None:
    with suppress(OSError, RuntimeError):  # The scheduler has gone, or the worker is closing.
        await asyncio.sleep(LEASE_INTERVAL)
        while lease in vars(worker) and await _is_known(worker, lease):
            await asyncio.sleep(LEASE_INTERVAL)
    _unload(lease, worker)


async def _is_known(worker: Any, key: str) -> bool:
    states = await worker.scheduler.get_task_status(keys=[key])
    return states[key] is not None


def _unload(lease: str, dask_worker: Any) -> None:
    """``client.run`` passes the worker to a parameter of that name."""
    vars(dask_worker).pop(lease, None)


def _identity(parcel: Parcel) -> Parcel:
    return parcel
