"""Where a collection's members lie: from the zip file's central directory, or else by a search."""

import re
import struct
import zlib
from array import array
from collections.abc import Iterator
from functools import cached_property

from jaxspline.codec.collection.members import (
    DEFLATED,
    LOCAL_HEADER,
    LOCAL_SIGNATURE,
    STORED,
    Member,
    checksum,
    decoded_name,
)
from jaxspline.codec.container.frames import MAGIC
from jaxspline.codec.container.ranges import Data, Ranges, Slice, ranges
from jaxspline.errors import ArchiveError, InputError

SUFFIX, MANIFEST = ".jspl", "SHA256SUMS"
# The zip file's comment: the CRC-32 of all before the central directory, and of all from there on.
SEAL = b"jaxspline collection %08x %08x"
SEAL_BYTES = len(SEAL % (0, 0))
_SEAL = re.compile(rb"jaxspline collection ([0-9a-f]{8}) ([0-9a-f]{8})")
_END = struct.Struct("<4s6xHIIH")  # signature, members, the directory's size and offset, comment
_END_64 = struct.Struct("<4s28xQQQ20x")  # the same for zip64, and then its locator
# Signature, method, CRC-32, packed and unpacked size, three lengths, the local header's offset.
_CENTRAL_HEADER = struct.Struct("<4s6xH4xIIIHHH8xI")
_IN_EXTRAS = 2**32 - 1  # in place of a number that zip64 keeps among the extras
_LONGEST_COMMENT, _SEARCH_BYTES = 2**16, 2**22

_Row = tuple[str, int, int, int, int]  # a member's fields after its file


class Index:
    """A zip file's members in their order, at about 100 bytes of memory each.

    Attributes:
        names: Those of the archives. `others` has the members that are none.
        searched: Whether the central directory was damaged, so that the whole file was searched.
    """

    def __init__(self, data: Data | Ranges) -> None:
        self.file, self.searched = ranges(data), False
        self._body: tuple[int, int] | None = None  # its size and its CRC-32, if it is sealed
        try:
            self._take(self._listed())
        except InputError:  # the file cannot be read, which is no damage
            raise
        except (ValueError, OverflowError, struct.error):
            self.searched, self._body = True, None
            self._take(iter({row[0]: row for row in _search(self.file)}.values()))
        if not self.names and MANIFEST not in self.others:
            cause = "it holds no archives" if self.others else "it is no zip file, or an empty one"
            raise ArchiveError(f"{self.file.name} is no collection: {cause}")

    def member(self, position: int) -> Member:
        place = self._places[4 * position : 4 * position + 4]
        return Member(self.file, self.names[position], *place)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def manifest(self) -> dict[str, str] | None:
        """The SHA-256 that each archive had when it was added, or None if there is no list."""
        if (member := self.others.get(MANIFEST)) is None:
            return None
        if checksum(content := member.open()) != member.crc:
            raise ArchiveError(f"{member} is damaged")
        lines = content.read(0, content.size).decode(errors="replace").split("\n")
        return {line[66:].removesuffix("\r"): line[:64] for line in lines if line.strip()}

    def is_as_written(self) -> bool:
        """Whether no byte has changed, as far as a seal tells. It reads the whole file."""
        if self._body is None:
            return not self.searched
        return checksum(Slice(self.file, 0, self._body[0], "")) == self._body[1]

    def _take(self, rows: Iterator[_Row]) -> None:
        self.names, self.others, self._places = list[str](), dict[str, Member](), array("q")
        for name, *place in rows:
            if name.endswith(SUFFIX) and not name.startswith("__MACOSX/"):
                self.names.append(name)
                self._places.extend(place)
            elif not name.endswith("/"):
                self.others[name] = Member(self.file, name, *place)

    def _listed(self) -> Iterator[_Row]:
        """Raises ValueError or struct.error if the central directory cannot be trusted."""
        count, size, offset, comment = _end_record(self.file)
        directory, at = self.file.read(offset, self.file.size - offset), 0
        if sealed := _SEAL.fullmatch(comment):
            self._body = offset, int(sealed[1], 16)
            if zlib.crc32(memoryview(directory)[:-SEAL_BYTES]) != int(sealed[2], 16):
                raise ValueError("the central directory has changed")
        elif len(comment) == SEAL_BYTES and (b"jaxspline" in comment or b"collection" in comment):
            raise ValueError("the seal is damaged")
        for _ in range(count):
            signature, method, crc, packed, whole, *lengths, start = _CENTRAL_HEADER.unpack_from(
                directory, at
            )
            if signature != b"PK\1\2":
                raise ValueError("no header begins here")
            name = directory[at + _CENTRAL_HEADER.size : at + _CENTRAL_HEADER.size + lengths[0]]
            if _IN_EXTRAS in (whole, packed, start):
                extras = memoryview(directory)[at + _CENTRAL_HEADER.size + len(name) :]
                _, packed, start = _widened(extras[: lengths[1]], whole, packed, start)
            yield decoded_name(name), start, packed, method, crc
            at += _CENTRAL_HEADER.size + sum(lengths)
        if at != size:
            raise ValueError("the central directory has other members than it says")


