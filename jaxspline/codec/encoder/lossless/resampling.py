"""Finding that stored integers were interpolated from a recorder's own, at a lower rate.

A polyphase interpolator keeps the source's samples in one phase, so every period-th value lies on
a coarser lattice than the rest. The taps of the other phases are then found by alternating least
squares: deconvolve and round the source, and fit the taps to that source.
"""

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.lattice import Lattice
from jaxspline.codec.encoder.statistics import median

Values = Int[np.ndarray, " values"]
Taps = Float[np.ndarray, "period width"]

EXCERPT, _LEAST_LENGTH = 8192, 1024  # samples that are looked at; the least also choose the stride
_PERIODS = range(2, 11)
_GLANCE = 128  # periods that rule out most phases
_REACH = 4  # source samples on either side that an interpolation may use
_DIVISOR = 2**11  # of the taps; finer ones leave no fewer remainders on PTB-XL
_LEADS = 1, 2, 3, 4  # that the taps are fitted on, round by round
_STRIDE_PENALTY = 0.05  # in RMS misfit, since a longer source fits anything better
_SURE = 0.3  # a source value that is further from an integer may have been rounded wrongly
_EDGE = 3  # periods at either end, whose source is not known
_RIDGE = 1e-6


class Resampling:
    """An interpolation by `taps`, with a local least-squares inverse of it."""

    def __init__(self, taps: Taps, stride: int, phase: int) -> None:
        self.taps, self.stride, self.phase = taps, stride, phase
        (period, width), self.around = taps.shape, -(-taps.shape[1] // stride) + 1
        frames = 2 * self.around + 1
        design = np.zeros((frames, period, 2 * self.around * stride + width))
        for frame in range(frames):
            design[frame, :, frame * stride : frame * stride + width] = taps
        design = design.reshape(frames * period, -1)
        gram, middle = design.T @ design, self.around * stride + _REACH
        identity = np.eye(len(gram))
        ridged = gram + _RIDGE * gram.max() * identity
        self.inverse = design @ np.linalg.solve(ridged, identity[:, middle : middle + stride])

    def source(self, values: Float[np.ndarray, " values"]) -> Float[np.ndarray, " source"]:
        """The least-squares source before rounding, with the end values repeated outward."""
        (period, width), lead_in = self.taps.shape, -(-_REACH // self.stride)
        before = (self.around + lead_in) * period + self.phase
        padded = np.full(before + len(values) + (2 * self.around + 2) * period, values[-1], float)
        padded[:before], padded[before : before + len(values)] = values[0], values
        found = _frames(padded, len(self.inverse), period).copy() @ self.inverse
        count = (len(values) + self.phase - 1) // period * self.stride + width
        return found.ravel()[lead_in * self.stride - _REACH :][:count]

    def refitted(self, signals: Sequence[Values]) -> tuple[Taps, float]:
        """The taps that best give the signals from their rounded sources, and their RMS misfit."""
        (period, width), sources, targets = self.taps.shape, [], []
        for signal in signals:
            rounded = np.rint(exact := self.source(signal))
            doubts = _frames(np.abs(exact - rounded), width, self.stride).T.copy().max(axis=0)
            most = max(_SURE, median(doubts))
            sure = _EDGE + np.flatnonzero(doubts[_EDGE:-_EDGE] <= most)
            sources.append(_frames(rounded, width, self.stride)[sure])
            targets.append(_frames(signal[period - self.phase :] * 1.0, period, period)[sure - 1])
        design, wanted = np.concatenate(sources), np.concatenate(targets)
        misses = design.T @ (wanted - design @ self.taps.T)
        taps = self.taps + np.linalg.solve(design.T @ design + np.eye(width), misses).T
        misses = (wanted - design @ taps.T).ravel()
        return taps, math.sqrt(misses @ misses / len(misses)) if len(misses) else math.inf


class Resampled:
    """A lattice that interpolates, and the way back from its values."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self._resampling = Resampling(lattice.taps / lattice.divisor, lattice.stride, lattice.phase)

    def source_of(self, values: Values) -> Values:
        shifted = values - self.lattice.offset / self.lattice.divisor
        return np.rint(self._resampling.source(shifted)).astype(np.int64)


def find(leads: Sequence[Values]) -> Resampled | None:
    """An interpolation that the leads share."""
    if not (found := coarser_phase(leads[0][:EXCERPT])):
        return None
    period, first, step = found
    offset, phase = int(leads[0][first]) % step, -first % period
    alike = (
        lead[:EXCERPT] - offset for lead in leads if not np.diff(lead[first::period] % step).any()
    )
    if not (signals := list(islice(alike, max(_LEADS)))):
        return None
    glance, fits = signals[0][np.argmax(signals[0] != signals[0][0]) // period * period :], []
    glance = glance[:_LEAST_LENGTH] if len(glance) >= _LEAST_LENGTH else signals[0]
    for stride in (each for each in range(1, period) if math.gcd(each, period) == 1):
        taps, misfit = Resampling(_cubic(period, stride) * step, stride, phase).refitted([glance])
        fits.append((misfit + _STRIDE_PENALTY * stride, stride, taps))
    _, stride, taps = min(fits)
    for count in _LEADS:
        taps = Resampling(taps, stride, phase).refitted(signals[:count])[0]
    whole = np.rint(taps * _DIVISOR).astype(np.int64)
    # A constant source must give a constant, or large values would leave remainders.
    whole[np.arange(period), whole.argmax(axis=1)] += step * _DIVISOR - whole.sum(axis=1)
    return Resampled(Lattice(whole, _DIVISOR, offset * _DIVISOR, stride, phase))


def coarser_phase(values: Values) -> tuple[int, int, int] | None:
    """The period, the first place and the step of samples on a coarser lattice than the rest."""
    overall = int(np.gcd.reduce(values - values[0])) if len(values) >= _LEAST_LENGTH else 0
    for period in _PERIODS if overall else ():
        rows = values[: len(values) // period * period].reshape(-1, period)
        steps = np.gcd.reduce(rows[:: len(rows) // _GLANCE + 1] - rows[0], axis=0)
        first = int(steps.argmax())
        if steps[first] > overall and not ((rows[:, first] - rows[0, first]) % steps[first]).any():
            return period, first, int(steps[first])
    return None


def _frames(
    values: Float[np.ndarray, " values"], size: int, hop: int
) -> Float[np.ndarray, "frames size"]:
    """Overlapping frames as a view. This takes a twentieth of the time of `sliding_window_view`."""
    shape, item = ((len(values) - size) // hop + 1, size), values.itemsize
    return np.ndarray(shape, values.dtype, values, strides=(hop * item, item))


def _cubic(period: int, stride: int) -> Taps:
    """Keys's cubic convolution kernel with a = -1/2, as a start."""
    places = np.arange(period)[:, None] * stride / period + _REACH
    t = np.abs(places - np.arange(stride + 2 * _REACH + 1))
    inner, outer = (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2
    return np.where(t < 1, inner, np.where(t < 2, outer, 0))
