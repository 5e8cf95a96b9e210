"""QRS detection after Pan and Tompkins, over one lead or several.

Each lead is band-passed, differentiated, squared and smoothed. The leads' energies are summed with
weights of peak / floor², as in maximal-ratio combining. Beats are the peaks of the root of that sum
which pass an adaptive threshold, a refractory period and a test for T waves.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxspline.codec.encoder.model.rows import frames_of, over_rows
from jaxspline.codec.encoder.statistics import median
from jaxspline.compiling.programs import program

Leads = Float[np.ndarray, "leads samples"]
Peaks = Int[np.ndarray, " beats"]

_WORKING_RATE = 120.0  # Hz; signals are decimated to between this and twice this
_HOPELESS_RATE = 20.0
_TAPS, _FRAME, _CHUNK = 37, 1472, 8  # the filters' length at the highest working rate
# The half-widths of box filters in seconds. The first two make a band from about 5 to 20 Hz, and
# the others smooth over about a QRS complex.
_LOW_PASS, _HIGH_PASS, _SMOOTHING = 0.01, 0.06, (0.04, 0.025)
_SPAN_SECONDS = 2.0  # nearly every span of this length holds a beat
_FLOOR_SAMPLE, _LEAST_FLOOR = 512, 0.01  # values behind a lead's floor; its least share of a peak
_FLAT = 1e-12  # less energy than this is what rounding leaves of a flat line
# The usual peak at a place is the fourth lowest of the spans within four of it. But it is at least
# these shares of the median and of the greatest in the whole signal, so that a pause has no beats.
_NEARBY, _RANK, _OF_MEDIAN, _OF_GREATEST = 4, 3, 0.3, 1e-4
_THRESHOLD = 0.3  # of the usual peak
# Seconds after a peak, in which another is the same beat; in which one of twice the height shows it
# to be a P wave; and in which one of half the height is its T wave.
_REFRACTORY_SECONDS, _P_WAVE_SECONDS, _T_WAVE_SECONDS = 0.2, 0.28, 0.36


@program("medium")
def slope_energy(
    frames: Float[Array, "rows frame"], taps: Float[Array, "rows 2 taps"]
) -> Float[Array, "rows valid"]:
    """Filter each frame, square it, and smooth that by a second filter."""

    def filtered(rows: Array, weights: Array) -> Array:
        valid = rows.shape[1] - _TAPS + 1
        return sum(weights[:, k, None] * rows[:, k : k + valid] for k in range(_TAPS))  # type: ignore[return-value]

    return filtered(filtered(frames, taps[:, 0]) ** 2, taps[:, 1])


def detect(signals: Mapping[int, tuple[Leads, float]]) -> dict[int, Peaks]:
    """The centres of the QRS complexes of each signal, which is given with its rate.

    There are none where it is too short, slow or flat. The signals must be finite. Noise yields
    false beats, so callers must not trust them.
    """
    factors = {
        key: max(int(fs / _WORKING_RATE), 1)
        for key, (signal, fs) in signals.items()
        if fs >= _HOPELESS_RATE and signal.shape[1] > _SPAN_SECONDS * fs
    }
    jobs = {}
    for key, factor in factors.items():
        signal, fs = signals[key]
        frames = frames_of(_decimated(signal, factor), _FRAME, _TAPS - 1)
        jobs[key] = frames, _filters(fs / factor)[None].repeat(len(frames), axis=0)
    peaks = dict.fromkeys(signals, np.zeros(0, np.int64))
    for key, found in over_rows(slope_energy, _CHUNK, jobs).items():
        (signal, fs), factor = signals[key], factors[key]
        rate, energies = fs / factor, found.reshape(len(signal), -1)[:, : signal.shape[1] // factor]
        peaks[key] = _peaks(np.sqrt(_combined(energies, rate)), rate) * factor + factor // 2
    return peaks


def _decimated(signal: Leads, factor: int) -> Leads:
    """Sums of `factor` samples, scaled so that float32 holds them and their squares."""
    whole = signal[:, : signal.shape[1] // factor * factor] * (1 / (2 * factor))
    sums = whole[:, ::factor].copy()
    for phase in range(1, factor):
        sums += whole[:, phase::factor]
    sums -= sums[:, :1].copy()
    sums /= np.maximum(np.abs(sums).max(axis=1, keepdims=True), np.finfo(signal.dtype).tiny)
    return sums


@lru_cache(maxsize=64)
def _filters(rate: float) -> Float[np.ndarray, "2 taps"]:
    def boxes(*seconds: float) -> Float[np.ndarray, " taps"]:
        taps = np.eye(_TAPS)[_TAPS // 2]
        for width in (2 * round(reach * rate) + 1 for reach in seconds):
            taps = np.convolve(taps, np.ones(width) / width, "same")
        return taps

    band = boxes(_LOW_PASS) - boxes(_LOW_PASS, max(_HIGH_PASS, 1 / rate))
    return np.array([np.convolve(band, [0.5, 0, -0.5], "same"), boxes(*_SMOOTHING)], np.float32)


def _combined(energies: Leads, rate: float) -> Float[np.ndarray, " samples"]:
    """The leads' sum, in which those with the clearest peaks count most."""
    floors = median(energies[:, :: max(energies.shape[1] // _FLOOR_SAMPLE, 1)]).tolist()
    weights = np.zeros(len(energies))
    for lead, (tops, floor) in enumerate(zip(_maxima(energies, rate), floors, strict=True)):
        if len(live := tops[tops > _FLAT]):
            usual = float(median(live))
            weights[lead] = usual / (floor + _LEAST_FLOOR * usual) ** 2
    return weights @ energies


def _maxima(
    values: Float[np.ndarray, "*leads samples"], rate: float
) -> Float[np.ndarray, "*leads spans"]:
    starts = np.arange(0, values.shape[-1], int(_SPAN_SECONDS * rate))
    return np.maximum.reduceat(values, starts, -1)


def _peaks(envelope: Float[np.ndarray, " samples"], rate: float) -> Peaks:
    inner, tops = envelope[1:-1], _maxima(envelope, rate)
    peaks = 1 + np.flatnonzero((inner > envelope[:-2]) & (inner >= envelope[2:]))
    around = np.abs(np.arange(len(tops))[:, None] + np.arange(-_NEARBY, _NEARBY + 1))
    mirrored = np.minimum(around, np.abs(2 * len(tops) - 2 - around))
    nearby = np.sort(tops.take(mirrored, mode="clip"))[:, _RANK]
    usual = np.maximum(nearby, max(_OF_MEDIAN * median(tops), _OF_GREATEST * nearby.max()))
    peaks = peaks[envelope[peaks] > _THRESHOLD * usual[peaks // int(_SPAN_SECONDS * rate)]]
    kept: list[tuple[int, float]] = []
    for peak, height in zip(peaks.tolist(), envelope[peaks].tolist(), strict=True):
        since, last = ((peak - kept[-1][0]) / rate, kept[-1][1]) if kept else (np.inf, 0.0)
        if since < _REFRACTORY_SECONDS or (since < _P_WAVE_SECONDS and height > 2 * last):
            if height > last:
                kept[-1] = peak, height
        elif since > _T_WAVE_SECONDS or 2 * height > last:
            kept.append((peak, height))
    return np.array([peak for peak, _ in kept], np.int64)
