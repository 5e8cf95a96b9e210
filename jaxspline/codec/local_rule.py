"""The default target's local rule: each second's error is small beside the signal nearby.

A channel is cut into segments of one second from its start. A segment's *level* is the least RMS,
from 1.5 to 30 Hz, of the two-second and five-second windows that contain it, and at most 1.25 times
that of either neighbour. Drift, wander and mains hum lie outside that band. An artefact raises the
level only of the seconds that it fills: each clean second beside it has a clean window on its other
side, and holds down the second in which the artefact begins or ends. Flat runs and long gaps
count in no window, since they say nothing of the signal beside them.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxspline.codec import filters, flat_runs, scans
from jaxspline.codec.bitstream.layout import segment_length
from jaxspline.codec.missing import bridge_gaps
from jaxspline.recording import Channel

Signal = Float[np.ndarray, " samples"]

RMS_SHARE = 0.12  # of its level, the RMS error that a segment may have
# Of its level, the error that a sample may have where the unit is no voltage. For the levels of
# common ECG leads, near 150 µV, this is the 50 µV that a voltage gets.
SAMPLE_SHARE = 1 / 3
LEAST_LEVEL = 1e-300  # stands in for the level 0 of a flat channel of floats, as a divisor

_WINDOWS = 2, 5  # in segments
_LEAST_LIVE = 1.0  # segments of live samples that a window needs, so as to hold a beat
_MOST_RISE = 1.25
_MARGIN = 10  # segments read on either side: a level reaches five, and the filters settle in five
_BAND = 1.5, 30.0  # Hz
_MAINS, _NOTCH_WIDTH = (50.0, 60.0), 12.0  # Hz
_FLOAT_STEP = 2.0**-12  # a float's stand-in for an ADC step, as a share of the range nearby
_SILENT = 0.005  # of the range nearby; beats under 10 mV of hum have more than this in the band


class Levels(NamedTuple):
    """Each segment's level in stored steps, and whether it has next to no signal in the band.

    Such a `silent` segment, as of a flat line or of breathing, has no beats to lose.
    """

    values: Float[np.ndarray, " segments"]
    silent: Bool[np.ndarray, " segments"]


def levels(channel: Channel, start: int, stop: int, samples: Signal | None = None) -> Levels:
    """The levels of the segments from `start` (where one begins) to `stop`.

    No level is so low that it would allow an RMS error of less than one step. `samples` are those
    from `start` to `stop`, if they have been read.
    """
    segment = segment_length(channel.fs)
    samples = channel.samples[start:stop] if samples is None else samples
    samples, before = flat_runs.with_margins(channel, samples, start, _MARGIN * segment)
    dead, first = flat_runs.dead(channel, samples, start - before), start - before
    signal = bridge_gaps(np.where(dead, np.nan, samples) if (has_dead := dead.any()) else samples)
    exponent = math.frexp(max(signal.max(), -signal.min()))[1]
    signal = np.ldexp(signal, -exponent) if abs(exponent) > 100 else signal
    exponent *= abs(exponent) > 100
    if has_dead:  # it goes on after each run from where it was before, so that nothing rings
        signal = np.append(0, np.where(dead[1:] | dead[:-1], 0, np.diff(signal))).cumsum()
    sections = _band_pass(channel.fs if 32 <= channel.fs <= segment + 1 else segment)
    # A step rings only after it in one direction and only before it in the other.
    energies = filters.filtered_energies(
        signal := np.ascontiguousarray(signal, float), sections, segment
    )
    lows, highs, counts = scans.extents(signal, segment)
    if has_dead:
        counts = np.add.reduceat(~dead, np.arange(0, len(signal), segment), dtype=float)
    energies *= counts > 0
    found = np.sqrt(_least_nearby(energies, counts, segment))
    ranges = _least_nearby(((highs - lows) * counts)[None], counts, segment)
    integer = channel.storage == "integer"
    step = np.full(len(counts), 2.0**-exponent) if integer else _FLOAT_STEP * ranges
    silent = found <= np.maximum(step, _SILENT * ranges)
    found = np.maximum(found, step / RMS_SHARE)
    rises = np.where(counts > 0, _MOST_RISE * found, np.inf)
    found[1:] = np.minimum(found[1:], rises[:-1])
    found[:-1] = np.minimum(found[:-1], rises[1:])
    if 0 < np.count_nonzero(counts) < len(counts):  # no rule binds there, so none may steer a coder
        found = np.interp(np.arange(len(found)), np.flatnonzero(counts), found[counts > 0])
    rows = slice((start - first) // segment, -(-(stop - first) // segment))
    with np.errstate(over="ignore"):
        return Levels(np.ldexp(found[rows], exponent), silent[rows])


def _least_nearby(
    sums: Float[np.ndarray, "rows segments"], counts: Float[np.ndarray, " segments"], segment: int
) -> Float[np.ndarray, " segments"]:
    """The least mean of the windows with enough live samples; where there is none, of any."""
    least = filters.least_nearby(sums, counts, _WINDOWS, _LEAST_LIVE * segment)
    if least.max() < np.inf:
        return least
    least = np.where(np.isinf(least), filters.least_nearby(sums, counts, _WINDOWS, 1), least)
    return np.where(np.isinf(least), 0, least)


@lru_cache(maxsize=64)
def _band_pass(fs: float) -> Float[np.ndarray, "sections 4"]:
    sections = filters.butterworth(4, _BAND[0] / fs, True)
    if _BAND[1] < 0.45 * fs:
        sections += filters.butterworth(6, _BAND[1] / fs, False)
    for mains in _MAINS:
        aliased = abs(mains - fs * round(mains / fs))
        if aliased >= _NOTCH_WIDTH:
            sections.append(filters.notch(min(aliased / fs, 0.4999), _NOTCH_WIDTH / 2 / fs))
    return np.array(sections)
