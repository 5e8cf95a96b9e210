"""Cutting recordings into block groups, and handing each group its share of the error target."""

import heapq
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxspline.codec import flat_runs
from jaxspline.codec.bitstream import layout
from jaxspline.codec.blocks import ErrorSums, total
from jaxspline.codec.target import DEFAULT_PRDN, WINDOW_FACTOR, Target, allowed_rms, bounds
from jaxspline.codec.waveform import WaveformTest
from jaxspline.recording import Channel

# A block costs about 30 bytes of its own. At this length that is 1 to 2% of a typical archive.
_BLOCK_SECONDS = 180
_LEAST_LENGTH, _MOST_BLOCK_VALUES = 2**14, 2**19
# Padding and gaps distort the statistics by which a model is fitted. They get a group of their own
# if they take this share of a group, and so many segments. Inside it, a cut costs a second model.
_DEAD_AT_AN_END, _DEAD_INSIDE = (0.1, 2), (0.5, 60)


class Share(NamedTuple):
    """What the target allows one channel in one group, in stored steps.

    Attributes:
        rms: The RMS error allowed to the live samples, or inf. Flat runs need none of it.
        samples: The group's squared errors may sum to this many times `rms**2`.
        window: The RMS error allowed to any one second, or inf.
        max_error: The bound on every sample, or inf. 0 is lossless.
        waveform: False if the default target finds that the channel is none, and so keeps it.
    """

    max_error: float
    rms: float = math.inf
    samples: float = 0.0
    window: float = math.inf
    waveform: bool = True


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
    # A coarser target gives fewer bytes a second, and so needs longer blocks for the same share.
    coarseness = 1 if target.safe else min(max((target.prdn or 0) / DEFAULT_PRDN, 1), 4) ** 1.5
    longest = round(_BLOCK_SECONDS * coarseness) * segment
    segments = max(
        min(max(longest, _LEAST_LENGTH), _MOST_BLOCK_VALUES // len(indices)) // segment, 1
    )

    def block_edges(start: int, stop: int) -> list[int]:
        count = (stop - start) / segment
        return [*range(start, stop, segment * math.ceil(count / math.ceil(count / segments))), stop]

    edges = block_edges(0, length)
    most = max(min(layout.MOST_VALUES // len(indices), layout.MOST_LENGTH) // edges[1], 1)
    parts = [edges[span.start : span.stop + 1] for span in _even_spans(len(edges) - 1, most)]
    loaded, surveys = None, [_Survey(channel, target) for channel in channels]
    if not target.lossless and (target.safe or target.prdn or target.prd or target.rms):
        uncut, parts = parts, []
        for part in uncut:
            loaded, first = _read(channels, part[0], part[-1]), part[0]
            dead = dead_samples(channels, loaded, first)
            cuts = _around_dead_stretches(dead, segment)
            for start, stop in pairwise(cuts):
                parts.append(part if len(cuts) == 2 else block_edges(first + start, first + stop))
                for survey, samples, flags in zip(surveys, loaded, dead, strict=True):
                    survey.add(samples[start:stop], flags[start:stop])
    loaded = loaded if len(parts) == 1 else None
    shares = zip(*(survey.shares(len(parts)) for survey in surveys), strict=True)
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


def moments_of(samples: Float[np.ndarray, " samples"]) -> ErrorSums:
    """The count, mean and spread of the samples that are present."""
    present = samples[samples == samples] if np.isnan(samples.min()) else samples
    if not len(present):
        return ErrorSums()
    exponent = math.frexp(max(present.max(), -present.min()))[1] - 1
    scaled = np.ldexp(present, -exponent) if abs(exponent) > 1000 else present * 2.0**-exponent
    first = float(scaled[0])
    scaled -= first
    scaled -= (shift := float(scaled.sum()) / len(scaled))
    return ErrorSums(len(scaled), first + shift, float(scaled @ scaled), scale=2.0**exponent)


class _Survey:
    """What a first reading of one channel tells of the error that it may have."""

    def __init__(self, channel: Channel, target: Target) -> None:
        self.channel, self.target, self.waveform = channel, target, WaveformTest(channel)
        self.present: list[ErrorSums] = []
        self.live: list[ErrorSums] = []

    def add(
        self, samples: Float[np.ndarray, " samples"], dead: Bool[np.ndarray, " samples"]
    ) -> None:
        self.present.append(moments := moments_of(samples))
        self.live.append(moments_of(np.where(dead, np.nan, samples)) if dead.any() else moments)
        if self.target.safe:
            self.waveform.add(samples)

    def shares(self, groups: int) -> list[Share]:
        max_error = bounds(self.target, self.channel).max_error
        if not self.present:
            return [Share(max_error)] * groups
        if self.target.safe and not self.waveform.passed:
            return [Share(0.0, waveform=False)] * groups
        present, live = total(self.present), total(self.live)
        # One more sample in each group, so that none is left without a share.
        counts = [part.count + 1 for part in self.live]
        rms = (allowed := self._allowed_rms(present)) * math.sqrt(present.count / sum(counts))
        if self.target.safe:  # the step to the padding must not pass for signal
            rms = min(rms, self._allowed_rms(live))
        return [Share(max_error, rms, count, WINDOW_FACTOR * allowed) for count in counts]

    def _allowed_rms(self, sums: ErrorSums) -> float:
        return allowed_rms(self.target, self.channel, sums.mean * sums.scale, sums.deviation)
