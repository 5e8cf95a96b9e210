"""Ranges of an archive's samples: which blocks they need, decoded on several threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxspline.codec.blocks import Block
from jaxspline.codec.container.layout import Entry
from jaxspline.codec.container.reader import Archive
from jaxspline.codec.target import Target
from jaxspline.codec.threads import batches, map_threads
from jaxspline.errors import ArchiveError
from jaxspline.recording import Channel

# A lazy reader keeps this many decoded values of each set of channels (128 MiB), or one block.
KEPT_VALUES = 2**24
# Reading front to back decodes this many values ahead for each thread, some milliseconds' work.
AHEAD_VALUES = 2**19
# A header costs nothing to forge, so the samples that salvage makes up as missing are bounded by
# the file's size: a fixed number, and ten times what a byte of a well compressed ECG holds.
LOST_VALUES = 2**22
LOST_VALUES_A_BYTE = 2**10

Decoded = Float[np.ndarray, "channels samples"]


class SampleReader:
    """Reads the chosen `ranges` of samples, which are a start and a stop for each channel.

    Attributes:
        lost: With salvage, the ranges that no intact block holds, in seconds from the archive's
            first sample. A block that fails to decode joins them when it is read.
    """

    def __init__(self, archive: Archive, ranges: dict[int, tuple[int, int]], jobs: int) -> None:
        self._archive, self._ranges, self._jobs = archive, ranges, jobs
        self._kept: dict[tuple[int, ...], dict[int, Decoded | None]] = {}
        self._position = {channel: -1 for channel in ranges}
        self._failed: set[Entry] = set()
        self._may_lose = LOST_VALUES + LOST_VALUES_A_BYTE * archive.size
        self.lost: list[dict[str, Any]] = []
        for channel, (start, stop) in ranges.items() if archive.salvage else ():
            for first, last in archive.lost(channel, start, stop):
                self._lose(channel, first, last)

    def read_all(self) -> list[Float[np.ndarray, " samples"]]:
        """All the ranges, with each block decoded once and then dropped."""
        needs = {c: self._archive.overlapping(c, *span) for c, span in self._ranges.items()}
        wanted = list({entry[:2]: entry for each in needs.values() for entry in each}.values())
        whole = {entry[:2]: self._fills(entry) for entry in wanted}
        values = {
            channel: self._blank(*self._ranges[channel])
            for channel, entries in needs.items()
            if len(entries) != 1 or not whole[entries[0][:2]]
        }

        def restore(entry: Entry) -> None:
            ranges = {c: self._ranges[c] for c in entry.channels if c in self._ranges}
            first = max(min(start for start, _ in ranges.values()), entry.start)
            last = min(max(stop for _, stop in ranges.values()), entry.stop)
            block = self._decode(entry, slice(first - entry.start, last - entry.start))
            for channel, row in zip(entry.channels, () if block is None else block, strict=False):
                if channel in values:
                    _copy(row, first, values[channel], ranges[channel][0])
                elif channel in ranges:
                    values[channel] = row

        map_threads(restore, wanted, self._threads_for(wanted))
        self.lost.sort(key=lambda lost: (lost["channel"], lost["start"]))
        return [values[channel] for channel in self._ranges]

    def _fills(self, entry: Entry) -> bool:
        """Whether all of the block is asked for, and no more, so that it need not be copied."""
        whole = entry.start, entry.stop
        return not self._archive.salvage and all(
            self._ranges.get(c) == whole for c in entry.channels
        )

    def read(self, channel: int, start: int, stop: int) -> Float[np.ndarray, " samples"]:
        """Some of a range. Its blocks are kept, as the other channels are likely to be next."""
        values, entries = self._blank(start, stop), self._archive.overlapping(channel, start, stop)
        in_order, self._position[channel] = self._position[channel] == start, stop
        if not entries:
            return values
        kept = self._kept.get(entries[0].channels, {})
        if in_order and self._jobs > 1 and entries[-1].start not in kept:
            entries = entries + self._following(channel, entries[-1])
        decoded = kept
        runs = (run for _, run in groupby(entries, lambda entry: entry.channels))
        for batch in (each for run in runs for each in batches(run, _values, KEPT_VALUES)):
            new = [entry for entry in batch if entry.start not in kept]
            if new:
                blocks = map_threads(self._decode, new, self._threads_for(new))
                decoded = {entry.start: kept.get(entry.start) for entry in batch}
                decoded.update(zip((entry.start for entry in new), blocks, strict=True))
                self._kept[batch[0].channels] = decoded
            for entry in batch:
                if (block := (decoded if new else kept)[entry.start]) is not None:
                    _copy(block[entry.channels.index(channel)], entry.start, values, start)
        return values

    def _following(self, channel: int, last: Entry) -> list[Entry]:
        ahead = min(AHEAD_VALUES * self._jobs, KEPT_VALUES // 2) // len(last.channels)
        stop = min(last.stop + ahead, self._ranges[channel][1])
        return self._archive.overlapping(channel, last.stop, stop)

    def _threads_for(self, entries: list[Entry]) -> int:
        """Starting threads for a window across two short blocks would cost more than it saves."""
        return min(self._jobs, 1 + 4 * sum(map(_values, entries)) // AHEAD_VALUES)

    def _blank(self, start: int, stop: int) -> Float[np.ndarray, " samples"]:
        return np.full(stop - start, np.nan) if self._archive.salvage else np.empty(stop - start)

    def _decode(self, entry: Entry, span: slice = slice(None)) -> Decoded | None:
        """The block's values in `span`, or None if salvage passes over it."""
        archive = self._archive
        decode = coder(archive.header.target)
        try:
            with archive.reporting():
                block, missing = archive.block(entry)
                values = decode(archive.version, block, entry.model, archive.header.channels, span)
        except ArchiveError:
            if not archive.salvage:
                raise
            self._pass_over(entry)
            return None
        return values if missing is None else np.where(missing[:, span], np.nan, values)

    def _pass_over(self, entry: Entry) -> None:
        if entry not in self._failed:
            self._failed.add(entry)
            for channel in sorted(self._ranges.keys() & entry.channels):
                start, stop = self._ranges[channel]
                if (first := max(start, entry.start)) < (last := min(stop, entry.stop)):
                    self._lose(channel, first, last)

    def _lose(self, channel: int, start: int, stop: int) -> None:
        archive = self._archive
        fs = archive.header.channels[channel].fs
        self.lost.append({"channel": channel, "start": start / fs, "end": stop / fs})
        self._may_lose -= stop - start
        if self._may_lose < 0:
            held = [entry for entry in archive.blocks[channel] if entry not in self._failed]
            advice = (
                f"pass `start` and `end` within the intact {held[0].start / fs:g} to "
                f"{held[-1].stop / fs:g} s"
                if held
                else f"no block of channel {channel} is intact"
            )
            raise ArchiveError(
                f"{archive.source.name} has lost {stop - start:,} samples or more, too many to "
                f"restore as missing from {archive.size:,} bytes; {advice}"
            )


