"""How far a restored channel is from its original, measured a part at a time."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline.codec import local_rule
from jaxspline.codec.bitstream.layout import segment_length
from jaxspline.codec.blocks import ErrorSums, total
from jaxspline.codec.target import (
    ROUNDING,
    WINDOW_FACTOR,
    Target,
    allowed_rms,
    broken_bounds,
    is_voltage,
)
from jaxspline.codec.waveform import WaveformTest
from jaxspline.errors import InputError
from jaxspline.recording import Channel, Recording

STEP_SAMPLES = 2**18


class Errors(NamedTuple):
    """Errors over the samples that both channels have, in the physical unit or in percent.

    Attributes:
        prd: The RMS error in percent of the original's RMS.
        prdn: The RMS error in percent of the original's standard deviation.
        worst_rms: The greatest RMS error of any one-second window, wherever it starts.
        worst_start: That window's start in seconds.
        missing: The samples that the original lacks.
        misplaced: The samples that only one of the two lacks.
        worst_relative: The greatest RMS error of a segment, as a fraction of the signal nearby.
        worst_relative_start: That segment's start in seconds.
        worst_relative_seconds: Its length, which at usual rates is one second.
        broken: The names of the target's rules that do not hold; empty if it is met.
    """

    prd: float
    prdn: float
    rms: float
    max_error: float
    worst_rms: float
    worst_start: float
    missing: int
    misplaced: int
    worst_relative: float
    worst_relative_start: float
    worst_relative_seconds: float
    broken: tuple[str, ...]


def error_sums(
    original: Float[np.ndarray, " samples"], decoded: Float[np.ndarray, " samples"]
) -> ErrorSums:
    """The sums over the samples that both have, in the unit that both are in."""
    if not (present := ~np.isnan(original) & ~np.isnan(decoded)).all():
        original, decoded = original[present], decoded[present]
    if not len(original):
        return ErrorSums()
    largest = max(np.abs(original).max(), np.abs(decoded).max())
    scale = math.ldexp(1.0, math.frexp(largest)[1] - 1)
    values = original / scale
    errors, offsets = np.abs(decoded / scale - values), values - values[0]
    mean, spread = float(values[0] + offsets.mean()), float(offsets.var()) * len(values)
    squares = float(np.square(errors).sum())
    return ErrorSums(len(values), mean, spread, squares, float(errors.max()), scale=scale)


class LocalTally:
    """A channel's errors beside the signal nearby, as `local_rule` measures it.

    Attributes:
        worst: The greatest RMS error of a segment so far, as a fraction of its level.
        worst_start: That segment's first sample.
        worst_sample: The greatest error of a sample, as a fraction of its segment's level.
    """

    def __init__(self, original: Channel) -> None:
        self.original, self.segment = original, segment_length(original.fs)
        self.worst, self.worst_start, self.worst_sample = 0.0, 0, 0.0
        self._start, self._waiting = 0, np.zeros((2, 0))

    def add(
        self, truth: Float[np.ndarray, " samples"], restored: Float[np.ndarray, " samples"]
    ) -> None:
        """Take in the next samples. Those of an unfinished segment wait for the rest of it."""
        both = np.concatenate([self._waiting, [truth, restored]], axis=1)
        start, size = self._start, both.shape[1]
        if start + size < len(self.original.samples):
            size -= size % self.segment
        (truth, restored), self._waiting = both[:, :size], both[:, size:]
        self._start += size
        with np.errstate(over="ignore"):
            errors = np.abs(restored - truth)
        if not (errors > 0).any():
            return
        levels = local_rule.levels(self.original, start, start + size, truth).values
        levels = np.repeat(np.maximum(levels, local_rule.LEAST_LEVEL), self.segment)[:size]
        present, firsts = ~np.isnan(errors), np.arange(0, size, self.segment)
        with np.errstate(over="ignore", invalid="ignore"):
            shares = np.nan_to_num(errors / levels, posinf=np.inf)
            squares = np.add.reduceat(shares * shares, firsts)
        relative = np.sqrt(squares / np.maximum(np.add.reduceat(present, firsts, dtype=int), 1))
        self.worst_sample = max(self.worst_sample, float(shares.max()))
        if (worst := float(relative.max())) > self.worst:
            self.worst, self.worst_start = worst, start + int(firsts[relative.argmax()])

    @property
    def holds(self) -> bool:
        """Whether the local rule is met. A voltage has its own bound on each sample."""
        each = is_voltage(self.original) or self.worst_sample <= local_rule.SAMPLE_SHARE * ROUNDING
        return each and self.worst <= local_rule.RMS_SHARE * ROUNDING


class Tally:
    """The running sums behind one channel's `Errors`."""

    def __init__(self, original: Channel, restored: Channel, target: Target | None) -> None:
        shapes = [(len(channel.samples), channel.fs) for channel in (original, restored)]
        if shapes[0][0] != shapes[1][0] or not math.isclose(original.fs, restored.fs):
            said = " against ".join(f"{length:,} samples at {fs:g} Hz" for length, fs in shapes)
            raise InputError(f"channel {original.name!r} is not the one compressed: {said}")
        self.original, self.restored, self.target = original, restored, target
        self.length = len(original.samples)
        self.window = max(1, min(round(original.fs), self.length))
        self.position = self.missing = self.misplaced = self.worst_start = 0
        self.sums, self.worst, self.tail = ErrorSums(), 0.0, np.zeros(0)
        self.local, self.waveform = LocalTally(original), WaveformTest(original)

    def advance(self, stop: int) -> None:
        """Take in the samples up to `stop`."""
        span = slice(self.position, stop := min(stop, self.length))
        truth, restored = np.asarray(self.original.samples[span], float), self._restored(span)
        absent = np.isnan(truth)
        self.missing += int(absent.sum())
        self.misplaced += int((absent != np.isnan(restored)).sum())
        self.sums = total([self.sums, error_sums(truth, restored)])
        self.local.add(truth, restored)
        if self.target and self.target.safe:  # no other target asks what is a waveform
            self.waveform.add(truth)
        # Halves, so that the difference of extreme floats is finite.
        errors = np.concatenate([self.tail, restored / 2 - truth / 2])
        self._slide(errors, self.position - len(self.tail))
        self.position = stop

    def _restored(self, span: slice) -> Float[np.ndarray, " samples"]:
        """The restored samples in the original's stored steps."""
        a, b = self.original, self.restored
        if (a.gain, a.baseline) == (b.gain, b.baseline):
            return np.asarray(b.samples[span], float)
        return b.physical(span) * a.gain + a.baseline

    def _slide(self, halves: Float[np.ndarray, " samples"], start: int) -> None:
        """Note the worst RMS error of any window of these halved errors."""
        self.tail = halves[max(0, len(halves) - self.window + 1) :]
        present = ~np.isnan(halves)
        sizes = np.where(present, np.abs(halves), 0.0)
        if len(halves) < self.window or not (scale := float(sizes.max())):
            return
        sums = np.concatenate([[0], np.cumsum((sizes / scale) ** 2)])
        counts = np.concatenate([[0], np.cumsum(present)])
        in_window = np.maximum(counts[self.window :] - counts[: -self.window], 1)
        means = (sums[self.window :] - sums[: -self.window]) / in_window
        if (worst := 2 * scale * math.sqrt(means.max())) > self.worst:
            self.worst, self.worst_start = worst, start + int(means.argmax())

    def result(self) -> Errors:
        sums, gain, fs = self.sums, abs(self.original.gain), self.original.fs
        return Errors(
            prd=sums.prd(self.original.baseline),
            prdn=sums.prdn,
            rms=sums.rms / gain,
            max_error=sums.largest * sums.scale / gain,
            worst_rms=self.worst / gain,
            worst_start=self.worst_start / fs,
            missing=self.missing,
            misplaced=self.misplaced,
            worst_relative=self.local.worst,
            worst_relative_start=self.local.worst_start / fs,
            worst_relative_seconds=min(self.local.segment, self.length) / fs,
            broken=self._broken(self.target) if self.target else (),
        )

    def _broken(self, target: Target) -> tuple[str, ...]:
        sums = self.sums
        allowed = allowed_rms(target, self.original, sums.mean * sums.scale, sums.deviation)
        rules = {
            "worst_second": self.worst > WINDOW_FACTOR * allowed * ROUNDING,
            "local": target.safe and not self.local.holds,
            "codes": target.safe and not self.waveform.passed and sums.largest > 0,
            "missing": self.misplaced > 0,
        }
        others = (name for name, broken in rules.items() if broken)
        return (*broken_bounds(target, self.original, sums), *others)


