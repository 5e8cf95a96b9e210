"""Where to cut a recording's channels into beats."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.encoder.model.detection import detect
from jaxspline.codec.missing import bridge_gaps
from jaxspline.recording import Annotation, Channel, Recording

BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")
# The paper cuts 130 samples before each label, at 360 Hz.
LEAD_IN = 130 / 360
# Labels further apart mark something else: apnoea sets use N and A for whole minutes.
SLOWEST_PULSE = 3.0
# Beats up to this length share one compiled shape; only one at a high rate is worth another.
FAST_LENGTH = 1024
LONGEST_BEAT = 2**16
DETECTOR_SAMPLES = 2**20
DETECTOR_OVERLAP = 8.0
_ECG_NAME = re.compile(r"e[ck]g|^(ml|lead ?)?(i{1,3}|av[rlf]|v\d?)$", re.IGNORECASE)


def beat_times(recording: Recording) -> Float[np.ndarray, " beats"]:
    """The beats' times in seconds, from annotations where they mark beats, else detected."""
    if (labelled := _labelled(recording.annotations)) is not None:
        return labelled
    ranked = sorted(
        recording.channels,
        key=lambda channel: (not _ECG_NAME.search(channel.name), channel.unit != "mV"),
    )
    for channel in ranked[:3]:
        if len(times := _detected(channel)):
            return times
    return np.zeros(0)


def _labelled(annotations: Sequence[Annotation]) -> Float[np.ndarray, " beats"] | None:
    sets: dict[str, list[float]] = defaultdict(list)
    for annotation in annotations:
        if annotation.label in BEAT_SYMBOLS and not annotation.duration:
            sets[annotation.source].append(annotation.time)
    for source in sorted(sets, key=lambda source: (source != "atr", -len(sets[source]))):
        times = np.unique(sets[source])
        if len(times) > 1 and np.median(np.diff(times)) < SLOWEST_PULSE:
            return times[np.isfinite(times)]
    return None


def _detected(channel: Channel) -> Float[np.ndarray, " beats"]:
    overlap, found = min(round(DETECTOR_OVERLAP * channel.fs), DETECTOR_SAMPLES), [np.zeros(0)]
    for start in range(0, len(channel.samples), DETECTOR_SAMPLES):
        first, stop = max(0, start - overlap), start + DETECTOR_SAMPLES
        signal = bridge_gaps(channel.samples[first : stop + overlap])
        peaks = first + detect({0: (signal[None], channel.fs)})[0]
        found.append(peaks[(peaks >= start) & (peaks < stop)] / channel.fs)
    return np.concatenate(found)


def boundaries(
    channel: Channel, times: Float[np.ndarray, " beats"], shortest: int
) -> Int[np.ndarray, " beats+1"]:
    """Cuts from 0 to the channel's length. Short beats join the next; long ones are split."""
    length = len(channel.samples)
    cuts = [0]
    for cut in np.rint(np.clip((times - LEAD_IN) * channel.fs, 0, length)).astype(int).tolist():
        if cuts[-1] + shortest <= cut <= length - shortest:
            cuts.append(cut)
    longest = int(min(max(FAST_LENGTH, 2 * channel.fs), LONGEST_BEAT))
    edges = [0]
    for start, stop in pairwise([*cuts, length]):
        parts = -(-(stop - start) // longest)
        edges += (start + (stop - start) * part // parts for part in range(1, parts + 1))
    return np.array(edges)
