"""Rate-distortion optimised quantisation, value by value or trellis-coded. Units are steps.

Both minimise (x - q)² + λ·bits(q). The bits are those of a geometric distribution with about the
magnitude that the entropy coder will expect, which is estimated from the neighbouring values.
Trellis-coded quantisation (Marcellin & Fischer) gains up to 0.9 dB where few values are 0.
"""

import cython
import numpy as np
from cython.cimports.libc.math import copysign, fabs, log2
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.distributions import survival
from jaxspline.codec.bitstream.integers import HALF_STEP, SUCCESSORS
from jaxspline.codec.bitstream.residual import NUDGE_LENGTH

Values = Int[np.ndarray, " values"]
Signal = Float[np.ndarray, " values"]

_HALF_STEP, _NUDGE_LENGTH = HALF_STEP, NUDGE_LENGTH
_LARGEST = 1e15  # of a magnitude, so that it fits an integer
# The constants below were chosen for the fewest bytes on excerpts of DS1.
ROUNDS_UP = _ROUNDS_UP = 0.36  # added to a magnitude, this tells about what it will be rounded to
_SIGNIFICANT = 0.6  # a value under this is hardly ever kept
# A value's expected magnitude weighs its neighbours within each of these distances, and adds shares
# of the band's mean and of its parents. A prior, where there is one, takes a share of the whole.
_NEAR, _MIDDLE, _FAR = 1, 4, 24
_NEAR_WEIGHT, _MIDDLE_WEIGHT, _FAR_WEIGHT = 30 / 196.0, 5 / 196.0, 1 / 196.0
_MEAN_WEIGHT, _PARENTS_WEIGHT, _PRIOR_WEIGHT, _LEAST_EXPECTED = 0.1, 0.1, 0.7, 1e-4
# Beside a geometric distribution, the tail is cheaper by this factor and a sign takes these bits.
_TAIL_SLOPE, _SIGN_BITS = 0.7, 0.6
_TRELLIS_LENGTH, _TRELLIS_DENSITY = 24, 0.2  # a shorter or sparser band gains nothing by a trellis
_TRELLIS_LAGRANGE = 0.8  # scales λ in a trellis, whose steps are longer
_LEAST_NUDGED = 32  # nonzero values that it takes to estimate their centroid
_MOST_NUDGE = 32  # in 32nds of a step

_TABLE_UNIT, _TABLE_SIZE, _MOST_INDEX = 64, 1024, 15  # expected magnitudes are tabled in 64ths
_LEVELS_PER_OCTAVE, _SHAPE = 4, 3
_LEVEL_OF = (_LEVELS_PER_OCTAVE * np.log2(np.arange(1, _TABLE_SIZE + 1))).astype(np.int64)
# For each state of the trellis, the branch that leads to it: 2 · state + parity, for a state under
# 4. The state 4 higher leads to it too, by the other parity.
_BRANCH_TO = np.argsort(SUCCESSORS[:4].ravel()).tolist()


def _code_lengths() -> Float[np.ndarray, "levels 2 indices"]:
    """The bits of a trellis index, sign included, in an even and in an odd state."""
    means = 2 ** (np.arange(np.max(_LEVEL_OF) + 1)[:, None] / _LEVELS_PER_OCTAVE) / _TABLE_UNIT
    indices, least_probability = np.arange(_MOST_INDEX + 1), 1e-7
    reached = np.stack([survival(_SHAPE, means, indices + 1, odd) for odd in (False, True)], axis=1)
    return (indices > 0) - np.log2(least_probability - np.diff(reached, prepend=1))


_BITS = _code_lengths()


def quantise(scaled: Signal, priors: Signal | None, trellis: bool, lagrange: float) -> Values:
    """One sequence as integers. `priors` are its expected magnitudes, if they are known."""
    result, quantiser = np.zeros(len(scaled), np.int64), Quantiser(len(scaled))
    if len(scaled):
        quantiser.survey(scaled, result[:0])
        if priors is not None:
            quantiser.priors, quantiser.has_priors = priors, True
        if trellis:
            quantiser.follow_trellis(scaled, result[:0], lagrange, result)
        else:
            quantiser.round(scaled, result[:0], lagrange, result)
    return result


def significant(scaled: Signal) -> int:
    """How many of the values may be kept."""
    count = 0
    for i in range(len(scaled)):
        count += fabs(scaled[i]) > _SIGNIFICANT
    return count


def suits_trellis(length: int, count: int) -> bool:
    """Whether a band of this `length`, with `count` significant values, should take the trellis."""
    return length >= _TRELLIS_LENGTH and count > _TRELLIS_DENSITY * length


def nudge_of(scaled: Signal, values: Values, trellis: bool) -> int:
    """By how many 32nds of a step the points must move outwards to lie at their centroid."""
    unit, excess, count = _HALF_STEP if trellis else 1.0, 0.0, 0
    for i in range(len(values) if len(values) >= _NUDGE_LENGTH else 0):
        kept = min(abs(values[i]), 1)
        excess, count = excess + (kept * fabs(scaled[i]) - unit * abs(values[i])), count + kept
    if count < _LEAST_NUDGED:
        return 0
    nudge = max(-1.0, min(excess / count, 1.0)) * _MOST_NUDGE
    return cython.cast(cython.int, nudge + _MOST_NUDGE + 0.5) - _MOST_NUDGE


