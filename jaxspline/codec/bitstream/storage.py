"""Between a channel's stored values and the units in which its lead is coded."""

from collections.abc import Sequence
from typing import NamedTuple

import cython
import numpy as np
from cython.cimports.libc.math import ceil, copysign, floor, ldexp
from jaxtyping import Float

from jaxspline.recording import Channel

Signal = Float[np.ndarray, " samples"]

_KINDS = "integer", "float32", "float64"
_LARGEST_SINGLE, _LARGEST_DOUBLE = float(np.finfo(np.float32).max), float(np.finfo(float).max)


class Scaling(NamedTuple):
    """A lead is coded as `value / 2**exponent - centre`, so that its allowed error is near 1."""

    exponent: int
    centre: int

    def inward(self, values: Signal) -> Signal:
        inward(values, self.exponent, self.centre, signal := np.empty(len(values)))
        return signal

    def outward(self, signal: Signal) -> Signal:
        outward(signal, self.exponent, self.centre, values := np.empty(len(signal)))
        return values


def inward(values: Signal, exponent: int, centre: float, signal: Signal) -> None:
    """From stored values to coding units. Two factors, as one may be beyond a float's range."""
    most = max(-1000, min(-exponent, 1000))
    first = ldexp(1.0, cython.cast(cython.int, -exponent - most))
    second = ldexp(1.0, cython.cast(cython.int, most))
    for i in range(len(values)):
        signal[i] = values[i] * first * second - centre


def outward(signal: Signal, exponent: int, centre: float, values: Signal) -> None:
    most = max(-1000, min(exponent, 1000))
    first = ldexp(1.0, cython.cast(cython.int, exponent - most))
    second = ldexp(1.0, cython.cast(cython.int, most))
    for i in range(len(signal)):
        values[i] = (signal[i] + centre) * first * second


def round_within(values: Signal, low: float, high: float) -> None:
    """Each value to the nearest integer from `low` to `high`, with ties to even and no -0.

    Adding 2**52 rounds away a fraction. Unlike `rint`, that vectorises on every processor.
    """
    for i in range(len(values)):
        value = low if values[i] < low else values[i]
        value = high if value > high else value
        shift = copysign(4503599627370496.0, value) if abs(value) < 4503599627370496.0 else 0.0
        values[i] = (value + shift) - shift


class Storage:
    """The values that each of a block's channels can hold."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self.kinds, self.lows, self.highs = [0] * 16, [0.0] * 16, [0.0] * 16
        self.single = np.empty(1, np.float32)
        for row, channel in enumerate(channels):
            self.kinds[row] = _KINDS.index(channel.storage)
            self.lows[row], self.highs[row] = _ends(channel.storage, channel.limits)

    def store(self, row: int, values: Signal) -> None:
        """Move the values to the nearest that the channel can hold. NaN stays."""
        low, high = self.lows[row], self.highs[row]
        if self.kinds[row] == 0:
            round_within(values, low, high)
            return
        for i in range(len(values)):
            value = low if values[i] < low else values[i]
            values[i] = high if value > high else value
            if self.kinds[row] == 1:
                self.single[0] = values[i]
                values[i] = self.single[0]


def _ends(storage: str, limits: tuple[float, float] | None) -> tuple[float, float]:
    """The least and the greatest value of the storage within the limits."""
    largest = _LARGEST_SINGLE if storage == "float32" else _LARGEST_DOUBLE
    low, high = limits or (-largest, largest)
    if storage == "integer":
        return ceil(max(low, -largest)), floor(min(high, largest))
    if storage == "float64":
        return low, high
    ends = np.clip([low, high], -largest, largest).astype(np.float32)
    inside = np.where([ends[0] < np.float64(low), ends[1] > np.float64(high)], ends[::-1], ends)
    return tuple(np.nextafter(ends, inside).tolist())


def stored(values: Signal, channel: Channel) -> Signal:
    """The nearest values that the channel can hold."""
    Storage([channel]).store(0, result := np.array(values, np.float64))
    return result
