"""Finding spectral lines in a residual, and quantising their envelopes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxspline.codec.bitstream import hum, oscillator
from jaxspline.codec.bitstream.scales import code_of, size_of
from jaxspline.codec.bitstream.series import Spectra
from jaxspline.codec.encoder import spectra
from jaxspline.codec.encoder.batching import over_rows
from jaxspline.codec.encoder.costs import PRICE, WATER
from jaxspline.compiling.programs import program

Leads = Float[np.ndarray, "leads samples"]
Steps = Float[np.ndarray, " leads"]

_MOST_TONES = 4
_KNOT_SECONDS = 3.0
_LEAST_FREQUENCY = 8.0  # in Hz; lower peaks are the heart's own harmonics
_LEAST_LENGTH = 512
_FRAME, _MOST_FRAMES = 4096, 48
_RUN = 64  # bins of the spectrum that share an estimate of the noise
_STRONG = 2e4  # times the noise; the 1% that one demodulation misses of such a peak still matters
_REFINEMENTS = 4
_ENVELOPE_BITS = 30  # what a lead's scale and spectra take


class Tone(NamedTuple):
    """A line before quantisation, with the variance of the noise beside it in each lead."""

    frequency: int
    spacing: int
    envelopes: list[Float[np.ndarray, "leads 2 knots"]]
    noise: Float[np.ndarray, " leads"]


@program("medium")
def power_spectra(frames: Float[Array, "rows frame"]) -> Float[Array, "rows bins"]:
    found = jnp.fft.rfft(frames)[:, :-1]
    return found.real**2 + found.imag**2


def find_tones(
    residuals: Sequence[Leads],
    steps: Sequence[Steps],
    rates: Sequence[float],
    spans: Sequence[list[slice]],
    least: float,
) -> list[list[Tone]]:
    """For each residual, the peaks of its averaged spectrum that are `least` times the noise."""
    frames = list(map(_frames, residuals))
    powers = over_rows(power_spectra, 8, [(rows.reshape(-1, _FRAME),) for rows in frames])
    found = []
    for k, (rows, power) in enumerate(zip(frames, powers, strict=True)):
        mean = power.reshape(*rows.shape[:2], -1).mean(axis=1)
        threshold = least + 10 / rows.shape[1]  # fewer frames leave higher peaks by chance
        enough = residuals[k].shape[1] >= _LEAST_LENGTH
        found.append(
            _tones(mean, threshold, residuals[k], steps[k], rates[k], spans[k]) if enough else []
        )
    return found


def _frames(residual: Leads) -> Float[np.ndarray, "leads frames frame"]:
    leads, length = residual.shape
    size = min(length, _FRAME)
    runs = residual[:, : length // size * size].reshape(leads, -1, size)
    runs = runs[:, :: -(-runs.shape[1] // _MOST_FRAMES)]
    frames = np.zeros((*runs.shape[:2], _FRAME), np.float32)
    frames[..., :size] = runs * (np.hanning(size) / (0.375 * size) ** 0.5).astype(np.float32)
    return frames


def _tones(
    power: Float[np.ndarray, "leads bins"],
    threshold: float,
    residual: Leads,
    steps: Steps,
    fs: float,
    spans: list[slice],
) -> list[Tone]:
    noise = np.sort(power.reshape(len(power), -1, _RUN))[..., _RUN // 2].repeat(_RUN, axis=1)
    heights = np.mean(power / np.maximum(noise, WATER / 2 * steps[:, None] ** 2), axis=0)
    excess = heights - threshold
    excess[: int(min(max(_LEAST_FREQUENCY / fs, 0.002), 1) * _FRAME) + 2] = excess[-8:] = 0
    spacing = int(min(max(_KNOT_SECONDS * round(fs), 4 * hum.LEAST_SPACING), residual.shape[1]))
    tones: list[Tone] = []
    while len(tones) < _MOST_TONES and excess[peak := int(excess.argmax())] > 0:
        near = np.arange(peak - 2, peak + 3)
        reach = _FRAME // spacing + 4 * _FRAME // min(residual.shape[1], _FRAME)
        frequency = round(np.average(near, weights=heights[near]) / _FRAME * oscillator.TURN)
        excess[max(peak - reach, 0) : peak + reach] = 0
        tone = Tone(
            frequency, spacing, _envelopes(residual, frequency, spacing, spans), noise[:, peak]
        )
        if heights[peak] > _STRONG:
            tone, residual = _refined(tone, residual, spans)
        tones.append(tone)
    return tones


def _refined(tone: Tone, residual: Leads, spans: list[slice]) -> tuple[Tone, Leads]:
    """A strong tone at its true frequency and with least-squares envelopes, and what it leaves."""
    phasors = [each[:, 0] - 1j * each[:, 1] for each in tone.envelopes]
    rotation = np.angle(sum(np.sum(each[:, 1:] * each[:, :-1].conj()) for each in phasors))
    frequency = tone.frequency + round(rotation / (2 * np.pi * tone.spacing) * oscillator.TURN)
    frequency = min(max(frequency, 1), oscillator.TURN // 2 - 1)
    hats, rest = oscillator.hat(frequency, tone.spacing), residual.astype(float)
    envelopes = [np.zeros_like(each) for each in tone.envelopes]
    for _ in range(_REFINEMENTS):
        changes = _envelopes(rest, frequency, tone.spacing, spans)
        for total, change, span in zip(envelopes, changes, spans, strict=True):
            total += change
            for row, pair in zip(rest, change, strict=True):
                oscillator.add_wave(row[span], -pair, hats, frequency)
    return Tone(frequency, tone.spacing, envelopes, tone.noise), rest


def _envelopes(
    signal: Leads, frequency: int, spacing: int, spans: list[slice]
) -> list[Float[np.ndarray, "leads 2 knots"]]:
    hats = oscillator.hat(frequency, spacing).T.astype(np.float32)
    return [_demodulated(signal[:, span], frequency, hats) for span in spans]


def _demodulated(
    signal: Leads, frequency: int, hats: Float[np.ndarray, "2*spacing 2"]
) -> Float[np.ndarray, "leads 2 knots"]:
    (leads, length), spacing = signal.shape, len(hats) // 2
    knots = oscillator.knot_count(length, spacing)
    # Differences keep baseline wander from leaking in. Their gain is taken out again below.
    slopes = np.zeros((leads, knots + 1, spacing), np.float32)
    slopes.reshape(leads, -1)[:, spacing + 1 : spacing + length] = np.diff(signal)
    sums = (slopes[:, :-1] @ hats[:spacing] + slopes[:, 1:] @ hats[spacing:]) @ [1, -1j]
    angle = 2 * np.pi * frequency / oscillator.TURN
    sums *= np.exp(-1j * angle * spacing * np.arange(knots)) / (1 - np.exp(-1j * angle))
    covered = np.interp(length / spacing - np.arange(knots), [-1, 0, 1], [0, 0.5, 1])
    sums /= np.maximum(covered - 0.5 * (np.arange(knots) == 0), 0.4) * spacing / 2
    if covered[-1] < 0.4:
        sums[:, -1] = sums[:, -2]
    # Nearly the inverse of the hats' Gram matrix.
    sums -= np.diff(np.concatenate([sums[:, :1], sums, sums[:, -1:]], axis=1), 2) / 6
    return np.ascontiguousarray(np.stack([sums.real, -sums.imag], axis=1))


def line_of(
    tone: Tone, steps: Steps
) -> tuple[hum.Line, list[Float[np.ndarray, "rows knots"]]] | None:
    """The line in the leads where it pays, and each block's envelopes in steps."""
    sizes = np.sqrt(np.maximum(steps**2, tone.noise / WATER) * 2 / tone.spacing)
    codes = [
        min(max(code_of(size, hum.SCALES_PER_OCTAVE), -hum.MOST_SCALE), hum.MOST_SCALE)
        for size in sizes.tolist()
    ]
    units = np.array([size_of(code, hum.SCALES_PER_OCTAVE) for code in codes])[:, None, None]
    scaled = [each / units for each in tone.envelopes]
    found, bits = spectra.describe(scaled)
    energies = sum(np.sum(each**2 - WATER, axis=(1, 2)) for each in scaled)
    if not len(humming := np.flatnonzero(energies > PRICE * (bits + _ENVELOPE_BITS))):
        return None
    pairs = Spectra(*(each[humming].repeat(2, axis=0) for each in found))
    line = hum.Line(tone.frequency, tone.spacing, {int(k): codes[k] for k in humming}, pairs)
    return line, [each[humming].reshape(2 * len(humming), -1) for each in scaled]


def waves(tones: list[Tone], steps: Steps, spans: list[slice]) -> Leads | float:
    """The sum of the lines that are worth coding, with their envelopes as they were found."""
    if not (lines := list(filter(None, (line_of(tone, steps) for tone in tones)))):
        return 0.0
    total = np.zeros((len(steps), spans[-1].stop))
    for line, envelopes in lines:
        for span, rows in zip(spans, envelopes, strict=True):
            hum.add(total[:, span], line, rows.reshape(-1, 2, rows.shape[1]))
    return total.astype(np.float32)
