"""A sinusoid under a slow linear-spline envelope, computed alike on every machine."""

from functools import lru_cache

import cython
import numpy as np
from jaxtyping import Float

TURN = 1 << 20  # frequencies are in turns a sample, times this


def knot_count(length: int, spacing: int) -> int:
    """The knots of an envelope over `length` samples."""
    return -(-length // spacing) + 1


def phasors(first: int, count: int, advance: int) -> Float[np.ndarray, "2 count"]:
    """The cosines and sines of `(first + i) * advance / TURN` turns, by Taylor's series."""
    result = np.ones((4, count))
    cosines, sines, angles, squares = result[0], result[1], result[2], result[3]
    for i in range(count):
        phase = (((first + i) * advance + (1 << 19)) & ((1 << 20) - 1)) - (1 << 19)
        angles[i] = phase * (6.283185307179586 / (1 << 20))
        squares[i] = angles[i] * angles[i]
    for power in range(24, 0, -2):
        for i in range(count):
            cosines[i] = 1 - cosines[i] * squares[i] / (power * (power - 1.0))
            sines[i] = 1 - sines[i] * squares[i] / (power * (power + 1.0))
    for i in range(count):
        sines[i] *= angles[i]
    return result[:2]


@lru_cache(maxsize=16)
def hat(frequency: int, spacing: int) -> Float[np.ndarray, "2 2*spacing"]:
    """The cosine and the sine under one linear B-spline."""
    heights = (spacing - np.abs(np.arange(-spacing, spacing))) / spacing
    return phasors(-spacing, 2 * spacing, frequency) * heights


def add_wave(
    signal: Float[np.ndarray, " samples"],
    envelopes: Float[np.ndarray, "2 knots"],
    hats: Float[np.ndarray, "2 2*spacing"],
    frequency: int,
    first: int = 0,
) -> None:
    """Add the wave whose cosine and sine have these envelopes, in place from sample `first` on."""
    spacing, knots = hats.shape[1] // 2, envelopes.shape[1]
    turns = phasors(0, knots, spacing * frequency)
    with cython.nogil:
        a = b = 0.0
        for j in range(knots):
            along, across, start = a, b, (j - 1) * spacing
            a = envelopes[0, j] * turns[0, j] + envelopes[1, j] * turns[1, j]
            b = envelopes[1, j] * turns[0, j] - envelopes[0, j] * turns[1, j]
            for t in range(max(first - start, 0), min(spacing, len(signal) - start) if j else 0):
                falling = along * hats[0, spacing + t] + across * hats[1, spacing + t]
                signal[start + t] += falling + (a * hats[0, t] + b * hats[1, t])
