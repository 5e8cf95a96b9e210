"""An adaptive model of signed integers whose size can be foreseen from their surroundings.

The expected magnitude is a weighted sum of seven estimates, with weights that are learnt on the
way. It selects the probabilities of a few binary decisions, which are learnt too.
"""

from functools import cache

import cython
import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.distributions import survival
from jaxspline.codec.bitstream.range_coder import RangeCoder

# Expected magnitudes under 4, in 1024ths, at which a new level begins.
_EDGES = np.array([1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 160, 208, 256, 320, 416, 512, 640])
_EDGES = np.concatenate([_EDGES, [832, 1024, 1280, 1664, 2048, 2560, 3328]])
_DECISIONS = 12
# A context has 30 levels: 27 of those, and the last three again for magnitudes that were halved.
# This is the first state of each level, after the signs' 128, by the expected magnitude.
_STATE_OF = (128 + _DECISIONS * np.searchsorted(_EDGES, np.arange(4096), "right")).astype(np.short)
# The least magnitude that passes each decision. Buckets double in width from 6 on.
_BUCKETS = np.array([1, 2, 3, 4, 5, 6, 8, 12, 20, 36, 68, 132])
_MEMORY = 1024.0  # a probability follows at least this many decisions
_OUTCOMES = [2.0**-20, 1.0]  # what it moves towards after a 0 and after a 1
_MASK = 2**64 - 1
# By a quarter of an expected magnitude under 4096: how often it is halved to come under 4.
_HALVINGS = np.array([quarter.bit_length() for quarter in range(1024)], np.int64)
_HALVES = 0.5 ** np.arange(11)

HALF_STEP = 0.5625  # at equal cost in bits, a trellis takes a somewhat longer step
# The trellis's next state, by its state and the parity of the index that was coded.
SUCCESSORS = np.array([[0, 2], [5, 7], [1, 3], [4, 6], [2, 0], [7, 5], [3, 1], [6, 4]])
_HALF_STEP, _SUCCESSORS = HALF_STEP, SUCCESSORS.ravel().tolist()


@cache
def _priors(
    shapes: tuple[tuple[int, bool], ...], trust: float
) -> tuple[Float[np.ndarray, " 2*states"], Int[np.ndarray, " states"]]:
    """The first `states` and `zeros` of a model.

    The states are 128 contexts of a sign, and then each context, level and decision.
    """
    means = (np.append(0, _EDGES) + np.append(_EDGES, 4096))[:, None] / 2048
    tables = []
    for shape, odd in shapes:
        small = survival(shape, means, _BUCKETS, odd)
        large = survival(shape, 8 * means[len(means) - 3 :], 8 * _BUCKETS)
        reached = np.concatenate([small, large]) + 2.0**-16 / _BUCKETS
        tables.append(
            reached / np.pad(reached[:, : _DECISIONS - 1], ((0, 0), (1, 0)), constant_values=1)
        )
    ones = np.array(tables)
    ones[:, :, 1:] = np.maximum(ones[:, :, 1:], 0.125)
    counts = np.append(np.full(128, 24.0), np.minimum(np.maximum(4 / ones, 40), _MEMORY))
    ones = np.append(np.full(128, 0.5), ones)
    zeros = (65535 - (ones * 65534).astype(np.intc)) << 8
    return np.stack([ones, counts * trust], axis=1).ravel(), zeros


