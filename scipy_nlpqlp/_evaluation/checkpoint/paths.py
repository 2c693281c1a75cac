"""The path of a checkpoint, and those of the files beside it."""

import os
import zlib
from itertools import count
from pathlib import Path
from typing import Any

from .errors import named

# Most file systems allow names of 255 bytes. This leaves room for any suffix that is added here.
LONGEST_STEM = 220


def read_path(name: str, given: Any) -> Path:
    """``name`` is that of the argument."""
    if not isinstance(given, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, not {given!r}")
    if "\0" in (text := os.fsdecode(given)):
        raise ValueError(f"{name} must be the path of a file, but {text!r} holds a null character")
    # Absolute, since a model may change the working directory. Links are followed, so that every
    # name of a file leads to one lock, and so that a repair replaces the file and not the link.
    path = Path(os.path.realpath(os.path.expanduser(text)))
    if os.path.exists(path) and not path.is_file():
        kind = "a directory" if path.is_dir() else "a special file"
        raise ValueError(f"{name} must be the path of a file, but {str(path)!r} is {kind}")
    return path


def require_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise ValueError(f"checkpoint: the folder {str(path.parent)!r} does not exist")
    places = filter(os.path.exists, (path, path.parent))
    if not all(os.access(place, os.W_OK) for place in places):
        raise ValueError(f"{named(path)} and its folder must be writable")


def beside(path: Path, suffix: str) -> Path:
    """The path with a further suffix. A very long name is shortened, but stays distinct."""
    stem = path.name
    while len(os.fsencode(stem)) > LONGEST_STEM:
        stem = stem[:-1]
    if stem != path.name:
        stem += f"-{zlib.crc32(os.fsencode(path.name)):08x}"
    return path.with_name(stem + suffix)


def numbered_beside(path: Path, suffix: str, number: int) -> Path:
    """One of ``path.suffix``, ``path.suffix-2``, ..."""
    return beside(path, suffix + f"-{number}" * (number > 1))


def unused_beside(path: Path, suffix: str) -> Path:
    """The first of the numbered paths that does not exist."""
    candidates = (numbered_beside(path, suffix, number) for number in count(1))
    return next(candidate for candidate in candidates if not os.path.lexists(candidate))
