"""The parts of a lead that are no signal to learn from: flat runs, rails and loud artefacts."""

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxspline.codec.bitstream.residual import Plateau
from jaxspline.codec.missing import bridge_gaps

Signal = Float[np.ndarray, " samples"]

# Times the usual range of a second. An ectopic beat stays under this, even in a small lead.
_LOUD = 12.0
_HELD = 64  # samples; even a quiet signal changes within so many


def moving(values: Shaped[np.ndarray, " samples"]) -> Bool[np.ndarray, " samples"]:
    """The samples that lie in no long run of one value; all of them if that leaves none."""
    starts = np.arange(0, len(values), _HELD)
    live = np.maximum.reduceat(values, starts) > np.minimum.reduceat(values, starts)
    return (live | ~live.any()).repeat(_HELD)[: len(values)]


def plateaus(
    samples: Signal, flat: Bool[np.ndarray, " samples"], segment: int, spans: list[slice]
) -> list[Plateau]:
    """The runs of one value that are `flat`, or that jump to a rail, cut at the blocks' edges.

    Stated as such, they cost a few bytes. As wavelets, each edge would cost a hundred.
    """
    lows, highs, usual = _ranges(samples, segment)
    low, high = float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs))
    if not (flat.any() or high - low > _LOUD * usual):
        return []
    changes = samples[1:] != samples[:-1]
    changes[[span.start - 1 for span in spans[1:]]] = True
    edges = np.concatenate([[0], np.flatnonzero(changes) + 1, [len(samples)]])
    starts, stops, values = edges[:-1], edges[1:], samples[edges[:-1]]
    jumps = np.abs(np.diff(values, prepend=values[0], append=values[-1])) > _LOUD * usual
    railed = ((values == low) | (values == high)) & jumps[:-1] & jumps[1:]
    found: list[Plateau] = []
    for span in spans:
        inside = (starts >= span.start) & (starts < span.stop)
        runs = np.flatnonzero(inside & (flat[starts] | railed))
        room = -(-(span.stop - span.start) // segment)  # the format's limit
        runs = np.sort(runs[np.lexsort((starts[runs] - stops[runs], ~flat[starts[runs]]))[:room]])
        found += map(Plateau, starts[runs].tolist(), stops[runs].tolist(), values[runs].tolist())
    return found


def without(
    plateaus: list[Plateau], samples: Signal, alone: Bool[np.ndarray, " samples"], segment: int
) -> Signal:
    """The samples with NaN for the plateaus, but for short flat runs that this lead has `alone`.

    Unless the lead jumps to it, such a run is part of its signal, as a clipped peak is, and so of
    the leads that were derived from it.
    """
    if not plateaus:
        return samples
    signal, usual = samples.copy(), _ranges(samples, segment)[2]
    for start, stop, value in plateaus:
        jumps = np.abs(samples[[max(start - 1, 0), min(stop, len(samples) - 1)]] - value) > usual
        if stop - start >= segment or jumps.any() or not alone[(start + stop) // 2]:
            signal[start:stop] = np.nan
    return signal


def bridged(signal: Signal, segment: int) -> Signal:
    """The signal with straight lines across the segments that are far louder than is usual."""
    lows, highs, usual = _ranges(signal, segment)
    if not (loud := highs - lows > _LOUD * usual).any():
        return signal
    return bridge_gaps(np.where(loud.repeat(segment)[: len(signal)], np.nan, signal))


def _ranges(signal: Signal, segment: int) -> tuple[Signal, Signal, float]:
    """Each segment's least and greatest value, and the lower quartile of two segments' range."""
    starts = np.arange(0, len(signal), segment)
    lows, highs = np.fmin.reduceat(signal, starts), np.fmax.reduceat(signal, starts)
    ranges = np.fmax(highs[:-1] - lows[:-1], highs[1:] - lows[1:])
    ranges = np.sort(ranges[ranges > 0])
    return lows, highs, float(ranges[len(ranges) // 4]) if len(ranges) else np.inf
