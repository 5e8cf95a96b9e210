"""Turning any channel into the integers of an output format, and measuring what that costs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from jaxspline.errors import InputError
from jaxspline.formats.metadata import listing, title
from jaxspline.formats.samples import frame_count, spans
from jaxspline.recording import Channel

MAX_GAPS = 100_000


@dataclass
class Survey:
    """The range of a channel's stored values, and its first `MAX_GAPS` runs of missing samples."""

    low: float = np.inf
    high: float = -np.inf
    missing: int = 0
    gaps: list[list[int]] = field(default_factory=list)

    def add(self, values: Float[np.ndarray, " samples"], start: int) -> None:
        absent = np.isnan(values)
        if not absent.all():
            self.low = min(self.low, float(np.nanmin(values)))
            self.high = max(self.high, float(np.nanmax(values)))
        if not absent.any():
            return
        self.missing += int(absent.sum())
        edges = np.flatnonzero(np.diff(absent, prepend=False, append=False)) + start
        runs = edges.reshape(-1, 2)[: MAX_GAPS + 1].tolist()
        if self.gaps and self.gaps[-1][1] == runs[0][0]:
            self.gaps[-1][1] = runs.pop(0)[1]
        self.gaps += runs[: MAX_GAPS - len(self.gaps)]

    @property
    def range(self) -> tuple[float, float]:
        return (self.low, self.high) if self.low <= self.high else (0.0, 0.0)


def survey(channels: Sequence[Channel], counts: Sequence[int]) -> list[Survey]:
    """One pass over channels that have `counts` samples a frame."""
    surveys = [Survey() for _ in channels]
    for start, stop in spans(frame_count(channels, counts), sum(counts)):
        for channel, count, found in zip(channels, counts, surveys, strict=True):
            found.add(channel.samples[start * count : stop * count], start * count)
    for index, (channel, found) in enumerate(zip(channels, surveys, strict=True)):
        if not all(abs((end - channel.baseline) / channel.gain) < 1e300 for end in found.range):
            raise InputError(f"{title(channel, index)} is infinite or too large for this format")
    return surveys


@dataclass
class Digitiser:
    """Maps a channel to integers whose physical values are `(digital - baseline) / gain`.

    Attributes:
        limits: The least and greatest integer that a sample may become.
        filler: What stands for a missing sample.
        shift: If set, integers are stored values plus this, which needs no rounding.
        error: The largest change of a physical value so far.
    """

    channel: Channel
    gain: float
    baseline: float
    limits: tuple[int, int]
    filler: int
    shift: int | None = None
    error: float = 0.0

    def __call__(self, stored: Float[np.ndarray, " samples"]) -> Int[np.ndarray, " samples"]:
        channel = self.channel
        if self.shift is None:
            digital = np.rint(
                (stored - channel.baseline) / channel.gain * self.gain + self.baseline
            )
        else:
            digital = np.rint(stored + self.shift)
        digital = np.clip(digital, *self.limits)
        same_scale = (self.gain, self.baseline) == (channel.gain, channel.baseline)
        if not (same_scale and np.array_equal(digital, stored)):
            self._measure(stored, digital)
        digital[np.isnan(digital)] = self.filler
        return digital.astype(np.int32 if self.limits[1] < 2**31 else np.int64)

    def _measure(
        self, stored: Float[np.ndarray, " samples"], digital: Float[np.ndarray, " samples"]
    ) -> None:
        wanted = (stored - self.channel.baseline) / self.channel.gain
        error = np.fmax.reduce(np.abs((digital - self.baseline) / self.gain - wanted), initial=0)
        # Readers differ among themselves by a few roundings of the scaling.
        if error > 1e-14 * np.fmax.reduce(np.abs(wanted), initial=0) or np.isinf(error):
            self.error = max(self.error, float(error))


def rounding_notes(digitisers: Sequence[Digitiser], kind: str) -> list[str]:
    errors = [
        f"{title(each.channel, index)} by up to {each.error:.3g} {each.channel.unit}".rstrip()
        for index, each in enumerate(digitisers)
        if each.error
    ]
    if not errors:
        return []
    return [f"{kind} holds scaled integers, so rounding adds to the error: {listing(errors)}"]
