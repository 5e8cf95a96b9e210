"""Read format version 2, in which a group's frame lists the bare blocks that follow it."""

import zlib
from contextlib import suppress

from jaxspline.codec.container import frames, groups, header, wire
from jaxspline.codec.container.frames import Frame, Framing
from jaxspline.codec.container.layout import Entry, Layout
from jaxspline.codec.container.scanner import Scanner
from jaxspline.codec.container.summary import Summary
from jaxspline.errors import ArchiveError

# A group and its spare each try a block in two places; twice that bounds a forged file's cost.
BLOCK_READINGS = 8

_MAY_COME_FIRST = {frames.HEADER, frames.WHOLE}
_MAY_COME_AFTER = {
    frames.HEADER: frames.BODY_LIMITS[2].keys() - _MAY_COME_FIRST,
    frames.WHOLE: {frames.ANNOTATIONS},
    frames.SUMMARY: set(),
}


def open_header(framing: Framing, frame: Frame) -> Layout:
    """A layout with only the header, which the other frames' checksums then continue from."""
    body = framing.body(frame)
    framing.seed = zlib.crc32(body)
    if frame.kind != frames.WHOLE:
        return Layout(header.unpack(body))
    cursor = wire.Cursor(body)
    return Layout(header.unpack(cursor.sized()), Summary.unpack(cursor))


def _blocks(frame: Frame, body: bytes, found: Layout) -> list[Entry]:
    """The blocks that a frame lists, as lying right after it."""
    if frame.kind == frames.WHOLE:
        cursor = wire.Cursor(body)
        cursor.sized()
        Summary.unpack(cursor)
        body = cursor.rest()
    return groups.unpack(body, frame.end, found.header.channels)


def _end(entries: list[Entry]) -> int:
    return entries[-1].offset + entries[-1].size


def walk(framing: Framing, opening: Frame, found: Layout) -> None:
    """Note every frame from the `opening` one on, and check that all are there and in order."""
    offset, seal, allowed = opening.offset, 0, _MAY_COME_FIRST
    while offset != framing.source.size or found.summary is None:
        frame = framing.locate(offset)
        if frame.kind not in allowed:
            raise ArchiveError(f"the frame at byte {offset:,} is out of order")
        allowed = _MAY_COME_AFTER.get(frame.kind, allowed)
        offset = frame.end
        if frame.kind == frames.ANNOTATIONS:
            found.annotation_frames.append(frame)
        elif frame.kind in (frames.GROUP, frames.WHOLE):
            found.append(entries := _blocks(frame, framing.body(frame), found))
            if (offset := _end(entries)) > framing.source.size:
                raise ArchiveError("it ends too early, inside a block")
        elif frame.kind == frames.SUMMARY:
            cursor = wire.Cursor(framing.body(frame))
            if cursor.take(frames.CHECKSUM_BYTES) != frames.checksum_bytes(seal):
                raise ArchiveError("its frames are not those that were written, or not in order")
            found.summary = Summary.unpack(cursor)
        else:
            framing.body(frame)
        seal = frames.extend_seal(seal, framing.checksum(frame))
    found.check_complete()


def gather(framing: Framing, opening: Frame, found: Layout) -> None:
    """Note every frame that is intact or can be mended, and every intact block."""
    _Gatherer(framing, found).run()


class _Gatherer:
    """Follows the frames as far as they lead, and searches for the next where they do not."""

    def __init__(self, framing: Framing, found: Layout) -> None:
        self.framing, self.found, self.scanner = framing, found, Scanner(framing)
        self._effort = BLOCK_READINGS * framing.source.size
        self._held: set[tuple[tuple[int, ...], int]] = set()

    def run(self) -> None:
        frame, seen = self._next(frames.SIGNATURE_BYTES, 0), set()
        while frame:
            entries, self.found.end = self._listed(frame), max(self.found.end, frame.end)
            if frame.kind == frames.SPARE_GROUP:
                self._keep_intact(entries, frame.offset)
            elif entries:
                frame = self._after_group(frame, entries)
                continue
            elif frame.kind == frames.ANNOTATIONS and self.framing.checksum(frame) not in seen:
                seen.add(self.framing.checksum(frame))
                self.found.annotation_frames.append(frame)
            frame = self._next(frame.end, frame.end)

    def _next(self, expected: int, earliest: int) -> Frame | None:
        return self.scanner.at(expected) or self.scanner.after(earliest)

    def _listed(self, frame: Frame) -> list[Entry]:
        if frame.kind in (frames.GROUP, frames.WHOLE, frames.SPARE_GROUP):
            with suppress(ArchiveError):
                return _blocks(frame, self.framing.body(frame), self.found)
        return []

    def _after_group(self, frame: Frame, entries: list[Entry]) -> Frame | None:
        """Keep the group's intact blocks, and return the frame that follows them.

        Where bytes were dropped or inserted, the later blocks are found back from that frame.
        """
        kept = self._keep_intact(entries, _end(entries))
        following = self._next(_end(entries), _end(kept) if kept else frame.end)
        end = following.offset if following else self.framing.source.size
        if end != _end(entries):
            self._keep_intact(entries, end)
        return following

    def _keep_intact(self, entries: list[Entry], end: int) -> list[Entry]:
        """Keep those blocks not yet held that are intact if the group's bytes stop at `end`."""
        kept, shift = [], end - _end(entries) if entries else 0
        for entry in entries:
            entry = entry._replace(offset=entry.offset + shift)
            inside = 0 <= entry.offset <= self.framing.source.size - entry.size
            if not inside or entry[:2] in self._held or entry.size > self._effort:
                continue
            self._effort -= entry.size
            with suppress(ArchiveError):
                entry.read(self.framing.source)
                kept.append(entry)
        self._held.update(entry[:2] for entry in kept)
        self.found.add(kept)
        self.found.end = max(self.found.end, _end(kept) if kept else 0)
        return kept
