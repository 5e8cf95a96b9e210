"""Mains hum and other spectral lines: found by Welch's method, and followed by demodulation.

A peak of the residual's averaged periodogram, over the median of the bins around it, gives a
frequency ω. The line is a(t)·cos ωt + b(t)·sin ωt, where a and b are linear splines with a knot
every few seconds. They come from the residual's products with each hat function times e^(-iωt).
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxspline.codec.bitstream import hum, oscillator
from jaxspline.codec.bitstream.scales import codes_of, sizes_of
from jaxspline.codec.bitstream.series import Spectra
from jaxspline.codec.encoder.costs import DISTORTION_LEVEL, LAGRANGE
from jaxspline.codec.encoder.model import spectra
from jaxspline.codec.encoder.model.rows import over_rows
from jaxspline.codec.encoder.statistics import median
from jaxspline.compiling.programs import program

Leads = Float[np.ndarray, "leads samples"]
Steps = Float[np.ndarray, " leads"]
Envelopes = Float[np.ndarray, "leads 2 knots"]

MOST_TONES = 4
_KNOT_SECONDS, _LEAST_SPACING = 5.0, 4 * hum.LEAST_SPACING
# In Hz and in cycles a sample; lower peaks are the heart's own harmonics.
_LEAST_FREQUENCY, _LEAST_CYCLES = 8.0, 0.002
_LEAST_LENGTH = 512
_FRAME, _MOST_FRAMES, _CHUNK = 4096, 32, 8
_HANN_POWER, _HANN_LOBE = 3 / 8, 2  # the window's mean square, and the bins in half its main lobe
_TOP_BINS = 8  # next to half the rate, where a tone and its image cannot be told apart
_RUN = 64  # bins of the spectrum that share an estimate of the noise
_CHANCE = 25  # over the number of frames, how much higher the peaks of noise alone are
_STRONG = 2e4  # times the noise; the 1% that one demodulation misses of such a peak still matters
_REFINEMENTS = 4
_LEAST_COVERED = 0.4  # of a hat function's area; with less inside the block, a knot is unreliable
_ENVELOPE_BITS = 30  # what a lead's scale and spectra take


class Search(NamedTuple):
    """A residual in which to look for tones, with the steps and the blocks that it will get."""

    residual: Leads
    steps: Steps
    fs: float
    spans: list[slice]


class Tone(NamedTuple):
    """A line before quantisation: each block's envelopes, and each lead's variance beside it."""

    frequency: int
    spacing: int
    envelopes: list[Envelopes]
    noise: Float[np.ndarray, " leads"]


@program("medium")
def periodograms(frames: Float[Array, "rows frame"]) -> Float[Array, "rows bins"]:
    found = jnp.fft.rfft(frames)[:, :-1]
    return found.real**2 + found.imag**2


def find_tones(searches: Mapping[int, Search], least: float) -> dict[int, list[Tone]]:
    """For each residual, the peaks of its spectrum that are `least` times the noise."""
    frames = {
        key: _frames(search.residual)
        for key, search in searches.items()
        if search.residual.shape[1] >= _LEAST_LENGTH
    }
    jobs = {key: (rows.reshape(-1, _FRAME),) for key, rows in frames.items()}
    found: dict[int, list[Tone]] = {key: [] for key in searches}
    for key, powers in over_rows(periodograms, _CHUNK, jobs).items():
        leads, count, _ = frames[key].shape
        mean = powers.reshape(leads, count, -1).sum(axis=1) / count
        found[key] = _tones(mean, least + _CHANCE / count, searches[key])
    return found


def _frames(residual: Leads) -> Float[np.ndarray, "leads frames frame"]:
    leads, length = residual.shape
    size = min(length, _FRAME)
    runs = residual[:, : length // size * size].reshape(leads, -1, size)
    runs = runs[:, :: -(-runs.shape[1] // _MOST_FRAMES)]
    frames = np.zeros((*runs.shape[:2], _FRAME), np.float32)
    frames[..., :size] = runs * (np.hanning(size) / (_HANN_POWER * size) ** 0.5).astype(np.float32)
    return frames


def _tones(power: Float[np.ndarray, "leads bins"], threshold: float, search: Search) -> list[Tone]:
    residual, steps, fs, spans = search
    noise = median(power.reshape(len(power), -1, _RUN))
    floors = np.maximum(noise, (DISTORTION_LEVEL / 2 * steps[:, None] ** 2).astype(np.float32))
    heights = (power / floors.repeat(_RUN, axis=1)).sum(axis=0) / len(power)
    excess, lowest = heights - threshold, min(max(_LEAST_FREQUENCY / fs, _LEAST_CYCLES), 1)
    excess[: int(lowest * _FRAME) + _HANN_LOBE] = excess[-_TOP_BINS:] = 0
    spacing = int(min(max(_KNOT_SECONDS * round(fs), _LEAST_SPACING), residual.shape[1]))
    # The bins that a tone's envelopes and the window's main lobe reach.
    reach = _FRAME // spacing + 2 * _HANN_LOBE * _FRAME // min(residual.shape[1], _FRAME)
    tones: list[Tone] = []
    while len(tones) < MOST_TONES and excess[peak := int(excess.argmax())] > 0:
        near = np.arange(peak - _HANN_LOBE, peak + _HANN_LOBE + 1)
        frequency = round(near @ heights[near] / heights[near].sum() / _FRAME * oscillator.TURN)
        excess[max(peak - reach, 0) : peak + reach] = 0
        envelopes = _envelopes(residual, frequency, spacing, spans)
        tone = Tone(frequency, spacing, envelopes, noise[:, peak // _RUN])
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


def _envelopes(signal: Leads, frequency: int, spacing: int, spans: list[slice]) -> list[Envelopes]:
    hats = oscillator.hat(frequency, spacing).T.astype(np.float32)
    return [_demodulated(signal[:, span], frequency, hats) for span in spans]


def _demodulated(
    signal: Leads, frequency: int, hats: Float[np.ndarray, "2*spacing 2"]
) -> Envelopes:
    (leads, length), spacing = signal.shape, len(hats) // 2
    knots = np.arange(oscillator.knot_count(length, spacing))
    # Differences keep baseline wander from leaking in. Their gain is taken out again below.
    slopes = np.zeros((leads, len(knots) + 1, spacing), np.float32)
    slopes.reshape(leads, -1)[:, spacing + 1 : spacing + length] = signal[:, 1:] - signal[:, :-1]
    sums = (slopes[:, :-1] @ hats[:spacing] + slopes[:, 1:] @ hats[spacing:]) @ [1, -1j]
    angle = 2 * np.pi * frequency / oscillator.TURN
    sums *= np.exp(-1j * angle * spacing * knots) / (1 - np.exp(-1j * angle))
    covered = ((length / spacing - knots + 1) / 2).clip(0, 1)
    sums /= np.maximum(covered - (knots == 0) / 2, _LEAST_COVERED) * spacing / 2
    if covered[-1] < _LEAST_COVERED:
        sums[:, -1] = sums[:, -2]
    # The hats' Gram matrix is 1 + Δ² / 6, for the second difference Δ². This nearly inverts it.
    sums -= np.diff(np.concatenate([sums[:, :1], sums, sums[:, -1:]], axis=1), 2) / 6
    return np.ascontiguousarray(np.stack([sums.real, -sums.imag], axis=1))


def line_of(
    tone: Tone, steps: Steps
) -> tuple[hum.Line, list[Float[np.ndarray, "rows knots"]]] | None:
    """The line in the leads where it pays, and each block's envelopes in their own steps."""
    sizes = np.sqrt(np.maximum(steps**2, tone.noise / DISTORTION_LEVEL) * 2 / tone.spacing)
    codes = codes_of(sizes, hum.SCALES_PER_OCTAVE).clip(-hum.MOST_SCALE, hum.MOST_SCALE)
    units = sizes_of(codes, hum.SCALES_PER_OCTAVE)[:, None, None]
    scaled = [each / units for each in tone.envelopes]
    found, bits = spectra.describe(scaled)
    energies = sum(np.sum(each**2 - DISTORTION_LEVEL, axis=(1, 2)) for each in scaled)
    if not len(humming := np.flatnonzero(energies > LAGRANGE * (bits + _ENVELOPE_BITS))):
        return None
    pairs = Spectra(*(each[humming].repeat(2, axis=0) for each in found))
    line = hum.Line(tone.frequency, tone.spacing, {int(k): int(codes[k]) for k in humming}, pairs)
    return line, [each[humming].reshape(2 * len(humming), -1) for each in scaled]


def waves(tones: list[Tone], search: Search) -> Leads | None:
    """The sum of the lines that are worth coding, with their envelopes as they were found."""
    if not (lines := list(filter(None, (line_of(tone, search.steps) for tone in tones)))):
        return None
    total = np.empty(search.residual.shape, np.float32)
    for index, span in enumerate(search.spans):
        block = np.zeros((len(total), length := span.stop - span.start))
        for line, envelopes in lines:
            hum.add(block, line, envelopes[index].reshape(len(line.scales), 2, -1), 0, length)
        total[:, span] = block
    return total
