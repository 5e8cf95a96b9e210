"""Annotations in columns: indices into tables of what they say, and steps of a clock.

A step is stored as its difference from the last step between the same kinds of annotation. That
is an interval between beats less the one before it, or a QRS width less the last QRS width.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.container import limits, records, wire
from jaxspline.codec.container.dictionary import DICTIONARY
from jaxspline.errors import ArchiveError, InputError
from jaxspline.recording import Annotation

DECIMAL_CLOCKS = (1.0, 1e3, 1e4, 1e6, 1e7)
# About two hours of beats. A short window reads one such frame, and damage loses one.
FRAME_ANNOTATIONS = 2**13
_LATEST = 2**60


class Columns(NamedTuple):
    """One frame's annotations.

    Attributes:
        kinds: Each annotation's row of `table`, which holds a label, a duration and metadata.
        sources: Each annotation's index into `source_names`.
        size: The tables' size as JSON, in bytes.
    """

    times: Float[np.ndarray, " annotations"]
    kinds: Int[np.ndarray, " annotations"]
    sources: Int[np.ndarray, " annotations"]
    table: list[Any]
    source_names: list[Any]
    size: int

    def check(self, count: int) -> "Columns":
        """The columns, if they describe `count` annotations."""
        if not (
            len(self.times) == len(self.kinds) == len(self.sources) == count
            and self.kinds.max() < len(self.table) <= count
            and self.sources.max() < len(self.source_names) <= count
            and _are_tables(self.table, self.source_names)
            and np.isfinite(self.times).all()
        ):
            raise ArchiveError("an annotation frame is malformed")
        return self

    def between(self, start: float, end: float, origin: float) -> list[Annotation]:
        """Those at `start` or later and before `end`, with times counted from `origin`."""
        inside = (self.times >= start) & (self.times < end)
        kinds, sources = self.kinds[inside], self.sources[inside]
        table, names = np.array(self.table, object), np.array(self.source_names, object)
        labels, durations, metadata = table[kinds].T.tolist()
        times = (self.times[inside] - origin).tolist()
        columns = times, labels, durations, names[sources].tolist(), metadata
        return records.from_columns(Annotation, columns)


class Extent(NamedTuple):
    """A frame's `count` annotations, from the `first` on, lie from `start` to `end` seconds."""

    first: int
    count: int  # type: ignore[assignment]
    start: float = -math.inf
    end: float = math.inf


class Fields(NamedTuple):
    """A frame's fields, before all but the first are deflated."""

    extent: bytes
    tables: bytes
    kinds: bytes
    sources: bytes
    times: bytes

    def pack(self) -> bytes:
        streams = (wire.deflate(self.tables, DICTIONARY), *map(wire.deflate, self[2:]))
        return self.extent + b"".join(map(wire.sized, streams))


def frames(annotations: Sequence[Annotation], rates: Sequence[float]) -> Iterator[Fields]:
    """The fields of each frame. `rates` are clocks that the times may be ticks of."""
    first, count, size = 0, FRAME_ANNOTATIONS, 0
    while group := annotations[first : first + count]:
        fields = _fields(first, group, rates)
        if len(fields.tables) > limits.TABLE_BYTES:
            if len(group) == 1:
                raise InputError(f"an annotation's text passes {limits.TABLE_BYTES:,} bytes")
            count = len(group) // 2
            continue
        if (size := size + len(fields.tables)) > limits.ANNOTATION_BYTES:
            raise InputError(f"the annotations' text passes {limits.ANNOTATION_BYTES:,} bytes")
        first += len(group)
        yield fields


def _fields(first: int, group: Sequence[Annotation], rates: Sequence[float]) -> Fields:
    times = np.array([a.time for a in group], float)
    if not np.isfinite(times).all():
        raise InputError("an annotation's time is not a finite number")
    kinds, sources, table, source_names = _tabulate(group)
    clock, ticks = _ticks(times, rates)
    if ticks is None:
        coded = times.astype("<f8").tobytes()
    else:
        steps = np.diff(ticks, prepend=0)[_like_steps_together(kinds)]
        coded = wire.varints(wire.fold(np.diff(steps, prepend=0)))
    start, end = (min(max(time, -_LATEST), _LATEST) for time in (times.min(), times.max()))
    seconds = wire.signed(math.floor(start)) + wire.signed(math.ceil(end))
    tables = wire.dump_json([wire.shortest(clock), source_names, table])
    extent = wire.varint(first, len(group)) + seconds
    return Fields(extent, tables, wire.varints(kinds), wire.varints(sources), coded)


