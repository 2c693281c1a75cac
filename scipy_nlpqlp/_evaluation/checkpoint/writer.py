"""Writes format 2, so that a kill or a full disk at any moment loses no earlier record."""

import errno
import os
import shutil
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from io import FileIO
from pathlib import Path

from .description import Description, to_record
from .errors import in_use
from .format2 import frame
from .identity import fingerprint
from .lock import LOCK_PAUSE_SECONDS, LOCK_WAIT_SECONDS
from .paths import beside, unused_beside
from .records import Record

DRAFT_SUFFIX = ".nlpqlp-new"
# Small pieces are joined up to this many bytes, since every call of the system takes time.
JOINED_BYTES = 1 << 20
# These errors of fsync say only that the file system does not offer it.
NO_FSYNC = errno.EINVAL, errno.ENOSYS, errno.ENOTSUP


class Writer:
    """Appends to a file that has ``size`` bytes, and whose description ends at ``described_at``.

    The file is open only during a write. So other machines see each record at once, and a file
    that was moved or deleted is missed.
    """

    def __init__(
        self, path: Path, description: Description, size: int = 0, described_at: int = 0
    ) -> None:
        self._path, self._problem = path, to_record(description)
        self._fingerprint = fingerprint(description.identity)
        self._size, self._described_at = size, described_at

    def describe(self) -> None:
        """Write the description twice, so that one damaged byte cannot take it."""
        self._write([self._problem] * 2)
        self._described_at = self._size
        _sync_folder(self._path.parent)

    def append(self, records: Iterable[Record]) -> None:
        """The records are on the disk when this returns."""
        self._write(records)
        # Copies that lie far apart outlast the loss of whole blocks, and take little of the file.
        if self._size >= 2 * self._described_at:
            self._write([self._problem])
            self._described_at = self._size

    def rewrite(self, records: Iterable[Record], original: Path) -> None:
        """Replace the file by a new one with these records. Keep it as ``original``."""
        self._open().close()
        path, draft = self._path, _free_draft(self._path)
        try:
            draft.write_bytes(b"")
            _copy_access(path, draft)
            self._path, self._size = draft, 0
            self.describe()
            self.append(records)
            if _may_replace(path):
                _duplicate(path, original)
                _replace(draft, path)
            else:
                _copy(path, original)
                _overwrite(draft, path)
        finally:
            self._path = path
            draft.unlink(missing_ok=True)
        _sync_folder(path.parent)

    def _open(self) -> FileIO:
        """The size gives away a run that no lock has kept out, as on a mount without locks."""
        file = FileIO(self._path, "r+")
        if file.seek(0, os.SEEK_END) != self._size:
            file.close()
            raise in_use(self._path, ", or was changed while this one was going on")
        return file

    def _write(self, records: Iterable[Record]) -> None:
        with self._open() as file:
            try:
                for piece in _joined(self._frames(records)):
                    while piece:  # The system may take only a part.
                        piece = piece[file.write(piece) :]
                self._size = file.tell()
            except BaseException:
                with suppress(OSError):  # If half a frame stays, the next run repairs the file.
                    file.truncate(self._size)
                raise
            _sync(file.fileno())

    def _frames(self, records: Iterable[Record]) -> Iterator[memoryview]:
        offset = self._size
        for record in records:
            pieces = frame(record, self._fingerprint, offset)
            offset += sum(map(len, pieces))
            yield from pieces


def _joined(pieces: Iterable[memoryview]) -> Iterator[memoryview]:
    waiting = bytearray()
    for piece in pieces:
        if len(waiting) + len(piece) > JOINED_BYTES:
            yield memoryview(waiting)
            waiting = bytearray()
        if len(piece) > JOINED_BYTES:
            yield piece
        else:
            waiting += piece
    yield memoryview(waiting)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in NO_FSYNC:
            raise


def _sync_folder(folder: Path) -> None:
    """Make a new name outlast a power cut. Windows and some mounts have no way to ask for that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _free_draft(path: Path) -> Path:
    """A killed run may have left its draft, and this user may not be allowed to remove it."""
    with suppress(OSError):
        beside(path, DRAFT_SUFFIX).unlink()
    return unused_beside(path, DRAFT_SUFFIX)


def _copy_access(source: Path, target: Path) -> None:
    """Those who have shared the one file are to share the other."""
    if sys.platform != "win32":
        with suppress(OSError):  # Only its members may give a file to a group.
            os.chown(target, -1, source.stat().st_gid)
    with suppress(OSError):  # Not every file system has permissions.
        shutil.copymode(source, target)


def _may_replace(path: Path) -> bool:
    """In a sticky folder such as /tmp, only root and the owners of the file and the folder may."""
    if sys.platform == "win32" or not (folder := path.parent.stat()).st_mode & stat.S_ISVTX:
        return True
    return os.geteuid() in (0, path.stat().st_uid, folder.st_uid)


def _overwrite(source: Path, target: Path) -> None:
    """This is not one step, so the copy of the target must be safely on the disk before."""
    _sync_folder(target.parent)
    with source.open("rb") as new, target.open("r+b") as file:
        shutil.copyfileobj(new, file)
        file.truncate()
        file.flush()
        _sync(file.fileno())


def _duplicate(source: Path, target: Path) -> None:
    """A hard link takes neither room nor time, but not every file system has them."""
    with suppress(OSError):
        os.link(source, target)
        return
    _copy(source, target)


def _copy(source: Path, target: Path) -> None:
    try:
        shutil.copyfile(source, target)
        with FileIO(target, "r+") as file:
            _sync(file.fileno())
    except BaseException:
        target.unlink(missing_ok=True)
        raise
    _copy_access(source, target)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses for as long as a reader has the target open."""
    deadline = time.monotonic() + LOCK_WAIT_SECONDS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(LOCK_PAUSE_SECONDS)
    return os.replace(source, target)
