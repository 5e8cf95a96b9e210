"""A patch: the bytes in which a file differs from what its parts give.

Parts need only be nearly right, so no format has a case for each of its oddities. EDF's time
stamps, the samples before a skew and a half-written last frame all end up here.
"""

from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np

from jaxspline.errors import InputError
from jaxspline.formats.description import parts

_CHUNK = 2**22
MOST_ENTRIES = 2**24  # two weeks of EDF+ records of a second have 11 million bytes of time stamps
# An entry gives its distance from the last in 16 bits, so one that changes nothing bridges a gap.
_LONGEST_STEP = 2**16 - 1


def patch_for(file: IO[bytes], size: int, predicted: Iterable[bytes]) -> dict[str, Any]:
    """The keys that turn `predicted` into the file's `size` bytes; none if they are equal."""
    length, last, count, steps, changes = 0, 0, 0, [], []

    def counted() -> Iterator[bytes]:
        nonlocal length
        for piece in predicted:
            length += len(piece)
            yield piece

    for offset, piece in _fitted(stream := counted(), size):
        if len(actual := file.read(len(piece))) < len(piece):
            raise InputError("a file became shorter while it was being read")
        if actual == piece:
            continue
        change = np.frombuffer(actual, np.uint8) ^ np.frombuffer(piece, np.uint8)
        places = np.flatnonzero(change)
        bridges, rest = np.divmod(np.diff(places + offset, prepend=last), _LONGEST_STEP)
        own, last = np.cumsum(bridges + 1) - 1, offset + int(places[-1])
        steps.append(np.full(own[-1] + 1, _LONGEST_STEP, "<u2"))
        changes.append(np.zeros(own[-1] + 1, np.uint8))
        steps[-1][own], changes[-1][own] = rest, change[places]
        if (count := count + len(steps[-1])) > MOST_ENTRIES:
            raise InputError(parts.TOO_MUCH)
    resized = length + sum(map(len, stream)) != size
    data = b"".join(each.tobytes() for each in (*steps, *changes))
    patch = {"patch": parts.pack(data, quick=True)} if data else {}
    return patch | ({"size": size} if resized or patch else {})


def patched(predicted: Iterable[bytes], size: int, patch: str | None) -> Iterator[bytes]:
    data = parts.unpack(patch, 3 * MOST_ENTRIES) if patch else b""
    count = len(data) // 3
    places = np.cumsum(np.frombuffer(data, "<u2", count), dtype=np.int64)
    changes = np.frombuffer(data, np.uint8, count, 2 * count)
    places, changes = places[changes > 0], changes[changes > 0]
    for offset, piece in _fitted(predicted, size):
        own = slice(*np.searchsorted(places, [offset, offset + len(piece)]))
        values = np.frombuffer(piece, np.uint8).copy()
        values[places[own] - offset] ^= changes[own]
        yield values.tobytes()


def _fitted(pieces: Iterable[bytes], size: int) -> Iterator[tuple[int, bytes]]:
    """Each piece and its offset, cut off at `size` bytes or filled up to them with zeros."""
    offset = 0
    for piece in pieces:
        if offset >= size:
            return
        yield offset, piece[: size - offset]
        offset += len(piece)
    if size - offset > MOST_ENTRIES:
        raise InputError(parts.TOO_MUCH)
    for start in range(offset, size, _CHUNK):
        yield start, bytes(min(_CHUNK, size - start))
