"""Flat runs, padding and long gaps: the samples of a channel that are no part of its signal.

Under the default target they come back exactly. They count in no measure of how large the signal
is, so they neither tighten nor loosen the error that the live samples may have.
"""

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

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
    shortest, zeros = shortest_run(channel.fs), (0, channel.baseline)
    opens = first == 0 and samples[0] in zeros
    closes = first + len(samples) == len(channel.samples) and samples[-1] in zeros
    # Any long run holds four of these in a row, and most channels have none.
    same = ~_changes(samples[:: shortest // 4])
    if not (opens or closes or (same[2:] & same[1:-1] & same[:-2]).any()):
        return np.zeros(len(samples), bool)
    lengths = run_lengths(samples)
    long = lengths >= shortest
    long[0] |= opens and lengths[0] >= _LEAST_PADDING
    long[-1] |= closes and lengths[-1] >= _LEAST_PADDING
    return long.repeat(lengths)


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


def run_lengths(values: Shaped[np.ndarray, " samples"]) -> Int[np.ndarray, " runs"]:
    return np.diff(np.flatnonzero(_changes(values)), prepend=-1, append=len(values) - 1)


def _changes(samples: Shaped[np.ndarray, " samples"]) -> Bool[np.ndarray, " samples-1"]:
    """Where a sample differs from the one before. Missing samples are all alike."""
    after, before = samples[1:], samples[:-1]
    return (after != before) & ((after == after) | (before == before))