def coder(target: Target) -> Callable[[int, Block, bytes, Sequence[Channel], slice], Decoded]:
    """The `decode` of the coder that an archive with this target was written by."""
    if target.knots:
        from jaxspline.codec.per_beat.payload import decode
    else:
        from jaxspline.codec.bitstream import decode
    return decode


def _values(entry: Entry) -> int:
    return len(entry.channels) * (entry.stop - entry.start)


def _copy(
    decoded: Float[np.ndarray, " some"],
    origin: int,
    values: Float[np.ndarray, " samples"],
    start: int,
) -> None:
    """Copy what a channel's samples from `origin` on hold of those from `start` on."""
    first, last = max(start, origin), min(start + len(values), origin + len(decoded))
    if first < last:
        values[first - start : last - start] = decoded[first - origin : last - origin]


@dataclass(frozen=True)
class View:
    """The samples of an archive's channel from `start` to `stop`, decoded on demand."""

    reader: SampleReader
    channel: int
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, span: slice, /) -> Float[np.ndarray, " samples"]:
        if not isinstance(span, slice):
            raise TypeError("lazy samples are read by slices, such as samples[10:20]")
        if not (wanted := range(self.start, self.stop)[span]):
            return np.zeros(0)
        first, last = sorted((wanted[0], wanted[-1]))
        return self.reader.read(self.channel, first, last + 1)[:: wanted.step]
