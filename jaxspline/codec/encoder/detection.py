"""Where the heartbeats are: the peaks of the slope's envelope, over one lead or several."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxspline.codec.encoder.batching import frames_of, over_rows
from jaxspline.compiling.programs import program

Leads = Float[np.ndarray, "leads samples"]
Peaks = Int[np.ndarray, " beats"]

_WORKING_RATE = 120.0  # Hz; signals are decimated to between this and twice this
_HOPELESS_RATE = 20.0
_SPAN_SECONDS = 2.0  # nearly every span of this length holds a beat
_REFRACTORY_SECONDS = 0.2
_T_WAVE_SECONDS = 0.36
_THRESHOLD = 0.3  # of the usual peak nearby
_TAPS, _FRAME = 37, 1472  # the filters' length at the highest working rate


@program("medium")
def slope_energy(
    frames: Float[Array, "rows frame"], taps: Float[Array, "rows 2 taps"]
) -> Float[Array, "rows valid"]:
    """Filter each frame, square it, and smooth that by a second filter."""

    def filtered(rows: Array, weights: Array) -> Array:
        valid = rows.shape[1] - _TAPS + 1
        return sum(weights[:, k, None] * rows[:, k : k + valid] for k in range(_TAPS))  # type: ignore[return-value]

    return filtered(filtered(frames, taps[:, 0]) ** 2, taps[:, 1])


def detect(signals: Sequence[Leads], rates: Sequence[float]) -> list[Peaks]:
    """The centres of each signal's QRS complexes; none where it is too short, slow or flat.

    The signals must be finite. Noise yields false beats, so callers must not trust them.
    """
    factors = {
        index: max(int(fs / _WORKING_RATE), 1)
        for index, (signal, fs) in enumerate(zip(signals, rates, strict=True))
        if fs >= _HOPELESS_RATE and signal.shape[1] > _SPAN_SECONDS * fs
    }
    jobs = []
    for index, factor in factors.items():
        frames = frames_of(_decimated(signals[index], factor), _FRAME, _TAPS - 1)
        taps = _filters(rates[index] / factor)
        jobs.append((frames, np.broadcast_to(taps, (len(frames), *taps.shape))))
    peaks = [np.zeros(0, np.int64)] * len(signals)
    for (index, factor), found in zip(
        factors.items(), over_rows(slope_energy, 8, jobs), strict=True
    ):
        leads, length = signals[index].shape
        rate, energies = rates[index] / factor, found.reshape(leads, -1)[:, : length // factor]
        peaks[index] = _peaks(np.sqrt(_combined(energies, rate)), rate) * factor + factor // 2
    return peaks


def _decimated(signal: Leads, factor: int) -> Leads:
    """Sums of `factor` samples, scaled so that float32 holds them and their squares."""
    whole = signal[:, : signal.shape[1] // factor * factor]
    sums = sum(whole[:, phase::factor] / (2 * factor) for phase in range(factor))
    sums -= sums[:, :1].copy()  # type: ignore[index]
    return sums / np.maximum(np.abs(sums).max(axis=1, keepdims=True), np.finfo(signal.dtype).tiny)


@lru_cache(maxsize=64)
def _filters(rate: float) -> Float[np.ndarray, "2 taps"]:
    """The slope from about 5 to 20 Hz, and a smoothing over about a QRS complex."""

    def boxes(*seconds: float) -> Float[np.ndarray, " taps"]:
        taps = np.eye(_TAPS)[_TAPS // 2]
        for width in (2 * round(reach * rate) + 1 for reach in seconds):
            taps = np.convolve(taps, np.ones(width) / width, "same")
        return taps

    slope = np.convolve(boxes(0.01) - boxes(0.01, max(0.06, 1 / rate)), [0.5, 0, -0.5], "same")
    return np.array([slope, boxes(0.04, 0.025)], np.float32)


def _combined(energies: Leads, rate: float) -> Float[np.ndarray, " samples"]:
    """The leads' sum, in which those with the clearest peaks count most."""
    total = np.zeros(energies.shape[1])
    quiet = np.sort(energies[:, :: max(energies.shape[1] // 512, 1)])
    for energy, tops, floor in zip(energies, _maxima(energies, rate), quiet, strict=True):
        if len(live := np.sort(tops[tops > 1e-12])):  # less is what rounding leaves of a flat line
            usual = float(live[len(live) // 2])
            total += energy * (usual / (float(floor[len(floor) // 2]) + 0.01 * usual) ** 2)
    return total


def _maxima(
    values: Float[np.ndarray, "*leads samples"], rate: float
) -> Float[np.ndarray, "*leads spans"]:
    return np.maximum.reduceat(
        values, np.arange(0, values.shape[-1], int(_SPAN_SECONDS * rate)), -1
    )


def _peaks(envelope: Float[np.ndarray, " samples"], rate: float) -> Peaks:
    inner = envelope[1:-1]
    peaks = 1 + np.flatnonzero((inner > envelope[:-2]) & (inner >= envelope[2:]))
    tops = _maxima(envelope, rate)
    around = np.abs(np.arange(len(tops))[:, None] + np.arange(-4, 5))
    nearby = np.sort(
        tops[np.minimum(around, np.abs(2 * len(tops) - 2 - around)).clip(0, len(tops) - 1)]
    )[:, 3]
    usual = np.maximum(nearby, max(0.3 * np.sort(tops)[len(tops) // 2], 1e-4 * nearby.max()))
    peaks = peaks[envelope[peaks] > _THRESHOLD * usual[peaks // int(_SPAN_SECONDS * rate)]]
    kept: list[tuple[int, float]] = []
    for peak, height in zip(peaks.tolist(), envelope[peaks].tolist(), strict=True):
        since, last = ((peak - kept[-1][0]) / rate, kept[-1][1]) if kept else (np.inf, 0.0)
        if since < _REFRACTORY_SECONDS or (since < 0.28 and height > 2 * last):
            if height > last:
                kept[-1] = peak, height
        elif since > _T_WAVE_SECONDS or height > 0.5 * last:
            kept.append((peak, height))
    return np.array([peak for peak, _ in kept], np.int64)
