"""Predicting the intervals between beats: a median, shifts by cluster, and an autoregression.

    interval[n] ≈ usual + shift[cluster after] + shift[cluster before] + Σₖ tapₖ · deviation[n - k]

The taps are fitted by least squares, reweighted for Cauchy's loss to discount ectopic beats.
"""

import numpy as np
from jaxtyping import Int

from jaxspline.codec.bitstream.rhythm import (
    MOST_SPREAD,
    MOST_TAP,
    ORDER,
    SIZES_PER_OCTAVE,
    TAP_UNIT,
    Rhythm,
    by_cluster,
    history,
)
from jaxspline.codec.bitstream.scales import code_of
from jaxspline.codec.encoder.statistics import median

Values = Int[np.ndarray, " values"]

_LEAST_PREDICTED = 24  # fewer intervals than this do not repay taps
_LEAST_SHIFT = 0.3  # of a cluster's mean deviation; a smaller shift is left out
_SPREAD_PER_OCTAVE = 1.3  # over 1, as the two clusters of an interval share its spread
_LEAST_ERROR = 0.01
_REACHES = 0.8, 0.95, 1.0  # the quantiles of the deviations that are tried as their clamp
_PASSES, _LEAST_SCALE, _RIDGE = 5, 0.5, 4.0


def fit_rhythm(ticks: Values, clusters: Values, tick: int) -> Rhythm:
    intervals, count = np.diff(ticks), int(clusters.max()) + 1
    usual, sides = int(median(intervals)), (clusters[1:], clusters[:-1])
    shifts, spreads = np.zeros((2, 2, count), np.int64)
    for side, cluster in np.ndindex(2, count) if count > 1 else ():
        rest = (intervals - usual - by_cluster(shifts, clusters))[sides[side] == cluster]
        if len(rest) and abs(middle := median(rest)) > _LEAST_SHIFT * np.abs(rest - middle).mean():
            shifts[side, cluster] = middle
    taps, reach = np.zeros(ORDER, np.int64), 0
    if len(intervals) >= _LEAST_PREDICTED:
        taps, reach = _autoregression(intervals - usual - by_cluster(shifts, clusters))
    rhythm = Rhythm(tick, usual, shifts, reach, taps, spreads)
    errors = np.abs(rhythm.errors(ticks, clusters))
    if count > 1:
        sums = np.array([np.bincount(side, errors, count) for side in sides])
        sizes = sums / np.maximum([np.bincount(side, None, count) for side in sides], 1) + 1
        spreads[:] = np.rint(_SPREAD_PER_OCTAVE * np.log2(sizes / sizes.min())).clip(0, MOST_SPREAD)
    size = float((errors / rhythm.priors(clusters)).sum()) / len(errors) + _LEAST_ERROR
    return rhythm._replace(size=code_of(size, SIZES_PER_OCTAVE))


def _autoregression(deviations: Values) -> tuple[Values, int]:
    """The taps and the reach that leave the least Σ log(1 + |error|), which stands for the bits."""
    options = []
    for reach in np.quantile(np.abs(deviations), _REACHES).astype(int).tolist():
        past, errors = history(deviations, reach).astype(float), deviations.astype(float)
        for _ in range(_PASSES):
            scale = median(np.abs(errors)) + _LEAST_SCALE
            weighted = past.T / (errors**2 + 2 * scale**2)
            taps = np.linalg.solve(weighted @ past + _RIDGE * np.eye(ORDER), weighted @ deviations)
            errors = deviations - past @ taps
        taps = np.rint(taps * TAP_UNIT).clip(-MOST_TAP, MOST_TAP).astype(np.int64)
        options.append((np.log1p(np.abs(deviations - past @ taps / TAP_UNIT)).sum(), taps, reach))
    return min(options, key=lambda option: option[0])[1:]
