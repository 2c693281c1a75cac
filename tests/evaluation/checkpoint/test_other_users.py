"""What one user's killed run leaves beside a checkpoint does not keep another from resuming."""

import errno
import os
import stat
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from checkpoints import beside, posix_only, python, warns_of_damage
from fixtures.models import path, solve

from scipy_nlpqlp._evaluation.checkpoint import lock
from scipy_nlpqlp._evaluation.checkpoint.owner import this_process
from scipy_nlpqlp._evaluation.checkpoint.writer import DRAFT_SUFFIX

pytestmark = posix_only
NOBODY = 65534


@pytest.fixture(params=[0o777, 0o1777], ids=["shared folder", "sticky folder"])
def shared(request, monkeypatch):
    """A checkpoint that all may write. Other users cannot reach pytest's own folders."""
    monkeypatch.setattr(lock, "LOCK_WAIT_SECONDS", 0.05)
    with tempfile.TemporaryDirectory() as name:
        file = Path(name).resolve() / "run"
        solve(checkpoint=file.with_name("imports"))  # Nor may they reach the modules.
        file.with_name("imports").unlink()
        solve(checkpoint=file, maxiter=2)
        file.chmod(0o666)
        file.parent.chmod(request.param)
        yield file


@contextmanager
def another_user(folder):
    """Root becomes one. For anyone else, the modes of the files and a pretence must do."""
    if os.geteuid() == 0:
        os.seteuid(NOBODY)
        try:
            yield
        finally:
            os.seteuid(0)
        return
    kept = set(folder.iterdir()) if folder.stat().st_mode & stat.S_ISVTX else set()

    def guarded(function):
        def call(*paths):
            if kept & set(map(Path, paths)):
                raise PermissionError(errno.EPERM, "Operation not permitted")
            return function(*paths)

        return call

    unlink, uid = Path.unlink, os.geteuid()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "geteuid", lambda: uid + 1)
        patch.setattr(os, "replace", guarded(os.replace))
        patch.setattr(Path, "unlink", lambda own, **_: own.exists() and guarded(unlink)(own))
        yield


def leave_lock(file, mode):
    left = beside(file, lock.LOCK_SUFFIX)
    left.write_bytes(this_process(left)._replace(started="1", pid=dead_process()).to_bytes())
    left.chmod(mode)
    return left


def dead_process():
    with python("") as ended:
        return ended.pid


def assert_in_use(file):
    with pytest.raises(ValueError, match=f"in use by another run .process {os.getpid()} "):
        solve(checkpoint=file)


@pytest.mark.parametrize("mode", [0o444, 0o000], ids=["readable", "unreadable"])
def test_a_stale_lock_blocks_nobody_but_the_run_that_passes_it_does(shared, mode):
    left = leave_lock(shared, mode)
    with another_user(shared.parent):
        assert solve(checkpoint=shared, callback=lambda x: assert_in_use(shared)).success
    is_sticky = shared.parent.stat().st_mode & stat.S_ISVTX
    assert set(shared.parent.iterdir()) == ({shared, left} if is_sticky else {shared})


def test_the_owner_of_a_stale_lock_sees_the_run_that_has_passed_it(shared):
    left, held = leave_lock(shared, 0o444), lock.Lock(shared, print)
    with another_user(shared.parent):
        held.acquire()
    try:
        if left.exists():
            left.chmod(0o644)
        assert_in_use(shared)
        assert lock.may_be_locked(shared)
    finally:
        held.release()
    assert solve(checkpoint=shared).success


def test_a_live_run_keeps_another_user_out_whatever_its_umask(shared):
    def intrude(x):
        held = beside(shared, lock.LOCK_SUFFIX)
        assert held.stat().st_mode & stat.S_IROTH
        held.chmod(0o444)
        with another_user(shared.parent):
            assert_in_use(shared)

    umask = os.umask(0o077)
    try:
        assert solve(checkpoint=shared, callback=intrude, maxiter=3).nit == 3
    finally:
        os.umask(umask)


def test_a_file_that_a_kill_has_cut_short_is_repaired_past_a_stale_draft(shared):
    shared.write_bytes(damaged := shared.read_bytes()[:-5])
    beside(shared, DRAFT_SUFFIX).touch(0o444)
    with another_user(shared.parent), warns_of_damage():
        result = solve(checkpoint=shared)
    assert path(result) == path(solve()) and result.nreused
    assert beside(shared, ".damaged").read_bytes() == damaged
    assert solve(checkpoint=shared).nreused == result.nfev
