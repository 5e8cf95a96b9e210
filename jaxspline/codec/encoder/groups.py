"""Cutting recordings into blocks, which decode alone, and groups of those, which share a model."""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxspline.codec import flat_runs
from jaxspline.codec.bitstream import layout
from jaxspline.codec.encoder.shares import FirstReading, Share
from jaxspline.codec.target import DEFAULT_PRDN, Target
from jaxspline.recording import Channel

# A block costs about 30 bytes of its own. At this length that is 1 to 2% of a typical archive.
_BLOCK_SECONDS = 180
# The bytes fall by about this power of the PRDN. Blocks grow to match, up to this multiple of the
# default's PRDN.
_BYTES_EXPONENT, _MOST_COARSENESS = 1.5, 4
_LEAST_LENGTH, _MOST_BLOCK_VALUES = 2**14, 2**19
# Padding and gaps distort the statistics by which a model is fitted. They get a group of their own
# if they take this share of a group, and so many segments. Inside it, a cut costs a second model.
_DEAD_AT_AN_END, _DEAD_INSIDE = (0.1, 2), (0.5, 60)
# A resting ECG has more than so many leads, and lasts under so many seconds.
_FEW_LEADS, _RESTING_SECONDS = 4, 15


class Group(NamedTuple):
    """Consecutive blocks of channels of one rate, which share a model and their steps.

    Attributes:
        indices: The channels' places in the recording.
        edges: Where the blocks start, and where the last one ends.
        safe: Whether the local rule applies.
        loaded: The samples, if they have been read already.
    """

    recording: int
    indices: tuple[int, ...]
    channels: list[Channel]
    edges: list[int]
    shares: list[Share]
    safe: bool
    loaded: Float[np.ndarray, "leads samples"] | None = None

    @property
    def values(self) -> int:
        return len(self.indices) * (self.edges[-1] - self.edges[0])

    @property
    def resting(self) -> bool:
        """Whether it is a resting ECG."""
        short = len(self.channels[0].samples) < _RESTING_SECONDS * self.channels[0].fs
        return short and len(self.indices) > _FEW_LEADS

    @property
    def brisk(self) -> bool:
        """Whether it is a resting ECG under the default target, which is coded with less effort.

        Its few beats repay no refinement, and each lead's search costs more than its samples do.
        """
        return self.safe and self.resting

    @property
    def extent(self) -> tuple[int, int]:
        return self.edges[0], self.edges[-1]

    @property
    def spans(self) -> list[slice]:
        """Each block's samples, counted from the group's first."""
        return [slice(a - self.edges[0], b - self.edges[0]) for a, b in pairwise(self.edges)]

    def read(self) -> Float[np.ndarray, "leads samples"]:
        if self.loaded is not None:
            return self.loaded
        return _read(self.channels, *self.extent)


def groups_of(recording: int, channels: Sequence[Channel], target: Target) -> Iterator[Group]:
    """The recording's groups in order of time. An RMS target reads a long record once before."""
    alike: dict[tuple[float, int], list[int]] = {}
    for index, channel in enumerate(channels):
        if len(channel.samples):
            alike.setdefault((channel.fs, len(channel.samples)), []).append(index)
    sets = [
        _groups(recording, tuple(indices[span]), [channels[i] for i in indices[span]], target)
        for indices in alike.values()
        for span in _even_spans(len(indices), layout.MOST_LEADS)
    ]
    return heapq.merge(*sets, key=lambda group: group.edges[0] / group.channels[0].fs)


def _even_spans(length: int, most: int) -> list[slice]:
    """The fewest nearly equal runs of at most `most`."""
    count = -(-length // most)
    return [slice(length * index // count, length * (index + 1) // count) for index in range(count)]


def _groups(
    recording: int, indices: tuple[int, ...], channels: list[Channel], target: Target
) -> Iterator[Group]:
    length, segment = len(channels[0].samples), layout.segment_length(channels[0].fs)
    coarseness = 1 if target.safe else max((target.prdn or 0) / DEFAULT_PRDN, 1)
    longest = round(_BLOCK_SECONDS * min(coarseness, _MOST_COARSENESS) ** _BYTES_EXPONENT) * segment
    longest = min(max(longest, _LEAST_LENGTH), _MOST_BLOCK_VALUES // len(indices))
    segments = max(longest // segment, 1)

    def block_edges(start: int, stop: int) -> list[int]:
        count = (stop - start) / segment
        return [*range(start, stop, segment * math.ceil(count / math.ceil(count / segments))), stop]

    edges = block_edges(0, length)
    most = max(min(layout.MOST_VALUES // len(indices), layout.MOST_LENGTH) // edges[1], 1)
    parts = [edges[span.start : span.stop + 1] for span in _even_spans(len(edges) - 1, most)]
    loaded, readings = None, [FirstReading(channel, target) for channel in channels]
    if not target.lossless and (target.safe or target.prdn or target.prd or target.rms):
        uncut, parts = parts, []
        for part in uncut:
            loaded, first = _read(channels, part[0], part[-1]), part[0]
            dead = dead_samples(channels, loaded, first)
            cuts = _around_dead_stretches(dead, segment)
            for start, stop in pairwise(cuts):
                parts.append(part if len(cuts) == 2 else block_edges(first + start, first + stop))
                for reading, samples, flags in zip(readings, loaded, dead, strict=True):
                    reading.add(samples[start:stop], flags[start:stop])
    loaded = loaded if len(parts) == 1 else None
    shares = zip(*(reading.shares(len(parts)) for reading in readings), strict=True)
    for part, own in zip(parts, shares, strict=True):
        yield Group(recording, indices, channels, part, list(own), target.safe, loaded)


def dead_samples(
    channels: list[Channel], samples: Float[np.ndarray, "leads samples"], first: int
) -> Bool[np.ndarray, "leads samples"]:
    return np.array(
        [flat_runs.dead_within(*row, first) for row in zip(channels, samples, strict=True)]
    )


def _around_dead_stretches(dead: Bool[np.ndarray, "leads samples"], segment: int) -> list[int]:
    """Both ends, and the edges of the whole segments that are worth a group of their own."""
    whole = np.logical_and.reduceat(dead.all(axis=0), np.arange(0, dead.shape[1], segment))
    cuts = {0, len(whole)}
    for start, stop in np.flatnonzero(np.diff(whole, prepend=False, append=False)).reshape(-1, 2):
        share, least = _DEAD_AT_AN_END if start == 0 or stop == len(whole) else _DEAD_INSIDE
        if stop - start >= max(share * len(whole), least):
            cuts |= {int(start), int(stop)}
    return [min(cut * segment, dead.shape[1]) for cut in sorted(cuts)]


def _read(channels: list[Channel], start: int, stop: int) -> Float[np.ndarray, "leads samples"]:
    return np.array([channel.samples[start:stop] for channel in channels], np.float64)
