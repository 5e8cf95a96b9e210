"""Between a signal and the windows of its beats, by Lagrange interpolation.

A beat's window begins `place / 16 - width` samples into the signal.
"""

import cython
import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.beats import PHASES, lagrange_taps

_PHASES, _FINE = PHASES, 64  # a window is cut to this fraction of a sample
_TAPS = lagrange_taps(PHASES).astype(np.float32)
_FINE_TAPS = lagrange_taps(_FINE, 4).astype(np.float32)


def cut(
    signal: Float[np.ndarray, "leads at_least_length"],
    places: Int[np.ndarray, " beats"],
    overlap_weights: Float[np.ndarray, " width"],
    points: int,
    length: int,
) -> Float[np.ndarray, "beats leads points"]:
    """Each beat's share of the signal, at `points` even places inside its window.

    Four samples to a point are enough, as the next round makes up for the error.
    """
    leads, width = len(signal), len(overlap_weights)
    result = np.zeros((len(places), leads, points), np.float32)
    inside = (np.arange(points) + 1) * ((width + 1.0) / (points + 1)) - 1
    nearest = np.rint(inside).clip(0, width - 1).astype(np.int64)
    # For each phase of a beat: the first of each point's four samples, and their taps.
    exact = inside - width - 1 + np.arange(PHASES)[:, None] / PHASES
    fine = np.rint(exact * _FINE).astype(np.int64)
    firsts, taps = fine // _FINE, _FINE_TAPS[fine % _FINE]
    windows, shares = result, np.empty(points, np.float32)
    totals = np.zeros(length + 2 * width + 1, np.float32)
    with cython.nogil:
        for b in range(len(places)):
            start = places[b] // _PHASES
            for x in range(width):
                totals[start + x] += overlap_weights[x]
        for b in range(len(places)):
            start, phase = places[b] // _PHASES, places[b] % _PHASES
            for point in range(points):
                shares[point] = overlap_weights[nearest[point]] / totals[start + nearest[point]]
            for lead in range(leads):
                for point in range(points):
                    at = start + firsts[phase, point]
                    if 0 <= at < length - 3:
                        total = taps[phase, point, 0] * signal[lead, at]
                        for tap in range(1, 4):
                            total += taps[phase, point, tap] * signal[lead, at + tap]
                        windows[b, lead, point] = shares[point] * total
                    elif -1 <= at < length - 1:
                        windows[b, lead, point] = shares[point] * signal[lead, at + 1]
    return result


def subtract(
    signal: Float[np.ndarray, "leads samples"],
    beats: Float[np.ndarray, "beats leads 5+width+5"],
    places: Int[np.ndarray, " beats"],
) -> None:
    """Take the beats, which are padded with five zeros on each side, from the signal in place.

    This is the decoder's `overlap_add` in float32, which is three times as fast.
    """
    width = beats.shape[2] - 10
    with cython.nogil:
        for b in range(len(places)):
            phase = places[b] & (_PHASES - 1)
            opening = (places[b] - phase) // _PHASES - width - 2
            t0, t1, t2 = _TAPS[phase, 0], _TAPS[phase, 1], _TAPS[phase, 2]
            t3, t4, t5 = _TAPS[phase, 3], _TAPS[phase, 4], _TAPS[phase, 5]
            for lead in range(beats.shape[1]):
                for x in range(max(-opening, 0), min(signal.shape[1] - opening, width + 5)):
                    late = t0 * beats[b, lead, x + 5] + t1 * beats[b, lead, x + 4]
                    middle = t2 * beats[b, lead, x + 3] + t3 * beats[b, lead, x + 2]
                    early = t4 * beats[b, lead, x + 1] + t5 * beats[b, lead, x]
                    signal[lead, opening + x] -= late + middle + early
