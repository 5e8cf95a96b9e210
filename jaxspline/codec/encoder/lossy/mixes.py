"""Predicting each wavelet band of a lead from the same band of the leads before it.

It is weighted least squares with forward selection. A band takes no prediction, the factors of the
band before, or new ones, whichever promises the fewest bits: those of `regression.bits`, plus those
of the factors. Variance under the distortion level costs none, as the quantiser drops it.
"""

import cython
import numpy as np
from cython.cimports.libc.math import log2, sqrt
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.combination import MOST_FACTOR
from jaxspline.codec.encoder import regression
from jaxspline.codec.encoder.regression import Regression

Signal = Float[np.ndarray, " samples"]
Leads = Float[np.ndarray, "leads samples"]

_SAMPLE = 2048  # coefficients of a band that are looked at, at most
_QUIET = 1 / 16.0  # of the distortion level; the quantiser leaves nothing of a band under this
_REACH = 8  # coefficients on either side that show how loud the target is at one
_MOST_FACTOR, _MOST_PRECISION = MOST_FACTOR, 16
# What the side information takes, as measured on PTB-XL: a reference must save the first figure to
# be selected, new factors take the next and then each grows by the bit, and no factors the last.
_SELECTION_BITS, _NEW_BITS, _BITS_PER_BIT, _NONE_BITS = 8.0, 5.0, 2.5, 2.0
# Rounding a factor to 2**-p adds its reference's variance · 4**-p / 12 to the residual. Halving
# that step is worth its bit while the residual, in units of this over the count, is smaller.
_PRECISION_SCALE = 16.0


class MixFitter:
    """Work space for a lead of `length` that has up to `leads` references."""

    def __init__(self, leads: int, length: int) -> None:
        self.fit, self.rows = Regression(leads), np.empty((leads + 2, min(_SAMPLE, length)))

    def choose(
        self,
        target: Signal,
        references: Leads,
        edges: Int[np.ndarray, " bands+1"],
        level: float,
        factors: Int[np.ndarray, "bands at_least_leads"],
        precisions: Int[np.ndarray, " bands"],
    ) -> None:
        """Set each band's factors and precision, which must be 0, for this distortion level."""
        leads = len(references)
        for band in range(len(precisions) if leads else 0):
            count = edges[band + 1] - edges[band]
            if not self._take_moments(target, references, edges[band], count, level):
                continue
            self.fit.begin(leads)
            none = regression.bits(self.fit.residual(), count, level) + _NONE_BITS
            self.fit.select(count, level, _SELECTION_BITS, leads)
            precisions[band] = self._round(count, level, factors[band])
            new = _NEW_BITS + self._bits(factors[band], precisions[band], count, level)
            for lead in range(leads):
                new += 1 + _BITS_PER_BIT * log2(1.0 + abs(factors[band, lead]))
            old = self._bits(factors[band - 1], precisions[band - 1], count, level) if band else 0.0
            if band and old <= min(new, none):
                factors[band, :], precisions[band] = factors[band - 1], precisions[band - 1]
            elif none <= new:
                factors[band, :], precisions[band] = 0, 0

    def _bits(
        self, factors: Int[np.ndarray, " leads"], precision: int, count: int, level: float
    ) -> float:
        return regression.bits(self.fit.residual_of(factors, precision), count, level)

    def _take_moments(
        self, target: Signal, references: Leads, start: int, count: int, level: float
    ) -> bool:
        """Mean products over a band, or False if it is quiet.

        Bits grow with the logarithm of the error, so each weight is 1 / the variance nearby.
        """
        leads, stride = len(references), count // _SAMPLE + 1
        size = (count + stride - 1) // stride
        own, weights = self.rows[leads, :size], self.rows[leads + 1, :size]
        for i in range(size):
            own[i] = target[start + i * stride]
        energy = _dot(own, own) / size
        if energy < _QUIET * level:
            return False
        total = nearby = 0.0
        for i in range(-_REACH, size):
            nearby += own[i + _REACH] * own[i + _REACH] if i + _REACH < size else 0.0
            nearby -= own[i - _REACH - 1] * own[i - _REACH - 1] if i > _REACH else 0.0
            if i >= 0:
                weights[i] = 1 / (max(nearby, 0.0) / (2 * _REACH + 1) + energy + level)
                total += weights[i]
        for i in range(size):
            weights[i] = sqrt(weights[i] / total)
            own[i] *= weights[i]
        for lead in range(leads):
            for i in range(size):
                self.rows[lead, i] = references[lead, start + i * stride] * weights[i]
        for one in range(leads + 1):
            self.fit.moments[one, one] = _dot(self.rows[one, :size], self.rows[one, :size])
            for other in range(one):
                product = 0.0
                if self.fit.moments[one, one] > 0 and self.fit.moments[other, other] > 0:
                    product = _dot(self.rows[one, :size], self.rows[other, :size])
                self.fit.moments[one, other] = self.fit.moments[other, one] = product
        return True

    def _round(self, count: int, level: float, factors: Int[np.ndarray, " leads"]) -> int:
        """The selected references' factors in lowest terms, and their precision."""
        if not self.fit.taken:
            return 0
        strongest = 0.0
        for rank in range(self.fit.taken):
            strongest = max(strongest, self.fit.variance(self.fit.order[rank]))
        tolerable = _PRECISION_SCALE * (self.fit.residual() + level) / count
        wanted = max(0.0, min(log2(strongest / tolerable) / 2 + 0.5, 1.0 * _MOST_PRECISION))
        precision, bits = cython.cast(cython.int, wanted), 0
        self.fit.round(self.fit.taken, precision, _MOST_FACTOR, factors)
        for lead in range(len(factors)):
            bits |= abs(factors[lead])
        while bits and not bits & 1:
            bits, precision = bits >> 1, precision - 1
            for lead in range(len(factors)):
                factors[lead] >>= 1
        return precision if bits else 0


def _dot(one: Signal, other: Signal) -> float:
    """In four sums side by side, which vectorises."""
    sums, whole = [0.0] * 4, len(one) >> 2
    for quarter in range(whole):
        for k in range(4):
            sums[k] += one[4 * quarter + k] * other[4 * quarter + k]
    for i in range(4 * whole, len(one)):
        sums[0] += one[i] * other[i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])
