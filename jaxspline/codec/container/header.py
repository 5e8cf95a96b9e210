"""The header: how a recording was coded, and all that describes it but its samples.

Channels are described in columns, and a column leaves out the repeats of its last value. Twelve
leads with one rate, unit and gain therefore cost little more than their names.
"""

import json
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline.codec.container import limits, records, wire
from jaxspline.codec.container.dictionary import DICTIONARY
from jaxspline.codec.target import MEASURES, Amount, Target
from jaxspline.errors import ArchiveError, InputError
from jaxspline.recording import Channel, Recording

STORAGES = ("integer", "float32", "float64")


@dataclass(frozen=True)
class Absent:
    """The samples of a channel that is only described: it has a length, and no values."""

    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice, /) -> Float[np.ndarray, " samples"]:
        return np.full(len(range(self.length)[span]), np.nan)


class Header(NamedTuple):
    target: Target
    channels: tuple[Channel, ...]
    n_annotations: int
    metadata: dict[str, Any]


def text(recording: Recording, target: Target) -> bytes:
    """The header as JSON. What a reader would refuse is refused here first."""
    columns = list(zip(*map(_row, recording.channels), strict=True)) or [()] * len(_COLUMNS)
    counts = len(recording.annotations), recording.metadata, len(recording.channels)
    short = [_without_repeats(column) for column in columns]
    if problem := _problem(*counts, short):
        raise InputError(f"cannot store this recording: {problem}")
    result = wire.dump_json([*counts, *short, _target_fields(target)])
    if len(result) + _repeated_bytes(short[_METADATA], counts[2]) > limits.HEADER_BYTES // 2:
        raise InputError(f"the metadata takes more than {limits.HEADER_BYTES // 2:,} bytes")
    return result


def pack(header_text: bytes) -> bytes:
    return wire.deflate(header_text, DICTIONARY)


def unpack(data: bytes) -> Header:
    fields = wire.load_json(wire.inflate(data, limits.HEADER_BYTES, DICTIONARY))
    if not wire.has_types(fields, int, dict, int, *[list] * len(_COLUMNS), dict):
        raise ArchiveError("the header's fields have the wrong types")
    n_annotations, metadata, count, *columns, target = fields
    return from_columns(target, n_annotations, metadata, count, columns)


def from_columns(
    target: dict[str, Any],
    n_annotations: int,
    metadata: dict[str, Any],
    count: int,
    columns: list[list[Any]],
) -> Header:
    """The header that these JSON values describe, once they are checked."""
    if problem := _problem(n_annotations, metadata, count, columns):
        raise ArchiveError(problem)
    if _repeated_bytes(own := columns[_METADATA], count) > limits.HEADER_BYTES:
        raise ArchiveError("the channels' metadata expands past its limit")
    if repeats := count - len(own):  # each channel gets a dictionary of its own
        own += json.loads(f"[{','.join([json.dumps(own[-1])] * repeats)}]")
    return Header(_target(target), _channels(count, columns), n_annotations, metadata)


def _row(channel: Channel) -> list[Any]:
    largest = sys.float_info.max
    bounds = channel.limits and [
        wire.shortest(min(max(float(x), -largest), largest)) for x in channel.limits
    ]
    return [
        channel.name, channel.unit, channel.storage, bounds, channel.metadata,
        wire.shortest(channel.fs), len(channel.samples),
        wire.shortest(channel.gain), wire.shortest(channel.baseline),
    ]  # fmt: skip


def _channels(count: int, columns: list[list[Any]]) -> tuple[Channel, ...]:
    names, units, storages, bounds, metadata, rates, lengths, gains, baselines = columns
    bounds = [pair and (float(pair[0]), float(pair[1])) for pair in bounds]
    rates, gains, baselines = (list(map(float, each)) for each in (rates, gains, baselines))
    samples = list(map(Absent, lengths))
    fields = samples, rates, names, units, gains, baselines, storages, bounds, metadata
    filled = [column + column[-1:] * (count - len(column)) for column in fields]
    return tuple(records.from_columns(Channel, filled))


def _without_repeats(column: Sequence[Any]) -> list[Any]:
    kept = list(column)
    while len(kept) > 1 and _alike(kept[-1], kept[-2]):
        kept.pop()
    return kept


def _alike(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and one and one is not other:
        return wire.dump_json(one) == wire.dump_json(other)
    return one is other or repr(one) == repr(other)


def _repeated_bytes(column: list[Any], count: int) -> int:
    repeats = count - len(column)
    return repeats and repeats * len(wire.dump_json(column[-1]))


def _target_fields(target: Target) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name in MEASURES:
        if isinstance(value := getattr(target, name), Amount):
            fields[name] = [wire.shortest(value.value), value.unit]
        elif value is not None:
            fields[name] = wire.shortest(value)
    return fields | ({"safe": True} if target.safe else {})


def _target(fields: dict[str, Any]) -> Target:
    given: dict[str, Any] = {
        name: Amount(*value) if wire.has_types(value, int | float, str) else value
        for name, value in fields.items()
    }
    if given.keys() & MEASURES and given.keys() <= {*MEASURES, "safe"}:
        try:
            return Target(**given)
        except InputError:
            pass
    raise ArchiveError("the header names an unknown target")


def _within(low: float, high: float, kinds: Any = int | float) -> Callable[[Any], bool]:
    return lambda x: isinstance(x, kinds) and not isinstance(x, bool) and low <= x <= high


_is_real = _within(-sys.float_info.max, sys.float_info.max)


def _are_limits(value: Any) -> bool:
    if not isinstance(value, list):
        return value is None
    return len(value) == 2 and all(map(_is_real, value)) and value[0] <= value[1]


# For each column in order, its test and what a value that fails it is told.
_COLUMNS: tuple[tuple[Callable[[Any], bool], str], ...] = (
    (lambda name: isinstance(name, str), "a name that is not text"),
    (lambda unit: isinstance(unit, str), "a unit that is not text"),
    (lambda storage: storage in STORAGES, f"a storage other than {', '.join(STORAGES)}"),
    (_are_limits, "limits that are not a least and a greatest value"),
    (lambda metadata: isinstance(metadata, dict), "metadata that is not a dict"),
    (_within(*limits.RATES), "a rate of {} Hz, outside " + "{:g} to {:g}".format(*limits.RATES)),
    (
        _within(0, limits.CHANNEL_SAMPLES, int),
        f"{{}} samples, and the limit is {limits.CHANNEL_SAMPLES:,}",
    ),
    (lambda gain: _is_real(gain) and gain != 0, "a gain of {}, which gives no scale"),
    (_is_real, "a baseline of {}, which gives no scale"),
)
_METADATA = 4


def _problem(n_annotations: int, metadata: Any, count: int, columns: list[list[Any]]) -> str | None:
    """What is wrong with a header's fields, if anything is."""
    if not 0 <= n_annotations <= limits.ANNOTATIONS:
        return f"it has {n_annotations:,} annotations, and the limit is {limits.ANNOTATIONS:,}"
    if not 0 <= count <= limits.CHANNELS:
        return f"it has {count:,} channels, and the limit is {limits.CHANNELS:,}"
    if not isinstance(metadata, dict):
        return "its metadata is not a dict"
    for column, (is_valid, complaint) in zip(columns, _COLUMNS, strict=True):
        if not min(count, 1) <= len(column) <= count:
            return "the header's columns do not match its channels"
        for index, value in enumerate(column):
            if not is_valid(value):
                return f"channel {index} has {complaint.format(str(value)[:40])}"
    return None
