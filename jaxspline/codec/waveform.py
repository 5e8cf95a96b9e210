"""Whether a channel is a densely sampled waveform, the only kind in which the default allows loss.

In a list of intervals, rates, counts or codes each number is a result of its own. A channel must
therefore qualify: by its rate, unit and name, and by its values in windows of eight segments. A
mistake on the safe side costs only bytes.
"""

import math
import re

import numpy as np
from jaxtyping import Bool, Float

from jaxspline import units
from jaxspline.codec import flat_runs, scans
from jaxspline.codec.bitstream.layout import segment_length
from jaxspline.codec.target import is_voltage
from jaxspline.recording import Channel

Signal = Float[np.ndarray, " samples"]

LEAST_RATE = 20.0  # Hz
_LIST_NAME = re.compile(
    r"status|trig|event|marker|stage|annot|counter|interval|^sti\b|rate(?![a-z])"
    r"|(?<![a-z])(?:codes?|rri?|ibi|hrv?)(?![a-z])",
    re.IGNORECASE,
)
_SAMPLES_AT_ONCE = 2**18
_MOST_CODES, _GLANCES = 64, (512, 16_384)  # distinct values, and the samples that mostly show more
_WINDOW = 8  # segments
# A waveform changes at this share of its samples even when it is quiet, and so often a second.
_LEAST_CHANGES, _LEAST_CHANGES_A_SECOND = 1 / 16, LEAST_RATE / 2

# These hold for a channel that is no voltage. A voltage may drift and hum as it likes.
# A list of beats in a column beside their ECG has up to four live samples for each second of it.
_LEAST_LIVE, _LEAST_LIVE_A_SECOND = 0.025, 4.0
_LEAST_EACH_WAY = 1 / 16  # of the changes; a counter falls only when it wraps
_LEAST_CORRELATION = 0.25  # of neighbouring samples; an ECG at 100 Hz has over 0.5
# Hjorth's mobility, the RMS slope over the standard deviation, as a frequency in Hz. The slope is
# taken over a sixteenth of a second. A pulse wave has over 1, and a random walk about 0.55.
_LEAST_MOBILITY, _MOBILITY_SECONDS = 0.8, 1 / 16
_RANDOM_WALK = 0.15  # with steps less correlated than this, it takes twice that to rule one out
# Wander can take an ECG below that. Its QRS complexes still show in the kurtosis of its slopes,
# which is 3 for a random walk and about 15 for an ECG.
_LEAST_KURTOSIS, _QRS_SECONDS = 7.0, 1 / 50


def is_waveform(channel: Channel) -> bool:
    test = WaveformTest(channel)
    for start in range(0, len(channel.samples), _SAMPLES_AT_ONCE):
        test.add(channel.samples[start : start + _SAMPLES_AT_ONCE])
    return test.passed


class WaveformTest:
    """Takes in all of a channel's samples in order, in parts of any size."""

    def __init__(self, channel: Channel) -> None:
        self._channel, self._window = channel, _WINDOW * segment_length(channel.fs)
        self._possible = (
            channel.fs >= LEAST_RATE
            and not units.is_time_rate_or_count(channel.unit)
            and not _LIST_NAME.search(channel.name)
        )
        self._distinct, self._waiting = np.zeros(0), np.zeros(0)
        self._judged = self._live = self._passed = 0

    def add(self, samples: Signal) -> None:
        if not self._possible:
            return
        for stride in (len(samples) // size + 1 for size in (*_GLANCES, len(samples) + 1)):
            if len(self._distinct) <= _MOST_CODES:
                part = samples[::stride]
                self._distinct = np.union1d(self._distinct, part[part == part])
        if self._settled:
            return
        waiting = np.concatenate([self._waiting, samples]) if len(self._waiting) else samples
        while not self._settled and (left := len(self._channel.samples) - self._judged):
            # The last window takes what would be too little for one more.
            size = left if left < 1.5 * self._window else self._window
            if len(waiting) < size:
                break
            stretches = window = waiting[:size]
            live = ~flat_runs.dead(self._channel, window, self._judged)
            self._live += (count := int(np.count_nonzero(live)))
            if count < size:
                # Single values between flat runs must not be joined into a seeming waveform.
                lengths = flat_runs.run_lengths(live)
                long = (lengths >= flat_runs.shortest_run(self._channel.fs)).repeat(lengths)
                stretches = window[live & long]
            self._passed += len(stretches) * self._is_waveform(stretches)
            self._judged, waiting = self._judged + size, waiting[size:]
        self._waiting = waiting[: 0 if self._settled else None].copy()

    @property
    def _settled(self) -> bool:
        """Whether the windows so far outvote all the samples that are still to come."""
        return 2 * self._passed > len(self._channel.samples)

    @property
    def passed(self) -> bool:
        """Whether at least half of the live samples lie in windows that hold a waveform."""
        share = max(_LEAST_LIVE, _LEAST_LIVE_A_SECOND / self._channel.fs)
        least = 0 if is_voltage(self._channel) else share * self._judged
        varied = len(self._distinct) > _MOST_CODES
        return varied and self._live > least and 2 * self._passed >= self._live

    def _is_waveform(self, live: Signal) -> bool:
        fs, values = self._channel.fs, live[live == live].astype(float, copy=False)
        if len(live) < flat_runs.shortest_run(fs) or len(values) < 2:
            return False
        rises, falls = scans.changes(values)
        if rises + falls < len(live) * max(_LEAST_CHANGES, _LEAST_CHANGES_A_SECOND / fs):
            return False
        if scans.has_majority(values):
            return False  # events on a baseline
        if is_voltage(self._channel):
            return True
        both_ways = min(rises, falls) >= _LEAST_EACH_WAY * (rises + falls)
        return bool(both_ways) and _oscillates(values, fs * len(values) / len(live))


def _correlated(values: Float[np.ndarray, "*rows samples"]) -> Bool[np.ndarray, "*rows"]:
    """Whether neighbours correlate. The mean square of their differences is 2·(1 − ρ)·variance."""
    return np.mean(np.diff(values) ** 2, -1) < 2 * (1 - _LEAST_CORRELATION) * values.var(-1)


def _oscillates(values: Signal, fs: float) -> bool:
    """Whether the values are neither unrelated to their neighbours nor as slow as a trend."""
    values = np.ldexp(values, -math.frexp(np.abs(values).max())[1])  # keeps the squares finite
    variance = float(values.var())

    def differences(seconds: float) -> tuple[Signal, float]:
        lag = min(max(round(seconds * fs), 1), len(values) - 1)
        return values[lag:] - values[:-lag], lag / fs

    steps, _ = differences(0)
    # A burst of noise outweighs the whole window, but not the segments beside it.
    segments = values[: len(values) - len(values) % _WINDOW].reshape(_WINDOW, -1)
    if not (_correlated(values) or (segments.shape[1] > 1 and _correlated(segments).mean() > 0.5)):
        return False
    wanders = abs(steps[1:] @ steps[:-1]) < _RANDOM_WALK * (steps @ steps)
    steps, seconds = differences(_MOBILITY_SECONDS)
    least = _LEAST_MOBILITY * (2 if wanders else 1)
    if np.mean(steps**2) >= (2 * math.pi * least * seconds) ** 2 * variance:
        return True
    steps, _ = differences(_QRS_SECONDS)
    squares = (steps - steps.mean()) ** 2
    return bool(np.mean(squares**2) > _LEAST_KURTOSIS * np.mean(squares) ** 2)
