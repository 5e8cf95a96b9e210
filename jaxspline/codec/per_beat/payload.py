"""A block of quantised beats: to bytes, from bytes, and to samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.fields import Reader, Writer
from jaxspline.codec.blocks import Block
from jaxspline.codec.per_beat import integers
from jaxspline.codec.per_beat.cubics import Cubics, supports
from jaxspline.codec.target import KNOT_COUNTS
from jaxspline.errors import ArchiveError
from jaxspline.recording import Channel

LONGEST_BLOCK = 2**20
FINEST_GRID = 16
FINEST_STEP = 4 * 52
LARGEST_LEVEL = 2**50
CONTEXTS = 12


class Scale(NamedTuple):
    """Stored values are `(centre + spline) * 2**exponent`, so splines are about 1 at most."""

    centre: float
    exponent: int

    def stored(
        self, values: Float[np.ndarray, " samples"], channel: Channel
    ) -> Float[np.ndarray, " samples"]:
        """The nearest values that the channel can hold."""
        largest = float(np.finfo("f4" if channel.storage == "float32" else "f8").max)
        low, high = channel.limits or (-largest, largest)
        with np.errstate(over="ignore"):
            values = np.ldexp(values + self.centre, self.exponent)
        values = np.clip(np.clip(values, low, high), -largest, largest)
        if channel.storage == "float32":
            return values.astype(np.float32).astype(np.float64)
        return np.rint(values) + 0.0 if channel.storage == "integer" else values


class Quantised(NamedTuple):
    """Beats as the integers that a block stores.

    Attributes:
        grid: A beat's knots lie on multiples of `2**-grid` samples.
        ticks: The knots, in those multiples.
        fineness: A beat's quantiser step halves with every four of these.
        levels: The coefficients, in their steps.
    """

    lengths: Int[np.ndarray, " beats"]
    grid: Int[np.ndarray, " beats"]
    ticks: Int[np.ndarray, "beats knots"]
    fineness: Int[np.ndarray, " beats"]
    levels: Int[np.ndarray, "beats knots+2"]

    @property
    def knots(self) -> Float[np.ndarray, "beats knots"]:
        return self.ticks / (1 << self.grid[:, None])

    @property
    def coefficients(self) -> Float[np.ndarray, "beats knots+2"]:
        return self.levels * steps(self.knots, self.fineness)


def shortest_beat(n_knots: int) -> int:
    """One sample more than the spline has coefficients."""
    return n_knots + 3


def steps(
    knots: Float[np.ndarray, "beats knots"], fineness: Int[np.ndarray, " beats"]
) -> Float[np.ndarray, "beats knots+2"]:
    """Each coefficient's quantiser step: a wide B-spline moves more samples, so its is finer."""
    step = np.ldexp((8 - fineness % 4) / 8, (4 - fineness // 4).astype(np.int32))
    return step[:, None] / np.sqrt(np.maximum(supports(knots), 1))


def pack(beats: Quantised, scale: Scale) -> bytes:
    writer = Writer()
    for number in (*beats.ticks.shape, scale.exponent):
        writer.number(int(number))
    writer.real(scale.centre)
    for column in (beats.lengths, beats.grid, beats.fineness):
        writer.number(usual := int(np.median(column)))
        integers.write(writer, column - usual)
    gaps = np.diff(beats.ticks)[:, :-1] - 1
    folded = gaps >> 1 ^ -(gaps & 1)
    integers.write(writer, folded[:, ::2].ravel(), _outer_contexts(beats.grid, gaps.shape[1]))
    integers.write(writer, folded[:, 1::2].ravel(), _inner_contexts(gaps))
    step = steps(beats.knots, beats.fineness)
    surprises = beats.levels.copy()
    surprises[:, 1:] -= _expected(beats.levels[:, :-1], step[:, :-1], step[:, 1:])
    integers.write(writer, surprises.ravel(), _level_contexts(beats.knots))
    return writer.finish()


def unpack(block: Block) -> tuple[Quantised, Scale]:
    _require(len(block.channels) == 1 and block.length <= LONGEST_BLOCK)
    reader = Reader(block.payload)
    count = reader.number(1, block.length)
    n_knots = reader.number(KNOT_COUNTS[0], KNOT_COUNTS[-1])
    scale = Scale(exponent=reader.number(-1073, 1024), centre=reader.real())
    shortest = shortest_beat(n_knots)
    covered = max(block.length, shortest)
    _require(abs(scale.centre) <= 1 and count * shortest <= covered)
    lengths = _read_column(reader, count, shortest, covered)
    _require(lengths.sum() == covered)
    grid = _read_column(reader, count, 0, FINEST_GRID)
    fineness = _read_column(reader, count, 0, FINEST_STEP)
    ticks = _read_ticks(reader, (lengths - 1) << grid, grid, n_knots)
    beats = Quantised(lengths, grid, ticks, fineness, np.zeros((count, n_knots + 2), np.int64))
    return beats._replace(levels=_read_levels(reader, beats)), scale


def decode(
    version: int, block: Block, model: bytes, channels: Sequence[Channel], span: slice = slice(None)
) -> Float[np.ndarray, "1 samples"]:
    """The block's stored values. It is alike in all versions, and needs no model."""
    return samples(*unpack(block), channels[block.channels[0]])[None, : block.length][:, span]


def samples(beats: Quantised, scale: Scale, channel: Channel) -> Float[np.ndarray, " samples"]:
    """The stored values of the beats, end to end."""
    return scale.stored(Cubics(beats.knots)(beats.coefficients), channel)


def _require(condition: bool | np.bool_) -> None:
    if not condition:
        raise ArchiveError("a block's beats are malformed")


def _read_column(reader: Reader, count: int, low: int, high: int) -> Int[np.ndarray, " beats"]:
    column = reader.number(low, high) + integers.read(reader, count)
    _require(low <= column.min() and column.max() <= high)
    return column


def _read_ticks(
    reader: Reader,
    ends: Int[np.ndarray, " beats"],
    grid: Int[np.ndarray, " beats"],
    n_knots: int,
) -> Int[np.ndarray, "beats knots"]:
    gaps = np.zeros((len(ends), n_knots - 2), np.int64)

    def read(into: Int[np.ndarray, "beats some"], contexts: Int[np.ndarray, " contexts"]) -> None:
        folded = integers.read(reader, into.size, contexts).reshape(into.shape)
        _require(((folded >= -ends[:, None]) & (folded <= ends[:, None])).all())
        into[:] = folded << 1 ^ folded >> 63

    read(gaps[:, ::2], _outer_contexts(grid, n_knots - 2))
    read(gaps[:, 1::2], _inner_contexts(gaps))
    ticks = np.column_stack([np.zeros_like(ends), np.cumsum(gaps + 1, axis=1), ends])
    _require((ticks[:, -2] < ends).all())
    return ticks


def _read_levels(reader: Reader, beats: Quantised) -> Int[np.ndarray, "beats knots+2"]:
    step = steps(beats.knots, beats.fineness)
    levels = integers.read(reader, step.size, _level_contexts(beats.knots)).reshape(step.shape)
    for i in range(1, step.shape[1]):
        levels[:, i] += _expected(levels[:, i - 1], step[:, i - 1], step[:, i])
    _require(levels.min() >= -LARGEST_LEVEL and levels.max() <= LARGEST_LEVEL)
    return levels


def _expected(
    levels: Int[np.ndarray, "..."], step: Float[np.ndarray, "..."], then: Float[np.ndarray, "..."]
) -> Int[np.ndarray, "..."]:
    """The level at which a coefficient with the step `then` would repeat the one before it."""
    return np.rint(np.clip(levels * step / then, -LARGEST_LEVEL, LARGEST_LEVEL)).astype(np.int64)


def _octave(values: Float[np.ndarray, "..."] | Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    """The bit length of each value's whole part, as a context."""
    return np.clip(np.frexp(values)[1], 0, CONTEXTS - 1).astype(np.int64)


def _outer_contexts(grid: Int[np.ndarray, " beats"], n_gaps: int) -> Int[np.ndarray, " gaps"]:
    """Even gaps go by the quarter of the beat's knots that they lie in, and by its grid."""
    quarter = 4 * np.arange(0, n_gaps, 2) // max(n_gaps, 1)
    return (4 * np.minimum(grid, 2)[:, None] + quarter).ravel()


def _inner_contexts(gaps: Int[np.ndarray, "beats gaps"]) -> Int[np.ndarray, " gaps"]:
    """Odd gaps go by the size of the even gaps on either side."""
    padded = np.pad(gaps, ((0, 0), (0, 1)))
    return _octave(padded[:, :-2:2] + padded[:, 2::2]).ravel()


def _level_contexts(knots: Float[np.ndarray, "beats knots"]) -> Int[np.ndarray, " levels"]:
    """Knots crowd where the signal is steep. A beat's first level has no prediction."""
    contexts = np.minimum(_octave(supports(knots)), CONTEXTS - 2)
    contexts[:, 0] = CONTEXTS - 1
    return contexts.ravel()
