"""Reads a checkpoint of any format. It takes no lock and never changes the file."""

import os
from collections.abc import Collection
from pathlib import Path

from . import format1, format2
from .contents import Contents
from .errors import explained, refusal


def load(path: Path, kinds: Collection[str] | None = None) -> Contents:
    """The sound records, of these kinds or of all. Raises ValueError if it is no checkpoint."""
    with explained(path, "read"):
        contents = _read(path, kinds)
    if contents is None:
        raise refusal(
            path, "is not a checkpoint, or nothing of one is left", "Choose another path."
        )
    if (contents.format or 0) > format2.FORMAT_2:
        reason = (
            f"has the newer format {contents.format}, and this release reads {format2.FORMAT_2}"
        )
        raise refusal(path, reason, "Upgrade scipy_nlpqlp, or choose another path.")
    if kinds is not None:
        contents.records = [record for record in contents.records if record.kind in kinds]
    return contents


def _read(path: Path, kinds: Collection[str] | None) -> Contents | None:
    # It is opened once, since a run may put a repaired file in its place at any moment.
    with path.open("rb") as file:
        # What a run appends from now on is left to the next reader.
        size = os.fstat(file.fileno()).st_size
        if not size:
            return Contents()
        if format1.has_header(file):
            return format1.read(file, path, size)
        return format2.read(file, size, kinds) or format1.read_without_header(file, size)
