"""Reads format 1 of a checkpoint, an SQLite database, which release 0.1.0 wrote.

It has ``application_id`` 0x4E4C5051 ("NLPQ"), ``user_version`` 1, and two tables:

    problem      name, value   what identifies the problem; see `identity.identify`
    evaluations  id            1, 2, 3, ... in the order of finishing
                 kind          "values", "derivative" or "rows", as in `format2`
                 functions     JSON: which functions, or rows
                 layout        JSON: [NumPy type string, shape] of the point, then of each array
                               that was returned. The point alone stands for "undefined"
                 data          the bytes of those arrays in C order, one after the other
                 checksum      CRC-32 of kind, functions, layout (in UTF-8) and data
"""

import os
import re
import shutil
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO

from .contents import Contents
from .encoding import UNDECODABLE
from .format1_rows import DIGESTS, INTERFACES, SQLITE, decode_row, salvage
from .lock import LOCK_HELD_ERRORS

FORMAT_1 = 1
APPLICATION_ID, APPLICATION_ID_AT = b"NLPQ", 68
SMALLEST_PAGE = 512
# Beside the database, SQLite keeps what it needs to undo a write that a kill cut short.
ROLLBACK_SUFFIX = "-journal"
# The length and the start of the range of bytes that SQLite locks.
LOCKED_BYTES = 512, 1 << 30
# The digests of two problems agree in about 4 of their 64 digits. If they agree in this many, which
# happens by chance less than once in 10**20 times, they are one digest, and it has been damaged.
AGREEING_DIGITS = 32


def has_header(file: BinaryIO) -> bool:
    file.seek(0)
    header = file.read(APPLICATION_ID_AT + len(APPLICATION_ID))
    return header.startswith(SQLITE) and header[APPLICATION_ID_AT:] == APPLICATION_ID


def read(file: BinaryIO, path: Path, size: int) -> Contents:
    """SQLite gets a copy, so it cannot change the file, and needs no lock or URI for it."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy")
        _copy(file, copy)
        if rollback_file(path):
            with suppress(FileNotFoundError):  # A run that is going on has just removed it.
                shutil.copyfile(f"{path}{ROLLBACK_SUFFIX}", f"{copy}{ROLLBACK_SUFFIX}")
        if (contents := _query(copy, size)) is not None:
            return contents
        # SQLite may have restored rows in the copy, or spoilt some by a damaged rollback file.
        with copy.open("rb") as restored:
            return _salvaged([restored, file], size)


def read_without_header(file: BinaryIO, size: int) -> Contents | None:
    """None if the file holds nothing of a checkpoint, or is an archive that holds a whole one."""
    contents = _salvaged([file], size, strict=True)
    return contents if contents.records or "interface" in contents.identity else None


def rollback_file(path: Path) -> Path | None:
    candidate = Path(f"{path}{ROLLBACK_SUFFIX}")
    # Unlike Path.is_file, this does not raise if the name is too long to exist.
    return candidate if os.path.isfile(candidate) else None


def is_same_digest(stored: str, expected: str) -> bool:
    """The table ``problem`` has no checksum, so damage must be told from another problem."""
    return sum(a == b for a, b in zip(stored, expected)) >= AGREEING_DIGITS


def is_being_written(path: Path) -> bool:
    """Whether a run of release 0.1.0 holds SQLite's lock. Windows will not replace such a file."""
    if sys.platform == "win32":
        return False
    import fcntl

    with path.open("rb") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, *LOCKED_BYTES)
        except OSError as error:
            return error.errno in LOCK_HELD_ERRORS
    return False


def _copy(file: BinaryIO, copy: Path) -> None:
    """The error names the copy, since a full disk may then be another than the checkpoint's."""
    file.seek(0)
    try:
        with copy.open("wb") as target:
            shutil.copyfileobj(file, target)
    except OSError as error:
        hint = "while making a temporary copy, whose folder TMPDIR sets"
        raise OSError(error.errno, f"{error.strerror} {hint}", str(copy)) from error


def _query(copy: Path, size: int) -> Contents | None:
    """None if the database is damaged."""
    import sqlite3  # Some builds of Python lack it, and only old checkpoints need it.

    try:
        with closing(sqlite3.connect(copy)) as connection:
            [version] = connection.execute("PRAGMA user_version").fetchone()
            if not copy.stat().st_size:  # The write that was undone was the first.
                return Contents(FORMAT_1, size)
            [verdict] = connection.execute("PRAGMA quick_check").fetchone()
            if version != FORMAT_1 or verdict != "ok" or copy.stat().st_size % SMALLEST_PAGE:
                return None
            identity = dict(connection.execute("SELECT name, value FROM problem"))
            rows = connection.execute("SELECT * FROM evaluations ORDER BY id")
            numbered = [(row[0], decode_row(*row[1:])) for row in rows]
    except (sqlite3.Error, *UNDECODABLE):
        return None
    contents = Contents(FORMAT_1, size, [record for _, record in numbered], identity)
    is_complete = [number for number, _ in numbered] == list(range(1, len(numbered) + 1))
    return contents if is_complete and _is_plausible(contents) else None


def _is_plausible(contents: Contents) -> bool:
    """Whether the identity is one that could have been written with these records."""
    identity = contents.identity
    digests = [identity.get(name) for name in DIGESTS]
    return (
        identity.get("interface") in INTERFACES
        and all(isinstance(text, str) and re.fullmatch("[0-9a-f]{64}", text) for text in digests)
        and all(identity.get("number of variables") == str(r.point.size) for r in contents.records)
    )


def _salvaged(files: list[BinaryIO], size: int, strict: bool = False) -> Contents:
    identity, records = salvage(files, strict)
    return Contents(FORMAT_1, size, records, identity, is_damaged=True)