class IntegerModel:
    """What has been learnt of one kind of sequence in a payload.

    Args:
        coder: Where the values go, or come from.
        shapes: For each context, the shape of its first distribution, and whether that is odd.
        weights: The first weights of the estimates: the prior, two guides, the last magnitude,
            the one before, and a fast and a slow moving average.
        trust: Scales the counts behind the first probabilities. Less makes them adapt sooner.

    Attributes:
        states: Each state's probability of a 1, then the count behind it.
        zeros: Its frequency of a 0, of 2**24, so that a decision need not wait for the conversion.
    """

    def __init__(
        self,
        coder: RangeCoder,
        shapes: tuple[tuple[int, bool], ...],
        weights: tuple[float, ...],
        trust: float = 1.0,
    ) -> None:
        self.coder, (self.first_states, self.first_zeros) = coder, _priors(shapes, trust)
        self.states = np.empty(len(self.first_states))
        self.zeros = np.empty(len(self.first_zeros), np.intc)
        self.first_weights, self.weights = list(weights), [0.0] * 7
        self.slopes, self.estimates = [0.0] * 7, [0.0] * 7

    def reset(self) -> None:
        """Start as a fresh model. This must come before any use."""
        self.states[:], self.zeros[:] = self.first_states, self.first_zeros
        for k in range(7):
            self.weights[k], self.slopes[k] = self.first_weights[k], 0.0
        self.expected, self.seen = 1.0, 0

    def reset_for(self, expected: float) -> None:
        """As `reset`, but quicker, where `code` alone is used and always expects this magnitude."""
        if not expected < 4:
            self.reset()
            return
        self._reset_states(0, 128)
        first = _STATE_OF[cython.cast(cython.int, expected * 1024)]
        for row in range(first, len(self.zeros), 360):
            self._reset_states(row, row + _DECISIONS)

    def _reset_states(self, start: int, stop: int) -> None:
        for state in range(start, stop):
            self.zeros[state] = self.first_zeros[state]
        for k in range(2 * start, 2 * stop):
            self.states[k] = self.first_states[k]

    def begin(self, magnitude: float) -> None:
        """Start a sequence, as if after values of this size."""
        for k in range(3, 7):
            self.estimates[k] = magnitude

    def expect(self, prior: float, first_guide: float, second_guide: float) -> float:
        """The next value's expected magnitude."""
        self.estimates[0], self.estimates[1], self.estimates[2] = prior, first_guide, second_guide
        total = 0.0001220703125 + self.weights[0] * prior
        total = total + self.weights[1] * first_guide + self.weights[2] * second_guide
        for k in range(3, 7):
            total += self.weights[k] * self.estimates[k]
        self.expected = total
        return total

    def observe(self, magnitude: float) -> None:
        """Learn from the magnitude that came, by a gradient step on its geometric likelihood."""
        expected = self.expected
        miss, most = magnitude - expected, 4 * (1 + expected)
        surprise = (most if most < miss else miss) / ((1 + expected) * expected)
        for k in range(7):
            self.slopes[k] += surprise * self.estimates[k]
        self.seen += 1
        if not self.seen & 15:
            self._descend()
        magnitude += 5.960464477539063e-08  # 2**-24, which keeps the averages from underflow
        self.estimates[4] = self.estimates[3]
        self.estimates[3] = magnitude
        self.estimates[5] += (magnitude - self.estimates[5]) * 0.125
        self.estimates[6] += (magnitude - self.estimates[6]) * 0.015625

    def _descend(self) -> None:
        rate = 0.015625 + 16 / (self.seen + 128.0)
        for k in range(7):
            factor = min(max(1 + rate * self.weights[k] * self.slopes[k], 0.5), 2.0)
            self.weights[k] = min(max(self.weights[k] * factor, 0.0078125), 4.0)
            self.slopes[k] = 0.0

    def _test(self, state: int, bit: int) -> int:
        """The bit that a decoder finds, or else the one that it is given."""
        if self.coder.decoding:
            zeros = cython.cast(cython.ulonglong, self.zeros[state])
            return 1 * (self.coder.low >= (self.coder.range >> 24) * zeros)
        return cython.cast(cython.ulonglong, bit)

    def _take(self, state: int, bit: int) -> None:
        """Narrow the range to a bit, as `RangeCoder.code_bit` does, and learn from it.

        It selects by arithmetic, since a branch on a bit that carries information is mispredicted.
        """
        scale = self.coder.range >> 24
        below = scale * cython.cast(cython.ulonglong, self.zeros[state])
        self.coder.range = below + (-bit & ((scale << 24) - 2 * below))
        if self.coder.decoding:
            self.coder.low -= -bit & below
        else:
            self.coder.low = (self.coder.low + (-bit & below)) & _MASK
            if self.coder.low < -bit & below:
                self.coder.carry()
        ones, count = self.states[2 * state], self.states[2 * state + 1]
        ones += (_OUTCOMES[bit] - ones) / count
        self.states[2 * state] = ones
        self.states[2 * state + 1] = count + 1 if count + 1 < _MEMORY else _MEMORY
        self.zeros[state] = (65535 - cython.cast(cython.int, ones * 65534)) << 8
        if not self.coder.range >> 32:
            self.coder.move_on()

    def _decide(self, state: int, bit: int) -> int:
        bit = self._test(state, bit)
        self._take(state, bit)
        return bit

    def code(self, value: int, expected: float, context: int, sign_context: int) -> int:
        """One integer under 2**60 in size. `sign_context` is under 128."""
        magnitude = self._code_magnitude(abs(value), expected, context)
        if not magnitude:
            return 0
        return magnitude * (1 - 2 * self._decide(sign_context, 1 * (value < 0)))

    def _code_magnitude(self, magnitude: int, expected: float, context: int) -> int:
        if not expected < 4:
            return self._code_halved(magnitude, expected, 360 * context)
        row = 360 * context + _STATE_OF[cython.cast(cython.int, expected * 1024)]
        if not self._test(row, 1 * (magnitude != 0)):
            self._take(row, 0)
            return 0
        self._take(row, 1)
        for bucket in range(1, 6):
            if not self._decide(row + bucket, 1 * (magnitude > bucket)):
                return bucket
        return self._code_buckets(magnitude, row, 6, 0)

    def _code_halved(self, magnitude: int, expected: float, first: int) -> int:
        """A magnitude whose low bits are written as they are, since it is expected to be large."""
        shift = cython.cast(
            cython.int, _HALVINGS[cython.cast(cython.int, min(4095.0, expected)) >> 2]
        )
        expected *= _HALVES[shift]
        while not expected < 4 and shift < 56:
            expected *= 0.5
            shift += 1
        row = first + _STATE_OF[cython.cast(cython.int, expected * 1024) if expected < 4 else 4095]
        return self._code_buckets(magnitude, row + 3 * _DECISIONS, 0, shift)

    def _code_buckets(self, magnitude: int, row: int, bucket: int, shift: int) -> int:
        """The decisions from `bucket` on, which is at most 6, and the bits within the bucket."""
        wanted, high, extra = magnitude >> shift, bucket, 1 * (bucket == 6)
        width = 1 << extra
        while self._decide(row + min(bucket, 11), 1 * (wanted >= high + width)):
            high += width
            bucket += 1
            if bucket > 5:
                width, extra = 2 * width, extra + 1
                if extra + shift > 59:
                    self.coder.failed = True
                    return 0
        if extra + shift:
            high <<= shift
            high += self.coder.code_bits(magnitude - high, extra + shift)
        return high

    def code_guided(
        self,
        values: Int[np.ndarray, " values"],
        guides: Float[np.ndarray, "3 at_least_values"],
        trellis: bool,
        sign_contexts: int,
    ) -> None:
        """A sequence in place, given the prior and two guides at each value.

        The contexts are 0 without a trellis, and 1 and 2 for indices in its even and odd states.
        """
        state = last = before = 0
        self.begin(guides[0, 0])
        for i in range(len(values)):
            expected = self.expect(guides[0, i], guides[1, i], guides[2, i])
            magnitude, odd = abs(values[i]), state & 1
            if trellis:
                magnitude, expected = (magnitude + 1) >> 1, expected / (2 * _HALF_STEP)
            magnitude = self._code_magnitude(magnitude, expected, trellis + odd)
            if trellis:
                state = _SUCCESSORS[2 * state + (magnitude & 1)]
            if magnitude:
                magnitude = 2 * magnitude - odd if trellis else magnitude
                negative = self._decide(sign_contexts + 3 * before + last, 1 * (values[i] < 0))
                values[i], before, last = magnitude * (1 - 2 * negative), last, 1 + negative
                self.observe(magnitude * (_HALF_STEP if trellis else 1.0))
            else:
                values[i], before, last = 0, last, 0
                self.observe(0.0)
