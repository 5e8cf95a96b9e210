"""Channels of one rate and length as a multiplex group: interleaved integers of one type."""

import math
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxspline.errors import InputError
from jaxspline.formats import metadata as meta
from jaxspline.formats.dicom.definitions import Attributes, decimal_string, define, stored_range
from jaxspline.formats.digital import Digitiser, Survey, survey
from jaxspline.formats.samples import spans
from jaxspline.recording import Channel

_TYPES = {"SB": "i1", "UB": "u1", "SS": "<i2", "US": "<u2", "SL": "<i4", "UL": "<u4"}
_MAX_BYTES = 2**32 - 2**24  # an attribute's length has 32 bits, and so has the sequence around it


class Group(NamedTuple):
    """A group ready to be written.

    Attributes:
        padding: The bytes that stand for a missing sample, if they are to be declared.
        unchanged: Whether the samples are, bit for bit, those of the DICOM source.
    """

    attributes: Attributes
    data: bytes
    padding: bytes
    unchanged: bool
    digitisers: list[Digitiser]


def build_group(
    channels: Sequence[Channel],
    definitions: Sequence[Attributes],
    layout: dict[str, Any],
    label: str,
    fields: dict[str, Any],
    cut: float,
) -> Group:
    """`layout` is what the reader noted of the group, and is empty if the source was no DICOM.

    `cut` is the seconds that were cut from the start of the recording.
    """
    length, width = len(channels[0].samples), len(channels)
    source: Attributes = meta.entry(layout, "attributes", {})
    _check_size(2 * length * width)
    surveys = survey(channels, [1] * width)
    preferred = meta.entry(source, "WaveformSampleInterpretation", "SS")
    interpretation, filler, digitisers = _digitise(channels, surveys, preferred, layout)
    dtype = np.dtype(_TYPES[interpretation])
    _check_size(dtype.itemsize * length * width)
    # The reader put missing samples before a group that starts late.
    fs, skipped = channels[0].fs, math.ceil(cut * channels[0].fs - 1e-6)
    delay = meta.entry(layout, "delay", 0) - skipped
    late = 0 < delay < length and all(
        s.gaps[:1] and s.gaps[0][0] == 0 < delay <= s.gaps[0][1] for s in surveys
    )
    first = delay if late else 0
    data = b"".join(
        np.stack([each(each.channel.samples[a:b]) for each in digitisers], 1)
        .astype(dtype)
        .tobytes()
        for a, b in spans(length, width, first)
    )
    unchanged = layout.get("checksum") == zlib.crc32(data)
    missing = any(found.missing > first for found in surveys)
    padding = layout.get("padding") if unchanged else filler if missing else None
    bits = 8 * dtype.itemsize
    attributes = (source or {"MultiplexGroupLabel": label}) | {
        "NumberOfWaveformChannels": width,
        "NumberOfWaveformSamples": length - first,
        "SamplingFrequency": decimal_string(fs),
        "WaveformBitsAllocated": bits,
        "WaveformSampleInterpretation": interpretation,
        "ChannelDefinitionSequence": [
            define(each, bits, definition, fields)
            | (
                {}
                if unchanged or (interpretation == preferred and _fits(each, found, definition))
                else {"WaveformBitsStored": bits}
            )
            for each, found, definition in zip(digitisers, surveys, definitions, strict=True)
        ],
    }
    if cut:
        attributes = _retimed(
            attributes,
            (skipped + first) / fs - cut,
            skipped + first - meta.entry(layout, "delay", 0),
        )
    if not unchanged:  # the samples may have been compressed with loss
        attributes["WaveformOriginality"] = "DERIVED"
    declared = np.array([padding] if type(padding) is int else [], np.int64).astype(dtype).tobytes()
    return Group(attributes, data, declared, unchanged, digitisers)


def _fits(digitiser: Digitiser, found: Survey, definition: Attributes) -> bool:
    low, high = stored_range(definition.get("WaveformBitsStored"), digitiser.limits)
    return all(low <= end + (digitiser.shift or 0) <= high for end in found.range)


def _retimed(attributes: Attributes, delay: float, dropped: int) -> Attributes:
    """A group that begins `delay` seconds into a part, without its first `dropped` samples."""
    moved = {key: value for key, value in attributes.items() if not key.startswith("Trigger")}
    if delay > 1e-9 or "MultiplexGroupTimeOffset" in moved:
        moved["MultiplexGroupTimeOffset"] = decimal_string(round(1000 * delay, 6) + 0.0)
    with suppress(KeyError, TypeError, ValueError):
        elapsed = 1000 * dropped / float(attributes["SamplingFrequency"])
        moved["TriggerTimeOffset"] = decimal_string(
            float(attributes["TriggerTimeOffset"]) + elapsed
        )
    position = meta.entry(attributes, "TriggerSamplePosition", 0) - dropped
    inside = 0 < position <= attributes["NumberOfWaveformSamples"]
    return moved | ({"TriggerSamplePosition": position} if inside else {})


def _check_size(size: int) -> None:
    if size > _MAX_BYTES:
        raise InputError("DICOM holds 4 GB of samples; restore a part with `start` and `end`")


def _digitise(
    channels: Sequence[Channel], surveys: Sequence[Survey], preferred: str, layout: dict[str, Any]
) -> tuple[str, int, list[Digitiser]]:
    """The first type that holds the integer channels exactly, and a value for missing samples."""
    for interpretation in (preferred if preferred in _TYPES else "SS", "SS", "SL"):
        kind = np.iinfo(np.dtype(_TYPES[interpretation]))
        filler, limits = kind.min, (kind.min, kind.max)
        if any(found.missing for found in surveys):
            marker = meta.entry(layout, "marker", kind.min)
            free = not any(found.low <= marker <= found.high for found in surveys)
            filler = marker if free and kind.min <= marker <= kind.max else kind.min
            limits = kind.min + (filler == kind.min), kind.max - (filler == kind.max)
        pairs = list(zip(channels, surveys, strict=True))
        exact = [_exact(channel, found, limits, filler) for channel, found in pairs]
        if all(each or c.storage != "integer" for each, c in zip(exact, channels, strict=True)):
            break
    chosen = [e or _rounded(*pair, limits, filler) for e, pair in zip(exact, pairs, strict=True)]
    return interpretation, filler, chosen


def _exact(
    channel: Channel, found: Survey, limits: tuple[int, int], filler: int
) -> Digitiser | None:
    """The stored integers, shifted if only that makes them fit."""
    low, high = found.range
    if channel.storage != "integer" or high - low > limits[1] - limits[0]:
        return None
    shift = int(max(limits[0] - low, 0) + min(limits[1] - high, 0))
    return Digitiser(channel, channel.gain, channel.baseline + shift, limits, filler, shift)


def _rounded(channel: Channel, found: Survey, limits: tuple[int, int], filler: int) -> Digitiser:
    """The finest step that spans the values, as a power of two so that few digits spell it."""
    low, high = sorted((end - channel.baseline) / channel.gain for end in found.range)
    extent = max(high - low, 1e-6 * max(abs(low), abs(high)), 1e-60)
    gain = 2.0 ** math.floor(math.log2((limits[1] - limits[0] - 2) / extent))
    inside = limits[0] <= low * gain and high * gain <= limits[1]
    baseline = 0 if inside else round((sum(limits) - (low + high) * gain) / 2)
    return Digitiser(channel, gain, baseline, limits, filler)
