"""A run's checkpoint file: reads the records of earlier runs, and appends those of this one."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from . import format1
from .contents import Contents
from .description import Description
from .earlier_runs import EarlierRuns
from .errors import START_AFRESH, explained, in_use, named, refusal
from .loading import load
from .lock import Lock
from .matching import difference, in_present_terms, is_up_to_date
from .paths import read_path, require_writable, unused_beside
from .records import Record, as_storable
from .writer import Writer

# Before a file is repaired or migrated, it is kept under its name with one of these added.
DAMAGED_SUFFIX = ".damaged"
FORMAT_1_SUFFIX = ".format-1"


class Journal:
    """``records`` holds all that ``earlier`` runs wrote, of every kind, in the order of the file.

    The file is not changed before `accept` or `append`, so it can still be refused until then.

    With ``hold`` the file stays locked until `close`. Without, it is locked only during a write,
    which fails if another run has written since.
    """

    def __init__(
        self, path: Any, description: Description, hold: bool, warn: Callable[[str], None]
    ) -> None:
        self.path = read_path("checkpoint", path)
        require_writable(self.path)
        self._description, self._hold, self._warn = description, hold, warn
        self._lock = Lock(self.path, warn)
        self._writer: Writer | None = None
        self._has_warned = False
        try:
            self._contents = self._read()
            self._original = self._plan_rewrite()
            contents = self._contents
            self.records = contents.records
            self.earlier = EarlierRuns(self.records, description.functions, contents.is_damaged)
        except BaseException:
            self.close()
            raise

    def accept(self) -> None:
        """Make the file this run's: repair or migrate it, and bring its description up to date."""
        if self._writer is None:
            with self._writing():
                self._writer = self._prepare()

    def append(self, records: Iterable[Record]) -> None:
        """Records of any kind. They are on the disk when this returns."""
        pairs = [(record, as_storable(record)) for record in records]
        self.accept()
        assert self._writer is not None
        if storable := [stored for _, stored in pairs if stored is not None]:
            with self._writing():
                self._writer.append(storable)
        for record in (record for record, stored in pairs if stored is None):
            self._warn_of_unrecorded(record)

    def close(self) -> None:
        self._lock.release()

    def refusal(self, reason: str, advice: str = START_AFRESH) -> ValueError:
        return refusal(self.path, reason, advice)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with explained(self.path, "written"):
                self._lock.acquire()
                yield
        finally:
            if not self._hold:
                self.close()

    def _read(self) -> Contents:
        with explained(self.path, "written"):
            self._lock.acquire()
            # In a sticky folder, Linux may refuse a mode that could create another user's file.
            self.path.open("r+b" if self.path.exists() else "ab").close()
        contents = load(self.path)
        if not self._hold:
            self.close()
        if contents.format == format1.FORMAT_1 and format1.is_being_written(self.path):
            raise in_use(self.path)
        contents.identity = in_present_terms(contents, self._description)
        if (differing := difference(contents, self._description)) is not None:
            raise self.refusal(f"belongs to another problem: it differs in {differing}")
        if contents.unreadable:
            self._warn(contents.unreadable_message(self.path))
        return contents

    def _plan_rewrite(self) -> Path | None:
        """Where the original is to be kept, if the file must be written anew."""
        contents = self._contents
        # The problem is the same, so an identity that differs at all has been damaged.
        is_altered = bool(contents.identity) and contents.identity != self._description.identity
        if contents.is_damaged or contents.is_cut_short or is_altered:
            original = unused_beside(self.path, DAMAGED_SUFFIX)
            message = contents.damage_message(self.path)
            self._warn(f"{message} The original will be kept as {str(original)!r}.")
            return original
        is_old = contents.format == format1.FORMAT_1
        return unused_beside(self.path, FORMAT_1_SUFFIX) if is_old else None

    def _prepare(self) -> Writer:
        contents = self._contents
        writer = Writer(self.path, self._description, contents.size, contents.described_at)
        if self._original is not None:
            writer.rewrite(self.records, self._original)
            # SQLite must find this file beside the original, and never apply it to the new one.
            if contents.format == format1.FORMAT_1 and (undo := format1.rollback_file(self.path)):
                with suppress(OSError):
                    undo.replace(f"{self._original}{format1.ROLLBACK_SUFFIX}")
        elif not is_up_to_date(contents, self._description):
            writer.describe()
        return writer

    def _warn_of_unrecorded(self, record: Record) -> None:
        """Once in a run, since a model that does this is likely to do it at every point."""
        if not self._has_warned:
            self._has_warned = True
            point = np.array2string(record.point, threshold=8)
            self._warn(
                f"{named(self.path)} cannot record the evaluation at x = {point}, which gave "
                "something other than arrays of numbers. A resumed run will repeat it, and any "
                "others like it."
            )
