"""A channel of a group as the lossy coder sees it: in coding units, and with its error budget.

Its coding unit is the power of two of stored steps that is just under the RMS error it may have.
So one range of steps, and float32, serve channels of every scale.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxspline.codec import local_rule
from jaxspline.codec.bitstream import layout
from jaxspline.codec.bitstream.storage import Scaling
from jaxspline.codec.encoder import artefacts
from jaxspline.codec.encoder.artefacts import Extents, Plateau
from jaxspline.codec.encoder.budget import ErrorBudget, Segments, Signal
from jaxspline.codec.encoder.groups import Group
from jaxspline.codec.encoder.statistics import median
from jaxspline.codec.missing import bridge_gaps
from jaxspline.codec.target import is_voltage
from jaxspline.recording import Channel

_MARGIN = 1 - 1e-4  # so that the target holds however a reader rounds in checking it
_BOUND_PER_RMS = 3.0  # a bound on every sample acts about like this times a bound on the RMS
_LEAST_INTEGER_RMS = 0.25  # under this, exact integers take fewer bytes than rounded ones
# Of the largest value: the arithmetic cannot meet a smaller tolerance but by being exact.
_FINEST = {"integer": 2.0**-36, "float64": 2.0**-36, "float32": 2.0**-22}
_EXTREME = 2.0**1000  # values above it, and tolerances under its inverse, would overflow
_SQUARABLE = 2.0**400  # an allowed error is kept within this factor of a coding unit
_ROUNDING_VARIANCE = 1 / 12  # of rounding to integers


class Lead(NamedTuple):
    """One channel of a group.

    Attributes:
        samples: Its stored values, with NaN where one is missing.
        signal: Those in coding units, with straight lines across gaps and plateaus.
        calm: That with straight lines across loud artefacts too, for the model to learn from.
        levels: Of the local rule; None for a lossless lead.
        tolerance: About the RMS error that most of it may have, in coding units.
        usual_mean_square, usual_bound: What the budget allows the median segment.
        rounding: The mean square, in coding units, that rounding to the channel's storage adds.
    """

    row: int
    channel: Channel
    samples: Signal
    signal: Signal
    calm: Signal
    scaling: Scaling
    plateaus: list[Plateau]
    levels: local_rule.Levels | None
    budget: ErrorBudget
    lossless: bool
    tolerance: float
    usual_mean_square: float
    usual_bound: float
    rounding: float

    @property
    def unit(self) -> float:
        """A coding unit in stored steps."""
        return 2.0**self.scaling.exponent


def lead_of(
    group: Group, row: int, samples: Signal, dead: Bool[np.ndarray, "channels samples"]
) -> Lead | None:
    """The lead, or None if no model helps it, as for lists and for floats that must be exact."""
    channel, share = group.channels[row], group.shares[row]
    integer, segment = channel.storage == "integer", layout.segment_length(channel.fs)
    extents = Extents.of(samples, segment)
    largest, counts = max(-extents.low, extents.high), extents.counts
    if not share.waveform or not extents.low < extents.high or largest > _EXTREME:
        return None
    rms = share.rms * _MARGIN
    exact = share.max_error == 0 or (integer and rms < _LEAST_INTEGER_RMS)
    levels = None if exact else local_rule.levels(channel, *group.extent, samples)
    local, bounds = np.full(len(counts), np.inf), np.zeros(len(counts))
    if levels:
        local, bounds = _local_rules(channel, share.max_error, group.safe, levels.values)
    flat = dead[row] & (samples == samples)
    plateaus = artefacts.plateaus(samples, flat, extents, segment, group.spans)
    listed = sum(np.count_nonzero(flat[start:stop]) for start, stop, _ in plateaus)
    if group.safe and listed < np.count_nonzero(flat):
        return None  # it has more flat runs than the format can list, and all must be exact
    moving = counts > 0
    for start, stop, _ in plateaus:
        moving[-(-start // segment) : stop // segment] = False
    if not len(allowed := np.minimum(local, bounds / _BOUND_PER_RMS)[moving]):
        return None
    tolerance = min(float(median(allowed)), rms, 2 * largest)
    tolerance = max(tolerance, _LEAST_INTEGER_RMS) if integer else tolerance
    finest = max(largest * _FINEST[channel.storage], abs(channel.baseline) * _FINEST["float64"])
    if tolerance < max(finest, 1 / _EXTREME):
        return None
    live = samples
    if plateaus:
        alone = dead[row] & ~dead.all(axis=0)
        live = artefacts.without(plateaus, samples, alone, extents.usual, segment)
    signal, scaling = _in_coding_units(live, tolerance)
    calm = artefacts.bridged(signal, Extents.of(signal, segment) if plateaus else extents, segment)
    scale = 2.0**-scaling.exponent

    def mean_square(rms: float) -> float:
        return min(rms * scale, _SQUARABLE) ** 2 if rms < math.inf and not exact else math.inf

    budget = ErrorBudget(
        total=mean_square(rms) * max(share.samples, 1),
        window=mean_square(share.window * _MARGIN),
        local=np.minimum(np.maximum(local * scale, 1 / _SQUARABLE), _SQUARABLE) ** 2,
        bounds=bounds * scale,
        counts=counts,
        samples=samples,
        scale=scale,
        segment=segment,
        fs=channel.fs,
        joined=(group.edges[0] > 0, group.edges[-1] < len(channel.samples)),
    )
    return Lead(
        row,
        channel,
        samples,
        signal,
        calm,
        scaling,
        plateaus,
        levels,
        budget,
        lossless=not np.count_nonzero(budget.bounds),
        tolerance=tolerance * scale,
        usual_mean_square=min(budget.total / budget.count, float(median(budget.local))),
        usual_bound=float(median(budget.bounds)),
        rounding=_ROUNDING_VARIANCE * scale * scale if integer else 0.0,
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
