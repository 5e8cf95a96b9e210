"""Near-lossless correction of single samples, where quantisation alone breaks a rule of a segment.

Each segment has a threshold t, and every error above it is quantised with a spacing of about 2t,
which leaves at most t. The thresholds start at the bounds on each sample, and fall in the segments
whose mean square is still too large.
"""

import cython
import numpy as np
from cython.cimports.libc.math import fabs, floor, ldexp, sqrt

from jaxspline.codec.bitstream import scales
from jaxspline.codec.bitstream.residual import Residual
from jaxspline.codec.bitstream.synthesis import Synthesis
from jaxspline.codec.encoder.budget import Errors, Segments, Signal

_SHRINK = 0.85  # of a segment's largest error, the threshold for its next corrections
_ROUNDS = 6  # after these, the thresholds fall to where the rules must hold
_MARGIN = 0.999  # keeps such a threshold clear of the rounding of a mean
_MOST_MULTIPLE = 2.0**50
_SPACING_BITS = 7  # a float's spacing keeps so few, to be short in the payload
# Of the largest value, what storing a corrected sample may move it by.
_FLOAT_ROUNDING = {"float32": 2.0**-24, "float64": 2.0**-50}


def correct(
    synthesis: Synthesis, residual: Residual, values: Signal, errors: Errors, storage: str
) -> bool:
    """Add corrections to the residual and to its `values`; False if rounding defeats them."""
    if not errors.any_broken():
        return True
    plain, first = np.array(values), np.array(errors.largest)
    thresholds, relative = np.array(errors.bounds), _FLOAT_ROUNDING.get(storage, 0.0)
    largest = float(np.nanmax(np.abs(errors.samples))) if relative else 0.0
    with cython.nogil:
        for number in range(_ROUNDS + 2):
            least, most = _lower(thresholds, errors, first, number), 0.0
            if least < 0:
                continue
            residual.spacing = _spacing(least / errors.scale, relative, largest)
            for row in range(len(first)):
                most = max(most, first[row] / errors.scale)
            if not residual.spacing or most > _MOST_MULTIPLE * residual.spacing:
                return False
            _quantise(plain, errors, first, thresholds, residual)
            values[:] = plain
            synthesis.correct(residual, values)
            errors.measure(values)
            if not errors.any_broken():
                return True
    return False


def _lower(thresholds: Segments, errors: Errors, first: Segments, number: int) -> float:
    """Set this round's thresholds, and return the least that a `first` error exceeds, or -1."""
    least = -1.0
    for row in range(len(thresholds)):
        if number > _ROUNDS or (number and errors.is_broken(row)):
            # No rule can be broken in a segment whose errors are all within this.
            certain = min(errors.bounds[row], sqrt(min(errors.local[row], errors.window)) * _MARGIN)
            lower = _SHRINK * min(errors.largest[row], thresholds[row]) if number < _ROUNDS else 0.0
            thresholds[row] = max(lower, certain)
        if first[row] > thresholds[row] and (least < 0 or thresholds[row] < least):
            least = thresholds[row]
    return least


def _spacing(reach: float, relative: float, largest: float) -> float:
    """The widest round spacing that leaves every sample within `reach`, in stored steps."""
    if not relative:
        return 2.0 * floor(reach) + 1
    widest = 2 * (reach - relative * (largest + reach))
    if not widest > 0:
        return 0.0
    exponent = scales.octave_of(widest) + 1 - _SPACING_BITS
    return ldexp(floor(ldexp(widest, -exponent)), exponent)


def _quantise(
    plain: Signal, errors: Errors, first: Segments, thresholds: Segments, residual: Residual
) -> None:
    residual.corrections[:], residual.corrected = 0, False
    for row in range(len(thresholds)):
        start = row * errors.segment
        for i in range(start, min(start + errors.segment, len(plain))):
            if first[row] <= thresholds[row]:
                break
            miss = errors.samples[i] - plain[i]
            if fabs(miss) * errors.scale > thresholds[row]:
                multiple = cython.cast(cython.longlong, floor(miss / residual.spacing + 0.5))
                residual.corrections[i] = multiple
                residual.corrected = residual.corrected or multiple != 0
