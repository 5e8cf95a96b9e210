"""Joining the segments of a WFDB record into whole channels, with gaps as missing samples."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline.errors import InputError
from jaxspline.formats.limits import check_gaps, check_size
from jaxspline.formats.metadata import adc_bits, compact
from jaxspline.formats.samples import LazySamples
from jaxspline.formats.wfdb.header import ABSENT, Header, beside, read_header
from jaxspline.formats.wfdb.segment import Segment
from jaxspline.recording import Channel


class Piece(NamedTuple):
    """A segment's channel, and the samples of the whole record that it fills."""

    start: int
    length: int
    channel: Channel


class JoinedSamples(LazySamples):
    """Pieces on the scale `gain` and `baseline`, or in physical units if `gain` is None."""

    def __init__(
        self, pieces: Sequence[Piece], length: int, gain: float | None, baseline: float
    ) -> None:
        self.pieces, self.length, self.gain, self.baseline = pieces, length, gain, baseline

    def read(self, start: int, stop: int) -> Float[np.ndarray, " samples"]:
        values = np.full(stop - start, np.nan)
        first = max(bisect_right(self.pieces, start, key=lambda piece: piece.start) - 1, 0)
        for origin, length, channel in self.pieces[first:]:
            if origin >= stop:
                break
            low, high = max(start, origin), min(stop, origin + length)
            if low < high:
                part = channel.samples[low - origin : high - origin] - channel.baseline
                if self.gain is None:
                    part /= channel.gain
                else:
                    part = part * round(self.gain / channel.gain) + self.baseline
                values[low - start : high - start] = part
        return values


class Placed(NamedTuple):
    """A segment's header, and the frames of the whole record that it covers."""

    name: str
    header: Header
    start: int
    frames: int


class Track(NamedTuple):
    """A channel of the whole record: the signal that describes it, and those that fill it."""

    model: tuple[Placed, int]
    members: list[tuple[Placed, int]]


def place_segments(master: Header, open_header: Callable[[str], Header]) -> list[Placed]:
    """The segments but for gaps. Their comments and start are added to `master`."""
    frames = sum(length for _, length in master.segments)
    if master.frames and master.frames != frames:
        raise InputError(
            f"{master.path} announces {master.frames:,} frames, but its segments have {frames:,}"
        )
    master.frames, placed, position = frames, [], 0
    headers: dict[str, Header] = {}
    known = set(master.comments)
    for name, length in master.segments:
        if name != ABSENT:
            if (header := headers.get(name)) is None:
                headers[name] = header = open_header(name)
                if header.segments or not math.isclose(header.rate, master.rate, rel_tol=1e-9):
                    raise InputError(f"{header.path} is not a plain segment at {master.rate:g} Hz")
                header.rate = master.rate
                master.comments += [text for text in header.comments if text not in known]
                known.update(header.comments)
            if position == 0:
                master.start = master.start or header.start
            placed.append(Placed(name, header, position, length))
        position += length
    return placed


def find_tracks(master: Header, segments: Sequence[Placed]) -> list[Track]:
    """Match signals by name if the first segment gives a layout, and else by position."""
    variable = any(name != ABSENT and length == 0 for name, length in master.segments[:1])
    models: dict[object, tuple[Placed, int]] = {}
    members: dict[object, dict[tuple[str, int], list[tuple[Placed, int]]]] = {}
    for segment in segments:
        if not variable and segment.header.width != master.width:
            raise InputError(
                f"{segment.header.path} lacks the {master.width} signals of its record"
            )
        seen: Counter[str] = Counter()
        for index, signal in enumerate(segment.header.signals):
            seen[signal.name] += 1
            key: object = (signal.name, seen[signal.name]) if variable else index
            models.setdefault(key, (segment, index))
            if segment.frames:
                kinds = members.setdefault(key, {})
                kinds.setdefault((signal.unit, signal.count), []).append((segment, index))
    tracks = []
    for key, (segment, index) in models.items():
        groups = list(members.get(key, {}).values())
        if len(groups) > 1:
            name = segment.header.signals[index].name
            master.notes.append(
                f"{name} changes its unit or rate, so it became {len(groups)} channels"
            )
        tracks += [Track(group[0], group) for group in groups] or [Track((segment, index), [])]
    return tracks


