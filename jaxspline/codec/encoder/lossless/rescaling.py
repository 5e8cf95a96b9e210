"""Finding that stored integers are a recorder's own times a factor: x = round(s · k + offset).

The histogram of such values is a comb with the period s, which shows as a peak in its spectrum. A
line through the teeth refines s, and the round fractions near that are tried.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.lattice import Lattice
from jaxspline.codec.encoder.artefacts import moving
from jaxspline.codec.encoder.lossless import lattices

Values = Int[np.ndarray, " values"]

_LEAST_LENGTH, _GLANCE = 256, 64  # samples to find a fraction, and to rule out a whole step
_LEAST_RANGE, _MOST_RANGE = 24, 2**16
_LEAST_SAVING = 0.15  # bits a sample
# The last lead's lattice need not be written again, which is worth about the first figure. It is
# taken without a search if it explains the values, and saves at most the second less than before.
_REUSE_BITS, _SAME_BITS = 0.02, 0.05
_PADDING = 8  # times the histogram's length, for its spectrum
_MOST_STEP = 64
# The harmonics of the comb are about as high as it. So its peak is the first to reach this share of
# the highest, and lies within so many bins of that. It must exceed this, plus what chance gives.
_FIRST_PEAK, _PEAK_BINS, _LEAST_PEAK = 0.85, 32, 0.15
_DENOMINATORS, _BINARY_DENOMINATORS = (4, 32, 256, 4096), (128, 1024)
_OFFSET_UNIT = 4  # an offset is in quarters of 1 / the denominator


class Rescaling(NamedTuple):
    """A lattice of one tap, and the bits a sample that it saved."""

    lattice: Lattice
    saving: float

    @property
    def most_saving(self) -> float:
        return math.log2(self.lattice.taps[0, 0] / self.lattice.divisor)


def source_of(values: Values, lattice: Lattice) -> Values:
    """The integers from which a lattice of one tap gives most nearly these values."""
    step = int(lattice.taps[0, 0])
    if lattice.divisor == 1:
        return (values - lattice.offset + step // 2) // step
    shifted = values - lattice.offset / lattice.divisor
    return np.rint(shifted * (lattice.divisor / step)).astype(np.int64)


def find(values: Values, last: Rescaling | None) -> Rescaling | None:
    """A lattice that the values lie on or near; the `last` lead's, if that will do."""
    distinct, counts = np.unique(values[moving(values)], return_counts=True)
    shares, options = counts / counts.sum(), []
    if last:
        (saving,) = _savings([last.lattice], distinct, shares)
        options.append(Rescaling(last.lattice, saving + _REUSE_BITS))
    step = int(np.gcd.reduce(values[:_GLANCE] - values[0]))
    step = step if step == 1 else int(np.gcd.reduce(values - values[0]))
    if step > 1:
        whole = Lattice(np.array([[step]]), 1, int(values[0]) % step)
        options.append(Rescaling(whole, math.log2(step)))
    elif last and saving > max(last.saving - _SAME_BITS, lattices.EXPLAINED * last.most_saving):
        return last
    elif len(values) >= _LEAST_LENGTH and (found := _fractional(distinct, counts)):
        options += map(Rescaling, found, _savings(found, distinct, shares))
    best = max(options, key=lambda option: option.saving, default=None)
    return best if best and best.saving > _LEAST_SAVING else None


def _savings(
    options: list[Lattice], distinct: Values, shares: Float[np.ndarray, " values"]
) -> list[float]:
    lines = np.array([(each.taps[0, 0], each.offset, each.divisor) for each in options], float)
    steps, offsets = (lines[:, :2] / lines[:, 2:]).T[..., None]
    nearest = np.rint(np.rint((distinct - offsets) / steps) * steps + offsets)
    return lattices.savings(np.log2(steps[:, 0]), distinct - nearest, shares).tolist()


def _fractional(distinct: Values, counts: Values) -> list[Lattice]:
    """Candidates from the strongest period in the histogram of the values."""
    if not _LEAST_RANGE <= (span := int(distinct[-1] - distinct[0])) < _MOST_RANGE:
        return []
    weights, heights = np.sqrt(counts), np.zeros(_PADDING << (span + 1).bit_length(), np.float32)
    heights[distinct - distinct[0]] = weights = weights / weights.sum()
    spectrum, size = np.abs(np.fft.rfft(heights)), len(heights)
    spectrum[: size // min(len(distinct) // 2 + 2, _MOST_STEP)] = 0
    peak = int(np.argmax(spectrum > _FIRST_PEAK * spectrum.max()))
    peak += int(spectrum[peak : peak + _PEAK_BINS].argmax())
    if spectrum[peak] < _LEAST_PEAK + 2 / math.sqrt(len(distinct)):
        return []
    aliases = size / peak, size / (size - peak)  # a step under 2 shows as its alias
    return [each for step in aliases for each in _near(step, distinct, weights)]


def _near(step: float, distinct: Values, weights: Float[np.ndarray, " values"]) -> list[Lattice]:
    """Recorders' factors are round numbers, and only the true one leaves no remainder at all."""
    angles = 2 * np.pi / step * distinct
    origin = step / (2 * np.pi) * math.atan2(weights @ np.sin(angles), weights @ np.cos(angles))
    teeth = np.rint((distinct - origin) / step)
    centred, mean = teeth - weights @ teeth, float(weights @ distinct)
    step = float((weights * centred) @ distinct / ((weights * centred) @ centred))
    mean_tooth = float(weights @ np.rint((distinct - mean) / step + weights @ teeth))
    fractions = {Fraction(step).limit_denominator(most) for most in _DENOMINATORS}
    fractions |= {Fraction(round(step * power), power) for power in _BINARY_DENOMINATORS}
    found = []
    for numerator, denominator in (each.as_integer_ratio() for each in fractions if each > 1):
        offset, divisor = mean - numerator / denominator * mean_tooth, _OFFSET_UNIT * denominator
        for whole in {divisor * round(offset), round(divisor * offset)}:
            found.append(Lattice(np.array([[_OFFSET_UNIT * numerator]]), divisor, whole))
    return found
