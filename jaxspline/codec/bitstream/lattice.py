"""Stored values that were rescaled or resampled from a recorder's own, smaller integers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.range_coder import RangeCoder

MOST_PERIOD, MOST_WIDTH = 16, 32
_MOST_PERIOD, _MOST_WIDTH, _MOST_DIVISOR, _MOST_NUMBER = MOST_PERIOD, MOST_WIDTH, 2**32, 2**54


class Lattice(NamedTuple):
    """A polyphase filter from source integers k to samples x, with a period of `len(taps)`.

    With (m, r) = divmod(n + phase, period): x[n] = (Σⱼ taps[r, j] · k[m · stride + j] + offset) /
    divisor. Plain rescaling has one tap.
    """

    taps: Int[np.ndarray, "period width"]
    divisor: int = 1
    offset: int = 0
    stride: int = 1
    phase: int = 0

    def of(self, source: Int[np.ndarray, " source"], length: int) -> Float[np.ndarray, " length"]:
        (own := LatticeCoder()).load(self)
        own.apply(source, estimates := np.empty(length))
        return estimates


class LatticeCoder:
    """The lattice that a block last stated, in a form that needs no GIL. `period` 0 is none."""

    def __init__(self) -> None:
        self.taps = [0] * 512
        self.period = self.width = self.divisor = self.offset = self.stride = self.phase = 0

    def load(self, lattice: Lattice) -> None:
        taps, self.divisor, self.offset, self.stride, self.phase = lattice
        self.period, self.width = taps.shape
        for k, tap in enumerate(taps.ravel().tolist()):
            self.taps[k] = tap

    def code(self, coder: RangeCoder) -> int:
        self.period = coder.number(self.period, 1, _MOST_PERIOD)
        self.width = coder.number(self.width, 1, _MOST_WIDTH)
        self.divisor = coder.number(self.divisor, 1, _MOST_DIVISOR)
        self.offset = coder.number(self.offset, -_MOST_NUMBER, _MOST_NUMBER)
        self.stride = coder.number(self.stride, 1, self.period)
        self.phase = coder.number(self.phase, 0, self.period - 1)
        for k in range(self.period * self.width):
            self.taps[k] = coder.small("lattice tap", 0, self.taps[k], -_MOST_NUMBER, _MOST_NUMBER)
        return 0

    def rescales(self) -> bool:
        """Whether it has one tap, which is positive."""
        return self.period * self.width == 1 and self.taps[0] > 0

    def source_length(self, length: int) -> int:
        return (length + self.phase - 1) // self.period * self.stride + self.width

    def apply(
        self, source: Int[np.ndarray, " source"], estimates: Float[np.ndarray, " length"]
    ) -> None:
        """The filter's output. Its sums are 64-bit integers that wrap."""
        period, stride, divisor = self.period, self.stride, self.divisor * 1.0
        for row in range(period):
            first, stop = row * self.width, (row + 1) * self.width
            while first < stop - 1 and not self.taps[first]:
                first += 1
            while first < stop - 1 and not self.taps[stop - 1]:
                stop -= 1
            n, at = row - self.phase, -row * self.width
            while n < len(estimates):
                if n >= 0:
                    total = self.offset
                    for j in range(first, stop):
                        total += self.taps[j] * source[at + j]
                    estimates[n] = total / divisor
                n, at = n + period, at + stride
