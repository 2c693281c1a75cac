"""Format 2 of a checkpoint: an append-only log of frames, each of which checks itself.

The file is nothing but frames. A frame is a head of 42 bytes and a body. The head holds these
fields, with unsigned little-endian numbers, and later formats will keep it as it is:

    8 bytes   the marker 89 4E 4C 50 51 4C 50 0A ("NLPQLP" between two bytes)
    2         the format, 2
    8         the fingerprint of the problem; see `identity.fingerprint`
    8         the offset in the file at which the frame was written
    8         the length of the body
    4         CRC-32 of the body
    4         CRC-32 of the 38 bytes before

After damage a reader searches for the next marker, so only the frames that were hit are lost.

The body is one record: 8 bytes with the length of a JSON object, that object in UTF-8, and then
the bytes of the arrays in C order, one after the other. Nothing is pickled. The object has

    kind        a string. Readers pass over kinds, and keys, that they do not know
    functions   a list of numbers. 0 is the objective and the constraints follow in the user's
                order; the g of a Solver is 1
    layout      an entry for the point x, and then for each array: [NumPy type string, shape], or
                for a sparse matrix ["csr", shape, data, indices, indptr], whose last three are
                entries themselves

These kinds record evaluations, in the order of finishing. The point alone means "undefined":

    values      an array for each of the functions, and last the gradient if jac=True
    derivative  what the jac of the one function returned
    rows        the gradients told to a Solver, as one array. In ``functions``, 0 is df and j + 1
                is row j of dg

The kind "hessian" records what the hess or hessp of the one function gave. Its arrays are the
weights v, with shape (0,) for the objective; then the number of calls, whether it was an operator,
and whether only its form was asked for; and last the matrix, unless there is none.

The kind "iteration" has the point at which an iteration ended, and one array with its number, f,
the sum of violations, the trials, alpha, delta, the active constraints and the KKT measure. Number
0 is the start. A run that goes on from earlier ones counts on, so each number is written once.

The kind "sparse" has x0 as its point, and nothing else. It says that a run took the sparse path.

The kind "problem" has x0 as its point, and these arrays, of which an absent one has shape (0,):

    JSON in UTF-8, as bytes: "identity" (see `identity.identify`), "norm" and "absolute"
    the lower bounds, the upper bounds, and the weights of a fit
    for each constraint its lower limits, its upper limits, and its matrix if it is linear

With v for the weighted values of function 0, the objective is the sum of v squared if "norm" is 2,
the sum of |v| if it is 1, and else the largest of |v| if "absolute" is true, or of v if not.
The problem is written twice at the start, twice whenever a run changes it, and again whenever the
file has doubled in size. The last sound copy holds.
"""

import struct
import zlib
from collections.abc import Collection, Iterator
from typing import BinaryIO, NamedTuple

from .contents import Contents
from .description import from_record
from .encoding import UNDECODABLE, decode, encode
from .records import PROBLEM, Record

FORMAT_2 = 2
MARKER = b"\x89NLPQLP\n"
FIELDS = struct.Struct("<8sH8sQQI")
CHECKSUM = struct.Struct("<I")
HEAD_SIZE = FIELDS.size + CHECKSUM.size
# So many bytes are searched for a marker at a time.
MARKER_SEARCH_BYTES = 1 << 16


class Head(NamedTuple):
    marker: bytes
    format: int
    fingerprint: bytes
    offset: int
    length: int
    checksum: int


def frame(record: Record, fingerprint: bytes, offset: int) -> list[memoryview]:
    """The bytes to write at this offset, in pieces."""
    body, checksum = encode(record), 0
    for piece in body:
        checksum = zlib.crc32(piece, checksum)
    fields = FIELDS.pack(MARKER, FORMAT_2, fingerprint, offset, sum(map(len, body)), checksum)
    return [memoryview(fields + CHECKSUM.pack(zlib.crc32(fields))), *body]


def read(file: BinaryIO, size: int, kinds: Collection[str] | None = None) -> Contents | None:
    """The sound records in the first ``size`` bytes; None if the file is of another type.

    Of a newer format, only its number is given.
    """
    contents, end = Contents(FORMAT_2, size), 0
    is_checkpoint = _starts_like_a_frame(file, 0, size)
    for start, head, body in _sound_frames(file, size):
        # In an archive that holds a checkpoint, every frame lies further on than it says.
        is_checkpoint |= start <= head.offset
        if not is_checkpoint:
            return None
        if head.format > FORMAT_2:
            return Contents(head.format, size)
        contents.fingerprint = contents.fingerprint or head.fingerprint
        if head.fingerprint == contents.fingerprint:
            contents.is_damaged |= not start == end == head.offset
            end = start + HEAD_SIZE + head.length
            _add(contents, body, end, kinds)
    if end < size:
        contents.is_cut_short = _is_incomplete(file, end, size)
        contents.is_damaged |= not contents.is_cut_short
    return contents if is_checkpoint else None


def _add(contents: Contents, body: bytes, end: int, kinds: Collection[str] | None) -> None:
    try:
        record = decode(body)
        if record.kind == PROBLEM:
            contents.description, contents.described_at = from_record(record), end
            contents.identity = contents.description.identity
        elif kinds is None or record.kind in kinds:
            contents.records.append(record)
    except UNDECODABLE:
        contents.unreadable += 1


def _sound_frames(file: BinaryIO, size: int) -> Iterator[tuple[int, Head, bytes]]:
    start = 0
    while start < size:
        head = _head_at(file, start, size)
        if head is not None and start + HEAD_SIZE + head.length <= size:
            body = file.read(head.length)
            if zlib.crc32(body) == head.checksum:
                yield start, head, body
                start += HEAD_SIZE + head.length
                continue
        # Not even a sound head tells where the next frame is, since bytes may have gone missing.
        start = _next_marker(file, start + 1, size)


def _head_at(file: BinaryIO, start: int, size: int) -> Head | None:
    """If it is sound, the file is left at the start of its body."""
    file.seek(start)
    data = file.read(min(HEAD_SIZE, size - start))
    fields, checksum = data[: FIELDS.size], data[FIELDS.size :]
    if not fields.startswith(MARKER) or checksum != CHECKSUM.pack(zlib.crc32(fields)):
        return None
    return Head(*FIELDS.unpack(fields))


def _next_marker(file: BinaryIO, start: int, size: int) -> int:
    """``size`` if there is none."""
    for position in range(start, size, MARKER_SEARCH_BYTES):
        file.seek(position)
        # The windows overlap, since a marker may lie across the border.
        if (found := file.read(MARKER_SEARCH_BYTES + len(MARKER)).find(MARKER)) >= 0:
            return position + found
    return size


def _starts_like_a_frame(file: BinaryIO, start: int, size: int) -> bool:
    file.seek(start)
    return MARKER.startswith(file.read(min(len(MARKER), size - start)))


def _is_incomplete(file: BinaryIO, start: int, size: int) -> bool:
    """Whether the rest of the file is the first part of a frame."""
    if size - start < HEAD_SIZE:
        return _starts_like_a_frame(file, start, size)
    head = _head_at(file, start, size)
    return head is not None and start + HEAD_SIZE + head.length > size
