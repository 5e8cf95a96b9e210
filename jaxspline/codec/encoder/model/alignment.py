"""The window around each beat, and its place by a matched filter.

Each beat is cross-correlated with the median QRS complex, and moved to the top of a parabola
through its best lag and those beside it. `template_fit.realign` refines that in every round.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import rhythm, templates
from jaxspline.codec.bitstream.beats import PHASES
from jaxspline.codec.encoder.model.rows import over_rows
from jaxspline.codec.encoder.statistics import median, quantile
from jaxspline.compiling.programs import program

Leads = Float[np.ndarray, "leads samples"]
Places = Int[np.ndarray, " beats"]

# A window is this many times this quantile of the intervals, and this share of it precedes the QRS
# complex. These and the limits in seconds were chosen for the fewest bytes on DS1.
_SPAN, _USUAL_QUANTILE, _LEAD_IN = 1.1, 0.6, 0.3
_MOST_SECONDS, _MOST_LEAD_IN = 1.2, 0.33
_ROUND_FROM, _WIDTH_UNIT = 128, 16  # wider windows are rounded, so recordings share their tables
# Where windows overlap, a beat's weight falls as this power of the time from its QRS complex, in
# units of these seconds before and after it. It also tapers over this share of the window's ends.
_FALL, _SECONDS_BEFORE, _SECONDS_AFTER, _TAPER = 3, 0.08, 0.16, 0.03
_REACH_SECONDS, _QRS_SECONDS = 0.04, 0.06  # how far a beat may move, and half of what is matched
_MATCH_RATE, _REACH, _HALF = 400, 16, 24  # the same in points, at the highest rate that is used
_MEDIAN_BEATS, _CHUNK = 100, 256
_LEAST_CURVATURE = 1e-9


class Window(NamedTuple):
    """`width` samples, of which `before` precede the QRS complex, in a signal of `length`."""

    width: int
    before: int
    length: int
    fs: float

    @classmethod
    def around(cls, peaks: Places, length: int, fs: float) -> "Window":
        usual = _SPAN * float(quantile(np.diff(peaks), _USUAL_QUANTILE))
        width = int(min(usual, _MOST_SECONDS * fs, templates.MOST_WIDTH))
        width = max(width, templates.LEAST_WIDTH)
        if width > _ROUND_FROM:
            width = min(round((width + 1) / _WIDTH_UNIT) * _WIDTH_UNIT, templates.MOST_WIDTH) - 1
        return cls(width, int(min(_LEAD_IN * width, _MOST_LEAD_IN * fs)), length, fs)

    def on_ticks(self, places: Float[np.ndarray, " beats"], tick: int) -> Places:
        """The nearest places that the format can hold."""
        last = rhythm.last_place(self.length, self.width) // tick
        return np.maximum.accumulate(np.rint(places / tick).clip(0, last)).astype(np.int64) * tick

    def overlap_weights(self) -> Float[np.ndarray, " width"]:
        """A sample is shared between the windows that hold it in proportion to these."""
        inside = np.arange(self.width)
        times = (inside - self.before) / self.fs
        weights = (1 + np.maximum(-times / _SECONDS_BEFORE, times / _SECONDS_AFTER)) ** -_FALL
        taper = np.minimum(1, (np.minimum(inside, inside[::-1]) + 1) / (_TAPER * self.width))
        return (weights * taper).astype(np.float32)


class Detected(NamedTuple):
    """A group's beats as the detector found them, in samples."""

    window: Window
    peaks: Places


@program("medium")
def correlate(
    spans: Float[Array, "rows span"], patterns: Float[Array, "rows pattern"]
) -> Float[Array, "rows lags"]:
    """Each pattern's product with its span at every lag."""
    lags = 2 * _REACH + 1
    return sum(patterns[:, k, None] * spans[:, k : k + lags] for k in range(2 * _HALF + 1))  # type: ignore[return-value]


def align(detected: Mapping[int, Detected], signals: Mapping[int, Leads]) -> dict[int, Places]:
    """The places at which each signal's beats best match its median QRS complex."""
    offsets, jobs = np.arange(-_REACH - _HALF, _REACH + _HALF + 1), {}
    strides = {key: int(-(-window.fs // _MATCH_RATE)) for key, (window, _) in detected.items()}
    for key, (window, peaks) in detected.items():
        spans = signals[key].take(peaks[:, None] + strides[key] * offsets, axis=1, mode="clip")
        jobs[key] = _with_patterns(spans, window.fs / strides[key])
    places = {}
    for key, rows in over_rows(correlate, _CHUNK, jobs).items():
        (window, peaks), stride = detected[key], strides[key]
        scores = rows.reshape(-1, len(peaks), rows.shape[1]).sum(axis=0)
        moved = peaks + stride * _best_lags(scores, window.fs / stride)
        places[key] = window.on_ticks((moved - window.before + window.width) * PHASES, 1)
    return places


def _with_patterns(
    spans: Float[np.ndarray, "leads beats span"], rate: float
) -> tuple[Float[np.ndarray, "rows span"], Float[np.ndarray, "rows pattern"]]:
    """The spans as rows, each with its lead's median QRS complex under a Hann taper."""
    beats, inside = spans.shape[1], np.arange(-_HALF, _HALF + 1)
    few = spans[:, :: beats // _MEDIAN_BEATS + 1, _REACH:-_REACH]
    taper = np.cos(np.minimum(np.abs(inside) / (_QRS_SECONDS * rate + 1), 1) * np.pi / 2) ** 2
    patterns = median(few.mT) * taper.astype(np.float32)
    return spans.reshape(-1, spans.shape[2]), patterns.repeat(beats, axis=0)


def _best_lags(scores: Float[np.ndarray, "beats lags"], rate: float) -> Float[np.ndarray, " beats"]:
    reach = min(max(int(_REACH_SECONDS * rate), 1), _REACH) - 1
    best = scores[:, _REACH - reach : _REACH + reach + 1].argmax(axis=1) + _REACH - reach
    left, top, right = scores[np.arange(len(best)), best + np.array([[-1], [0], [1]])]
    fractions = (left - right) / np.minimum(2 * (left - 2 * top + right), -_LEAST_CURVATURE)
    return best - _REACH + fractions.clip(-0.5, 0.5)