def is_zip(file: Ranges) -> bool:
    """Whether the file begins as a zip file does, or is named like one and is no archive."""
    opening = file.read(0, len(LOCAL_SIGNATURE))
    return opening == LOCAL_SIGNATURE or (file.name.lower().endswith(".zip") and opening != MAGIC)


def _end_record(file: Ranges) -> tuple[int, int, int, bytes]:
    """The number of members, the central directory's size and offset, and the comment."""
    for longest in SEAL_BYTES, _LONGEST_COMMENT:
        length = min(_END.size + longest, file.size)
        if (at := (tail := file.read(file.size - length, length)).rfind(b"PK\5\6")) >= 0:
            _, *numbers, stated = _END.unpack_from(tail, at)
            if len(comment := tail[at + _END.size :]) != stated:
                break
            wide = file.size - length + at - _END_64.size
            if (record := file.read(max(wide, 0), _END_64.size)).startswith(b"PK\6\6"):
                _, *numbers = _END_64.unpack_from(record)
            count, size, offset = numbers
            if not 0 <= file.size - offset - size <= _END_64.size + _END.size + stated:
                break
            return count, size, offset, comment
    raise ValueError("the file has no end record")


def _widened(extras: bytes | memoryview, *numbers: int) -> list[int]:
    """The numbers, with each that says so taken in turn from zip64's extra field."""
    at = 0
    while (field := struct.unpack_from("<HH", extras, at))[0] != 1:
        at += 4 + field[1]
    wide = list(struct.unpack_from(f"<{numbers.count(_IN_EXTRAS)}Q", extras, at + 4))
    return [wide.pop(0) if number == _IN_EXTRAS else number for number in numbers]


def _search(file: Ranges) -> Iterator[_Row]:
    """Every local header that makes sense. None is skipped on the word of another's size."""
    for base in range(0, file.size, _SEARCH_BYTES):
        chunk = file.read(base, _SEARCH_BYTES + LOCAL_HEADER.size + 2**17)
        for found in re.finditer(LOCAL_SIGNATURE, chunk[: _SEARCH_BYTES + 3]):
            try:
                at = found.start() + LOCAL_HEADER.size
                fields = LOCAL_HEADER.unpack_from(chunk, found.start())
                _, _, method, crc, packed, whole, length, extras = fields
                if packed == _IN_EXTRAS:
                    _, packed = _widened(chunk[at + length : at + length + extras], whole, packed)
                name = chunk[at : at + length].decode()
            except (struct.error, UnicodeDecodeError):
                continue
            if method in (STORED, DEFLATED) and name and "\0" not in name and packed <= file.size:
                yield name, base + found.start(), packed, method, crc
