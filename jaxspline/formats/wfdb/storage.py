"""The storage formats of WFDB signal files."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from jaxtyping import Int, UInt8

from jaxspline.errors import InputError
from jaxspline.formats.samples import pack_24, read_bytes, spans, unpack_24

BITS = {
    8: 32, 16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12, 310: 10, 311: 10,
    508: 8, 516: 16, 524: 24,
}  # fmt: skip
FLAC = (508, 516, 524)
STEPS = 8  # the format that stores each sample's difference from the one before
WRITTEN = (80, 212, 16, 24, 32)  # narrowest first
# The smallest whole group of samples, and its bytes.
_GROUPS = {
    8: (1, 1), 16: (1, 2), 24: (1, 3), 32: (1, 4), 61: (1, 2), 80: (1, 1), 160: (1, 2),
    212: (2, 3), 310: (3, 4), 311: (3, 4),
}  # fmt: skip
_PLAIN = {8: "i1", 16: "<i2", 32: "<i4", 61: ">i2"}
_SHORT = 2**18  # samples of a file that is read whole, whatever part is asked for


def marker(storage: int) -> int:
    """The value that stands for a missing sample: the least that the format holds."""
    return -(1 << (BITS[storage] - 1))


def group(storage: int) -> int:
    """The fewest samples that fill whole bytes."""
    return _GROUPS[storage][0]


def value_limits(storage: int) -> tuple[int, int]:
    return marker(storage) + 1, -marker(storage) - 1


def matlab_prolog(signals: int, frames: int) -> bytes:
    """What makes a file in format 16 a MATLAB file too: the head of one matrix, `val`."""
    return struct.pack("<5i4s", 30, signals, frames, 0, 4, b"val") if frames < 2**31 else b""


def unpack(data: UInt8[np.ndarray, " bytes"], storage: int) -> Int[np.ndarray, " samples"]:
    """The samples in whole groups of bytes."""
    if storage in _PLAIN:
        return data.view(_PLAIN[storage])
    if storage == 24:
        return unpack_24(data)
    if storage in (80, 160):
        return data.view("u1" if storage == 80 else "<u2").astype(np.int32) + marker(storage)
    if storage == 212:
        return _unpack_212(data)
    if storage == 310:
        first, second = data.view("<u2").reshape(-1, 2).astype(np.int32).T
        parts = [first >> 1, second >> 1, first >> 11 | (second >> 11) << 5]
    else:
        word = data.view("<i4")
        parts = [word, word >> 10, word >> 20]
    sign = -marker(storage)
    return ((np.stack(parts, axis=1).ravel() & (2 * sign - 1)) ^ sign) - sign


def _unpack_212(data: UInt8[np.ndarray, " bytes"]) -> Int[np.ndarray, " samples"]:
    """Two samples share their middle byte. Each is moved to the top of 16 bits for its sign."""
    low, shared, high = (data[k::3].astype(np.int16) for k in range(3))
    pairs = np.empty((len(low), 2), np.int16)
    pairs[:, 0] = shared << 12 >> 4 | low
    pairs[:, 1] = (shared & 240) << 8 >> 4 | high
    return pairs.ravel()


def pack(values: Int[np.ndarray, " samples"], storage: int) -> bytes:
    """The bytes of samples in any format but FLAC. Those of format 8 must be steps already."""
    if storage in _PLAIN:
        return values.astype(_PLAIN[storage]).tobytes()
    if storage == 24:
        return pack_24(values).tobytes()
    if storage in (80, 160):
        return (values - marker(storage)).astype("u1" if storage == 80 else "<u2").tobytes()
    samples = _GROUPS[storage][0]
    bits = np.pad(values, (0, -len(values) % samples)) & ((1 << BITS[storage]) - 1)
    first, second, *rest = bits.reshape(-1, samples).T
    if storage == 212:
        groups = np.empty((len(first), 3), np.uint8)
        groups[:, 0], groups[:, 1], groups[:, 2] = first, first >> 8 | second >> 8 << 4, second
    elif storage == 310:
        words = [first << 1 | (rest[0] & 31) << 11, second << 1 | rest[0] >> 5 << 11]
        groups = np.stack(words, axis=1).astype("<u2")
    else:
        groups = (first | second << 10 | rest[0] << 20).astype("<u4")
    return groups.tobytes()[: packed_size(len(values), storage)]


def packed_size(count: int, storage: int) -> int:
    """The bytes that `count` samples need."""
    samples, size = _GROUPS[storage]
    groups, rest = divmod(count, samples)
    return groups * size + (2 * rest if storage == 310 else -(-rest * size // samples))


class SignalFile:
    """The frames of one signal file, whose signals have `counts` samples a frame."""

    def __init__(self, path: Path, storage: int, offset: int, counts: Sequence[int]) -> None:
        self.path, self.storage, self.offset, self.counts = path, storage, offset, counts
        self.width = sum(counts)
        self.size = path.stat().st_size - offset
        self.frames = self._count_flac() if storage in FLAC else self._count()

    def _count(self) -> int:
        samples, size = _GROUPS[self.storage]
        groups, rest = divmod(max(self.size, 0), size)
        # Format 310 spreads its second sample over the third and fourth byte.
        last = rest // 2 if self.storage == 310 else rest * samples // size
        return (groups * samples + last) // self.width

    def spare_bytes(self, frames: int) -> int:
        """The bytes after `frames` frames, other than those that fill up their last group."""
        if self.storage in FLAC:
            return 0
        samples, size = _GROUPS[self.storage]
        return max(self.size - -(-frames * self.width // samples) * size, 0)

    def _count_flac(self) -> int:
        import soundfile

        try:
            info = soundfile.info(self.path)
        except soundfile.SoundFileError as error:
            raise InputError(f"{self.path} is not the FLAC file that its header says") from error
        self.depth = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}.get(info.subtype, 32)
        if (
            info.format != "FLAC"
            or info.channels != len(self.counts)
            or len(set(self.counts)) > 1
            or self.depth > BITS[self.storage]
        ):
            raise InputError(f"{self.path} does not hold the signals that its header describes")
        return max(info.frames - self.offset, 0) // self.counts[0]

    def signal(self, index: int, start: int, stop: int) -> Int[np.ndarray, " samples"]:
        """The values of one signal in frames `start` to `stop`."""
        first, last = (0, self.frames) if self.frames * self.width <= _SHORT else (start, stop)
        frames, count = _frames(self, first, last), self.counts[index]
        if self.storage in FLAC:
            return frames[(start - first) * count : (stop - first) * count, index]
        column = sum(self.counts[:index])
        return frames[start - first : stop - first, column : column + count].reshape(-1)

    def read_packed(self, start: int, stop: int) -> Int[np.ndarray, "frames width"]:
        samples, size = _GROUPS[self.storage]
        first, skip = divmod(start * self.width, samples)
        count = (-(-stop * self.width // samples) - first) * size
        present = min(count, self.size - first * size)  # the last group may be incomplete
        data = read_bytes(self.path, self.offset + first * size, present)
        values = unpack(
            np.pad(data, (0, count - present)) if present < count else data, self.storage
        )
        return values[skip : skip + (stop - start) * self.width].reshape(-1, self.width)

    def read_flac(self, start: int, stop: int) -> Int[np.ndarray, "samples signals"]:
        import soundfile

        count = self.counts[0]
        wanted = (stop - start) * count
        try:
            values, _ = soundfile.read(
                self.path, wanted, self.offset + start * count, dtype="int32", always_2d=True
            )
        except soundfile.SoundFileError as error:
            raise InputError(f"{self.path} is damaged: {error}") from error
        if len(values) < wanted:
            raise InputError(f"{self.path} is truncated; copy it again")
        return values >> (32 - self.depth)


# The signals of a file ask for the same frames in turn. One cache serves all files, since a
# record may have thousands of segments.
@lru_cache(maxsize=8)
def _frames(file: SignalFile, start: int, stop: int) -> Int[np.ndarray, "rows columns"]:
    return file.read_flac(start, stop) if file.storage in FLAC else file.read_packed(start, stop)


class Differences:
    """One signal of format 8, which stores steps. Running sums give access to any frame."""

    def __init__(self, file: SignalFile, index: int, initial: int) -> None:
        self.file, self.index = file, index
        self.starts, self.sums, self.peak = [0], [initial], abs(initial)
        for start, stop in spans(file.frames, file.width * 16):
            values = self.sums[-1] + np.cumsum(file.signal(index, start, stop), dtype=np.int64)
            self.peak = max(self.peak, int(np.abs(values).max()))
            self.starts.append(stop)
            self.sums.append(int(values[-1]))

    def read(self, start: int, stop: int) -> Int[np.ndarray, " samples"]:
        nearest = int(np.searchsorted(self.starts, start, side="right")) - 1
        steps = self.file.signal(self.index, self.starts[nearest], stop)
        skip = (start - self.starts[nearest]) * self.file.counts[self.index]
        return (self.sums[nearest] + np.cumsum(steps, dtype=np.int64))[skip:]
