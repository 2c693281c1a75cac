"""A real Dask cluster on loopback, and real MPI ranks."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from fixtures import faulty, models
from fixtures.faulty import START, bowl
from fixtures.models import FORMS, path, solve
from fixtures.simulator import Simulator, is_held, loads

from scipy_nlpqlp import IFail, nlpqlp, read_checkpoint
from scipy_nlpqlp._evaluation import budget


@contextmanager
def cluster_of(workers, directory, threads=2, processes=True, **scheduler):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            processes=processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0", **scheduler},
            local_directory=str(directory),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster_of(2, tmp_path_factory.mktemp("dask")) as client:
        yield client


def test_the_run_outlives_every_worker_that_held_the_model(tmp_path):
    died = tmp_path / "died"

    def fun(x):
        if x[0] > 0.5 and not died.exists():
            died.touch()
            os._exit(1)
        return (x[0] - 1) ** 2

    with cluster_of(1, tmp_path) as client:
        result = nlpqlp(fun, [0.0], workers=client, maxtime=60)
    assert died.exists() and result.success
    assert result.x == pytest.approx([1])


@pytest.mark.parametrize(
    "call",
    [FORMS["undefined in places"], FORMS["derivatives"], FORMS["paired"] | {"vectorized": True}],
    ids=["differences", "derivatives", "vectorized"],
)
def test_dask_gives_the_serial_iterates(call, client):
    assert path(solve(**call, workers=client, batch_size=7)) == path(solve(**call, batch_size=7))


def test_dask_tells_its_threads_and_takes_closures(client):
    caller = os.getpid()

    def fun(x):
        assert os.getpid() != caller
        return models.cost(x)

    for workers in (client, client.map, client.get_executor(), client.get_executor().map):
        result = solve(fun=fun, workers=workers, maxiter=2)
        assert path(result) == path(solve(batch_size=4, maxiter=2))


def test_the_model_does_not_travel_with_each_task(client):
    departures = []

    class Table:
        def __reduce__(self):
            departures.append(self)
            return int, ()

    result = solve(fun=lambda x, _: models.cost(x), args=(Table(),), workers=client)
    # Dask pickles twice when it falls back on cloudpickle.
    assert 1 <= len(departures) <= 2 < result.nfev


@pytest.mark.parametrize(
    ("fun", "kind"), [(models.missing_key, KeyError), (models.folding_mesh, models.MeshError)]
)
def test_an_exception_has_its_traceback_and_leaves_the_client_usable(fun, kind, client):
    with pytest.raises(kind) as caught:
        solve(fun=fun, workers=client)
    assert f"in {fun.__name__}" in "".join(traceback.format_exception(caught.value))
    assert client.submit(abs, -1).result() == 1


def test_maxtime_does_not_wait_for_the_cluster(client):
    release = pytest.importorskip("distributed").Event("release", client)

    def fun(x):
        if x.tolist() != models.X0:
            release.wait(60)
        return models.cost(x)

    result = solve(fun=fun, workers=client, batch_size=1, maxtime=0.5)
    release.set()
    assert (result.ifail, result.nfev) == (IFail.TIME_LIMIT, 1)


def test_a_dask_executor_keeps_to_its_workers(client):
    chosen = next(iter(client.nthreads()))

    def fun(x):
        from distributed import get_worker

        assert get_worker().address == chosen
        return models.cost(x)

    result = solve(fun=fun, workers=client.get_executor(workers=[chosen]), maxiter=2)
    assert path(result) == path(solve(batch_size=2, maxiter=2))


def test_a_timeout_error_of_the_model_is_its_own(client):
    def fun(x):
        raise TimeoutError("the licence server")

    with pytest.raises(TimeoutError, match="licence"):
        solve(fun=fun, workers=client)


def test_an_exception_waits_for_running_points_to_be_recorded(client, folder):
    options = {"workers": client, "batch_size": 3, "checkpoint": folder / "run"}
    with pytest.raises(KeyError, match="viscosity"):
        nlpqlp(faulty.raises_while_the_start_runs, START, (folder,), **options)
    assert read_checkpoint(folder / "run").points.tolist() == [START]


def test_a_hang_is_undefined_and_no_point_is_left_queued_behind_it(folder):
    point = faulty.first_trial(batch_size=6)
    with cluster_of(2, folder, threads=1, processes=False) as client:
        options = {"workers": client, "batch_size": 6, "timeout": 1.5}
        result = nlpqlp(faulty.hangs_at, START, (point, folder), **options)
        (folder / "release").touch()
    assert path(result) == path(nlpqlp(faulty.nan_at, START, (point,), batch_size=6))


def test_a_point_that_kills_workers_is_undefined_but_not_the_points_beside_it(tmp_path):
    point = faulty.first_trial(batch_size=2)

    def fun(x):
        return os._exit(1) if x.tolist() == point else bowl(x)

    # With one thread, the other point of the round is queued on the worker that dies.
    with cluster_of(1, tmp_path, threads=1, allowed_failures=0) as client:
        result = nlpqlp(fun, START, workers=client, batch_size=2)
    assert path(result) == path(nlpqlp(faulty.nan_at, START, (point,), batch_size=2))


def drop_spare_copies(client):
    """As Dask does by itself between iterations that are seconds apart."""
    client.amm.run_once()
    faulty.wait_until(lambda: all(len(own) < 2 for own in client.who_has().values()))


def known_tasks(client):
    return client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.tasks))


@pytest.mark.parametrize("restricts", [False, True])
def test_each_worker_loads_the_model_once_and_none_keeps_it(restricts, client, tmp_path):
    workers = client.get_executor(workers=list(client.nthreads())) if restricts else client
    before = known_tasks(client)
    options = {"maxiter": 4, "maxtime": 30, "callback": lambda x: drop_spare_copies(client)}
    # Dask shares out a round of many points whether or not the workers have its data.
    result = solve(fun=Simulator(tmp_path), workers=workers, batch_size=12, **options)
    assert path(result) == path(solve(batch_size=12, maxiter=4))
    assert sorted(loads(tmp_path)) == sorted(map(str, client.run(os.getpid).values()))
    assert not is_held(tmp_path)
    faulty.wait_until(lambda: known_tasks(client) <= before)


def test_runs_that_share_a_cluster_keep_their_own_models(client, tmp_path):
    def other_run(x):
        assert solve(fun=lambda x: 2 * models.cost(x), workers=client, maxiter=1).fun > 30

    result = solve(fun=Simulator(tmp_path), workers=client, maxiter=3, callback=other_run)
    assert path(result) == path(solve(batch_size=4, maxiter=3))
    assert len(loads(tmp_path)) == len(set(loads(tmp_path)))


def test_a_worker_that_joins_and_a_client_that_restarts_load_the_model_once(tmp_path):
    def disturb(intermediate_result):
        if intermediate_result.nit == 1:
            client.cluster.scale(2)
            client.wait_for_workers(2)
        if intermediate_result.nit == 3:
            client.restart()

    options = {"batch_size": 4, "maxiter": 5}
    with cluster_of(1, tmp_path, threads=1) as client:
        result = solve(fun=Simulator(tmp_path), workers=client, callback=disturb, **options)
    assert path(result) == path(solve(**options))
    assert len(loads(tmp_path)) == len(set(loads(tmp_path))) == 4


def test_points_that_a_restart_cancels_are_sent_again(tmp_path):
    def fun(x):
        if not (tmp_path / "restarted").exists():
            (tmp_path / "runs").touch()
            faulty.wait_until((tmp_path / "restarted").exists)
        return models.cost(x)

    def restart():
        faulty.wait_until((tmp_path / "runs").exists)
        client.restart()
        (tmp_path / "restarted").touch()

    with cluster_of(1, tmp_path) as client, ThreadPoolExecutor(1) as aside:
        restarting = aside.submit(restart)
        result = solve(fun=fun, workers=client.get_executor(retries=0), maxiter=2)
        restarting.result()
    assert path(result) == path(solve(batch_size=2, maxiter=2))


def test_the_model_leaves_the_workers_when_its_client_has_gone(client, tmp_path):
    def leave(x):
        assert is_held(tmp_path)
        own.close()
        faulty.wait_until(lambda: not is_held(tmp_path))
        raise StopIteration

    with type(client)(client.scheduler.address, set_as_default=False) as own:
        assert solve(fun=Simulator(tmp_path), workers=own, callback=leave).nit == 1


def test_a_cluster_in_this_process_needs_no_pickling(monkeypatch):
    distributed, lock = pytest.importorskip("distributed"), threading.Lock()
    # Such a cluster takes no host, and would look for a route to the internet to name itself.
    monkeypatch.setattr(distributed.utils, "_get_ip", lambda *_, **__: "127.0.0.1")
    local = {"dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=2, **local) as client:
        assert solve(fun=lambda x, _: models.cost(x), args=(lock,), workers=client).success


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
def test_maxtime_ends_the_wait_for_a_worker_to_take_the_model(client, monkeypatch):
    monkeypatch.setattr(budget, "FIRST_ROUND_GRACE", 0.1)
    before, frozen = known_tasks(client), next(iter(client.run(os.getpid).values()))
    thaw = threading.Timer(faulty.PATIENCE, os.kill, (frozen, signal.SIGCONT))
    os.kill(frozen, signal.SIGSTOP)
    thaw.start()
    try:
        result = solve(workers=client, maxtime=0.1)
        assert thaw.is_alive()
    finally:
        thaw.cancel()
        os.kill(frozen, signal.SIGCONT)
    assert result.ifail == IFail.TIME_LIMIT
    faulty.wait_until(lambda: known_tasks(client) <= before)


def test_mpi_ranks():
    pytest.importorskip("mpi4py")
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpiexec", path=search)
    if launcher is None:
        pytest.skip("needs mpiexec")
    script = Path(models.__file__).with_name("on_ranks.py")
    command = [launcher, "-n", "3", sys.executable, "-m", "mpi4py.futures", script]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.stdout.splitlines() == ["caught KeyError", "caught MeshError", "pool gives 3"], (
        run.stderr
    )
