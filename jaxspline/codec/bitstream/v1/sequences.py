"""Version 1's integer sequences: interleaved passes, by fixed tables."""

import cython
import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import tables
from jaxspline.codec.bitstream.fields import Reader
from jaxspline.codec.bitstream.integers import SUCCESSORS
from jaxspline.codec.bitstream.range_coder import RangeCoder
from jaxspline.codec.bitstream.scales import size_of

MEAN_CODES = (-60, 80)
ABSENT = np.zeros(0)
_WEIGHTS = np.array([0, 1, 2, 4, 6, 9, 13, 18, 24, 32, 42, 54, 68, 88]) / 64
# Indices of those weights, without and with a prior, for the first pass and for the later ones.
_USUAL = np.array(
    [[[7, 9, 7, 0, 0, 0], [4, 7, 5, 6, 5, 5]], [[12, 0, 0, 0, 0, 0], [10, 0, 0, 4, 5, 5]]]
)
# The level of each expected magnitude under 1/4, in units of 2**-14.
_LEVELS = np.maximum((np.arange(4096.0).view(np.int64) >> 50) - 4 * 1025, 0)
_LARGEST = 2**36  # magnitudes count up to here, so that their sums are exact
_SUCCESSORS = SUCCESSORS


class Stream:
    """Reads like sequences, such as a lead's bands. Each one's mean predicts the next."""

    def __init__(self, reader: Reader, name: str) -> None:
        self.reader, self.name, self.code = reader, name, 0

    def read(
        self,
        length: int,
        parent: Float[np.ndarray, " length"] = ABSENT,
        sibling: Float[np.ndarray, " length"] = ABSENT,
        prior: Float[np.ndarray, " length"] = ABSENT,
        trellis: bool = False,
    ) -> Int[np.ndarray, " length"]:
        reader, values = self.reader, np.zeros(length, np.int64)
        if not len(prior):
            if not reader.flag((self.name, "any")):
                return values
            low, high = MEAN_CODES
            self.code += reader.small((self.name, "mean"), low - self.code, high - self.code)
        _read_passes(reader, values, size_of(self.code, 2), parent, sibling, prior, trellis)
        return values


def _read_passes(
    reader: Reader,
    values: Int[np.ndarray, " length"],
    mean: float,
    parent: Float[np.ndarray, " length"],
    sibling: Float[np.ndarray, " length"],
    prior: Float[np.ndarray, " length"],
    trellis: bool,
) -> None:
    """Every 2**depth-th value first, then those halfway between, and so on."""
    coder, length, shape, depth = reader.coder, len(values), 2, 0
    while depth < 4 and length >> (2 * depth + 4):
        depth += 1
    work = np.empty((7, max(length, 256) + 33), np.int64)
    weights, even = [0.0] * 6, tables.cumulative(shape, False)
    for later in range(depth + 1):
        start = 1 << (depth - later) if later else 0
        stride = 2 * start if later else 1 << depth
        count = (length - start + stride - 1) // stride
        own = count >= 32 and reader.flag(("own", int(count).bit_length() // 2))
        spare = 0.0078125  # the weight of the guesses that are absent, and a little more
        for g in range(6):
            present = (later if g > 2 else len(sibling) if g == 2 else len(parent) if g else 1) > 0
            code = 0 if own else _USUAL[min(len(prior), 1), min(later, 1), g]
            if own and present:
                code = reader.small(("weight", g, not later), 0, 13)
            weights[g] = _WEIGHTS[code] if present else 0.0
            spare += _WEIGHTS[code] - weights[g]
        weights[0] += spare
        if count >= 16 and (change := reader.small(("shape", not later), -shape, 7 - shape)):
            shape += change
            even = tables.cumulative(shape, False)
        odd = tables.cumulative(shape, True) if trellis else even
        levels, found, sums = work[4, :count], work[5, :count], work[6]
        with cython.nogil:
            found[:] = 0
            _sum_known(values, stride if later else 0, sums)
            for j in range(count):
                at = start + j * stride
                total = (prior[at] if len(prior) else mean) * weights[0]
                if len(parent):
                    total += weights[1] * (mean * parent[at])
                if len(sibling):
                    total += weights[2] * (mean * sibling[at])
                if later:
                    total += weights[3] * ((sums[j + 18] - sums[j + 16]) / 2.0)
                    total += weights[4] * ((sums[j + 20] - sums[j + 14]) / 6.0)
                    total += weights[5] * ((sums[j + 33] - sums[j + 1]) / 32.0)
                levels[j] = _level_of(total / 2 if trellis else total)
            if trellis:
                _read_path(coder, found, levels, even, odd)
            else:
                tables.code_run_in(coder, found, levels, even, work)
            for j in range(count):
                values[start + j * stride] = found[j]


def guide(values: Int[np.ndarray, " values"], length: int) -> Float[np.ndarray, " length"]:
    """The smoothed magnitudes with a mean of 1, stretched to `length`; absent if all are 0."""
    count, total = len(values), 0
    for i in range(count):
        total += _magnitude(values[i])
    if not total:
        return ABSENT
    result = np.empty(length)
    found, scale = result, count / (4.0 * total)
    j = rest = 0
    for i in range(length):
        sides = _magnitude(values[max(j - 1, 0)]) + _magnitude(values[min(j + 1, count - 1)])
        found[i] = (sides + 2 * _magnitude(values[j])) * scale
        rest += count
        while rest >= length:
            j, rest = j + 1, rest - length
    return result


def _magnitude(value: int) -> int:
    return min(abs(value), _LARGEST)


def _sum_known(
    values: Int[np.ndarray, " length"], stride: int, sums: Int[np.ndarray, " work"]
) -> None:
    """Running sums of every `stride`-th magnitude, with the ends repeated 16 times."""
    known, sums[0] = (len(values) + stride - 1) // stride if stride else -32, 0
    for j in range(known + 32):
        sums[j + 1] = sums[j] + _magnitude(values[max(0, min(j - 16, known - 1)) * stride])


def _level_of(expected: float) -> int:
    """The table for an expected magnitude: its exponent and its first two fraction bits."""
    leading, level = cython.cast(cython.longlong, min(expected * 16384, 2.0**55)), 0
    while leading >= len(_LEVELS):
        leading, level = leading >> 8, level + 32
    return min(level + _LEVELS[leading], 207)


def _read_path(
    coder: RangeCoder,
    values: Int[np.ndarray, " count"],
    levels: Int[np.ndarray, " count"],
    even: Int[np.ndarray, "levels symbols+1"],
    odd: Int[np.ndarray, "levels symbols+1"],
) -> None:
    state = 0
    for i in range(len(values)):
        state = state if i & 127 else 0
        if state & 1:
            index = tables.code_trailing(coder, tables.code_symbol(coder, odd, levels[i], 0), 0)
        else:
            index = tables.code_trailing(coder, tables.code_symbol(coder, even, levels[i], 0), 0)
        values[i] = 2 * index - (state & 1) if index else 0
        state = _SUCCESSORS[state, index & 1]
    for i in range(len(values)):
        if values[i] and coder.code_bit(False, 1 << 15):
            values[i] = -values[i]