def read_segments(master: Header, encoding: str | None) -> list[Placed]:
    def open_header(name: str) -> Header:
        path = beside(master.path, f"{name}.hea")
        if not path.is_file():
            raise InputError(f"{path} is missing; {master.path.name} names it as a segment")
        return read_header(path, encoding)

    return place_segments(master, open_header)


def join_segments(
    master: Header, placed: Sequence[Placed]
) -> tuple[list[Channel], dict[str, Segment]]:
    """The record's channels, and each segment by its name. Notes are added to `master`."""
    longest: dict[str, Placed] = {}  # a record may repeat a segment
    for each in placed:
        longest[each.name] = max(longest.get(each.name, each), each, key=lambda p: p.frames)
    tracks, frames = find_tracks(master, placed), master.frames or 0
    counts = [segment.header.signals[index].count for (segment, index), _ in tracks]
    check_size(master.path, len(tracks), frames * max(counts, default=1))
    segments = {name: Segment(each.header, each.frames) for name, each in longest.items()}
    check_gaps(master.path, frames * sum(counts), sum(each.stored for each in segments.values()))
    master.notes += [note for each in segments.values() for note in each.header.notes]
    channels = {name: segment.channels() for name, segment in segments.items()}
    joined = []
    for ((model, signal), members), count in zip(tracks, counts, strict=True):
        pieces = [
            Piece(each.start * count, each.frames * count, channels[each.name][index])
            for each, index in members
        ]
        joined.append(_join(channels[model.name][signal], pieces, frames * count))
    return joined, segments


def _mean_bits(pieces: list[Piece]) -> float:
    """The bits that a sample had in its segment, which a common scale would overstate."""
    bits = sum(piece.length * adc_bits(piece.channel) for piece in pieces)
    mean = bits / max(sum(piece.length for piece in pieces), 1)
    return int(mean) if mean.is_integer() else round(mean, 2)


def _join(first: Channel, pieces: list[Piece], length: int) -> Channel:
    """Integers on a scale that holds every piece exactly, or floats if 32 bits are too few."""
    channels = [piece.channel for piece in pieces] or [first]
    errors = (channel.metadata.get("checksum_error") for channel in channels)
    flaws = compact(
        uncalibrated=any("uncalibrated" in channel.metadata for channel in channels),
        checksum_error=next(filter(None, errors), 0),
    )
    bits = _mean_bits(pieces)
    gains = {Fraction(repr(channel.gain)) for channel in channels}
    multiple = Fraction(
        math.lcm(*(gain.numerator for gain in gains)),
        math.gcd(*(gain.denominator for gain in gains)),
    )
    if multiple < 2**31 * min(map(abs, gains)):
        gain = math.copysign(multiple, first.gain)
        ends = [
            (end - channel.baseline) * round(gain / channel.gain) + first.baseline
            for channel in channels
            for end in channel.limits or ()
        ]
        if max(map(abs, ends)) < 2**31:
            samples = JoinedSamples(pieces, length, gain, first.baseline)
            adc = {k: v for k, v in first.metadata.items() if k in ("format", "bits", "zero")}
            adc = adc if "format" in adc else {"format": 16, "bits": 16}
            metadata = (adc if len(gains) == 1 else {"format": 16}) | flaws
            limits = min(ends), max(ends)
            joined = replace(first, samples=samples, gain=gain, limits=limits, metadata=metadata)
            if pieces and bits != adc_bits(joined):
                metadata["source_bits"] = bits
            return joined
    samples = JoinedSamples(pieces, length, None, 0)
    metadata = {"format": 32, "source_bits": bits} | flaws
    return Channel(samples, first.fs, first.name, first.unit, storage="float64", metadata=metadata)
