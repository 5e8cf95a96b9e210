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
from jaxspline.codec.bitstream.integers import HALF_STEP
from jaxspline.codec.bitstream.range_coder import RangeCoder

MOST_DEPTH = 8
SIZES_PER_OCTAVE = 2
SIZE_CODES = -16, 100
_DENSE = 0.375  # values of this expected magnitude take the trellis,
_LEAST_PATH = 16  # if there are at least this many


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
        values: Zeros, until an encoder or `code` sets them.
        priors: Each value's expected magnitude.
        dense: Which values are coded along the trellis, and so count half steps.
    """

    def __init__(self, spectra: Sequence[Spectra], lengths: Sequence[int]) -> None:
        self.spectra, self.lengths = spectra, lengths
        size = sum([len(each.depths) * n for each, n in zip(spectra, lengths, strict=True)])
        self.values, self.priors, start = np.zeros(size, np.int64), np.empty(size), 0
        for (depths, sizes), length in zip(spectra, lengths, strict=True):
            _fill_priors(depths, sizes, length, self.priors[start:])
            start += len(depths) * length
        self.dense = self.priors >= _DENSE
        if np.count_nonzero(self.dense) < _LEAST_PATH:
            self.dense[:] = False

    def code(self, coder: RangeCoder) -> None:
        """Write the values, or read them."""
        model = sequences.model_of(coder, "series")
        for trellis, chosen in (False, ~self.dense), (True, self.dense):
            sequences.code_series(model, part := self.values[chosen], self.priors[chosen], trellis)
            self.values[chosen] = part

    def signals(self) -> list[Float[np.ndarray, "rows length"]]:
        """What the values stand for."""
        steps, found, start = self.values * np.where(self.dense, HALF_STEP, 1.0), [], 0
        for spectra, length in zip(self.spectra, self.lengths, strict=True):
            rows = steps[start : start + len(spectra.depths) * length]
            start += len(rows)
            found.append(wavelet.inverse(rows.reshape(len(spectra.depths), length), spectra.depths))
        return found


def _fill_priors(
    depths: Int[np.ndarray, " rows"],
    sizes: Int[np.ndarray, "rows levels"],
    length: int,
    priors: Float[np.ndarray, " at_least_values"],
) -> None:
    """Each coefficient's expected magnitude. A short row is split only as often as it can be."""
    for row in range(len(depths) if length else 0):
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
