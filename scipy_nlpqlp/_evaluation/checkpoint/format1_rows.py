"""The rows of format 1, and how to find them in a file that SQLite cannot read.

The search trusts nothing of the header or the pages. It looks for the text with which a row
begins, reads the cell around it as SQLite's file format lays it out, and keeps the row if its
checksum agrees.
"""

import json
import mmap
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import BinaryIO

from .encoding import UNDECODABLE, read_arrays
from .identity import PAIRED
from .records import Record

SQLITE = b"SQLite format 3\0"
RECORDED_CALLERS = "minimize", "fsqp", "fit", "minimax", "solve_system", "Solver"
INTERFACES = tuple(caller + ending for caller in RECORDED_CALLERS for ending in ("", PAIRED))
DIGESTS = "bounds", "x0", "constraints"
# The column ``kind``, and the bracket that opens ``functions``.
ROW_START = re.compile(rb"(?:values|derivative|rows)\[")
# A row's header holds its own length, and then the types of six columns in 1 to 5 bytes each.
HEADER_LENGTHS = range(7, 20)
# SQLite's default comes first, and then the others that it allows.
PAGE_SIZES = 4096, 1024, 512, 2048, 8192, 16384, 32768, 65536
# The bytes that a column takes, by its type. From type 12 on, it is a blob or a text.
FIXED_LENGTHS = 0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0
POINTER_BYTES = 4
# A varint has seven bits of its number in each byte. The eighth says that another byte follows.
VARINT_CONTINUES = 0x80


def decode_row(kind: str, functions: str, layout: str, data: bytes, checksum: int) -> Record:
    """Raises one of UNDECODABLE if the row is damaged."""
    if checksum != zlib.crc32(data, zlib.crc32(f"{kind}{functions}{layout}".encode())):
        raise ValueError("a record does not match its checksum")
    point, *arrays = read_arrays(json.loads(layout), memoryview(data))
    return Record(kind, tuple(json.loads(functions)), point, arrays or None)


def salvage(files: Sequence[BinaryIO], strict: bool) -> tuple[dict[str, str], list[Record]]:
    """What is left of the identity and the records, in any of these versions of one file.

    With ``strict``, a file that has a database somewhere inside it yields nothing.
    """
    identity: dict[str, str] = {}
    # SQLite leaves copies of rows behind when it moves them. The key lets each count once.
    found: dict[tuple[int, int], Record] = {}
    for file in (file for file in files if os.fstat(file.fileno()).st_size):
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if not (strict and data.find(SQLITE, 1) > 0):
                identity = _identity(data) | identity
                found |= _rows(data)
    records = [found[key] for key in sorted(found)]
    if records:
        identity["number of variables"] = str(records[0].point.size)
    return identity, records


def _identity(data: mmap.mmap) -> dict[str, str]:
    identity = {}
    for interface in INTERFACES:
        # The types of the two columns give their lengths, so one name cannot pass for a longer one.
        texts = b"interface", interface.encode()
        types = bytes(len(FIXED_LENGTHS) + 1 + 2 * len(text) for text in texts)
        whole = 1 + len(types) + sum(map(len, texts))
        if data.find(bytes([whole, 1, 1 + len(types)]) + types + b"".join(texts), 0) >= 0:
            identity["interface"] = interface
    for name in DIGESTS:
        if match := re.search(name.encode() + rb"([0-9a-f]{64})", data):
            identity[name] = match[1].decode()
    return identity


def _rows(data: mmap.mmap) -> dict[tuple[int, int], Record]:
    """The sound rows, by their id and checksum."""
    found = {}
    for body in [match.start() for match in ROW_START.finditer(data)]:
        for start, columns in _readings(data, body):
            try:
                _, kind, functions, layout, blob, number = columns
                checksum = int.from_bytes(number, "big")
                record = decode_row(
                    kind.decode(), functions.decode(), layout.decode(), blob, checksum
                )
            except UNDECODABLE:
                continue
            found[_varint_before(data, start), checksum] = record
            break
    return found


def _readings(data: mmap.mmap, body: int) -> Iterator[tuple[int, list[bytes]]]:
    """Each start that a row with its first text at ``body`` may have, with the columns then."""
    for start in (body - length for length in HEADER_LENGTHS if length < body):
        # The first column is the id, whose type is 0 because it is stored before the row.
        if data[start : start + 2] != bytes([body - start, 0]):
            continue
        lengths = map(_column_length, _varints(data[start + 1 : body]))
        ends = list(accumulate(lengths, initial=body - start))
        for page_size in PAGE_SIZES if ends[-1] < len(data) else ():
            payload = _payload(data, start, ends[-1], page_size)
            yield start, [payload[first:last] for first, last in pairwise(ends)]


def _payload(data: mmap.mmap, start: int, length: int, page_size: int) -> bytes:
    """A long row goes on in a chain of pages, each of which begins with the next one's number."""
    # These are the formulas of SQLite's file format for the part that stays in the table's page.
    most, least = page_size - 35, (page_size - 12) * 32 // 255 - 23
    if length <= most:
        return data[start : start + length]
    room = page_size - POINTER_BYTES
    local = least + (length - least) % room
    local = local if local <= most else least
    pieces, pointer = [data[start : start + local]], start + local
    for _ in range(local, length, room):
        page = int.from_bytes(data[pointer : pointer + POINTER_BYTES], "big")
        pointer = (page - 1) * page_size
        if not 0 < pointer < len(data):
            break
        pieces.append(data[pointer + POINTER_BYTES : pointer + page_size])
    return b"".join(pieces)


def _column_length(code: int) -> int:
    return FIXED_LENGTHS[code] if code < len(FIXED_LENGTHS) else (code - len(FIXED_LENGTHS)) // 2


def _varints(data: bytes) -> Iterator[int]:
    number = 0
    for byte in data:
        number = number * VARINT_CONTINUES + byte % VARINT_CONTINUES
        if byte < VARINT_CONTINUES:
            yield number
            number = 0


def _varint_before(data: mmap.mmap, end: int) -> int:
    start = end - 1
    while start > 0 and data[start - 1] >= VARINT_CONTINUES:
        start -= 1
    return next(_varints(data[start:end]), 0)
