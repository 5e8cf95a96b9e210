"""A lead as the encoder sees it: its signal, and every rule of the target as a number."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxspline.codec import local_rule
from jaxspline.codec.bitstream import layout
from jaxspline.codec.bitstream.residual import Plateau
from jaxspline.codec.bitstream.storage import Scaling
from jaxspline.codec.encoder import artefacts, distortion
from jaxspline.codec.encoder.groups import Group
from jaxspline.codec.missing import bridge_gaps
from jaxspline.codec.target import is_voltage
from jaxspline.recording import Channel

Signal = Float[np.ndarray, " samples"]
Segments = Float[np.ndarray, " segments"]

_MARGIN = 1 - 1e-4  # so that the target holds however a reader rounds in checking it
_BOUND_PER_RMS = 3.0  # a bound on every sample acts about like this times a bound on the RMS
_LEAST_INTEGER_RMS = 0.25  # under this, exact integers take fewer bytes than rounded ones
# Of the largest value: the arithmetic cannot meet a smaller tolerance but by being exact.
_FINEST = {"integer": 2.0**-36, "float64": 2.0**-36, "float32": 2.0**-22}
_EXTREME = 2.0**1000


class Errors(NamedTuple):
    """What was measured in each segment, in coding units.

    Attributes:
        windows: The greatest mean square of a second that overlaps the segment, wherever it starts.
    """

    squares: Segments
    largest: Segments
    windows: Segments


class ErrorBudget(NamedTuple):
    """The errors that a lead may have in a group, in its coding units; inf where there is no rule.

    Attributes:
        total: The sum of all squared errors.
        window: The mean square of any one second.
        local: The mean square of each segment.
        bounds: The largest error of a sample in each segment.
        counts: The samples that each segment has.
    """

    total: float
    window: float
    local: Segments
    bounds: Segments
    counts: Segments

    def part(self, rows: slice) -> "ErrorBudget":
        return self._replace(
            local=self.local[rows], bounds=self.bounds[rows], counts=self.counts[rows]
        )

    def excess(self, errors: Errors) -> Segments:
        """How many times each segment's mean square is what `local` or `window` allows."""
        means = errors.squares / np.maximum(self.counts, 1)
        # A window that is over owes that to the segments that are well above the usual error.
        windows = np.where(3 * means > self.window, errors.windows / self.window, 0)
        return np.maximum(means / self.local, windows)

    def broken(self, errors: Errors) -> Bool[np.ndarray, " segments"]:
        """The segments that break any rule but that on the total."""
        local = errors.squares > self.local * np.maximum(self.counts, 1)
        return local | (errors.windows > self.window) | (errors.largest > self.bounds)


