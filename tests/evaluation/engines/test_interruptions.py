"""What is kept, and what is ended, when an exception, a signal or a crash cuts a round short."""

import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fixtures import faulty
from fixtures.faulty import PATIENCE, START, bowl, is_running

from scipy_nlpqlp import IFail, nlpqlp, read_checkpoint
from scipy_nlpqlp._evaluation import budget
from scipy_nlpqlp._evaluation.engines.executors import ExecutorEngine
from scipy_nlpqlp._evaluation.engines.processes import pool as process_engine

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.mark.parametrize("engine", ["own", "threads", "pool", "map of threads", "map of processes"])
def test_an_exception_waits_for_running_points_to_be_recorded(engine, process_pool, folder):
    with ThreadPoolExecutor(2) as threads, pytest.raises(KeyError, match="viscosity") as caught:
        workers = {
            "own": 2,
            "threads": threads,
            "pool": process_pool,
            "map of threads": lambda f, xs: list(threads.map(f, xs)),
            "map of processes": lambda f, xs: process_pool.map(f, xs),
        }[engine]
        options = {"workers": workers, "batch_size": 3, "checkpoint": folder / "run"}
        nlpqlp(faulty.raises_while_the_start_runs, START, (folder,), **options)
    assert caught.value.__context__ is None
    assert read_checkpoint(folder / "run").points.tolist() == [START]


def test_an_exception_starts_no_further_point_of_the_built_in_map(folder):
    def fun(x):
        calls.append(x)
        if len(calls) == 3:
            raise error
        return bowl(x)

    calls, error, options = [], OSError("disk"), {"batch_size": 7, "checkpoint": folder / "run"}
    with pytest.raises(OSError) as caught:
        nlpqlp(fun, np.ones(6), workers=map, **options)
    assert caught.value is error
    assert (len(calls), len(read_checkpoint(folder / "run").points)) == (3, 2)


@pytest.mark.parametrize(
    ("error", "options"),
    [
        (OSError(), {"checkpoint": "run", "timeout": 1}),
        (OSError(), {"checkpoint": "run", "maxtime": 3600}),
        (OSError(), {}),
        (KeyboardInterrupt(), {"checkpoint": "run"}),
    ],
    ids=["timeout", "maxtime", "no checkpoint", "Ctrl-C"],
)
def test_an_exception_does_not_wait_for_a_hang(error, options, folder, monkeypatch):
    hanging, returned = threading.Event(), threading.Event()

    def fun(x):
        if faulty.is_start(x):
            return bowl(x)
        if x[0] == START[0]:
            hanging.wait(PATIENCE)
            raise error
        hanging.set()
        try:
            faulty.hang(folder)
        finally:
            returned.set()

    def cancel(engine, keep_running):
        """The time is up once the engine has seen the exception."""
        monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: math.inf))
        original(engine, keep_running)

    original = ExecutorEngine._cancel
    monkeypatch.setattr(ExecutorEngine, "_cancel", cancel)
    monkeypatch.chdir(folder)
    pool = ThreadPoolExecutor(2)
    with pytest.raises(type(error)) as caught:
        nlpqlp(fun, START, workers=pool, batch_size=1, **options)
    pool.shutdown(wait=False)
    assert caught.value is error
    assert not returned.is_set()


def test_ctrl_c_keeps_the_results_that_have_arrived(folder):
    class Interrupted(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            if self.submitted == 3:
                self.shutdown()
                raise KeyboardInterrupt
            return super().submit(*arguments)

    with pytest.raises(KeyboardInterrupt):
        nlpqlp(bowl, START, workers=Interrupted(3), checkpoint=folder / "run")
    assert len(read_checkpoint(folder / "run").points) == 2


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_busy_workers_and_their_programs_end_with_their_caller(name):
    command = [sys.executable, Path(faulty.__file__).with_name("endless_workers.py"), name]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True, start_new_session=True) as caller:
        pids = [int(pid) for _ in range(2) for pid in caller.stdout.readline().split()]
        (os.killpg if name == "SIGINT" else os.kill)(caller.pid, getattr(signal, name))
        # The workers hold the pipes too, so this returns only when they have exited.
        printed = caller.communicate(timeout=PATIENCE)
    assert len(pids) == (10 if name == "SIGTERM" else 8)
    if name == "SIGINT":
        assert printed == ("interrupted\n", "")
        assert not any(map(is_running, pids))
    else:
        assert caller.returncode == -getattr(signal, name)
        faulty.wait_until(lambda: not any(map(is_running, pids)))


@posix_only
def test_programs_end_with_a_run_that_ends_well_and_files_are_flushed(folder):
    kept = []

    def fun(x):
        if not kept:
            kept.append((folder / "pids").open("w"))
            kept[0].write(" ".join(map(str, faulty.start_simulators())))
        return 0.0

    assert nlpqlp(fun, START, jac=lambda x: 0 * x, workers=2, batch_size=1).success
    pids = [int(pid) for pid in (folder / "pids").read_text().split()]
    assert len(pids) == 3 and not any(map(is_running, pids))


@posix_only
def test_a_crash_is_named_by_its_signal_and_leaves_no_program(folder):
    def fun(x):
        # The shell inherits the worker's files, which must not hide the worker's death.
        os.system(f"sleep {2 * PATIENCE} & echo $! >> {folder / 'pids'}")
        os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(PATIENCE)

    result = nlpqlp(fun, START, workers=2, batch_size=1)
    assert result.ifail is IFail.UNDEFINED
    assert "at the start: the worker died of signal 9 (SIGKILL)" in result.message
    assert "NaN" not in result.message and "another x0" not in result.message
    pids = [int(pid) for pid in (folder / "pids").read_text().split()]
    # The start and two points near it are each tried twice.
    assert len(pids) == 6 and not any(map(is_running, pids))


def test_a_run_that_ends_as_undefined_names_the_exit_code(monkeypatch):
    monkeypatch.setattr(process_engine, "FATAL_DEATHS", 1)  # Each death costs a start of Python.

    def jac(x):
        return 2 * (x - faulty.MINIMUM)

    point = faulty.first_trial(jac=jac)

    def fun(x):
        if x.tolist() == point:
            os._exit(37)
        return bowl(x) if faulty.is_start(x) else np.nan

    result = nlpqlp(fun, START, jac=jac, workers=2, batch_size=1)
    assert result.ifail is IFail.UNDEFINED
    assert "at 1 point the worker died with exit code 37" in result.message
