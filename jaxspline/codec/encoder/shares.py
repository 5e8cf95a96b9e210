"""Dividing a channel's error target among its groups, after a first reading of all its samples.

PRDN and PRD are relative to the whole channel, so they allow one RMS error everywhere. A group may
have that mean square times its number of live samples.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxspline.codec.blocks import ErrorSums, total
from jaxspline.codec.encoder.statistics import moments_of
from jaxspline.codec.target import WINDOW_FACTOR, Target, allowed_rms, bounds
from jaxspline.codec.waveform import WaveformTest
from jaxspline.recording import Channel


class Share(NamedTuple):
    """What the target allows one channel in one group, in stored steps.

    Attributes:
        max_error: The bound on every sample, or inf. 0 is lossless.
        rms: The RMS error allowed to the live samples, or inf. Flat runs need none of it.
        samples: The group's squared errors may sum to this many times `rms**2`.
        window: The RMS error allowed to any one second, or inf.
        waveform: False if the default target finds that the channel is none, and so keeps it.
        moments: Of the group's samples, if they have been read.
    """

    max_error: float
    rms: float = math.inf
    samples: float = 0.0
    window: float = math.inf
    waveform: bool = True
    moments: ErrorSums | None = None


class FirstReading:
    """Takes in one channel a group at a time, if the target needs that, and then shares it out."""

    def __init__(self, channel: Channel, target: Target) -> None:
        self.channel, self.target, self.waveform = channel, target, WaveformTest(channel)
        self.present: list[ErrorSums] = []
        self.live: list[ErrorSums] = []

    def add(
        self, samples: Float[np.ndarray, " samples"], dead: Bool[np.ndarray, " samples"]
    ) -> None:
        self.present.append(moments := moments_of(samples))
        self.live.append(moments_of(np.where(dead, np.nan, samples)) if dead.any() else moments)
        if self.target.safe:
            self.waveform.add(samples)

    def shares(self, groups: int) -> list[Share]:
        max_error = bounds(self.target, self.channel).max_error
        if not self.present:
            return [Share(max_error)] * groups
        if self.target.safe and not self.waveform.passed:
            return [Share(0.0, waveform=False)] * groups
        present, live = total(self.present), total(self.live)
        # One more sample in each group, so that none is left without a share.
        counts = [part.count + 1 for part in self.live]
        rms = (allowed := self._allowed_rms(present)) * math.sqrt(present.count / sum(counts))
        if self.target.safe:  # the step to the padding must not pass for signal
            rms = min(rms, allowed if live is present else self._allowed_rms(live))
        return [
            Share(max_error, rms, count, WINDOW_FACTOR * allowed, moments=moments)
            for count, moments in zip(counts, self.present, strict=True)
        ]

    def _allowed_rms(self, sums: ErrorSums) -> float:
        return allowed_rms(self.target, self.channel, sums.mean * sums.scale, sums.deviation)