def _tabulate(
    group: Sequence[Annotation],
) -> tuple[Int[np.ndarray, " annotations"], Int[np.ndarray, " annotations"], list[Any], list[Any]]:
    """Each annotation's kind and source as indices, and the tables that they index."""
    rows: dict[tuple[Any, ...], int] = {}
    names: dict[str, int] = {}
    table: list[list[Any]] = []
    kinds, sources = [], []
    try:
        for a in group:
            # repr tells 1 from 1.0 and True, as JSON does, and is several times quicker.
            key = a.label, a.duration, a.metadata != {} and repr(a.metadata)
            kinds.append(rows.setdefault(key, len(rows)))
            sources.append(names.setdefault(a.source, len(names)))
            if len(table) < len(rows):
                table.append(
                    [a.label, None if a.duration is None else float(a.duration), a.metadata]
                )
        valid = _are_tables(table, list(names))
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            "an annotation's label and source must be text, its duration a number or None, "
            "and its metadata a dict"
        )
    return np.array(kinds), np.array(sources), table, list(names)


def _are_tables(table: list[Any], source_names: list[Any]) -> bool:
    rows = (wire.has_types(row, str, float | None, dict) for row in table)
    return all(rows) and all(isinstance(name, str) for name in source_names)


def _ticks(
    times: Float[np.ndarray, " annotations"], rates: Sequence[float]
) -> tuple[float, Int[np.ndarray, " annotations"] | None]:
    """The slowest clock whose ticks give every time exactly, and those ticks; or 0 and None."""
    latest = float(np.abs(times).max())
    for clock in sorted({*rates, *DECIMAL_CLOCKS}):
        if latest * clock < 2**52 and ((ticks := np.rint(times * clock)) / clock == times).all():
            return clock, ticks.astype(np.int64)
    return 0.0, None


def _like_steps_together(kinds: Int[np.ndarray, " annotations"]) -> Int[np.ndarray, " annotations"]:
    """The order by own kind, then by the kind before, then by the kind after, then by position."""
    padded = np.concatenate([[0], kinds, [0]]).astype(np.uint16)
    return np.lexsort((padded[2:], padded[:-2], padded[1:-1]))


def extent(cursor: wire.Cursor) -> Extent:
    """The opening of a frame's body."""
    first, count, start, end = cursor.varint(), cursor.varint(), cursor.signed(), cursor.signed()
    return Extent(
        first, count, -math.inf if start <= -_LATEST else start, math.inf if end >= _LATEST else end
    )


def unpack(cursor: wire.Cursor, count: int, room: int) -> Columns:
    """The rest of the body, whose tables may inflate to `room` bytes."""
    text = wire.inflate(cursor.sized(), min(room, limits.TABLE_BYTES), DICTIONARY)
    tables = wire.load_json(text)
    most = wire.VARINT_BYTES * count
    kinds, sources, coded = (wire.inflate(cursor.sized(), most) for _ in range(3))
    if not wire.has_types(tables, int | float, list, list) or cursor.rest():
        raise ArchiveError("an annotation frame is malformed")
    clock, source_names, table = tables
    indices = wire.read_varints(kinds), wire.read_varints(sources)
    times = unpack_times(coded, clock, indices[0])
    return Columns(times, *indices, table, source_names, len(text)).check(count)


def unpack_times(
    data: bytes, clock: float, kinds: Int[np.ndarray, " annotations"] | None
) -> Float[np.ndarray, " annotations"]:
    """Times in seconds. Without `kinds`, the steps are stored as they are, as in version 1."""
    if clock == 0 and len(data) % 8 == 0:
        return np.frombuffer(data, "<f8")
    steps = wire.unfold(wire.read_varints(data))
    if not limits.RATES[0] <= clock <= limits.RATES[1] or (
        kinds is not None and len(kinds) != len(steps)
    ):
        raise ArchiveError("an annotation frame is malformed")
    if kinds is not None:
        steps[_like_steps_together(kinds)] = np.cumsum(steps)
    return np.cumsum(steps) / float(clock)
