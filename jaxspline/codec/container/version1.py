"""Read format version 1, in which each block has a frame of its own."""

import struct
import zlib
from contextlib import suppress

from jaxspline.codec.container import annotations, frames, header, layout, limits, wire
from jaxspline.codec.container.frames import Frame, Framing
from jaxspline.codec.container.layout import Entry, Layout
from jaxspline.codec.container.scanner import Scanner
from jaxspline.errors import ArchiveError

DICTIONARY = (
    b'"float32""float64""max_error""knots""prd",true,false,"uV","mmHg","ECG","MLII","V1","V2",'
    b'["prdn",5.0,0,{},[[360.0,"","",1.0,0.0,"integer",null,{}]]]'
)
_FINGERPRINT_BYTES = 4
_ROW_TYPES = (int, float, str, str, float, float, str, list | None, dict)
# Where each column of the current header stands in a channel's row.
_ROW_ORDER = (2, 3, 6, 7, 8, 1, 0, 4, 5)


def open_header(framing: Framing, frame: Frame) -> Layout:
    """A layout with only the header, which the other frames' checksums then continue from."""
    data = framing.body(frame)[_FINGERPRINT_BYTES:]
    fields = wire.load_json(wire.inflate(data, limits.HEADER_BYTES, DICTIONARY))
    if not wire.has_types(fields, str, float, int, dict, list):
        raise ArchiveError("the header's fields have the wrong types")
    measure, value, n_annotations, metadata, rows = fields
    if not all(wire.has_types(row, *_ROW_TYPES) for row in rows[: limits.CHANNELS]):
        raise ArchiveError("a channel has a field of the wrong type")
    columns = [[row[at] for row in rows[: limits.CHANNELS]] for at in _ROW_ORDER]
    target = {measure: wire.shortest(value)}
    framing.seed = framing.checksum(frame)
    return Layout(header.from_columns(target, n_annotations, metadata, len(rows), columns))


def walk(framing: Framing, opening: Frame, found: Layout) -> None:
    """Note every frame after the `opening` one, and check that all are there and in order."""
    offset, last, seal = opening.end, framing.source.size - frames.CHECKSUM_BYTES, framing.seed
    while offset != last:
        frame = framing.locate(offset)
        offset, seal = frame.end, frames.extend_seal(seal, framing.checksum(frame))
        if frame.kind == frames.BLOCK:
            found.append([_entry(framing, frame, found)])
        elif frame.kind == frames.ANNOTATIONS:
            found.annotation_frames.append(frame)
        else:
            framing.body(frame)
    found.check_complete()
    if framing.source.read(last, frames.CHECKSUM_BYTES) != frames.checksum_bytes(seal):
        raise ArchiveError("its frames are not those that were written, or not in their order")


def gather(framing: Framing, opening: Frame, found: Layout) -> None:
    """Note every intact frame, wherever it lies."""
    seen = set()
    for frame in Scanner(framing).everywhere():
        found.end = frame.end + frames.CHECKSUM_BYTES  # the seal follows the last frame
        if (identity := (framing.checksum(frame), frame.size)) in seen:
            continue
        seen.add(identity)
        if frame.kind == frames.ANNOTATIONS:
            found.annotation_frames.append(frame)
        elif frame.kind == frames.BLOCK:
            with suppress(ArchiveError):
                found.add([_entry(framing, frame, found)])


def _entry(framing: Framing, frame: Frame, found: Layout) -> Entry:
    """A block frame's place. Its checksum also covers the bytes before the block's own."""
    channels, opening = found.header.channels, frame.body - frame.offset
    most = min(frame.size, wire.VARINT_BYTES * (2 * len(channels) + 3))
    cursor = wire.Cursor(framing.source.read(frame.offset, opening + most), opening)
    indices = layout.unpack_channels(cursor, len(channels))
    start, length = cursor.varint(), cursor.varint()
    entry = Entry(
        indices,
        start,
        start + length,
        offset=frame.offset + cursor.position,
        size=frame.size + opening - cursor.position,
        checksum=framing.checksum(frame),
        has_gaps=True,
        seed=zlib.crc32(cursor.data[: cursor.position], framing.seed),
    )
    layout.check_blocks([entry], channels)
    return entry


def unpack_annotations(cursor: wire.Cursor, count: int, room: int) -> annotations.Columns:
    """An annotation frame after its count. Its one table holds the sources too."""
    (clock,) = struct.unpack("<d", cursor.take(8))
    text = wire.inflate(cursor.sized(), room, DICTIONARY)
    kinds, steps = (
        wire.inflate(cursor.sized(), wire.VARINT_BYTES * count, DICTIONARY) for _ in range(2)
    )
    rows = wire.load_json(text)
    if cursor.rest() or not isinstance(rows, list) or len(rows) > count:
        raise ArchiveError("an annotation frame is malformed")
    if not all(wire.has_types(row, str, float | None, str, dict) for row in rows):
        raise ArchiveError("an annotation frame is malformed")
    indices, times = wire.read_varints(kinds), annotations.unpack_times(steps, clock, None)
    table, sources = [[row[0], row[1], row[3]] for row in rows], [row[2] for row in rows]
    return annotations.Columns(times, indices, indices, table, sources, len(text)).check(count)
