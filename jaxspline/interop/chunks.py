"""One chunk of an array as bytes, for the numcodecs and Zarr codecs.

A chunk is a line of JSON, the archives that it announces, and the fill. Its axis of time is coded
as samples. With three or more axes, each index of the first other one is a recording of its own.
"""

import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from jaxspline import units
from jaxspline.codec import compression, decompress
from jaxspline.codec.target import SAFE_MAX_ERROR, Target
from jaxspline.errors import ArchiveError, InputError
from jaxspline.formats.arrays import from_array
from jaxspline.formats.limits import check_size, checked_rate
from jaxspline.recording import Recording

_VERSION = 1
_MOST_VALUES = 2**28


@dataclass(frozen=True)
class Settings:
    """What `compress` needs to know of an array.

    Attributes:
        fs: The sample rate in Hz.
        axis: The axis of time. By default it is each chunk's longest.
        unit: The unit of the values, such as `"mV"`.
        prdn, prd, rms, max_error: The error target of each channel of each chunk.
    """

    fs: float
    prdn: float | None = None
    prd: float | None = None
    rms: float | str | None = None
    max_error: float | str | None = None
    unit: str = ""
    axis: int | None = None

    def __post_init__(self) -> None:
        checked_rate("`fs`", self.fs)
        self.target()
        if self.axis is not None and not isinstance(self.axis, int | np.integer):
            raise InputError(f"`axis` must be a whole number, not {self.axis!r}")

    def target(self) -> Target:
        return Target(self.prdn, self.prd, self.rms, self.max_error)

    def config(self) -> dict[str, Any]:
        """The settings that were given, as JSON values."""
        given = {key: value for key, value in asdict(self).items() if value not in (None, "")}
        return {key: np.asarray(value).item() for key, value in given.items()}


def encode(chunk: np.ndarray, settings: Settings) -> bytes:
    if not (chunk.dtype.kind in "iu" or chunk.dtype.str[1:] in ("f4", "f8")):
        raise InputError(f"the codec takes integers, float32 or float64, not {chunk.dtype}")
    if not (chunk.ndim and 0 < chunk.size <= _MOST_VALUES):
        raise InputError(f"a chunk must have an axis, and from 1 to {_MOST_VALUES:,} values")
    axis = int(np.argmax(chunk.shape)) if settings.axis is None else int(settings.axis)
    if not -chunk.ndim <= axis < chunk.ndim:
        raise InputError(f"`axis` is {axis}, but a chunk has {chunk.ndim} axes")
    tables = _tables(chunk, axis)
    check_size("a chunk", tables.shape[2], tables.shape[1])
    lengths = [_before_fill(table) for table in tables]
    recordings = [_recording(t[:n], settings) for t, n in zip(tables, lengths, strict=True) if n]
    target = _allowing_for_rounding(settings) if chunk.dtype.kind == "f" else settings.target()
    coded = compression.archives(recordings, target)
    for data in coded:
        compression.warn(data, target, states_units=False)
    fortran = chunk.flags.f_contiguous and not chunk.flags.c_contiguous
    sizes = iter(map(len, coded))
    layout = [
        _VERSION,
        chunk.dtype.str,
        chunk.shape,
        axis,
        fortran,
        [n and next(sizes) for n in lengths],
    ]
    line = json.dumps(layout, separators=(",", ":")).encode() + b"\n"
    fill = tables[:, -1].tobytes()
    return b"".join([line, *coded, fill, zlib.crc32(line + fill).to_bytes(4, "little")])


def _allowing_for_rounding(settings: Settings) -> Target:
    """The target with its bound on each sample a little lower: 10 × 0.005 can round above 0.05."""
    target = settings.target()
    bound = SAFE_MAX_ERROR if target.safe and units.volts(settings.unit) else target.max_error
    lower = bound and bound._replace(value=bound.value * (1 - 1e-6))
    return Target(target.prdn, target.prd, target.rms, lower, target.safe)


def _tables(chunk: np.ndarray, axis: int) -> np.ndarray:
    """The chunk as `(recordings, samples, channels)`."""
    count = np.moveaxis(chunk, axis, -1).shape[0] if chunk.ndim > 2 else 1
    return np.moveaxis(chunk, axis, -1).reshape(count, -1, chunk.shape[axis]).swapaxes(1, 2)


def _before_fill(table: np.ndarray) -> int:
    """The rows before the last run of equal ones, which is kept exactly.

    Zarr fills a chunk that reaches past the array's end. If that counted as signal, the step to it
    would inflate the spread, and with it the error that PRDN allows the true samples.
    """
    same = (table == table[-1]) | ((table != table) & (table[-1] != table[-1]))
    return len(np.trim_zeros(~same.all(axis=1), "b"))


def _recording(table: np.ndarray, settings: Settings) -> Recording:
    # One channel at a time, since a chunk may have more channels than samples.
    exact = table.dtype.str[1:] == "f4" and settings.target().lossless
    columns = map(_as_decimals, table.T) if exact else table.T
    channels = (from_array(column, settings.fs).channels[0] for column in columns)
    return Recording(tuple(replace(channel, unit=settings.unit) for channel in channels))


def _as_decimals(column: np.ndarray) -> np.ndarray:
    """The short decimals that round to these float32 values, if any: they code as integers."""
    for places in range(7):
        decimals = np.round(column.astype(np.float64), places)
        if np.array_equal(decimals.astype(np.float32), column, equal_nan=True):
            return decimals
    return column


def decode(data: bytes) -> np.ndarray:
    """The chunk, with the shape, type and order in memory that it had."""
    line, _, body = data.partition(b"\n")
    try:
        version, name, shape, axis, fortran, sizes = json.loads(line)
        if version != _VERSION:
            raise ArchiveError("this chunk was written by a newer jaxspline; upgrade it")
        fill = body[sum(sizes) : -4]
        if zlib.crc32(line + b"\n" + fill).to_bytes(4, "little") != body[-4:]:
            raise ValueError("its checksum is wrong")
        if math.prod(shape) > _MOST_VALUES or np.dtype(name).kind not in "iuf":
            raise ValueError("it has an impossible shape or type")
        rows = np.frombuffer(fill, name).reshape(len(sizes), 1, -1)
        tables = np.repeat(rows, _checked_length(shape, axis, rows.size), axis=1)
        for table, size, end in zip(tables, sizes, np.cumsum(sizes), strict=True):
            if size:
                values = decompress(body[end - size : end]).signal
                table[: len(values)] = np.rint(values) if table.dtype.kind in "iu" else values
    except ArchiveError:
        raise
    except (ValueError, TypeError, LookupError) as error:
        raise ArchiveError(f"this is no intact jaxspline chunk: {error}") from error
    others = [length for index, length in enumerate(shape) if index != axis % len(shape)]
    chunk = np.moveaxis(tables.swapaxes(1, 2).reshape(*others, -1), -1, axis)
    return np.asarray(chunk, order="F" if fortran else "C")


def _checked_length(shape: Sequence[int], axis: int, channels: int) -> int:
    if shape[axis] * channels != math.prod(shape):
        raise ValueError("its parts do not fit its shape")
    return shape[axis]
