"""Keeps a second run from writing to a checkpoint.

The lock is the operating system's, so it ends with its process. It is taken on a file of its own,
so the checkpoint can be read, copied and replaced meanwhile. That file also names the process that
holds it, which decides where the file system has no locks.

A killed run leaves its lock file, which another user may be allowed neither to write nor to remove.
So a lock file has several possible names. A run locks the first that it can, and then looks whether
any other is held. Of two runs that do so at once, at least one sees the other.
"""

import errno
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from pathlib import Path

from .errors import in_use, named
from .owner import read_owner, this_process
from .paths import numbered_beside

LOCK_SUFFIX = ".nlpqlp-lock"
# The number of those names, and so of the users whose killed runs can lie in the way.
LOCK_NAMES = 8
READABLE_BY_ALL = stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH
# Seconds to wait for a lock, which is enough for a dying run to let go of it, and between tries.
LOCK_WAIT_SECONDS = 1.0
LOCK_PAUSE_SECONDS = 0.02
# These errors say that another holds the lock. Any other says that the file system has no locks.
LOCK_HELD_ERRORS = errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK
# Windows lets nobody else read a locked byte, so the byte lies far behind the owner's name.
LOCKED_BYTE = 1 << 30


class Lock:
    def __init__(self, checkpoint: Path, warn: Callable[[str], None]) -> None:
        self._checkpoint, self._paths, self._warn = checkpoint, _lock_paths(checkpoint), warn
        self._path = self._paths[0]
        self._file: FileIO | None = None

    def acquire(self) -> None:
        """Raises ValueError if another run has the lock. Does nothing if this one has."""
        deadline = time.monotonic() + LOCK_WAIT_SECONDS
        while self._file is None:
            is_last_try = time.monotonic() > deadline
            # Processes that a killed run has forked inherit its lock, but they never write. The
            # name in a file is believed only now, when a new holder has had time to put in its own.
            orphaned = list(filter(_names_dead_run, self._paths)) if is_last_try else []
            if (held := self._try([p for p in self._paths if p not in orphaned])) is None:
                return self._remove_others()
            if is_last_try:
                owner = read_owner(held)
                detail = f" (process {owner.pid} on {owner.host})" if owner else ""
                raise in_use(self._checkpoint, detail)
            time.sleep(LOCK_PAUSE_SECONDS)

    def release(self) -> None:
        file, self._file = self._file, None
        if file is None:
            return
        # The file goes while it is still locked, or it might be another run's by then. Windows
        # removes no file that is open, which has the same effect.
        with file, suppress(OSError):
            if _is_at(file, self._path):
                file.truncate(0)  # If it cannot be removed, it must at least name nobody.
                if sys.platform == "win32":
                    file.close()
                self._path.unlink()

    def _try(self, paths: list[Path]) -> Path | None:
        """Take the lock, or else return the lock file that is in the way."""
        self._path, file = _open_first(paths)
        held: Path | None = self._path
        try:
            if self._claim(file, self._path) and _is_at(file, self._path):
                self._file = file
                _sign(file, self._path)
                rival = next((p for p in paths if p != self._path and self._is_held(p)), None)
                held = rival or (None if _is_at(file, self._path) else self._path)
        finally:
            if held is not None:
                self.release()
                file.close()
        return held

    def _is_held(self, path: Path) -> bool:
        try:
            file = FileIO(path, "r")
        except (FileNotFoundError, PermissionError):  # A run makes its lock file readable.
            return False
        with file:
            return not self._claim(file, path)

    def _claim(self, file: FileIO, path: Path) -> bool:
        try:
            _lock(file)
        except OSError as error:
            return error.errno not in LOCK_HELD_ERRORS and self._is_unowned(path)
        return True

    def _is_unowned(self, path: Path) -> bool:
        """A run that cannot be seen is taken to have ended, or a moved job could never resume."""
        if (owner := read_owner(path)) is None:
            return True
        if (is_running := owner.is_running()) is None:
            self._warn(
                f"{named(self._checkpoint)} is on a file system without locks, and process "
                f"{owner.pid} on {owner.host} has not given it up. That run is taken to have "
                "ended. If it has not, the one that writes second will be stopped."
            )
        return not is_running

    def _remove_others(self) -> None:
        for path in self._paths:
            if path != self._path:
                with suppress(OSError):  # One that stays blocks nobody.
                    path.unlink()


def may_be_locked(checkpoint: Path) -> bool:
    """Whether a run may be writing. Asking disturbs no run, and needs no right to write."""
    owners = filter(None, map(read_owner, _lock_paths(checkpoint)))
    return any(owner.is_running() is not False for owner in owners)


def _lock_paths(checkpoint: Path) -> list[Path]:
    return [numbered_beside(checkpoint, LOCK_SUFFIX, 1 + place) for place in range(LOCK_NAMES)]


def _names_dead_run(path: Path) -> bool:
    owner = read_owner(path)
    return owner is not None and owner.is_running() is False


def _open_first(paths: list[Path]) -> tuple[Path, FileIO]:
    """The first that this user may write."""
    for path in paths:
        with suppress(PermissionError):
            return path, FileIO(path, "a+")
    message = f"none of the lock files *{LOCK_SUFFIX}* beside it can be written"
    raise PermissionError(errno.EACCES, message)


def _sign(file: FileIO, path: Path) -> None:
    """Whatever the umask is, other users must be able to see that the lock is held, and by whom."""
    file.truncate(0)
    file.write(this_process(path).to_bytes())
    with suppress(OSError):  # Not every file system has permissions.
        path.chmod(stat.S_IMODE(os.fstat(file.fileno()).st_mode) | READABLE_BY_ALL)


def _is_at(file: FileIO, path: Path) -> bool:
    """Another run may have removed the file, perhaps just after this one has opened it."""
    # Windows removes no file that is open, and its network shares may not number their files.
    if sys.platform == "win32":
        return True
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _lock(file: FileIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(LOCKED_BYTE)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike lockf, flock also keeps out the runs of this process, and it is not lost when the
        # process opens and closes the file once more.
        # NFS gives only a shared lock to a reader, which still tells whether the file is held.
        kind = fcntl.LOCK_EX if file.writable() else fcntl.LOCK_SH
        fcntl.flock(file.fileno(), kind | fcntl.LOCK_NB)
