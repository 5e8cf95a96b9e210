"""The parts of a lead that are no signal to learn from: flat runs, rails and loud artefacts.

They are told by the *usual range*: the lower quartile of the range of two seconds, which nearly
always hold a beat. A quartile stays put even if most of a lead is an artefact.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxspline.codec import scans
from jaxspline.codec.encoder.statistics import quantile
from jaxspline.codec.missing import bridge_gaps

Signal = Float[np.ndarray, " samples"]

_LOUD = 12.0  # times the usual range; an ectopic beat stays under this, even in a small lead
_QUARTILE = 0.25
_HELD = 64  # samples; even a quiet signal changes within so many


class Plateau(NamedTuple):
    """Samples that all have one value, as on a rail."""

    start: int
    stop: int
    height: float


class Extents(NamedTuple):
    """A lead's least and greatest value and usual range, and each segment's range and count."""

    low: float
    high: float
    usual: float
    ranges: Float[np.ndarray, " segments"]
    counts: Float[np.ndarray, " segments"]

    @classmethod
    def of(cls, samples: Signal, segment: int) -> "Extents":
        lows, highs, counts = scans.extents(samples, segment)
        with np.errstate(over="ignore"):
            ranges = highs - lows
        pairs = np.maximum(ranges[:-1], ranges[1:])
        usual = float(quantile(pairs, _QUARTILE)) if len(pairs := pairs[pairs > 0]) else np.inf
        return cls(float(lows.min()), float(highs.max()), usual, ranges, counts)


def moving(values: Shaped[np.ndarray, " samples"]) -> Bool[np.ndarray, " samples"]:
    """The samples that lie in no long run of one value; all of them if that leaves none."""
    starts = np.arange(0, len(values), _HELD)
    live = np.maximum.reduceat(values, starts) > np.minimum.reduceat(values, starts)
    return (live | ~live.any()).repeat(_HELD)[: len(values)]


def plateaus(
    samples: Signal,
    flat: Bool[np.ndarray, " samples"],
    extents: Extents,
    segment: int,
    spans: list[slice],
) -> list[Plateau]:
    """The runs of one value that are `flat`, or that jump to a rail, cut at the blocks' edges.

    Stated as such, they cost a few bytes. As wavelets, each edge would cost a hundred.
    """
    low, high, usual = extents[:3]
    if not (high - low > _LOUD * usual or flat.any()):
        return []
    changes = samples[1:] != samples[:-1]
    changes[[span.start - 1 for span in spans[1:]]] = True
    edges = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(samples)]])
    starts, stops, values = edges[:-1], edges[1:], samples[edges[:-1]]
    jumps = np.abs(np.diff(values, prepend=values[0], append=values[-1])) > _LOUD * usual
    railed = ((values == low) | (values == high)) & jumps[:-1] & jumps[1:]
    wanted = np.flatnonzero(flat[starts] | railed)
    found: list[Plateau] = []
    for span in spans:
        runs = wanted[(starts[wanted] >= span.start) & (starts[wanted] < span.stop)]
        room = -(-(span.stop - span.start) // segment)  # the format's limit
        runs = np.sort(runs[np.lexsort((starts[runs] - stops[runs], ~flat[starts[runs]]))[:room]])
        found += map(Plateau, starts[runs].tolist(), stops[runs].tolist(), values[runs].tolist())
    return found


def without(
    plateaus: list[Plateau],
    samples: Signal,
    alone: Bool[np.ndarray, " samples"],
    usual: float,
    segment: int,
) -> Signal:
    """The samples with NaN for the plateaus, but for short flat runs that this lead has `alone`.

    Unless the lead jumps to it, such a run is part of its signal, as a clipped peak is, and so of
    the leads that were derived from it.
    """
    signal = samples.copy()
    for start, stop, height in plateaus:
        jumps = np.abs(samples[[max(start - 1, 0), min(stop, len(samples) - 1)]] - height) > usual
        if stop - start >= segment or jumps.any() or not alone[(start + stop) // 2]:
            signal[start:stop] = np.nan
    return signal


def bridged(signal: Signal, extents: Extents, segment: int) -> Signal:
    """The signal with straight lines across the segments that are far louder than is usual."""
    if not (loud := extents.ranges > _LOUD * extents.usual).any():
        return signal
    return bridge_gaps(np.where(loud.repeat(segment)[: len(signal)], np.nan, signal))
