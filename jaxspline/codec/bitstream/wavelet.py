"""The CDF 9/7 wavelet transform by lifting, for any length, scaled to be nearly orthonormal.

Coefficients lie end to end: the approximation, then the detail bands from coarse to fine.

Each level is lifted in tiles that stay in the processor's cache. A tile has a margin of two pairs,
which takes up the errors of its false ends. So the bits are those of lifting the whole level.
"""

import numpy as np
from jaxtyping import Float, Int

Signal = Float[np.ndarray, " samples"]

_TILE = 512  # pairs of samples


def band_edges(length: int, depth: int) -> Int[np.ndarray, " depth+2"]:
    """Where each band starts, and where the last one ends."""
    return np.array([0] + [-(-length >> (depth - band)) for band in range(depth + 1)], np.int64)


def greatest_depth(length: int) -> int:
    """How often `length` samples can be split in two."""
    return max(length - 1, 0).bit_length()


def forward(
    signal: Float[np.ndarray, "*rows samples"], depth: int | Int[np.ndarray, "*rows"]
) -> Float[np.ndarray, "*rows samples"]:
    """The coefficients of each row. A depth beyond `greatest_depth` counts as that."""
    return _transformed(signal, depth, False)


def inverse(
    coefficients: Float[np.ndarray, "*rows samples"], depth: int | Int[np.ndarray, "*rows"]
) -> Float[np.ndarray, "*rows samples"]:
    """The samples of each row."""
    return _transformed(coefficients, depth, True)


def _transformed(
    values: Float[np.ndarray, "*rows samples"], depth: int | Int[np.ndarray, "*rows"], back: bool
) -> Float[np.ndarray, "*rows samples"]:
    result = np.array(values, np.float64, order="C")
    if not result.size:
        return result
    length = result.shape[result.ndim - 1]
    rows = result.reshape(-1, length)
    depths, work = np.full(len(rows), depth, np.int64), np.empty(length)
    for row in range(len(rows)):
        if back:
            work[:] = rows[row]
            synthesise(work, depths[row], 0, length, rows[row])
        else:
            analyse(rows[row], depths[row], work)
    return result


def analyse(signal: Signal, depth: int, work: Signal) -> None:
    """The transform of one signal, in place."""
    even, odd = [0.0] * 516, [0.0] * 516
    for level in range(depth):
        count = ((len(signal) - 1) >> level) + 1
        half = (count + 1) >> 1
        if count == 1:
            break
        work[:count] = signal[:count]
        for tile in range((half + _TILE - 1) // _TILE):
            start, stop = tile * _TILE, min((tile + 1) * _TILE, half)
            first = max(start - 2, 0)
            evens, odds = min(stop + 2, half) - first, min(stop + 2, count - half) - first
            for i in range(odds):
                even[i], odd[i] = work[2 * (first + i)], work[2 * (first + i) + 1]
            even[evens - 1] = work[2 * (first + evens - 1)]
            _lift_odd(even, evens, odd, odds, -1.586134342)
            _lift_even(even, evens, odd, odds, -0.052980118)
            _lift_odd(even, evens, odd, odds, 0.882911075)
            _lift_even(even, evens, odd, odds, 0.443506852)
            for i in range(start, stop):
                signal[i] = even[i - first] * 1.149604398
            for i in range(start, min(stop, count - half)):
                signal[half + i] = odd[i - first] / 1.149604398


def first_needed(start: int, level: int) -> int:
    """The first coefficient, after `level` splits, that the samples from `start` on depend on."""
    for _ in range(level):
        start = max((start >> 1) - 2, 0)
    return start


def last_needed(stop: int, level: int) -> int:
    """The end of those that the samples up to `stop` depend on, which may lie beyond the band."""
    for _ in range(level):
        stop = ((stop + 1) >> 1) + 2
    return stop


def synthesise(coefficients: Signal, depth: int, start: int, stop: int, signal: Signal) -> None:
    """The samples from `start` to `stop`, into `signal`. Only the coefficients needed are read.

    The tiles go from last to first, as the samples overwrite the approximation.
    """
    length, even, odd = len(coefficients), [0.0] * 516, [0.0] * 516
    for i in range(first_needed(start, depth), ((length - 1) >> depth) + 1):
        signal[i] = coefficients[i]
    for level in range(depth, 0, -1):
        count = ((length - 1) >> (level - 1)) + 1
        half = (count + 1) >> 1
        begin = first_needed(start, level - 1) >> 1
        end = min((last_needed(stop, level - 1) + 1) >> 1, half) if count > 1 else begin
        for tile in range((end - begin + _TILE - 1) // _TILE - 1, -1, -1):
            low, high = begin + tile * _TILE, min(begin + (tile + 1) * _TILE, end)
            first = max(low - 2, 0)
            evens, odds = min(high + 2, half) - first, min(high + 2, count - half) - first
            for i in range(evens):
                even[i] = signal[first + i] / 1.149604398
            for i in range(odds):
                odd[i] = coefficients[half + first + i] * 1.149604398
            _lift_even(even, evens, odd, odds, -0.443506852)
            _lift_odd(even, evens, odd, odds, -0.882911075)
            _lift_even(even, evens, odd, odds, 0.052980118)
            _lift_odd(even, evens, odd, odds, 1.586134342)
            for i in range(low, min(high, count - half)):
                signal[2 * i], signal[2 * i + 1] = even[i - first], odd[i - first]
            signal[2 * high - 2] = even[high - 1 - first]


def _lift_odd(even: list[float], evens: int, odd: list[float], odds: int, weight: float) -> None:
    for i in range(evens - 1):
        odd[i] += weight * (even[i] + even[i + 1])
    if odds == evens:
        odd[odds - 1] += 2 * weight * even[evens - 1]


def _lift_even(even: list[float], evens: int, odd: list[float], odds: int, weight: float) -> None:
    for i in range(1, odds):
        even[i] += weight * (odd[i - 1] + odd[i])
    even[0] += 2 * weight * odd[0]
    if evens > odds:
        even[odds] += 2 * weight * odd[odds - 1]
