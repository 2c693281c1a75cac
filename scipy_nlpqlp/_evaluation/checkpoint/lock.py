"""Keeps a second run from writing to a checkpoint.

The lock is the operating system's, so it ends with its process. It is taken on a file of its own,
so the checkpoint can be read, copied and replaced meanwhile. That file also names the process that
holds it, which decides where the file system has no locks.
"""

import errno
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from pathlib import Path

from .errors import in_use, named
from .owner import read_owner, this_process
from .paths import beside

LOCK_SUFFIX = ".nlpqlp-lock"
# Seconds to wait for a lock, which is enough for a dying run to let go of it, and between tries.
LOCK_WAIT_SECONDS = 1.0
LOCK_PAUSE_SECONDS = 0.02
# These errors say that another holds the lock. Any other says that the file system has no locks.
LOCK_HELD_ERRORS = errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK
# Windows lets nobody else read a locked byte, so the byte lies far behind the owner's name.
LOCKED_BYTE = 1 << 30


class Lock:
    def __init__(self, checkpoint: Path, warn: Callable[[str], None]) -> None:
        self._checkpoint, self._path, self._warn = checkpoint, beside(checkpoint, LOCK_SUFFIX), warn
        self._file: FileIO | None = None

    def acquire(self) -> None:
        """Raises ValueError if another run has the lock. Does nothing if this one has."""
        deadline = time.monotonic() + LOCK_WAIT_SECONDS
        while self._file is None and not self._try():
            if time.monotonic() > deadline:
                self._take_over()
            time.sleep(LOCK_PAUSE_SECONDS)

    def release(self) -> None:
        file, self._file = self._file, None
        if file is None:
            return
        # The file goes while it is still locked, or it might be another run's by then. Windows
        # removes no file that is open, which has the same effect.
        with file, suppress(OSError):
            if self._is_at_path(file):
                if sys.platform == "win32":
                    file.close()
                self._path.unlink()

    def _try(self) -> bool:
        file = FileIO(self._path, "a+")
        try:
            if not (self._claim(file) and self._is_at_path(file)):
                return False
            self._file = file
            file.truncate(0)
            file.write(this_process(self._path).to_bytes())
            return True
        finally:
            if self._file is not file:
                file.close()

    def _claim(self, file: FileIO) -> bool:
        try:
            _lock(file)
        except OSError as error:
            return error.errno not in LOCK_HELD_ERRORS and self._is_unowned()
        return True

    def _is_unowned(self) -> bool:
        """A run that cannot be seen is taken to have ended, or a moved job could never resume."""
        if (owner := read_owner(self._path)) is None:
            return True
        if (is_running := owner.is_running()) is None:
            self._warn(
                f"{named(self._checkpoint)} is on a file system without locks, and process "
                f"{owner.pid} on {owner.host} has not given it up. That run is taken to have "
                "ended. If it has not, the one that writes second will be stopped."
            )
        return not is_running

    def _take_over(self) -> None:
        """Processes that a killed run has forked inherit its lock, but they never write."""
        owner = read_owner(self._path)
        if owner is not None and owner.is_running() is False:
            self._path.unlink(missing_ok=True)
        if not self._try():
            detail = f" (process {owner.pid} on {owner.host})" if owner else ""
            raise in_use(self._checkpoint, detail)

    def _is_at_path(self, file: FileIO) -> bool:
        """A run that ends removes the file, perhaps just after this one has opened it."""
        # Windows removes no file that is open, and its network shares may not number their files.
        if sys.platform == "win32":
            return True
        try:
            return os.path.samestat(os.fstat(file.fileno()), self._path.stat())
        except FileNotFoundError:
            return False


def may_be_locked(checkpoint: Path) -> bool:
    """Whether a run may be writing. Asking disturbs no run, and needs no right to write."""
    owner = read_owner(beside(checkpoint, LOCK_SUFFIX))
    return owner is not None and owner.is_running() is not False


def _lock(file: FileIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(LOCKED_BYTE)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike lockf, flock also keeps out the runs of this process, and it is not lost when the
        # process opens and closes the file once more.
        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
