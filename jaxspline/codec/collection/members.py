"""One file in a zip file, read by range. Python's zipfile would need the whole index for that."""

import hashlib
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxspline.codec.container.ranges import InMemory, Ranges, Slice, ranges
from jaxspline.errors import ArchiveError

STORED, DEFLATED = 0, 8
LOCAL_SIGNATURE = b"PK\3\4"
# Signature, flags, method, CRC-32, packed and unpacked size, lengths of the name and of the extras.
LOCAL_HEADER = struct.Struct("<4s2xHH4xIIIHH")
_EXTRAS_GUESS = 64  # bytes; with these, one request fetches a header and what follows it
_MOST_INFLATED = 2**30  # bytes; a deflated member has to be held in memory
_CHUNK = 2**22


def decoded_name(raw: bytes) -> str:
    """Many tools write UTF-8 without saying so. The zip format's own code page is 437."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp437")


class Member(NamedTuple):
    """A file whose local header is at `offset`, and which takes `size` bytes after it."""

    file: Ranges
    name: str
    offset: int
    size: int
    method: int
    crc: int

    def __str__(self) -> str:
        return f"{self.file.name}/{self.name}"

    def open(self, salvage: bool = False) -> Ranges:
        """Its content. A short one takes a single read, and a long one is read on demand."""
        usual = LOCAL_HEADER.size + len(self.name.encode())
        whole = self.size <= self.file.small
        head = self.file.read(self.offset, usual + _EXTRAS_GUESS + self.size * whole)
        start = self._start(head)
        content: Ranges = Slice(self.file, self.offset + (start or usual), self.size, str(self))
        if whole and len(data := head[start or usual :][: self.size]) == self.size:
            content = InMemory(data, str(self))
        if self.method != STORED:
            content = self._inflated(content)
        # Without its header, only the checksum shows that these bytes are still this member's.
        if not (start or salvage) and checksum(content) != self.crc:
            raise ArchiveError(f"{self} is damaged, or its collection changed since it was opened")
        return content

    def _start(self, head: bytes) -> int:
        """The length of its local header, or 0 if that is not this member's."""
        if len(head) < LOCAL_HEADER.size:
            return 0
        signature, _, _, crc, _, _, length, extras = LOCAL_HEADER.unpack_from(head)
        name = decoded_name(head[LOCAL_HEADER.size :][:length])
        own = (signature, name) == (LOCAL_SIGNATURE, self.name) and crc in (0, self.crc)
        return own * (LOCAL_HEADER.size + length + extras)

    def _inflated(self, content: Ranges) -> Ranges:
        if self.method != DEFLATED:
            raise ArchiveError(f"{self} is packed by another method than deflate; unpack it")
        try:
            data = zlib.decompressobj(-15).decompress(content.read(0, self.size), _MOST_INFLATED)
        except zlib.error as error:
            raise ArchiveError(f"{self} is damaged or encrypted: {error}") from error
        if len(data) == _MOST_INFLATED:
            raise ArchiveError(f"{self} is too large to read while deflated; unpack it")
        return InMemory(data, str(self))


def opened(archive: Path | Member, salvage: bool = False) -> Ranges:
    return archive.open(salvage) if isinstance(archive, Member) else ranges(archive)


def chunks(file: Ranges) -> Iterator[bytes]:
    return (file.read(offset, _CHUNK) for offset in range(0, file.size, _CHUNK))


def checksum(file: Ranges) -> int:
    crc = 0
    for chunk in chunks(file):
        crc = zlib.crc32(chunk, crc)
    return crc


def sha256(file: Ranges) -> str:
    digest = hashlib.sha256()
    for chunk in chunks(file):
        digest.update(chunk)
    return digest.hexdigest()