class Lead(NamedTuple):
    """One channel of a group.

    Attributes:
        segment: The samples in a segment.
        samples: Its stored values, with NaN where one is missing.
        signal: Those in coding units, with straight lines across gaps and plateaus.
        levels: Of the local rule; None for a lossless lead.
        tolerance: About the RMS error that most of it may have, in coding units.
        joined: Whether another group precedes this one, and whether one follows.
    """

    row: int
    channel: Channel
    segment: int
    samples: Signal
    signal: Signal
    scaling: Scaling
    plateaus: list[Plateau]
    levels: local_rule.Levels | None
    budget: ErrorBudget
    tolerance: float
    joined: tuple[bool, bool]

    @property
    def unit(self) -> float:
        """A coding unit in stored steps."""
        return 2.0**self.scaling.exponent

    @property
    def lossless(self) -> bool:
        return not self.budget.bounds.any()

    @property
    def rounding(self) -> float:
        """The mean square, in coding units, that rounding to the channel's storage adds."""
        return 1 / 12 / self.unit / self.unit if self.channel.storage == "integer" else 0.0

    def rows(self, span: slice) -> slice:
        """The segments of a block."""
        return slice(span.start // self.segment, -(-span.stop // self.segment))

    def measure(self, restored: Signal, span: slice) -> Errors:
        """The errors of a block, or of the whole group."""
        ends = span.start > 0 or self.joined[0], span.stop < len(self.samples) or self.joined[1]
        fs, longest = self.channel.fs, len(restored) + (len(self.samples) if any(ends) else 0)
        widths = {max(1, min(count, longest)) for count in (math.floor(fs), math.ceil(fs))}
        found = [
            distortion.measure(
                self.samples[span], restored, 1 / self.unit, self.segment, width, *ends
            )
            for width in widths
        ]
        squares, largest, windows = found[0] if len(found) == 1 else np.maximum(*found)
        for _ in range(min(-(-max(widths) // self.segment), len(windows))):
            windows[:-1] = np.maximum(windows[:-1], windows[1:])
        return Errors(squares, largest, windows)


def lead_of(
    group: Group, row: int, samples: Signal, dead: Bool[np.ndarray, "channels samples"]
) -> Lead | None:
    """The lead, or None if no model helps it, as for lists and for floats that must be exact."""
    channel, share = group.channels[row], group.shares[row]
    integer = channel.storage == "integer"
    low, high = float(np.fmin.reduce(samples)), float(np.fmax.reduce(samples))
    largest, segment = max(-low, high), layout.segment_length(channel.fs)
    if not share.waveform or not low < high or largest > _EXTREME:
        return None
    counts = np.add.reduceat(samples == samples, np.arange(0, len(samples), segment), dtype=float)
    rms, lossless = share.rms * _MARGIN, share.max_error == 0
    lossless |= integer and rms < _LEAST_INTEGER_RMS
    levels = None if lossless else local_rule.levels(channel, *group.extent, samples)
    local, bounds = np.full(len(counts), np.inf), np.zeros(len(counts))
    if levels:
        local, bounds = _local_rules(channel, share.max_error, group.safe, levels.values)
    flat = dead[row] & (samples == samples)
    plateaus = artefacts.plateaus(samples, flat, segment, group.spans)
    if group.safe and sum(flat[start:stop].sum() for start, stop, _ in plateaus) < flat.sum():
        return None  # it has more flat runs than the format can list, and all must be exact
    moving = counts > 0
    for start, stop, _ in plateaus:
        moving[-(-start // segment) : stop // segment] = False
    allowed = np.sort(np.minimum(np.minimum(local, rms), bounds / _BOUND_PER_RMS)[moving])
    tolerance = min(float(allowed[len(allowed) // 2]), 2 * largest) if len(allowed) else 0.0
    tolerance = max(tolerance, _LEAST_INTEGER_RMS) if integer and len(allowed) else tolerance
    finest = max(largest * _FINEST[channel.storage], abs(channel.baseline) * 2.0**-36, 1 / _EXTREME)
    if tolerance < finest:
        return None
    without = artefacts.without(plateaus, samples, dead[row] & ~dead.all(axis=0), segment)
    signal, scaling = _in_coding_units(without, tolerance)
    scale = 2.0**-scaling.exponent

    def mean_square(rms: float) -> float:
        return min(rms * scale, 2.0**400) ** 2 if rms < math.inf and not lossless else math.inf

    budget = ErrorBudget(
        total=mean_square(rms) * max(share.samples, 1),
        window=mean_square(share.window * _MARGIN),
        local=np.clip(local * scale, 2.0**-400, 2.0**400) ** 2,
        bounds=bounds * scale,
        counts=counts,
    )
    joined = group.edges[0] > 0, group.edges[-1] < len(channel.samples)
    return Lead(
        row,
        channel,
        segment,
        samples,
        signal,
        scaling,
        plateaus,
        levels,
        budget,
        tolerance * scale,
        joined,
    )


def _local_rules(
    channel: Channel, max_error: float, safe: bool, levels: Segments
) -> tuple[Segments, Segments]:
    """Each segment's allowed RMS error and its bound on every sample, in stored steps."""
    integer = channel.storage == "integer"
    local = levels * (_MARGIN * local_rule.RMS_SHARE) if safe else np.full(len(levels), np.inf)
    bounds = np.full(len(levels), max_error * (1 if integer else _MARGIN))
    if safe and not is_voltage(channel):
        bounds = np.minimum(bounds, levels * (_MARGIN * local_rule.SAMPLE_SHARE))
    return local, np.floor(bounds) if integer else bounds


def _in_coding_units(signal: Signal, tolerance: float) -> tuple[Signal, Scaling]:
    exponent = math.frexp(tolerance)[1] - 1
    signal = bridge_gaps(signal) * 2.0**-exponent
    signal -= (centre := round(float(signal.sum()) / len(signal)))
    return signal, Scaling(exponent, centre)
