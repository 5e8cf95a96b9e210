"""The window around each beat: its size, and its place to a fraction of a sample."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import rhythm, templates
from jaxspline.codec.bitstream.beats import PHASES
from jaxspline.codec.encoder.batching import over_rows
from jaxspline.compiling.programs import program

Leads = Float[np.ndarray, "leads samples"]
Places = Int[np.ndarray, " beats"]

_SPAN = 1.2  # a window's length, in usual intervals
_LEAD_IN = 0.3  # the share of it that precedes the QRS complex
_MOST_SECONDS, _MOST_LEAD_IN = 1.2, 0.33
_CLAIM_BEFORE, _CLAIM_AFTER = 0.08, 0.16  # seconds over which a beat's claim on a sample fades
_REACH_SECONDS, _QRS_SECONDS = 0.04, 0.06  # how far a beat may move, and half of what is matched
_MATCH_RATE, _REACH, _HALF = 400, 16, 24  # the same in points, at the highest rate that is used


class Window(NamedTuple):
    """`width` samples, of which `before` precede the QRS complex, in a signal of `length`."""

    width: int
    before: int
    length: int
    fs: float

    @classmethod
    def around(cls, peaks: Places, length: int, fs: float) -> "Window":
        usual = _SPAN * float(np.sort(np.diff(peaks))[(len(peaks) - 1) * 3 // 5])
        width = max(
            int(min(usual, _MOST_SECONDS * fs, templates.MOST_WIDTH)), templates.LEAST_WIDTH
        )
        if width > 128:  # recordings then share the tables that depend on it
            width = min(round((width + 1) / 16) * 16, templates.MOST_WIDTH) - 1
        return cls(width, int(min(_LEAD_IN * width, _MOST_LEAD_IN * fs)), length, fs)

    def on_ticks(self, places: Float[np.ndarray, " beats"], tick: int) -> Places:
        """The nearest places that the format can hold."""
        last = rhythm.last_place(self.length, self.width) // tick
        return np.maximum.accumulate(np.rint(places / tick).clip(0, last)).astype(np.int64) * tick

    def claims(self) -> Float[np.ndarray, " width"]:
        """How strongly a beat claims each sample of its window, where windows overlap."""
        inside = np.arange(self.width)
        times = (inside - self.before) / self.fs
        claims = (1 + np.maximum(-times / _CLAIM_BEFORE, times / _CLAIM_AFTER)) ** -3
        return claims * np.minimum(1, (np.minimum(inside, inside[::-1]) + 1) / (0.03 * self.width))


@program("medium")
def correlate(
    spans: Float[Array, "rows span"], patterns: Float[Array, "rows pattern"]
) -> Float[Array, "rows lags"]:
    """Each pattern's product with its span at every lag."""
    lags = jnp.arange(2 * _REACH + 1)[:, None] + jnp.arange(2 * _HALF + 1)
    return jnp.sum(spans[:, lags] * patterns[:, None], axis=2)


def align(
    signals: Sequence[Leads], peaks: Sequence[Places], windows: Sequence[Window]
) -> list[Places]:
    """The places at which each signal's beats best match its median QRS complex."""
    strides = [int(-(-window.fs // _MATCH_RATE)) for window in windows]
    offsets = np.arange(-_REACH - _HALF, _REACH + _HALF + 1)
    spans = [
        signal.take(beats[:, None] + stride * offsets, axis=1, mode="clip")
        for signal, beats, stride in zip(signals, peaks, strides, strict=True)
    ]
    rates = [window.fs / stride for window, stride in zip(windows, strides, strict=True)]
    lags = [np.zeros(len(beats)) for beats in peaks]
    for _ in range(2):
        scores = over_rows(correlate, 128, list(map(_job, spans, lags, rates)))
        lags = [
            _best_lags(rows.reshape(*span.shape[:2], -1).sum(axis=0), rate)
            for rows, span, rate in zip(scores, spans, rates, strict=True)
        ]
    return [
        window.on_ticks((beats + lag * stride - window.before + window.width) * PHASES, 1)
        for window, beats, lag, stride in zip(windows, peaks, lags, strides, strict=True)
    ]


def _job(
    spans: Float[np.ndarray, "leads beats span"], lags: Float[np.ndarray, " beats"], rate: float
) -> tuple[Float[np.ndarray, "rows span"], Float[np.ndarray, "rows pattern"]]:
    few, inside = np.arange(0, len(lags), len(lags) // 100 + 1), np.arange(-_HALF, _HALF + 1)
    shifted = spans[:, few[:, None], np.rint(lags[few, None]).astype(int) + inside + _REACH + _HALF]
    taper = np.cos(np.minimum(np.abs(inside) / (_QRS_SECONDS * rate + 1), 1) * np.pi / 2) ** 2
    median = np.sort(shifted, axis=1)[:, len(few) // 2] * taper.astype(np.float32)
    return spans.reshape(-1, spans.shape[2]), median.repeat(len(lags), axis=0)


def _best_lags(scores: Float[np.ndarray, "beats lags"], rate: float) -> Float[np.ndarray, " beats"]:
    """The top of a parabola through each beat's best score and those beside it."""
    reach = min(max(int(_REACH_SECONDS * rate), 1), _REACH) - 1
    best = scores[:, _REACH - reach : _REACH + reach + 1].argmax(axis=1) + _REACH - reach
    left, top, right = (scores[np.arange(len(best)), best + side] for side in (-1, 0, 1))
    fractions = (left - right) / np.minimum(2 * (left - 2 * top + right), -1e-9)
    return best - _REACH + fractions.clip(-0.5, 0.5)