class Quantiser:
    """Work space for sequences of up to `length` values. `survey` must see each of them first.

    A sequence's `parents` are the values of the next coarser wavelet band, or none.
    """

    def __init__(self, length: int) -> None:
        self.sums = np.empty(length + 2 * _FAR + 1, np.int64)
        self.choices, self.has_priors = np.empty((length, 5), np.int64), False
        self.mean = self.parents_scale = 0.0
        self.priors: Signal

    def survey(self, scaled: Signal, parents: Values) -> None:
        """Running sums of the rounded magnitudes, with the ends repeated, and their mean."""
        count, far, total = len(scaled), _FAR, 0
        for i in range(far + 1):
            self.sums[i] = -(far - i) * _rounded(scaled[0])
        for i in range(count):
            total += _rounded(scaled[i])
            self.sums[far + i + 1] = total
        for i in range(1, far + 1):
            self.sums[far + count + i] = total + i * _rounded(scaled[count - 1])
        self.mean, total = total * 1.0 / count, 0
        for i in range(len(parents)):
            total += min(abs(parents[i]), 1 << 30)
        self.parents_scale = _PARENTS_WEIGHT * self.mean * len(parents) / total if total else 0.0

    def _expected(self, parents: Values, i: int) -> float:
        """About the magnitude that the entropy coder will expect of value `i`."""
        j = i + _FAR
        own = self.sums[j + 1] - self.sums[j]
        expected = _MEAN_WEIGHT * self.mean + _LEAST_EXPECTED
        expected += _NEAR_WEIGHT * (self.sums[j + _NEAR + 1] - self.sums[j - _NEAR] - own)
        expected += _MIDDLE_WEIGHT * (self.sums[j + _MIDDLE + 1] - self.sums[j - _MIDDLE] - own)
        expected += _FAR_WEIGHT * (self.sums[j + _FAR + 1] - self.sums[i] - own)
        if self.parents_scale > 0:
            last = len(parents) - 1
            j = min(i >> 1, last)
            sides = abs(parents[max(j - 1, 0)]) + abs(parents[min(j + 1, last)])
            expected += self.parents_scale * (0.25 * sides + 0.5 * abs(parents[j]))
        if self.has_priors:
            expected += _PRIOR_WEIGHT * (self.priors[i] - expected)
        return expected

    def round(self, scaled: Signal, parents: Values, lagrange: float, values: Values) -> float:
        """Each value to the integer below or above it, whichever costs less.

        Returns by how much the values lower the Lagrangian.
        """
        saved = 0.0
        for i in range(len(scaled)):
            size, values[i] = fabs(scaled[i]), 0
            if size > 0.5:
                size, expected = min(size, _LARGEST), self._expected(parents, i)
                below, slope = cython.cast(cython.longlong, size), log2(1 + 1 / expected)
                first_bits = slope + _SIGN_BITS * max(1 - expected, 0.0)
                bits = _TAIL_SLOPE * slope if below else first_bits
                below += size - below > 0.5 + lagrange / 2 * bits
                values[i] = -below if scaled[i] < 0 else below
                saved += below * (2 * size - below) - lagrange * first_bits if below else 0.0
        return saved

    def follow_trellis(
        self, scaled: Signal, parents: Values, lagrange: float, values: Values
    ) -> None:
        """The path of half steps with the least Lagrangian, by Viterbi's algorithm.

        The points fall into four subsets, by the parity of the state and of the index. A row of
        `choices` takes the best point of each, and then each branch's survivor as a bit.
        """
        totals, following, costs = [1e300] * 8, [0.0] * 8, [0.0] * 4
        totals[0], last, per_step = 0.0, _MOST_INDEX, 1 / (2 * _HALF_STEP)
        lagrange *= _TRELLIS_LAGRANGE * per_step * per_step
        for i in range(len(scaled)):
            size = min(fabs(scaled[i]) * per_step, _LARGEST)
            tabled = min(self._expected(parents, i) * per_step * _TABLE_UNIT, _TABLE_SIZE - 1.0)
            level = _LEVEL_OF[cython.cast(cython.int, tabled)]
            for odd in range(2):
                below = cython.cast(cython.longlong, size + 0.5 * odd)
                for above in range(2):
                    index = below + above
                    point = 2 * index - odd * (index > 0)
                    miss, subset = size - 0.5 * point, 2 * odd + (index & 1)
                    costs[subset] = miss * miss + lagrange * _BITS[level, odd, min(index, last)]
                    self.choices[i, subset] = point
                # 0 is in the even subset too, and may be cheaper than a nearer point.
                to_zero = size * size + lagrange * _BITS[level, odd, 0]
                self.choices[i, 2 * odd] &= -(1 * (costs[2 * odd] <= to_zero))
                costs[2 * odd] = costs[2 * odd] if costs[2 * odd] < to_zero else to_zero
            survivors = 0
            for branch in range(8):
                lower = totals[branch >> 1] + costs[branch & 3]
                upper = totals[(branch >> 1) + 4] + costs[branch & 3 ^ 1]
                following[branch] = lower if lower < upper else upper
                survivors |= (upper < lower) << branch
            self.choices[i, 4] = survivors
            # `SUCCESSORS` written out, which keeps the totals in registers.
            totals[0], totals[2] = following[0], following[1]
            totals[5], totals[7] = following[2], following[3]
            totals[1], totals[3] = following[4], following[5]
            totals[4], totals[6] = following[6], following[7]
        state = 0
        for other in range(8):
            state = other if totals[other] < totals[state] else state
        for i in range(len(scaled) - 1, -1, -1):
            branch = _BRANCH_TO[state]
            upper_won = self.choices[i, 4] >> branch & 1
            point = self.choices[i, branch & 3 ^ upper_won]
            values[i] = cython.cast(cython.longlong, copysign(point, scaled[i]))
            state = (branch >> 1) + 4 * upper_won


def _rounded(value: float) -> int:
    return cython.cast(cython.int, min(fabs(value), 1e9) + _ROUNDS_UP)
