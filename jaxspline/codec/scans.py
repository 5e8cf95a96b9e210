"""Single passes over a channel's samples, in which NaN marks a missing one."""

import cython
import numpy as np
from jaxtyping import Float

Signal = Float[np.ndarray, " samples"]

_INFINITY = np.inf


def extents(samples: Signal, segment: int) -> Float[np.ndarray, "3 segments"]:
    """Each segment's least value, greatest value and count. With no value, inf, -inf and 0.

    It keeps `lanes` results side by side, enough for the compiler to vectorise a loop over them.
    """
    result = np.empty((3, (len(samples) + segment - 1) // segment))
    found, lanes = result, 32  # the length of the C arrays, which must be written as a number
    with cython.nogil:
        for row in range(found.shape[1]):
            lows, highs, counts = [_INFINITY] * 32, [-_INFINITY] * 32, [0.0] * 32
            stop = min((row + 1) * segment, len(samples))
            for run in range((stop - row * segment + lanes - 1) // lanes):
                first = row * segment + lanes * run
                for lane in range(min(stop - first, lanes)):
                    value = samples[first + lane]
                    lows[lane] = value if value < lows[lane] else lows[lane]
                    highs[lane] = value if value > highs[lane] else highs[lane]
                    counts[lane] += 1.0 if value == value else 0.0
            low, high, count = _INFINITY, -_INFINITY, 0.0
            for lane in range(lanes):
                low, high = min(low, lows[lane]), max(high, highs[lane])
                count += counts[lane]
            found[0, row], found[1, row], found[2, row] = low, high, count
    return result


def long_runs(samples: Signal, shortest: int, at_start: int, at_end: int) -> list[tuple[int, int]]:
    """The runs of one value, or of missing samples, that have at least `shortest` samples.

    At either end, `at_start` and `at_end` are enough. Any long run holds one of every `shortest`-th
    sample, so only the runs around those are looked at.
    """
    runs, length, probe = [], len(samples), 0
    while probe < length:
        start, stop = probe, probe + 1
        while start > 0 and _alike(samples[start - 1], samples[probe]):
            start -= 1
        while stop < length and _alike(samples[stop], samples[probe]):
            stop += 1
        enough = min(at_start if start == 0 else shortest, at_end if stop == length else shortest)
        if stop - start >= enough:
            runs.append((start, stop))
        probe = min(stop + shortest - 1, length - 1) if stop < length else length
    return runs


def _alike(one: float, other: float) -> bool:
    return one == other or (one != one and other != other)


def changes(values: Signal) -> tuple[int, int]:
    """How often a value is above the one before, and how often below."""
    rises = falls = 0
    for i in range(1, len(values)):
        rises, falls = rises + (values[i] > values[i - 1]), falls + (values[i] < values[i - 1])
    return rises, falls


def has_majority(values: Signal) -> bool:
    """Whether one value makes up more than half of all, by the vote of Boyer and Moore.

    Two values that differ cancel, so only the pairs that are equal need to vote, and an odd last.
    """
    length, leader, lead, count = len(values), 0.0, 0, 0
    for pair in range(length >> 1):
        if values[2 * pair] == values[2 * pair + 1]:
            leader = leader if lead else values[2 * pair]
            lead += 1 if values[2 * pair] == leader else -1
    if length & 1 and not lead:
        leader = values[length - 1]
    for i in range(length):
        count += values[i] == leader
    return 2 * count > length
