"""Transform coding of short signals, such as a component's weights or a hum's envelope.

Each signal takes the wavelet depth with the fewest bits, where n coefficients of mean magnitude m
take about n / 2 · log₂(1 + (m / m₀)²). The mean magnitudes of its bands are its *spectrum*.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxspline.codec.bitstream import series, wavelet
from jaxspline.codec.bitstream.scales import codes_of
from jaxspline.codec.encoder import quantiser
from jaxspline.codec.encoder.costs import DISTORTION_LEVEL, LAGRANGE

_FREE_MAGNITUDE = DISTORTION_LEVEL**0.5  # m₀
_BAND_BITS = 5  # what stating one more band's size takes
_LEAST_SPLIT = 4  # values in a block, under which a further level is not tried
_PRIOR_MAGNITUDE = 0.3  # added to a band's sum, so that a band of zeros still expects a few


def describe(
    blocks: Sequence[Float[np.ndarray, "signals rows length"]],
) -> tuple[series.Spectra, Float[np.ndarray, " signals"]]:
    """Each signal's best depth and band sizes over all blocks and rows, and about its bits."""
    signals, lengths = len(blocks[0]), [block.shape[2] for block in blocks]
    depth = min((max(lengths) // _LEAST_SPLIT).bit_length(), series.MOST_DEPTH)
    # By level, of its approximation and of its details: the magnitudes' sum, and that rounded.
    sums, counts = np.zeros((2, 2, depth + 1, signals)), np.zeros((2, depth + 1, 1))
    parts = [[block] for block in blocks]
    for level in range(depth + 1):
        parts = [_split(rows, level < depth) for rows, *_ in parts]
        for kind in range(2):
            sizes = np.abs(np.concatenate([each[1 + kind] for each in parts], axis=2))
            sums[0, kind, level] = sizes.sum(axis=(1, 2))
            sums[1, kind, level] = np.floor(sizes + quantiser.ROUNDS_UP).sum(axis=(1, 2))
            counts[kind, level] = sizes.shape[1] * sizes.shape[2]
    means, rounded = sums / np.maximum(counts, 1)
    bits = counts / 2 * np.log2(1 + (means / _FREE_MAGNITUDE) ** 2) + _BAND_BITS
    totals = bits[0] + np.cumsum(bits[1], axis=0) - bits[1]
    depths, sizes = totals.argmin(axis=0), np.zeros((signals, series.MOST_DEPTH + 1), np.int64)
    codes = codes_of(rounded + _PRIOR_MAGNITUDE / np.maximum(counts, 1), series.SIZES_PER_OCTAVE)
    codes = codes.clip(*series.SIZE_CODES)
    sizes[:, : depth + 1] = codes[1].T
    sizes[np.arange(signals), depths] = codes[0, depths, np.arange(signals)]
    return series.Spectra(depths, sizes), totals.min(axis=0)


def _split(
    rows: Float[np.ndarray, "*rows length"], further: bool
) -> list[Float[np.ndarray, "*rows _"]]:
    """The next level's approximation, the rows themselves, and the details between the two."""
    if not further or rows.shape[-1] < 2:
        return [rows, rows, rows[..., :0]]
    split, half = wavelet.forward(rows, 1), (rows.shape[-1] + 1) // 2
    return [split[..., :half], rows, split[..., half:]]


def quantise(
    empty: series.Series, signals: Sequence[Float[np.ndarray, "rows length"]]
) -> series.Series:
    """The series filled with a block's signals, which are in steps."""
    parts = [
        wavelet.forward(rows, spectra.depths).ravel()
        for rows, spectra in zip(signals, empty.spectra, strict=True)
    ]
    scaled = np.concatenate([np.zeros(0), *parts])
    for trellis, chosen in (False, ~empty.dense), (True, empty.dense):
        empty.values[chosen] = quantiser.quantise(
            scaled[chosen], empty.priors[chosen], trellis, LAGRANGE
        )
    return empty