def paired(original: Recording, restored: Recording) -> list[tuple[Channel, Channel]]:
    """Each restored channel with its original: by position if the names agree, else by name.

    An original without a unit takes the one that it was given when it was compressed.
    """
    names, channels = original.names, original.channels
    if names != restored.names and all(names.count(name) == 1 for name in restored.names):
        channels = tuple(channels[names.index(name)] for name in restored.names)
    if len(channels) != len(restored.channels):
        raise InputError(
            f"the original has the channels {names}, and the archive {restored.names}; "
            "pass `channels` as it was given to compress"
        )
    pairs = zip(channels, restored.channels, strict=True)
    return [(replace(a, unit=a.unit or b.unit), b) for a, b in pairs]


def recording_errors(
    pairs: list[tuple[Channel, Channel]], target: Target | None = None
) -> list[Errors]:
    """The errors of (original, restored) pairs, read in step so that no block decodes twice."""
    tallies = [Tally(*pair, target) for pair in pairs]
    rounds = math.ceil(max((tally.length for tally in tallies), default=0) / STEP_SAMPLES)
    for done in range(1, rounds + 1):
        for tally in tallies:
            tally.advance(tally.length * done // rounds)
    return [tally.result() for tally in tallies]


def channel_errors(original: Channel, restored: Channel, target: Target | None = None) -> Errors:
    return recording_errors([(original, restored)], target)[0]
