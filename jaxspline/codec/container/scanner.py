"""Find the intact frames of a damaged file, and mend those with one wrong byte."""

import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from jaxspline.codec.container import frames
from jaxspline.codec.container.frames import Frame, Framing
from jaxspline.codec.container.source import Source
from jaxspline.errors import ArchiveError

# Effort is counted in bytes checksummed. Searching and mending may each waste this many readings of
# the file, and a fixed amount that allows for the hundreds of sizes tried on a frame's opening.
READINGS = 16
FIXED_EFFORT = 2**28
# What trying any frame costs beside its bytes, and what a step back through a checksum costs.
ATTEMPT_EFFORT = 2**12
STEP_EFFORT = 16
# Chance bytes that look like a frame above this size may use up only half of the search's effort.
LARGE_FRAME = 2**16

_SEARCH_BYTES = 2**16
# The CRC-32 of any bytes that are followed by their own CRC-32.
_RESIDUE = 0x2144DF1C


class Scanner:
    """Looks for frames with an effort that is bounded by the file's size."""

    def __init__(self, framing: Framing) -> None:
        self.framing, self.source = framing, framing.source
        self._effort = READINGS * self.source.size + FIXED_EFFORT
        self._searching = self._mending = self._effort
        self._opening = re.compile(frames.MARKER + b"[" + b"".join(framing.body_limits) + b"]")

    def at(self, offset: int) -> Frame | None:
        """The frame that should begin at `offset`, if it is intact or can be mended."""
        return self.intact(offset) or self._mend_inside(offset) or self._mend_opening(offset)

    def after(self, offset: int) -> Frame | None:
        """The first intact frame that begins at or after `offset`."""
        for base in range(offset, self.source.size, _SEARCH_BYTES):
            for found in self._opening.finditer(self.source.read(base, _SEARCH_BYTES + 1)):
                if frame := self.intact(base + found.start()):
                    return frame
                if self._searching < 0:
                    return None
        return None

    def everywhere(self) -> Iterator[Frame]:
        """Every intact frame of the file."""
        offset = 0
        while frame := self.after(offset):
            yield frame
            offset = frame.end

    def _locate(self, offset: int, opening: bytes | None = None) -> Frame | None:
        with suppress(ArchiveError):
            return self.framing.locate(offset, opening)
        return None

    def intact(self, offset: int) -> Frame | None:
        frame = self._locate(offset)
        if frame and self._worth_trying(frame):
            if self.framing.is_intact(frame, self.framing.content(frame)):
                return frame
            self._searching -= frame.size
        self._searching -= ATTEMPT_EFFORT
        return None

    def _worth_trying(self, frame: Frame) -> bool:
        if frame.size > LARGE_FRAME and self._searching < self._effort // 2:
            return self._searching > 0 and self.source.read(frame.end, 1) == frames.MARKER
        return self._searching > 0

    def _mend_inside(self, offset: int) -> Frame | None:
        """Mend a byte of the body, the checksum or the parity, where the frame's extent is sound.

        The parity gives the bits that changed, and the checksum gives their place.
        """
        frame = self._locate(offset)
        if frame is None or STEP_EFFORT * frame.size > self._mending:
            return None
        self._mending -= STEP_EFFORT * frame.size + ATTEMPT_EFFORT
        content = self.framing.content(frame)
        checked = len(content) - self.framing.has_parity
        change = frames.parity(content) if self.framing.has_parity else None
        # Without parity a match may be chance; a header has to inflate and parse as well.
        if change == 0 or (change is None and frame.kind != frames.HEADER):
            return None
        syndrome = zlib.crc32(content[:checked], self.framing.seed_of(frame)) ^ _RESIDUE
        if syndrome == 0 and change:
            self.source.mended[frame.end - 1] = content[-1] ^ change
            return frame
        found = _single_error(syndrome, checked - (frame.body - offset), change)
        if found is None:
            return None
        back, change = found
        self.source.mended[offset + checked - back] = content[checked - back] ^ change
        return frame

    def _mend_opening(self, offset: int) -> Frame | None:
        """Mend the marker, the kind or the size, by trying every value of each of their bytes."""
        opening = self.source.read(offset, frames.OPENING_BYTES)
        if len(opening) < frames.OPENING_BYTES or self._mending < 0:
            return None
        trials = [(0, frames.MARKER[0]), *((1, kind[0]) for kind in self.framing.body_limits)]
        if self._opening.match(opening):
            last = next((at for at in range(2, len(opening)) if opening[at] < 128), 5)
            trials += ((at, value) for at in range(2, last + 1) for value in range(256))
        candidates = []
        self._mending -= ATTEMPT_EFFORT * len(trials)
        for at, value in trials:
            changed = opening[:at] + bytes([value]) + opening[at + 1 :]
            if changed != opening and (frame := self._locate(offset, changed)):
                candidates.append((frame.size, at, changed, frame))
        for _, at, changed, frame in sorted(candidates):
            if self._mending < 0:
                break
            self._mending -= frame.size
            if self.framing.is_intact(frame, changed + self.framing.content(frame)[len(changed) :]):
                self.source.mended[offset + at] = changed[at]
                return frame
        return None


def archive_starts(source: Source) -> list[int]:
    """Where further archives begin in a file that several were joined into."""
    signature = re.compile(frames.MAGIC + b"[" + bytes(frames.BODY_LIMITS) + b"]" + frames.MARKER)
    scanners = {version: Scanner(Framing(source, version)) for version in frames.BODY_LIMITS}
    starts = []
    for base in range(1, source.size, _SEARCH_BYTES):
        for found in signature.finditer(source.read(base, _SEARCH_BYTES + frames.SIGNATURE_BYTES)):
            start = base + found.start()
            if scanners[found[0][-2]].intact(start + frames.SIGNATURE_BYTES):
                starts.append(start)
    return starts


def _single_error(syndrome: int, span: int, change: int | None) -> tuple[int, int] | None:
    """How far from the end one wrong byte lies, and its changed bits, if that explains `syndrome`.

    A CRC is linear, so the syndrome is the CRC register after the changed bits and the zeros that
    follow them. Running the register backwards comes to those bits, within `span` bytes.
    """
    undo = _undo_table()
    for back in range(1, span + 1):
        syndrome = (syndrome & 0xFFFFFF) << 8 ^ undo[syndrome >> 24]
        if syndrome < 256 and change in (None, syndrome):
            return back, syndrome
    return None


@cache
def _undo_table() -> list[int]:
    """By the top byte of the CRC-32 register, what takes back a step over a zero byte."""
    undo = [0] * 256
    for index in range(256):
        entry = zlib.crc32(bytes([index])) ^ zlib.crc32(b"\0")
        undo[entry >> 24] = (entry & 0xFFFFFF) << 8 | index
    return undo
