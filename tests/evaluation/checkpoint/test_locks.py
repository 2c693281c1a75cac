"""One run writes to a checkpoint at a time, on any file system, and a dead run blocks nobody."""

import errno
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from checkpoints import beside, posix_only, python, stored
from fixtures.models import Counted, converse, cost, new_solver, path, solve
from scipy.optimize import OptimizeWarning

from scipy_nlpqlp import read_checkpoint
from scipy_nlpqlp._evaluation.checkpoint import lock
from scipy_nlpqlp._evaluation.checkpoint.owner import this_process


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(lock, "LOCK_WAIT_SECONDS", 0.05)


@pytest.fixture
def without_locks(monkeypatch):
    def fail(file):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock, "_lock", fail)


def assert_in_use(file):
    with pytest.raises(ValueError, match=r"^checkpoint .* in use by another run"):
        solve(checkpoint=file)


def test_copying_and_reading_keep_the_lock_and_the_copy_is_a_checkpoint(file, tmp_path_factory):
    backup, fun, paid = tmp_path_factory.mktemp("backup"), Counted(), []
    script = (
        "import sys, models, scipy_nlpqlp\n"
        "print(len(scipy_nlpqlp.read_checkpoint(sys.argv[1]).points))\n"
        "try: models.solve(checkpoint=sys.argv[1])\n"
        "except ValueError as error: print(error)"
    )

    def back_up(x):
        if not paid:
            paid.append(fun.points)
            shutil.copytree(file.parent, backup, dirs_exist_ok=True)
            assert len(read_checkpoint(file).points) == fun.points
            count, refusal = python(script, file).communicate()[0].splitlines()
            assert int(count) == fun.points
            assert f"in use by another run (process {os.getpid()} on " in refusal

    whole, again = solve(fun=fun, checkpoint=file, callback=back_up), Counted()
    assert path(solve(fun=again, checkpoint=backup / file.name)) == path(whole)
    assert again.points == whole.nfev - paid[0] + 1


@posix_only
def test_a_link_leads_to_the_same_lock(file):
    (link := file.with_name("link")).symlink_to(file)
    assert solve(checkpoint=file, callback=lambda x: assert_in_use(link), maxiter=1).nit == 1


def test_of_runs_that_start_together_one_goes_on(file):
    barrier = Barrier(4, timeout=30)

    def attempt(_):
        try:
            return solve(checkpoint=file, callback=lambda x: barrier.wait(), maxiter=1).nfev
        except ValueError:
            barrier.wait()
            return 0

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(attempt, range(4))) == [0, 0, 0, len(stored(file))]


@posix_only
def test_a_forked_process_that_outlives_a_killed_run_does_not_block_it(file):
    script = (
        "import os, sys, models\n"
        "def fork(x):\n"
        "    if not os.fork():\n"
        "        print(flush=True)\n"
        "    sys.stdin.read(); os._exit(0)\n"
        "models.solve(checkpoint=sys.argv[1], callback=fork)"
    )
    with python(script, file, stdin=-1) as run:
        run.stdout.readline()
        run.kill()
        assert run.wait() == -signal.SIGKILL
        assert solve(checkpoint=file).success
    assert list(file.parent.iterdir()) == [file]


@posix_only
@pytest.mark.usefixtures("without_locks")
class TestWithoutLocks:
    def test_a_second_run_is_refused(self, file):
        assert solve(checkpoint=file, callback=lambda x: assert_in_use(file), maxiter=1).nit == 1
        assert solve(checkpoint=file).success

    def test_a_solver_works(self, file):
        assert len(converse(new_solver(checkpoint=file))) == len(stored(file))

    def test_a_run_that_has_died_blocks_nobody(self, written):
        lock_file = beside(written, lock.LOCK_SUFFIX)
        with python("") as ended:
            lock_file.write_bytes(this_process(lock_file)._replace(pid=ended.pid).to_bytes())
        assert solve(checkpoint=written).success
        assert not lock_file.exists()

    @pytest.mark.skipif(not os.path.exists("/proc/self/stat"), reason="needs Linux")
    def test_a_process_number_that_is_used_again_blocks_nobody(self, written):
        lock_file = beside(written, lock.LOCK_SUFFIX)
        lock_file.write_bytes(this_process(lock_file)._replace(started="1").to_bytes())
        assert solve(checkpoint=written).success

    def test_a_run_on_another_machine_is_taken_to_have_ended(self, written):
        lock_file = beside(written, lock.LOCK_SUFFIX)
        lock_file.write_bytes(this_process(lock_file)._replace(host="node7").to_bytes())
        with pytest.warns(OptimizeWarning, match="without locks.* on node7"):
            assert solve(checkpoint=written).success


def test_where_locks_keep_nobody_out_the_run_that_writes_second_is_stopped(file, monkeypatch):
    """So it is between the nodes of Lustre with localflock, or of NFS with nolock."""
    monkeypatch.setattr(lock, "_lock", lambda file: None)
    with pytest.raises(ValueError, match="in use by another run"):
        solve(checkpoint=file, callback=lambda x: solve(checkpoint=file) and None)
    assert len(read_checkpoint(file).points) == solve().nfev


def test_a_file_that_is_deleted_during_the_run_is_missed(file):
    with pytest.raises(FileNotFoundError, match=r"^checkpoint .* cannot be written"):
        solve(checkpoint=file, callback=lambda x: file.unlink())


def test_an_error_gives_up_the_lock(written):
    for fun in Counted(most=0), Counted(most=3), lambda x: cost(x) + 1:
        with pytest.raises((KeyboardInterrupt, ValueError)):
            solve(fun=fun, checkpoint=written)
        assert list(written.parent.iterdir()) == [written]
