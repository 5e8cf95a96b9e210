# cython: boundscheck=True, wraparound=True, infer_types=False, cdivision=False
"""When the beats come, and which cluster each belongs to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import beats, sequences
from jaxspline.codec.bitstream.fields import Reader, Writer, damaged
from jaxspline.codec.bitstream.scales import size_of

Values = Int[np.ndarray, " values"]

ORDER = 6
TAP_UNIT, MOST_TAP = 16, 64
SIZES_PER_OCTAVE = 2
MOST_SPREAD = 24
MOST_BEATS = 2**16
MOST_OVERLAP = 8  # a block's windows together cover it at most this many times
_FARTHEST = 2**26  # no place in a block is greater
_LARGEST_ERROR = 2**40  # a decoder clamps to it, so that nothing overflows


class Rhythm(NamedTuple):
    """How the intervals between beats are predicted. All are whole ticks.

    Attributes:
        tick: In sixteenths of a sample.
        usual: The usual interval.
        shifts: What is added to that by the cluster of the beat that ends it, and that starts it.
        taps: The weights, in sixteenths, of the last deviations, each clamped to `reach`.
        spreads: The logarithms of how much those two clusters add to the size of the error.
        size: The code of the errors' expected magnitude, where both spreads are 0.
    """

    tick: int
    usual: int
    shifts: Int[np.ndarray, "2 clusters"]
    reach: int
    taps: Int[np.ndarray, " order"]
    spreads: Int[np.ndarray, "2 clusters"]
    size: int = 0

    def errors(self, ticks: Values, clusters: Values) -> Values:
        """What the prediction leaves of each interval."""
        deviations = np.diff(ticks) - self.usual - by_cluster(self.shifts, clusters)
        return deviations - (history(deviations, self.reach) @ self.taps + 8) // TAP_UNIT

    def priors(self, clusters: Values) -> Float[np.ndarray, " intervals"]:
        """Each error's expected magnitude."""
        priors, unit = np.empty(len(clusters) - 1), size_of(self.size, SIZES_PER_OCTAVE) / 2
        _fill_priors(self.spreads, clusters, unit, priors)
        return priors


def _fill_priors(
    spreads: Int[np.ndarray, "2 clusters"],
    clusters: Values,
    unit: float,
    priors: Float[np.ndarray, " intervals"],
) -> None:
    for i in range(len(priors)):
        priors[i] = ((1 << spreads[0, clusters[i + 1]]) + (1 << spreads[1, clusters[i]])) * unit


def places_of(rhythm: Rhythm, first: int, errors: Values, clusters: Values, last: int) -> Values:
    """The inverse of `Rhythm.errors`, for beats that must ascend from 0 to at most `last` ticks."""
    tick, usual, shifts, reach, taps = rhythm[:5]
    result, deviations = np.empty(len(clusters), np.int64), np.empty(len(errors), np.int64)
    places, ticks = result, first
    places[0] = first * tick
    for i in range(len(errors)):
        total = 8
        for lag in range(min(len(taps), i)):
            total += taps[lag] * max(-reach, min(deviations[i - 1 - lag], reach))
        deviations[i] = max(-_LARGEST_ERROR, min(errors[i], _LARGEST_ERROR)) + (total >> 4)
        interval = deviations[i] + usual + shifts[0, clusters[i + 1]] + shifts[1, clusters[i]]
        ticks += interval
        if interval < 0 or ticks > last:
            raise damaged("its beats are out of order or lie outside it")
        places[i + 1] = ticks * tick
    return result


def by_cluster(table: Int[np.ndarray, "2 clusters"], clusters: Values) -> Values:
    """For each interval, the sum of the entries for the beat that ends it and that starts it."""
    return table[0, clusters[1:]] + table[1, clusters[:-1]]


def history(deviations: Values, reach: int) -> Int[np.ndarray, "intervals order"]:
    """The deviations before each, latest first. Clamping them keeps an odd beat from echoing."""
    padded = np.concatenate([np.zeros(ORDER, np.int64), deviations.clip(-reach, reach)])
    return padded[np.arange(len(deviations))[:, None] + np.arange(ORDER - 1, -1, -1)]


def last_place(length: int, width: int) -> int:
    """The greatest place of a beat that begins within the block."""
    return (length + width) * beats.PHASES - 1


def most_beats(length: int, width: int) -> int:
    return min(MOST_BEATS, MOST_OVERLAP * (length + width) // width)


def write(writer: Writer, rhythm: Rhythm) -> None:
    writer.number(rhythm.tick)
    writer.number(rhythm.usual)
    writer.small(rhythm.size, "interval size")
    writer.number(rhythm.reach)
    for tap in rhythm.taps.tolist() if rhythm.reach else ():
        writer.small(tap, "tap")
    for name, table in ("shift", rhythm.shifts), ("spread", rhythm.spreads):
        for value in table.ravel().tolist() if table.shape[1] > 1 else ():
            writer.small(value, name)


def read(reader: Reader, clusters: int) -> Rhythm:
    tick, usual = reader.number(1, _FARTHEST), reader.number(0, _FARTHEST)
    size, reach = reader.small("interval size", -64, 64), reader.number(0, _FARTHEST)
    taps = [reader.small("tap", -MOST_TAP, MOST_TAP) if reach else 0 for _ in range(ORDER)]
    shifts, spreads = np.zeros((2, 2, clusters), np.int64)
    if clusters > 1:
        shifts.flat[:] = [reader.small("shift", -_FARTHEST, _FARTHEST) for _ in range(shifts.size)]
        spreads.flat[:] = [reader.small("spread", 0, MOST_SPREAD) for _ in range(spreads.size)]
    return Rhythm(tick, usual, shifts, reach, np.array(taps, np.int64), spreads, size)


def write_beats(writer: Writer, rhythm: Rhythm, places: Values, clusters: Values) -> None:
    """A block's beats."""
    writer.number(len(places))
    if len(places):
        beats.code_clusters(writer.coder, clusters, rhythm.shifts.shape[1])
        writer.number(places[0] // rhythm.tick)
        errors = rhythm.errors(places // rhythm.tick, clusters)
        model = sequences.model_of(writer.coder, "series")
        sequences.code_series(model, errors, rhythm.priors(clusters), False)


def read_beats(reader: Reader, rhythm: Rhythm, length: int, width: int) -> tuple[Values, Values]:
    """The places and the clusters of a block's beats."""
    clusters = np.empty(reader.number(0, most_beats(length, width)), np.int64)
    if not len(clusters):
        return clusters, clusters
    beats.code_clusters(reader.coder, clusters, rhythm.shifts.shape[1])
    last = last_place(length, width) // rhythm.tick
    first, errors = reader.number(0, last), np.empty(len(clusters) - 1, np.int64)
    model = sequences.model_of(reader.coder, "series")
    sequences.code_series(model, errors, rhythm.priors(clusters), False)
    return places_of(rhythm, first, errors, clusters, last), clusters
