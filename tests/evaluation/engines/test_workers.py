"""Maps, executors and the solver's own processes."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from fixtures import models
from fixtures.faulty import PATIENCE, is_running
from fixtures.models import FORMS, Counted, path, solve

from scipy_nlpqlp import EvaluationError, IFail, nlpqlp

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


class Recorder:
    """A map that notes its rounds, and pickles both ways as a pool of processes would."""

    def __init__(self):
        self.rounds = []

    def __call__(self, function, points):
        self.rounds.append(points)
        function = pickle.loads(pickle.dumps(function))
        return [pickle.loads(pickle.dumps(function(point))) for point in points]


def backwards(function, points):
    return map(function, reversed(points))


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@every_form
@pytest.mark.parametrize("batch_size", [1, 3, 12])
def test_iterates_are_the_same_on_every_engine(form, batch_size, threads):
    serial = solve(**form, batch_size=batch_size)
    assert serial.fun == pytest.approx(models.MINIMUM)
    for vectorized in (False, True):
        for workers in (1, Recorder(), backwards, threads):
            result = solve(**form, batch_size=batch_size, workers=workers, vectorized=vectorized)
            assert path(result) == path(serial)


@every_form
def test_the_users_processes_give_the_same_iterates(form, processes):
    assert path(solve(**form, workers=processes)) == path(solve(**form, batch_size=2))


def test_some_functions_may_be_vectorized_and_others_not():
    mixed = [{**c, "vectorized": i == 1} for i, c in enumerate(models.constraints(True))]
    form, recorder = FORMS["derivatives"], Recorder()
    result = solve(**form | {"constraints": mixed}, batch_size=4, workers=recorder)
    assert path(result) == path(solve(**form, batch_size=4))
    assert len(recorder.rounds) == result.nrounds


@pytest.mark.parametrize("name", [name for name in FORMS if name != "undefined in places"])
def test_a_wide_round_is_one_call_of_the_map(name):
    recorder = Recorder()
    result = solve(**FORMS[name], workers=recorder, batch_size=60)
    assert len(recorder.rounds) == result.nrounds < 2 * result.nit
    for points in recorder.rounds:
        assert type(points) is list
        assert all(type(point) is np.ndarray and point.shape == (4,) for point in points)


@pytest.mark.parametrize("name", ["differences", "only the constraints' gradients"])
def test_a_round_is_one_vectorized_call(name):
    fun = Counted()
    result = solve(**FORMS[name], fun=fun, vectorized=True)
    assert fun.points == result.nfev
    assert fun.calls <= result.nrounds


def test_vectorized_workers_get_a_block_each(threads):
    shapes = []

    def fun(x):
        shapes.append(x.shape)
        return (x * x).sum(axis=0)

    nlpqlp(fun, np.ones(11), vectorized=True, workers=threads, batch_size=12, maxiter=0)
    assert shapes[:3] == [(11, 4)] * 3


def test_all_functions_of_a_point_run_in_one_task(threads):
    latest = threading.local()

    def fun(x):
        latest.x = x
        return models.cost(x)

    def constraint(x):
        assert np.array_equal(x, latest.x)
        return models.product(x)

    assert solve(fun=fun, constraints={"type": "ineq", "fun": constraint}, workers=threads).success


@pytest.mark.parametrize("vectorized", [False, True])
def test_derivatives_ride_along_on_workers_but_never_to_an_undefined_point(vectorized, threads):
    def jac(x):
        assert threading.current_thread() is not threading.main_thread()
        assert not models.in_hole(x)
        return models.cost_gradient(x)

    call = FORMS["derivatives"] | {"batch_size": 3, "vectorized": vectorized}
    call["fun"] = lambda x: np.where(models.in_hole(x), np.nan, models.cost(x))
    serial, parallel = solve(**call), solve(**call | {"jac": jac}, workers=threads)
    assert path(parallel) == path(serial)
    assert parallel.nrounds < serial.nrounds


def test_batch_size_comes_from_the_pool(threads):
    expected = solve(batch_size=3)
    assert expected.nrounds < solve().nrounds
    with ThreadPool(3) as pool:
        for workers in (threads, threads.map, pool, pool.map, pool.imap_unordered):
            result = solve(workers=workers)
            assert (path(result), result.nrounds) == (path(expected), expected.nrounds)
        assert pool.map(abs, [-1]) == [1]
    assert threads.submit(abs, -1).result() == 1


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("maxfev", [1, 2, 3, 7, 13, 20])
def test_maxfev_is_never_passed(maxfev, vectorized):
    fun = Counted()
    result = solve(fun=fun, workers=map, batch_size=12, maxfev=maxfev, vectorized=vectorized)
    assert result.ifail == IFail.EVALUATION_LIMIT
    assert 1 <= fun.points == result.nfev <= maxfev
    assert result.fun == models.cost(result.x)


@pytest.mark.parametrize("maxfev", [1, 2, 5, 6, 9, 14])
def test_the_start_is_evaluated_though_its_block_fails(maxfev):
    def only_at_the_start(x):
        if (x.T != models.X0).any():
            raise EvaluationError
        return models.cost(x)

    fun = Counted(only_at_the_start)
    result = solve(fun=fun, vectorized=True, maxfev=maxfev)
    assert result.fun == models.cost(models.X0)
    assert fun.points == result.nfev <= maxfev


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_undefined_start_among_defined_difference_points(vectorized):
    def pair(x):
        if np.any((x[0] == 1) & (x[1] == 2)):
            raise EvaluationError
        return x

    constraint = {"type": "ineq", "fun": pair}
    result = nlpqlp(sum, [1, 2], constraints=constraint, batch_size=3, vectorized=vectorized)
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-8)


def test_maxtime_leaves_the_first_round_whole(threads):
    for workers in (None, map, threads):
        result = solve(workers=workers, batch_size=5, maxtime=0)
        assert (result.ifail, result.nrounds) == (IFail.TIME_LIMIT, 1)
        assert result.fun == models.cost(models.X0)


def test_maxtime_cancels_the_pending_tasks_of_the_users_pool():
    release, started = threading.Event(), []

    def fun(x):
        started.append(x)
        if (x != 1).any():
            release.wait(PATIENCE)
        return x @ x

    with ThreadPoolExecutor(1) as pool:
        result = nlpqlp(fun, np.ones(6), workers=pool, maxtime=0.2)
        release.set()
        assert pool.submit(abs, -1).result() == 1
    assert (result.ifail, result.nfev) == (IFail.TIME_LIMIT, 1)
    assert len(started) <= 2


@pytest.mark.parametrize("error", [KeyError("a"), StopIteration(), models.MeshError(7, "folds")])
def test_an_exception_in_this_process_arrives_as_it_is(error, threads):
    def fun(x):
        raise error

    for workers in (map, threads, threads.map):
        with pytest.raises(type(error)) as caught:
            solve(fun=fun, workers=workers)
        assert caught.value is error


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(
    ("fun", "kind", "message"),
    [
        (models.missing_key, KeyError, "viscosity"),
        (models.folding_mesh, models.MeshError, "^cell 7 folds over$"),
    ],
)
def test_an_exception_from_a_process_has_its_traceback(own, fun, kind, message, processes):
    with pytest.raises(kind, match=message) as caught:
        solve(fun=fun, workers=2 if own else processes, batch_size=1)
    assert f"in {fun.__name__}" in "".join(traceback.format_exception(caught.value))
    assert getattr(caught.value, "cell", 7) == 7


@pytest.mark.parametrize(
    ("workers", "kind"),
    [
        (0, ValueError),
        (-2, ValueError),
        (2.5, TypeError),
        (True, TypeError),
        ("4", TypeError),
        (ThreadPoolExecutor, TypeError),
        (lambda function, points: None, TypeError),
        (lambda function, points: [0.0 for _ in points], TypeError),
        (lambda function, points: [function(points[0])], ValueError),
        (lambda function, points: [function(point + 1) for point in points], ValueError),
    ],
)
def test_wrong_workers_are_named(workers, kind):
    with pytest.raises(kind, match="workers"):
        solve(workers=workers, batch_size=1)


def test_a_model_that_cannot_be_sent_is_explained():
    with pytest.raises(TypeError, match=r"workers.*ThreadPoolExecutor"):
        solve(fun=lambda x, lock: 0.0, args=(threading.Lock(),), workers=-1)


def test_pools_and_sqlite_are_imported_only_when_used():
    script = (
        "import sys, scipy_nlpqlp; scipy_nlpqlp.nlpqlp(lambda x: x @ x, [1.0], workers=1); "
        "assert not {'loky', 'cloudpickle', 'distributed', 'mpi4py', 'sqlite3'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=PATIENCE).returncode == 0


class Luggage:
    """An argument that leaves the id of each process in which it is unpickled."""

    def __init__(self, log):
        self.log = log

    def __setstate__(self, state):
        self.log = state["log"]
        with self.log.open("a") as file:
            print(os.getpid(), file=file)


@posix_only
def test_own_pool_takes_closures_sends_them_once_and_ends(tmp_path):
    log = tmp_path / "arrivals"
    call = FORMS["derivatives"] | {"args": (Luggage(log),)}
    call |= {"fun": lambda x, _: models.cost(x), "jac": lambda x, _: models.cost_gradient(x)}
    assert path(solve(**call, workers=2)) == path(solve(**call, batch_size=2))
    arrivals = [int(pid) for pid in log.read_text().split()]
    assert len(arrivals) == len(set(arrivals)) == 2
    assert not any(map(is_running, arrivals))


def test_a_worker_that_dies_once_changes_nothing(tmp_path):
    marker = tmp_path / "died"

    def fun(x):
        if x.tolist() == models.X0 and not marker.exists():
            marker.touch()
            os._exit(1)
        return models.cost(x)

    result, serial = solve(fun=fun, workers=2), solve(batch_size=2)
    assert marker.exists()
    assert (path(result), result.nfev) == (path(serial), serial.nfev)


def test_a_point_that_kills_twice_is_undefined_and_no_other_is_repeated(tmp_path):
    log, tried = tmp_path / "points", []
    solve(fun=lambda x: tried.append(x.tolist()) or models.cost(x), batch_size=2)
    fatal = next(point for point in tried if point[3] > 1.1)

    def fun(x):
        with log.open("a") as file:
            print(x.tolist(), file=file)
        return os._exit(1) if x.tolist() == fatal else models.cost(x)

    result = solve(fun=fun, workers=2)
    serial = solve(fun=lambda x: np.nan if x.tolist() == fatal else models.cost(x), batch_size=2)
    assert path(result) == path(serial)
    lines = log.read_text().splitlines()
    assert len(lines) == serial.nfev + lines.count(str(fatal)) // 2 > serial.nfev


def test_a_model_that_a_worker_cannot_load_is_no_undefined_point():
    class Unloadable:
        def __reduce__(self):
            return os._exit, (1,)

    with pytest.raises(RuntimeError, match=r"workers.*could not load"):
        solve(fun=lambda x, _: 0.0, args=(Unloadable(),), workers=2, batch_size=1)


def test_a_model_that_loads_much_on_its_first_call_is_not_taken_for_a_leak(tmp_path):
    pytest.importorskip("psutil")  # Only then is the memory watched.
    loads, table = tmp_path / "loads", []

    def fun(x):
        if not table:
            table.append(np.ones(45_000_000))
            with loads.open("a") as file:
                file.write(".")
        return (x[0] - 1) ** 2

    result = solve(fun=fun, x0=[0.0], bounds=None, constraints=(), workers=2, batch_size=1)
    # Each worker loads once at most. One that was replaced would load again.
    assert result.nfev > 3 and loads.read_text() in (".", "..")


def test_maxtime_ends_busy_workers():
    def fun(x):
        time.sleep(0 if x[0] == 1 else 10 * PATIENCE)
        return x @ x

    result = nlpqlp(fun, [1.0], workers=2, batch_size=1, maxtime=2)
    assert (result.ifail, result.nfev) == (IFail.TIME_LIMIT, 1)
