"""Short signals, such as a cluster's weights or a hum's envelope, as wavelet coefficients.

Their bands are too short to be described in each block. So the model states their spectra once,
and a block holds the values alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import scales, sequences, wavelet
from jaxspline.codec.bitstream.fields import Reader, Writer
from jaxspline.codec.bitstream.integers import HALF_STEP, IntegerModel
from jaxspline.codec.bitstream.range_coder import RangeCoder

MOST_DEPTH = 8
SIZES_PER_OCTAVE = 2
SIZE_CODES = -16, 100
_DENSE = 0.375  # values of this expected magnitude take the trellis,
_LEAST_PATH = 16  # if there are at least this many
_HALF_STEP = HALF_STEP


class Spectra(NamedTuple):
    """For each row, a wavelet depth and the code of each band's mean magnitude.

    `sizes[row, k]` is for the details of level k, from the finest, and at k = depth for the
    approximation.
    """

    depths: Int[np.ndarray, " rows"]
    sizes: Int[np.ndarray, "rows levels"]


class Series:
    """A block's sets of rows, as quantised coefficients laid end to end.

    Attributes:
        values: Arbitrary, until an encoder or `code` sets them.
        priors: Each value's expected magnitude.
        dense: Which values are coded along the trellis, and so count half steps.
    """

    def __init__(self, spectra: Sequence[Spectra], lengths: Sequence[int]) -> None:
        self.spectra, self.lengths = spectra, lengths
        size = sum([len(each.depths) * n for each, n in zip(spectra, lengths, strict=True)])
        self.values, self.priors = np.empty(size, np.int64), np.empty(size)
        self.dense, start = np.empty(size, bool), 0
        for (depths, sizes), length in zip(spectra, lengths, strict=True):
            if count := len(depths) * length:
                _fill_priors(depths, sizes, length, self.priors[start:])
            start += count
        if size:
            _mark_dense(self.priors, self.dense.view(np.uint8))

    def code(self, coder: RangeCoder) -> None:
        """Write the values, or read them."""
        if len(self.values):
            model = sequences.model_of(coder, "series")
            _code(model, self.values, self.priors, self.dense.view(np.uint8))

    def signals(self) -> list[Float[np.ndarray, "rows length"]]:
        """What the values stand for."""
        found, start = [], 0
        for (depths, _), length in zip(self.spectra, self.lengths, strict=True):
            found.append(rows := np.empty((len(depths), length)))
            if rows.size:
                _restore(self.values[start:], self.dense[start:].view(np.uint8), depths, rows)
            start += rows.size
        return found


def _mark_dense(priors: Float[np.ndarray, " values"], dense: Int[np.ndarray, " values"]) -> None:
    count = 0
    for i in range(len(priors)):
        dense[i] = priors[i] >= _DENSE
        count += priors[i] >= _DENSE
    if count < _LEAST_PATH:
        dense[:] = 0


def _code(
    model: IntegerModel, values: Int[np.ndarray, " values"], priors: Float[np.ndarray, " values"],
    dense: Int[np.ndarray, " values"],
) -> None:  # fmt: skip
    """The values that are not dense as one sequence, and then the others."""
    part, guides = np.empty(len(values), np.int64), np.empty((3, len(values)))
    for trellis in range(2):
        count = 0
        for i in range(len(values)):
            if dense[i] == trellis:
                part[count] = values[i]
                guides[0, count] = guides[1, count] = guides[2, count] = priors[i]
                count += 1
        if count:
            model.code_guided(part[:count], guides, trellis > 0, 0)
        for i in range(len(values) - 1, -1, -1):
            if dense[i] == trellis:
                count -= 1
                values[i] = part[count]


def _restore(
    values: Int[np.ndarray, " at_least_values"], dense: Int[np.ndarray, " at_least_values"],
    depths: Int[np.ndarray, " rows"], rows: Float[np.ndarray, "rows length"],
) -> None:  # fmt: skip
    length = rows.shape[1]
    steps = np.empty(length)
    for row in range(len(rows)):
        for i in range(length):
            steps[i] = values[row * length + i] * (_HALF_STEP if dense[row * length + i] else 1.0)
        wavelet.synthesise(steps, depths[row], 0, length, rows[row])


def _fill_priors(
    depths: Int[np.ndarray, " rows"],
    sizes: Int[np.ndarray, "rows levels"],
    length: int,
    priors: Float[np.ndarray, " at_least_values"],
) -> None:
    """Each coefficient's expected magnitude. A short row is split only as often as it can be."""
    for row in range(len(depths)):
        count = length
        for level in range(depths[row] + 1):
            prior = scales.size_of(sizes[row, level], 2)
            priors[row * length : row * length + count] = prior
            if count == 1:
                break
            count = (count + 1) >> 1


def write(writer: Writer, spectra: Spectra, name: str) -> None:
    first = 0
    for depth, sizes in zip(spectra.depths.tolist(), spectra.sizes.tolist(), strict=True):
        writer.small(depth, (name, "depth"))
        writer.small(sizes[depth] - first, (name, "size", 0))
        first = sizes[depth]
        for level in reversed(range(depth)):
            writer.small(sizes[level] - sizes[level + 1], (name, "size", min(depth - level, 2)))


def read(reader: Reader, rows: int, name: str) -> Spectra:
    depths, sizes = np.zeros(rows, np.int64), np.zeros((rows, MOST_DEPTH + 1), np.int64)
    first, (low, high) = 0, SIZE_CODES
    for row in range(rows):
        depths[row] = depth = reader.small((name, "depth"), 0, MOST_DEPTH)
        first += reader.small((name, "size", 0), low - first, high - first)
        sizes[row, depth] = code = first
        for level in reversed(range(depth)):
            code += reader.small((name, "size", min(depth - level, 2)), low - code, high - code)
            sizes[row, level] = code
    return Spectra(depths, sizes)
