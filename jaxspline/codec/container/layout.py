"""What reading an archive's frames gives, whatever its version: where everything lies."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxspline.codec.container import limits, wire
from jaxspline.codec.container.frames import Frame
from jaxspline.codec.container.header import Header
from jaxspline.codec.container.source import Source
from jaxspline.codec.container.summary import Summary
from jaxspline.errors import ArchiveError
from jaxspline.recording import Channel


class Entry(NamedTuple):
    """A block: the samples that it holds, and where its bytes are.

    Attributes:
        checksum: The CRC-32 of the `size` bytes at `offset`, continued from `seed`.
        has_gaps: Whether those bytes begin with the places of missing samples.
    """

    channels: tuple[int, ...]
    start: int
    stop: int
    offset: int
    size: int
    checksum: int
    has_gaps: bool
    model: bytes = b""
    seed: int = 0

    def read(self, source: Source) -> bytes:
        """The block's bytes, once their checksum has matched."""
        data = source.read(self.offset, self.size)
        if len(data) != self.size or zlib.crc32(data, self.seed) != self.checksum:
            raise ArchiveError(f"the block at byte {self.offset:,} fails its checksum")
        return data


@dataclass
class Layout:
    """An archive's header, each channel's blocks, the annotation frames and the summary.

    Attributes:
        end: With salvage, the byte after the last intact frame or block.
    """

    header: Header
    summary: Summary | None = None
    annotation_frames: list[Frame] = field(default_factory=list)
    end: int = 0

    def __post_init__(self) -> None:
        self.blocks: list[list[Entry]] = [[] for _ in self.header.channels]
        self._count = 0

    def add(self, entries: Sequence[Entry]) -> None:
        """Note blocks of the same channels."""
        channels = entries[0].channels if entries else ()
        self._count += len(entries) * len(channels)
        if self._count > limits.CHANNEL_BLOCKS:
            raise ArchiveError(f"its channels have more than {limits.CHANNEL_BLOCKS:,} blocks")
        for index in channels:
            self.blocks[index] += entries

    def append(self, entries: Sequence[Entry]) -> None:
        """Note consecutive blocks, which must begin where their channels have come to."""
        first = entries[0]
        if any(self._covered(index) != first.start for index in first.channels):
            raise ArchiveError(f"the block at byte {first.offset:,} is out of order")
        self.add(entries)

    @property
    def has_last_blocks(self) -> bool:
        channels = enumerate(self.header.channels)
        return all(self._covered(index) == len(channel.samples) for index, channel in channels)

    def check_complete(self) -> None:
        if not self.has_last_blocks:
            raise ArchiveError("it ends too early, before its last block")

    def put_in_order(self) -> None:
        """Sort each channel's blocks by time, and drop any that overlaps an earlier one."""
        for index, entries in enumerate(self.blocks):
            kept: list[Entry] = []
            for entry in sorted(entries, key=lambda entry: entry.start):
                if not kept or entry.start >= kept[-1].stop:
                    kept.append(entry)
            self.blocks[index] = kept

    def _covered(self, index: int) -> int:
        return self.blocks[index][-1].stop if self.blocks[index] else 0


def pack_channels(indices: Sequence[int]) -> bytes:
    """A list of channels as runs of consecutive indices."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and sum(runs[-1]) == index:
            runs[-1][1] += 1
        else:
            runs.append([index, 1])
    return wire.varint(len(runs), *(number for run in runs for number in run))


def unpack_channels(cursor: wire.Cursor, n_channels: int) -> tuple[int, ...]:
    indices: list[int] = []
    for _ in range(min(cursor.varint(), n_channels + 1)):
        first, count = cursor.varint(), cursor.varint()
        if count == 0 or max(first, len(indices)) + count > n_channels:
            raise ArchiveError("a block names channels that the header lacks")
        indices += range(first, first + count)
    return tuple(indices)


def check_blocks(entries: Sequence[Entry], channels: Sequence[Channel]) -> None:
    """Check consecutive blocks of the same channels against the header and the limits."""
    indices = entries[0].channels
    if len(set(indices)) != len(indices) or len({channels[i].fs for i in indices}) != 1:
        raise ArchiveError("a block's channels do not go together")
    longest = limits.BLOCK_VALUES // len(indices)
    if not all(1 <= entry.stop - entry.start <= longest for entry in entries):
        raise ArchiveError(f"a block must hold 1 to {limits.BLOCK_VALUES:,} values")
    if any(entry.size > limits.BLOCK_BYTES for entry in entries):
        raise ArchiveError("a block claims more bytes than the format allows")
    if any(entries[-1].stop > len(channels[index].samples) for index in indices):
        raise ArchiveError("a block runs past the end of its channel")
