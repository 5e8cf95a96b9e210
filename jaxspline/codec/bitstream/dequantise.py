"""From a lead's quantised wavelet bands to its coefficients, a range of one band at a time."""

import cython
import numpy as np
from cython.cimports.libc.math import ldexp
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import scales

Signal = Float[np.ndarray, " samples"]


def local_steps(
    step: float, finer: Int[np.ndarray, " segments"], segment: int, level: int, steps: Signal
) -> None:
    """The step of each coefficient of a band: the finest of the segments that it covers.

    A coefficient covers 2**level samples. If that is more than a segment, the last covers the rest.
    """
    steps[:] = step
    count = len(steps)
    for row in range(len(finer)):
        if finer[row]:
            own, first = step * scales.size_of(-finer[row], 4), row * segment >> level
            first = min(first, count - 1) if 1 << level > segment else first
            for i in range(first, min((((row + 1) * segment - 1) >> level) + 1, count)):
                steps[i] = min(steps[i], own)


def mix(
    references: Float[np.ndarray, "leads samples"],
    factors: Int[np.ndarray, " leads"],
    precision: int,
    start: int,
    mixed: Signal,
) -> None:
    """A linear combination of the references' coefficients from `start` on."""
    mixed[:] = 0.0
    for lead in range(len(factors)):
        if factors[lead]:
            weight = ldexp(factors[lead] * 1.0, cython.cast(cython.int, -precision))
            for i in range(len(mixed)):
                mixed[i] += weight * references[lead, start + i]


def add_values(
    values: Int[np.ndarray, " samples"], trellis: bool, nudge: int, steps: Signal, total: Signal
) -> None:
    """Add what the values stand for. A nudge moves them outwards by 32nds of a step."""
    unit, outwards = 0.5625 if trellis else 1.0, nudge / 32.0
    for i in range(len(values)):
        value, sign = values[i], 1 * (values[i] > 0) - (values[i] < 0)
        total[i] += (value * unit + sign * outwards) * steps[i]
