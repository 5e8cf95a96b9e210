"""Flat runs, padding and long gaps: the samples of a channel that are no part of its signal.

Under the default target they come back exactly. They count in no measure of how large the signal
is, so they neither tighten nor loosen the error that the live samples may have.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxspline.codec import scans
from jaxspline.codec.bitstream.layout import segment_length
from jaxspline.recording import Channel

Signal = Float[np.ndarray, " samples"]

# Zeros at either end of a channel are padding from this many on. Held values of other sizes are
# not, since resampling leaves one at the end of every lead of some databases.
_LEAST_PADDING = 2


def shortest_run(fs: float) -> int:
    """Half a segment. A quiet ECG holds a value for less than that between its beats."""
    return segment_length(fs) // 2


def dead(channel: Channel, samples: Signal, first: int) -> Bool[np.ndarray, " samples"]:
    """Which of the channel's `samples`, from its sample `first` on, lie in such a run.

    A run that goes on beyond them is judged by the part that they hold.
    """
    zeros, flags = (0, channel.baseline), np.zeros(len(samples), bool)
    opens = first == 0 and samples[0] in zeros
    closes = first + len(samples) == len(channel.samples) and samples[-1] in zeros
    shortest = shortest_run(channel.fs)
    ends = (_LEAST_PADDING if padded else shortest for padded in (opens, closes))
    for start, stop in scans.long_runs(np.ascontiguousarray(samples, float), shortest, *ends):
        flags[start:stop] = True
    return flags


def dead_within(channel: Channel, samples: Signal, first: int) -> Bool[np.ndarray, " samples"]:
    """As `dead`, but reading as far on either side as it takes to judge every run whole."""
    around, before = with_margins(channel, samples, first, shortest_run(channel.fs))
    return dead(channel, around, first - before)[before : before + len(samples)]


def with_margins(channel: Channel, samples: Signal, first: int, margin: int) -> tuple[Signal, int]:
    """The samples with up to `margin` more on each side, and how many now come before them."""
    start, stop = max(first - margin, 0), first + len(samples)
    if start == first and stop == len(channel.samples):
        return samples, 0
    margins = channel.samples[start:first], channel.samples[stop : stop + margin]
    return np.concatenate([margins[0], samples, margins[1]]), first - start


def run_lengths(flags: Bool[np.ndarray, " samples"]) -> Int[np.ndarray, " runs"]:
    return np.diff(np.flatnonzero(flags[1:] != flags[:-1]), prepend=-1, append=len(flags) - 1)
