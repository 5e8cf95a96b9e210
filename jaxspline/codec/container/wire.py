# cython: boundscheck=True, wraparound=True, infer_types=False, cdivision=False
"""The format's primitives: varints, deflated bytes and JSON, each read with a bound."""

import json
import math
import zlib
from typing import Any, NoReturn, TypeVar

import cython
import numpy as np
from jaxtyping import Int

from jaxspline.errors import ArchiveError, InputError

VARINT_BYTES = 9

Integers = TypeVar("Integers", int, np.ndarray)


def varint(*values: int) -> bytes:
    """Unsigned LEB128: seven bits a byte, least significant first."""
    out = bytearray()
    for value in values:
        while value > 127:
            out.append(value & 127 | 128)
            value >>= 7
        out.append(value)
    return bytes(out)


def signed(value: int) -> bytes:
    return varint(fold(value))


def fold(values: Integers) -> Integers:
    """Signed integers as unsigned ones: 0, -1, 1, -2 become 0, 1, 2, 3."""
    return values << 1 ^ values >> 63


def unfold(values: Integers) -> Integers:
    return values >> 1 ^ -(values & 1)


def varints(values: Int[np.ndarray, " values"]) -> bytes:
    """`varint` for a long array of non-negative integers."""
    if values.max(initial=0) < 128:
        return values.astype(np.uint8).tobytes()
    groups = max(1, -(-int(values.max(initial=0)).bit_length() // 7))
    shifted = values.astype(np.int64)[:, None] >> 7 * np.arange(groups)
    used = shifted > 0
    used[:, 0] = True
    return (shifted & 127 | (shifted > 127) << 7)[used].astype(np.uint8).tobytes()


def read_varints(data: bytes) -> Int[np.ndarray, " values"]:
    """All the varints that `data` consists of."""
    result = np.empty(len(data), np.int64)
    values, count, value, size = result, 0, 0, 0
    for octet in data:
        value, size = value | cython.cast(cython.longlong, octet & 127) << 7 * size, size + 1
        if octet < 128:
            values[count] = value
            count, value, size = count + 1, 0, 0
        elif size == VARINT_BYTES:
            break
    if size:
        raise ArchiveError("a number is malformed")
    return result[:count]


class Cursor:
    """Reads fields off the front of some bytes, and refuses to run past their end."""

    def __init__(self, data: bytes, position: int = 0) -> None:
        self.data = data
        self.position = position

    def take(self, size: int) -> bytes:
        if size > len(self.data) - self.position:
            raise ArchiveError("a field is cut short")
        self.position += size
        return self.data[self.position - size : self.position]

    def varint(self) -> int:
        value = 0
        for group, octet in enumerate(self.data[self.position : self.position + VARINT_BYTES]):
            value |= (octet & 127) << 7 * group
            if octet < 128:
                self.position += group + 1
                return value
        raise ArchiveError("a number is malformed or cut short")

    def signed(self) -> int:
        return unfold(self.varint())

    def sized(self) -> bytes:
        """Bytes that follow their own count."""
        return self.take(self.varint())

    def rest(self) -> bytes:
        return self.take(len(self.data) - self.position)


def sized(data: bytes) -> bytes:
    return varint(len(data)) + data


def deflate(data: bytes, dictionary: bytes = b"") -> bytes:
    """A raw deflate stream. Text is given a `dictionary`.

    Matches suit text and regular numbers, and only hinder noisy ones, so numbers try both ways.
    """
    # The tables that zlib clears for each stream are sized by `memory`; short data needs little.
    level, memory = (9, 6) if len(data) < 2**12 else (6, 9)
    streams = []
    for strategy in (zlib.Z_DEFAULT_STRATEGY, zlib.Z_HUFFMAN_ONLY)[: 1 if dictionary else 2]:
        stream = zlib.compressobj(level, zlib.DEFLATED, -15, memory, strategy, dictionary)
        streams.append(stream.compress(data) + stream.flush())
    return min(streams, key=len)


def inflate(data: bytes, limit: int, dictionary: bytes = b"") -> bytes:
    """Undo `deflate`, stopping as soon as the result would pass `limit` bytes."""
    stream = zlib.decompressobj(-15, dictionary)
    try:
        result = stream.decompress(data, limit + 1)
    except zlib.error as error:
        raise ArchiveError("a deflated field is malformed") from error
    if len(result) > limit:
        raise ArchiveError(f"a deflated field expands past its limit of {limit:,} bytes")
    if not stream.eof or stream.unused_data:
        raise ArchiveError("a deflated field is malformed")
    return result


def shortest(number: float) -> int | float:
    """A real number as JSON writes it in the fewest bytes: 500.0 as 500, but -0.0 as it is."""
    number = float(number)
    whole = number.is_integer() and abs(number) < 2**53 and repr(number) != "-0.0"
    return int(number) if whole else number


def dump_json(value: Any) -> bytes:
    try:
        text = _ENCODER.encode(value)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"metadata must be JSON values with finite numbers: {error}") from error
    # File names that are not Unicode reach Python as lone surrogates, which JSON can only escape.
    return text.encode("utf-8", "backslashreplace")


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"found a {type(value).__name__}")


def load_json(data: bytes) -> Any:
    try:
        return _DECODER.decode(data.decode())
    except (ValueError, RecursionError) as error:
        raise ArchiveError("a JSON field is malformed") from error


def _refuse(text: str) -> NoReturn:
    raise ValueError(text)


def _finite(text: str) -> float:
    return value if math.isfinite(value := float(text)) else _refuse(text)


_ENCODER = json.JSONEncoder(
    separators=(",", ":"), ensure_ascii=False, allow_nan=False, default=_plain
)
_DECODER = json.JSONDecoder(parse_constant=_refuse, parse_float=_finite)


def has_types(row: Any, *types: Any) -> bool:
    """Whether a JSON value is an array with one item of each of `types`, in order."""
    return (
        isinstance(row, list)
        and len(row) == len(types)
        and all(map(isinstance, row, types))
        and bool not in map(type, row)
    )
