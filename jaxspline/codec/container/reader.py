"""Open an archive of any version: read its header and find its blocks, without decoding any."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property
from itertools import chain, pairwise
from operator import attrgetter
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxspline.codec.blocks import Block
from jaxspline.codec.container import (
    annotations,
    frames,
    gaps,
    limits,
    summary,
    version1,
    version2,
    wire,
)
from jaxspline.codec.container.annotations import Extent
from jaxspline.codec.container.frames import Frame, Framing
from jaxspline.codec.container.layout import Entry, Layout
from jaxspline.codec.container.ranges import Data, Ranges
from jaxspline.codec.container.scanner import Scanner, archive_starts
from jaxspline.codec.container.source import Source
from jaxspline.errors import ArchiveError
from jaxspline.recording import Annotation

_VERSIONS = {1: version1, 2: version2}
_START, _STOP = attrgetter("start"), attrgetter("stop")
_ADVICE = "`salvage=True` recovers what is intact"


class Archive:
    """An archive's header, and each channel's blocks in time order.

    Opening checks the header, and that the rest is all there and in order. The checksum of a block
    or of annotations is checked when they are read. With `salvage`, all is checked at once: what
    can be mended is, and what cannot is left out.

    Attributes:
        unread: With salvage, the file's other archives, and any other bytes after this one's end.
    """

    def __init__(self, data: Data | Ranges, salvage: bool = False) -> None:
        self.source, self.salvage = Source(data), salvage
        self.unread: list[dict[str, Any]] = []
        self._framing, opening, found = self._first_of_joined() if salvage else self._read_header()
        self.version, self.size = self._framing.version, self.source.size
        with self.reporting():
            if salvage:
                _VERSIONS[self.version].gather(self._framing, opening, found)
                found.put_in_order()
                self._note_the_rest(found)
            else:
                _VERSIONS[self.version].walk(self._framing, opening, found)
        self.header, self.blocks, self._summary = found.header, found.blocks, found.summary
        self.annotation_frames = found.annotation_frames

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Add the file's name, and what to do, to an error in its contents."""
        try:
            yield
        except ArchiveError as error:
            advice = "" if self.salvage else f"; {_ADVICE}"
            raise ArchiveError(
                f"{self.source.name} is truncated or altered: {error}{advice}"
            ) from None

    @property
    def fingerprint(self) -> bytes | None:
        """A digest of the original and the target, or None in version 1."""
        return self._summary and self._summary.fingerprint

    @cached_property
    def errors(self) -> tuple[summary.Reached, ...] | None:
        """The errors reached in each channel, or None in version 1."""
        with self.reporting():
            return self._summary and summary.unpack_errors(self._summary.packed_errors, self.header)

    @property
    def entries(self) -> list[Entry]:
        """Every block, once."""
        return list({entry[:2]: entry for entry in chain(*self.blocks)}.values())

    @property
    def n_blocks(self) -> int:
        return len(self.entries)

    @property
    def annotation_bytes(self) -> int:
        return sum(frame.end - frame.offset for frame in self.annotation_frames)

    def channel_bytes(self) -> list[float]:
        """Each channel's bytes: an equal part of the blocks that it is in, and of all else."""
        own = [sum(e.size / len(e.channels) for e in entries) for entries in self.blocks]
        rest = self.size - sum(own)
        return [size + rest / len(own) for size in own]

    def present(self) -> list[int]:
        """The number of each channel's samples that are not missing."""
        counts = np.array([len(channel.samples) for channel in self.header.channels], np.int64)
        if self.errors is not None:
            return [int(n) - e.missing for n, e in zip(counts, self.errors, strict=True)]
        with self.reporting():
            for entry in self.entries:
                if (missing := self.block(entry)[1]) is not None:
                    counts[list(entry.channels)] -= missing.sum(axis=1)
        return counts.tolist()

    def overlapping(self, channel: int, start: int, stop: int) -> list[Entry]:
        """The channel's blocks that hold any of the samples from `start` to `stop`."""
        entries = self.blocks[channel] if start < stop else []
        first = bisect_right(entries, start, key=_STOP)
        return entries[first : bisect_left(entries, stop, key=_START)]

    def lost(self, channel: int, start: int, stop: int) -> list[tuple[int, int]]:
        """The ranges of samples from `start` to `stop` that no intact block holds."""
        held = self.overlapping(channel, start, stop)
        starts, stops = [start, *(e.stop for e in held)], [*(e.start for e in held), stop]
        return [(first, last) for first, last in zip(starts, stops, strict=True) if first < last]

    def block(self, entry: Entry) -> tuple[Block, Bool[np.ndarray, "channels samples"] | None]:
        """A block for its coder to decode, and where its samples are missing, if any are."""
        cursor, length = wire.Cursor(entry.read(self.source)), entry.stop - entry.start
        missing = None
        if entry.has_gaps and (runs := cursor.sized()):
            dictionary = version1.DICTIONARY if self.version == 1 else b""
            missing = gaps.unpack(runs, len(entry.channels), length, dictionary)
        return Block(entry.channels, entry.start, length, cursor.rest()), missing

    def annotations(
        self, start: float = -math.inf, end: float = math.inf, origin: float = 0.0
    ) -> tuple[tuple[Annotation, ...], int]:
        """The annotations from `start` to `end` seconds, and how many of the file's are lost."""
        if not (self.annotation_frames or self.header.n_annotations):
            return (), 0
        unpack = version1.unpack_annotations if self.version == 1 else annotations.unpack
        found: list[Annotation] = []
        lost, room = self.header.n_annotations, limits.ANNOTATION_BYTES
        with self.reporting():
            for extent, cursor in self._annotation_bodies():
                with self._passing_over_damage():
                    if extent.start < end and extent.end >= start:
                        columns = unpack(cursor, extent.count, room)
                        room -= columns.size
                        found += columns.between(start, end, origin)
                    lost -= extent.count
        return tuple(found), lost

    def verify(self) -> None:
        """Check every checksum that opening did not, and that no annotation is absent."""
        with self.reporting():
            self._annotation_bodies()
            for entry in self.entries:
                entry.read(self.source)

    def _passing_over_damage(self) -> AbstractContextManager[None]:
        return suppress(ArchiveError) if self.salvage else nullcontext()

    def _annotation_bodies(self) -> list[tuple[Extent, wire.Cursor]]:
        """Each frame's extent and the rest of its body. The counts are checked before all else."""
        bodies, counted = [], 0
        for frame in self.annotation_frames:
            with self._passing_over_damage():
                cursor = wire.Cursor(self._framing.body(frame))
                if self.version == 1:
                    extent = Extent(counted, cursor.varint())
                else:
                    extent = annotations.extent(cursor)
                if (
                    not 0
                    < extent.count
                    <= min(limits.FRAME_ANNOTATIONS, self.header.n_annotations - counted)
                ):
                    raise ArchiveError("an annotation frame claims more than the format allows")
                if extent.first != counted and not self.salvage:
                    raise ArchiveError("its annotations are out of order")
                bodies.append((extent, cursor))
                counted += extent.count
        if counted < self.header.n_annotations and not self.salvage:
            raise ArchiveError("it has fewer annotations than its header says")
        return sorted(bodies, key=lambda body: body[0].first)

    def _open(self, framing: Framing, frame: Frame) -> tuple[Framing, Frame, Layout]:
        if frame.kind not in frames.WITH_HEADER:
            raise ArchiveError("its first frame is no header")
        return framing, frame, _VERSIONS[framing.version].open_header(framing, frame)

    def _read_header(self) -> tuple[Framing, Frame, Layout]:
        signature = self.source.read(0, frames.SIGNATURE_BYTES)
        cause = "its first bytes are wrong"
        for version in _VERSIONS:
            if signature == frames.signature(version):
                framing = Framing(self.source, version)
                try:
                    return self._open(framing, framing.locate(len(signature)))
                except ArchiveError as error:
                    cause = str(error)
        raise self._refusal(cause, _ADVICE)

    def _first_of_joined(self) -> tuple[Framing, Frame, Layout]:
        """Narrow the source to its first archive that has a header, as another's blocks may fit."""
        source, opened, errors = self.source, None, []
        spans = list(pairwise([0, *archive_starts(source), source.size]))
        for start, stop in spans:
            if opened is None:
                source.origin, source.size = start, stop - start
                try:
                    opened = self._find_header()
                    continue
                except ArchiveError as error:
                    errors.append(error)
            self.unread.append({"start": start, "end": stop, "archive": opened is not None})
        if opened is None:
            raise errors[0]
        return opened

    def _note_the_rest(self, found: Layout) -> None:
        """Bytes after the last block and frame are none of the archive's, or beyond repair."""
        origin, size = self.source.origin, self.source.size
        if found.has_last_blocks and found.end < size:
            self.unread.append(
                {"start": origin + found.end, "end": origin + size, "archive": False}
            )

    def _find_header(self) -> tuple[Framing, Frame, Layout]:
        """The first header, mended if need be, or else a spare. The signature may be damaged."""
        for search in (False, True):
            for version in reversed(_VERSIONS):
                scanner = Scanner(Framing(self.source, version))
                first = () if search else (scanner.at(frames.SIGNATURE_BYTES),)
                for frame in filter(None, scanner.everywhere() if search else first):
                    with suppress(ArchiveError):
                        opened = self._open(scanner.framing, frame)
                        if not search:
                            self._mend_signature(version)
                        return opened
                self.source.mended.clear()
        raise self._refusal("no copy of it is intact", "nothing can be read without one")

    def _mend_signature(self, version: int) -> None:
        written = self.source.read(0, frames.SIGNATURE_BYTES)
        for at, value in enumerate(frames.signature(version)):
            if written[at] != value:
                self.source.mended[at] = value

    def _refusal(self, cause: str, advice: str) -> ArchiveError:
        """Why a file without a readable header is refused. A sound frame shows it is damaged."""
        name, signature = self.source.name, self.source.read(0, frames.SIGNATURE_BYTES)
        if not self._has_header_frame():
            if not signature or not frames.MAGIC.startswith(signature[: len(frames.MAGIC)]):
                return ArchiveError(f"{name} is {'not a .jspl archive' if signature else 'empty'}")
            if signature > frames.signature(frames.VERSION):
                return ArchiveError(
                    f"{name} has format version {signature[-1]}, and this jaxspline reads up to "
                    f"version {frames.VERSION}; upgrade jaxspline"
                )
        return ArchiveError(f"{name} is truncated or altered in its header: {cause}; {advice}")

    def _has_header_frame(self) -> bool:
        for version in _VERSIONS:
            framing = Framing(self.source, version)
            with suppress(ArchiveError):
                framing.body(framing.locate(frames.SIGNATURE_BYTES))
                return True
        return False
